"""The smooth, long-ranged halves of 1/r and of 1/r⁶, as functions of the wave number."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import erfc, gammainc

from ase_maze.compiled.jets import Jet, power_series, value_of


@dataclass(frozen=True)
class Green:
    """A Fourier transform, times `strength`, of a law that is split at the width 1/`alpha`."""

    strength: float
    alpha: float

    def formula(self, square: Any) -> Any:
        raise NotImplementedError

    def at_zero(self) -> float:
        raise NotImplementedError

    def at(self, squares: np.ndarray, order: int = 2) -> tuple[np.ndarray, np.ndarray, Any]:
        """The value and its derivatives with respect to k²."""
        zero = squares < 1e-16
        # Beyond the upper bound the value is negligible, and would underflow.
        bounded = np.where(zero, 1.0, np.minimum(squares, 400 * self.alpha**2))
        result = self.strength * self.formula(Jet.variable(bounded, order=order))
        value = np.where(zero, self.strength * self.at_zero(), result.value)
        return value, result.first[0], result.second and result.second[0, 0]


class CoulombGreen(Green):
    """Of erf(αr)/r, with a tin-foil boundary. At k = 0, a background neutralizes the cell."""

    def formula(self, square: Any) -> Any:
        return 4 * np.pi * np.exp(square * (-0.25 / self.alpha**2)) / square

    def at_zero(self) -> float:
        return -np.pi / self.alpha**2


class DispersionGreen(Green):
    """Of `smooth_sixth`, after Essmann and others, J. Chem. Phys. 103, 8577 (1995)."""

    def formula(self, square: Any) -> Any:
        b2 = square * (0.25 / self.alpha**2)
        b = np.sqrt(b2)
        shape = (1.0 - 2.0 * b2) * np.exp(-b2) + 2 * math.sqrt(math.pi) * b2 * b * erfc(b)
        return self.at_zero() * shape

    def at_zero(self) -> float:
        return math.pi**1.5 * self.alpha**3 / 3


def smooth_sixth(alpha: float, r: Any) -> Any:
    """(1 − exp(−x) (1 + x + x²/2))/r⁶ with x = α²r², for arrays and jets."""
    x = (alpha * r) ** 2
    x0 = value_of(x)
    # The n-th derivative is (−1)ⁿ (n + 2)!/2 P(n + 3, x)/xⁿ⁺³, which does not cancel at small x.
    parts = [
        (-1) ** n * math.factorial(n + 2) / 2 * alpha**6 * gammainc(n + 3, x0) / x0 ** (n + 3)
        for n in range(3)
    ]
    return x.through(*parts) if isinstance(x, Jet) else parts[0]


def smooth_sixth_near_zero(alpha: float, square: Any) -> Any:
    """The same as a series in r², for distances within an ion."""
    series = [(-1) ** n * alpha**6 / (2 * math.factorial(n) * (n + 3)) for n in range(16)]
    return power_series(series, alpha**2 * square)
