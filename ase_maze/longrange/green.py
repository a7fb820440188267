"""The smooth, long-ranged halves of 1/r and of 1/r⁶, as functions of the wave number."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss
from numpy.polynomial.polynomial import polyder, polyval
from scipy.special import erfc, gammainc, i1

from ase_maze.compiled.jets import Jet, power_series, value_of

_SINH_RATIO_SERIES = [
    polyder([1 / math.factorial(2 * n + 1) for n in range(9)], k) for k in range(3)
]


@dataclass(frozen=True)
class Green:
    """A Fourier transform, times `strength`, of a law that is split at the width 1/`alpha`."""

    strength: float
    alpha: float

    def formula(self, square: Any) -> Any:
        raise NotImplementedError

    def at_zero(self) -> float:
        raise NotImplementedError

    def pole(self) -> float:
        """The limit of k² times the transform. `at_zero` is what is left beside it."""
        return 0.0

    def at(self, squares: np.ndarray, order: int = 2) -> tuple[np.ndarray, np.ndarray, Any]:
        """The value and its derivatives with respect to k²."""
        zero = squares < 1e-16
        result = self.strength * self.formula(
            Jet.variable(np.where(zero, 1.0, squares), order=order)
        )
        value = np.where(zero, self.strength * self.at_zero(), result.value)
        return value, result.first[0], result.second and result.second[0, 0]


def _sinh_ratio(z: Any) -> Any:
    """sinh(√z)/√z, which goes on to negative z as sin(√−z)/√−z, for a jet."""
    near = abs(z.value) < 0.1
    x = np.where(near, 1.0, z.value)
    root = np.sqrt(abs(x))
    growth = np.exp(np.where(x > 0, root, 0.0))
    value = np.where(x > 0, (growth - 1 / growth) / 2, np.sin(root)) / root
    slope = (np.where(x > 0, (growth + 1 / growth) / 2, np.cos(root)) - value) / (2 * x)
    parts = np.array([value, slope, (value - 6 * slope) / (4 * x)])
    if near.any():
        parts[:, near] = [polyval(z.value[near], series) for series in _SINH_RATIO_SERIES]
    return z.through(*parts)


@dataclass(frozen=True)
class CoulombGreen(Green):
    """Of Φ(r)/r, with a tin-foil boundary. At k = 0, a background neutralizes the cell.

    Φ rises to exactly one at the cut-off, with a slope in proportion to I0(β √(1 − r²/rc²)) − 1.
    This window of Kaiser's is close to the prolate one of Liang, Lu, Barnett, Greengard and Jiang
    (arXiv:2505.09727), and has next to no waves beyond β/rc: about half of what erf(αr) needs.
    Near r = 0 the two agree, for β = 2 (α rc)².
    """

    cutoff: float

    @property
    def beta(self) -> float:
        return 2 * (self.alpha * self.cutoff) ** 2

    def pole(self) -> float:
        return 4 * np.pi * self.strength

    def _window_area(self) -> float:
        return math.sinh(self.beta) / self.beta - 1

    def formula(self, square: Any) -> Any:
        scaled = square * self.cutoff**2
        transform = _sinh_ratio(self.beta**2 - scaled) - _sinh_ratio(-scaled)
        return 4 * np.pi / self._window_area() * transform / square

    def at_zero(self) -> float:
        beta = self.beta
        slope = (math.cosh(beta) - math.sinh(beta) / beta) / (2 * beta**2) - 1 / 6
        return -4 * np.pi * self.cutoff**2 * slope / self._window_area()

    def long_range_slope(self, t: np.ndarray) -> np.ndarray:
        """The slope of Φ(r)/r in t = 2 r²/rc² − 1, as an integral that does not cancel at r = 0."""
        nodes, weights = leggauss(64)
        squares = ((nodes + 1) / 2) ** 2
        inner = self.beta * np.sqrt(1 - np.outer((t + 1) / 2, squares))
        slopes = -(self.beta**2) / 4 * squares * i1(inner) / inner
        return slopes @ weights / (2 * self.cutoff * self._window_area())


class DispersionGreen(Green):
    """Of `smooth_sixth`, after Essmann and others, J. Chem. Phys. 103, 8577 (1995)."""

    def formula(self, square: Any) -> Any:
        b2 = square * (0.25 / self.alpha**2)
        b2 = b2 - np.maximum(b2.value - 100, 0)  # further out it would underflow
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
