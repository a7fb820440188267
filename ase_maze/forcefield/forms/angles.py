"""Terms in the angle at a centre. The sites are: end, centre, end."""

import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from ase_maze.compiled.jets import Vector, power_series, step
from ase_maze.forcefield.forms.group_base import GroupForm
from ase_maze.forcefield.tables import Number, Positive

_ROUNDED = 1e-6  # Å²; an area that rounds off the tip of θ at 180°
_STRAIGHT = 1e-10  # Å²; arms that span less have no direction to bend in


def _angle(u: Vector, v: Vector, smooth: bool) -> Any:
    """θ has a tip at 180°. `smooth` says that the energy has none there, as for (θ − π)²."""
    normal = u.cross(v)
    square = normal.dot(normal)
    if smooth:
        return np.arctan2(np.sqrt(square + _ROUNDED**2), u.dot(v))
    return np.arctan2(step(square - _STRAIGHT**2) * np.sqrt(square + 1e-40), u.dot(v))


class AngleForm(GroupForm):
    """With `rho`, the energy is screened by exp(−r1/rho[0] − r2/rho[1]), for arms r1 and r2."""

    size, spans, symmetries = 3, ((1, 0), (1, 2), (0, 2)), ((2, 1, 0),)

    k: Number
    theta0: Annotated[Number, Field(ge=0, le=180)]
    rho: tuple[Positive, Positive] | None = None

    def bend(self, u: Vector, v: Vector) -> Any:
        raise NotImplementedError

    def energy(self, *points: Vector) -> Any:
        u, v = points[0] - points[1], points[2] - points[1]
        if self.rho is None:
            return self.bend(u, v)
        return self.bend(u, v) * np.exp(-u.length() / self.rho[0] - v.length() / self.rho[1])

    @model_validator(mode="after")
    def _check_screening(self) -> Self:
        if self.rho and self.sites[0] == self.sites[-1] and self.rho[0] != self.rho[1]:
            raise ValueError("the two ends are alike, so the two values of rho must be too")
        return self


class HarmonicAngle(AngleForm):
    """k Δ²/2 + k3 Δ³/6 + k4 Δ⁴/24, with Δ = θ − theta0 in radians."""

    name = "harmonic"
    example = {"k": 30.0, "theta0": 100.0, "k3": -20.0, "k4": 40.0, "rho": [1.5, 1.5]}

    k3: Number = 0.0
    k4: Number = 0.0

    def departure(self, u: Vector, v: Vector) -> Any:
        return _angle(u, v, smooth=self.theta0 == 180) - math.radians(self.theta0)

    def bend(self, u: Vector, v: Vector) -> Any:
        return power_series([0, 0, self.k / 2, self.k3 / 6, self.k4 / 24], self.departure(u, v))


class CosineAngle(HarmonicAngle):
    """The same, with Δ = cos θ − cos theta0."""

    name = "cosine"
    example = {"k": 1.5, "theta0": 100.0, "k3": -1.0, "k4": 2.0}

    def departure(self, u: Vector, v: Vector) -> Any:
        return u.dot(v) / np.sqrt(u.dot(u) * v.dot(v)) - math.cos(math.radians(self.theta0))


class VessalAngle(AngleForm):
    """k ((theta0 − π)² − (θ − π)²)² / (8 (theta0 − π)²)."""

    name = "vessal"
    example = {"k": 30.0, "theta0": 109.47, "rho": [1.5, 1.5]}

    theta0: Annotated[Number, Field(ge=0, lt=180)]

    def bend(self, u: Vector, v: Vector) -> Any:
        rest = (math.radians(self.theta0) - math.pi) ** 2
        return self.k / (8 * rest) * (rest - (_angle(u, v, smooth=True) - math.pi) ** 2) ** 2
