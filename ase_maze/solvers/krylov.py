"""Linear solves from products alone.

SciPy's solvers stop on the 2-norm, hide negative curvature and wake BLAS threads. These stop
when the largest component of the residual is below `target`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ase_maze.compiled.vectors import add_multiple, dot, largest

Map = Callable[[np.ndarray], np.ndarray]
_MAX_PRODUCTS = 500
_MAX_DIRECTIONS = 30


class LinearStep(NamedTuple):
    step: np.ndarray
    products: int
    downhill: np.ndarray | None = None  # a direction of negative curvature, if one was met


def conjugate_gradients(
    apply: Map, precondition: Map, right_side: np.ndarray, target: float
) -> LinearStep:
    """For a symmetric matrix. It stops at the first sign that the matrix is not positive."""
    step, residual = np.zeros_like(right_side), right_side.copy()
    direction, overlap, products = step, 1.0, 0
    while products < _MAX_PRODUCTS and largest(residual) > target:
        previous, direction = direction, precondition(residual)
        previous_overlap, overlap = overlap, dot(residual, direction)
        if overlap <= 0:  # only rounding is left
            break
        add_multiple(direction, overlap / previous_overlap, previous)
        image = apply(direction)
        products += 1
        curvature = dot(direction, image)
        if curvature <= 0:
            return LinearStep(step, products, direction)
        add_multiple(step, overlap / curvature, direction)
        add_multiple(residual, -overlap / curvature, image)
    return LinearStep(step, products)


def conjugate_residuals(
    apply: Map, precondition: Map, right_side: np.ndarray, target: float
) -> LinearStep:
    """For any matrix: the generalized method (GCR), which takes the same steps as GMRES."""
    step, residual = np.zeros_like(right_side), right_side.copy()
    history: list[tuple[np.ndarray, np.ndarray, float]] = []
    while len(history) < _MAX_DIRECTIONS and largest(residual) > target:
        direction = precondition(residual)
        image = apply(direction)
        for old_direction, old_image, old_square in history:
            overlap = dot(image, old_image) / old_square
            add_multiple(image, -overlap, old_image)
            add_multiple(direction, -overlap, old_direction)
        square = dot(image, image)
        if not square > 0:
            break
        length = dot(residual, image) / square
        add_multiple(step, length, direction)
        add_multiple(residual, -length, image)
        history.append((direction, image, square))
    return LinearStep(step, len(history))
