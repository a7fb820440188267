"""Operations on long vectors. NumPy's would wake BLAS threads, which fight with Numba's."""

import numpy as np

from ase_maze.compiled.kernels import kernel
from ase_maze.compiled.lanes import WIDTH, lanes, least, load, minimum, total


@kernel
def dot(first: np.ndarray, second: np.ndarray) -> float:
    whole = first.size - first.size % WIDTH
    partial = lanes(0.0)
    for i in range(0, whole, WIDTH):
        partial += load(first, i) * load(second, i)
    result = total(partial)
    for i in range(whole, first.size):
        result += first[i] * second[i]
    return result


@kernel
def add_multiple(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    for i in range(target.size):
        target[i] += factor * source[i]


@kernel
def largest(values: np.ndarray) -> float:
    """The largest magnitude, or NaN if a value is not finite."""
    whole = values.size - values.size % WIDTH
    lowest = poison = lanes(0.0)
    for i in range(0, whole, WIDTH):
        value = load(values, i)
        lowest = minimum(lowest, minimum(value, 0.0 - value))
        poison += 0.0 * value
    result = abs(least(lowest))
    flaw = total(poison)
    for i in range(whole, values.size):
        result = max(result, abs(values[i]))
        flaw += 0.0 * values[i]
    return result + flaw
