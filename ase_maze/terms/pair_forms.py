"""Each pair form as its value and first two derivatives in r, for arrays and for lanes alike."""

import math
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from ase_maze.compiled.kernels import inline
from ase_maze.compiled.lanes import exp
from ase_maze.forcefield.schema import Buckingham, LennardJones, Morse, Pair

BUCKINGHAM, LENNARD_JONES, MORSE, WALL, GAUSSIAN = range(5)
Curve = tuple[Any, Any, Any]

# exp(x²) erfc(x) as a polynomial in t = 8/(3 + x) - 5/3, good to 1e-14 for x from 0 to 9.
_SCALED_ERFC = tuple(
    Chebyshev.interpolate(lambda t: erfcx(8 / (t + 5 / 3) - 3), 19).convert(kind=Polynomial).coef
)[::-1]


@inline
def _buckingham(r: Any, inverse: Any, a: float, decay: float, c: float, d: float) -> Curve:
    repulsion = a * exp(r * -decay)
    square = inverse * inverse
    sixth = square * square * square
    dipolar, quadrupolar = c * sixth, d * square * sixth
    return (
        repulsion - dipolar - quadrupolar,
        (6.0 * dipolar + 8.0 * quadrupolar) * inverse - decay * repulsion,
        decay * decay * repulsion - (42.0 * dipolar + 72.0 * quadrupolar) * square,
    )


@inline
def _power(base: Any, exponent: float) -> Any:
    result = base
    for _ in range(int(exponent) - 1):
        result = result * base
    return result


@inline
def _lennard_jones(inverse: Any, a: float, b: float, m: float, n: float) -> Curve:
    repulsion, attraction = a * _power(inverse, m), b * _power(inverse, n)
    return (
        repulsion - attraction,
        (n * attraction - m * repulsion) * inverse,
        (m * (m + 1) * repulsion - n * (n + 1) * attraction) * inverse * inverse,
    )


@inline
def _morse(r: Any, depth: float, a: float, r0: float) -> Curve:
    x = exp(a * (r0 - r))
    return (
        depth * x * (x - 2.0),
        2 * a * depth * x * (1.0 - x),
        2 * a * a * depth * x * (2.0 * x - 1.0),
    )


@inline
def _wall(r: Any, a: float, radius: float) -> Curve:
    depth = radius - r
    return a * depth * depth * depth, -3 * a * depth * depth, 6 * a * depth


@inline
def gaussian(r: Any, inverse: Any, strength: float, beta: float) -> Curve:
    """−strength erfc(beta r)/r: what turns two unit point charges into Gaussian clouds."""
    x = beta * r
    t = 8.0 / (3.0 + x) - 5 / 3
    series = 0.0 * t
    for coefficient in _SCALED_ERFC:
        series = series * t + coefficient
    bell = strength * exp(-1.0 * x * x)
    screened, peak = bell * series * inverse, 2 * beta / math.sqrt(math.pi) * bell
    slope = (screened + peak) * inverse
    return -1.0 * screened, slope, -2.0 * slope * inverse - 2 * beta * beta * peak


@inline
def curve(form: int, r: Any, inverse: Any, p0: float, p1: float, p2: float, p3: float) -> Curve:
    if form == BUCKINGHAM:
        return _buckingham(r, inverse, p0, p1, p2, p3)
    if form == LENNARD_JONES:
        return _lennard_jones(inverse, p0, p1, p2, p3)
    if form == MORSE:
        return _morse(r, p0, p1, p2)
    if form == WALL:
        return _wall(r, p0, p1)
    return gaussian(r, inverse, p0, p1)


def encode(pair: Pair) -> tuple[int, tuple[float, float, float, float]]:
    """The form and the four parameters that `curve` takes."""
    if isinstance(pair, Buckingham):
        return BUCKINGHAM, (pair.A, 1 / (pair.rho or 1.0), pair.C, pair.D)
    if isinstance(pair, LennardJones):
        if pair.epsilon is not None and pair.sigma is not None:
            sixth = pair.sigma**6
            return LENNARD_JONES, (4 * pair.epsilon * sixth**2, 4 * pair.epsilon * sixth, 12, 6)
        return LENNARD_JONES, (pair.A or 0.0, pair.B or 0.0, pair.m, pair.n)
    if isinstance(pair, Morse):
        return MORSE, (pair.D, pair.a, pair.r0, 0.0)
    return WALL, (pair.A, pair.radius, 0.0, 0.0)


def pair_curve(pair: Pair, r: np.ndarray | float) -> Curve:
    """The term as written, before any cut-off or taper."""
    form, parameters = encode(pair)
    return curve(form, r, 1 / r, *parameters)
