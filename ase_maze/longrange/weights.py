"""The weights of a cell's waves. A barostat needs new ones at every step, so they are looked up.

The table holds k² green(k²), which is smooth in k, as quintics that are good to about 13 digits.
"""

import math
from functools import lru_cache

import numpy as np

from ase_maze.compiled.kernels import kernel
from ase_maze.longrange.green import Green

_SPACING = 0.01  # of the knots, over alpha
# From the value, slope and bend at both ends of an interval, to a quintic's rising powers.
_HERMITE = np.linalg.inv(
    [
        [math.perm(power, order) * end ** max(power - order, 0) for power in range(6)]
        for end in (0, 1)
        for order in range(3)
    ]
).round(1)


@lru_cache(maxsize=16)
def _quintics(green: Green, count: int) -> np.ndarray:
    step = _SPACING * green.alpha
    k = step * np.arange(count + 1)
    value, slope, bend = green.at(k * k)
    knots = np.column_stack(
        [
            k**2 * value,
            step * 2 * k * (value + k**2 * slope),
            step**2 * (2 * value + 10 * k**2 * slope + 4 * k**4 * bend),
        ]
    )
    knots[0] = green.pole(), 0.0, 2 * step**2 * green.strength * green.at_zero()
    return np.hstack([knots[:-1], knots[1:]]) @ _HERMITE.T


@kernel
def _look_up(
    quintics: np.ndarray,
    step: float,
    at_zero: float,
    reciprocal: np.ndarray,
    highest: int,
    weights: np.ndarray,
    slopes: np.ndarray,
) -> None:
    for b, a, signs, c in np.ndindex(weights.shape):
        along_b, along_c, square = b * (1 - (signs & 2)), c * (1 - 2 * (signs & 1)), 0.0
        for k in range(3):
            wave = a * reciprocal[0, k] + along_b * reciprocal[1, k] + along_c * reciprocal[2, k]
            square += wave * wave
        value, slope = at_zero, 0.0
        if square and c <= highest:
            length = math.sqrt(square)
            row = int(length / step)
            t, value = length / step - row, 0.0
            for power in range(5, -1, -1):
                value, slope = value * t + quintics[row, power], slope * t + value
            value /= square
            slope = (2 * value - slope / (step * length)) / square
        # Each wave stands for its opposite too, but a zero index has only one sign.
        count = 2.0 / ((1 + (a == 0)) * (1 + (b == 0)) * (1 + (c == 0))) * (c <= highest)
        weights[b, a, signs, c], slopes[b, a, signs, c] = count * value, count * slope


def wave_weights(
    green: Green, reciprocal: np.ndarray, highest: tuple[int, ...], z_modes: int
) -> tuple[np.ndarray, np.ndarray]:
    """The green function and −2 times its slope in k², laid out as in `Influence`."""
    step = _SPACING * green.alpha
    longest = float(np.linalg.norm(reciprocal, axis=1) @ highest)
    quintics = _quintics(green, 2 ** math.ceil(math.log2(longest / step + 2)))
    weights, slopes = np.empty((2, highest[1] + 1, highest[0] + 1, 4, z_modes))
    at_zero = green.strength * green.at_zero()
    _look_up(quintics, step, at_zero, reciprocal, highest[2], weights, slopes)
    return weights, slopes
