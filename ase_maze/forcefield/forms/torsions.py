"""Terms in the twist of a chain 1-2-3-4. The cut-offs are for 1-2, 2-3, 3-4 and 1-4."""

import math
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ase_maze.compiled.jets import Vector, step
from ase_maze.forcefield.forms.group_base import GroupForm
from ase_maze.forcefield.tables import Number


class TorsionForm(GroupForm):
    size, spans, symmetries = 4, ((0, 1), (1, 2), (2, 3), (0, 3)), ((3, 2, 1, 0),)

    def twist(self, phi: Any) -> Any:
        """The energy at a signed angle, which is zero for a cis chain."""
        raise NotImplementedError

    def energy(self, *points: Vector) -> Any:
        first, axis, last = (points[k + 1] - points[k] for k in range(3))
        near, far = first.cross(axis), axis.cross(last)
        bent = step(near.dot(near) * far.dot(far) - 1e-20)  # a straight chain has no twist
        sine, cosine = axis.length() * first.dot(far), near.dot(far)
        return self.twist(np.arctan2(bent * sine, bent * cosine + (1.0 - bent)))


class CosineTorsion(TorsionForm):
    """k (1 + sign cos(n |φ| − phi0)), with phi0 in degrees."""

    name = "cosine"
    example = {"k": 0.05, "n": 3, "sign": -1, "phi0": 25.0}

    k: Number
    n: Annotated[int, Field(ge=0, le=48)]
    sign: Annotated[int, Field(ge=-1, le=1)] = 1
    phi0: Number = 0.0

    def twist(self, phi: Any) -> Any:
        return self.k * (1.0 + self.sign * np.cos(self.n * abs(phi) - math.radians(self.phi0)))
