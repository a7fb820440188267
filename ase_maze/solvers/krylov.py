"""Linear solves from products alone.

SciPy's solvers stop on the 2-norm, hide negative curvature and wake BLAS threads. These stop
when the largest component of the residual is below `target`, or when one step of the
preconditioner, which needs no product, should bring it there.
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


def _finish(precondition: Map, step: np.ndarray, residual: np.ndarray, products: int) -> LinearStep:
    add_multiple(step, 1.0, precondition(residual))
    return LinearStep(step, products)


def conjugate_gradients(
    apply: Map, precondition: Map, right_side: np.ndarray, target: float
) -> LinearStep:
    """For a symmetric matrix. It stops at the first sign that the matrix is not positive."""
    step, residual = np.zeros(len(right_side)), right_side.copy()
    direction, overlap, products, size = step, 1.0, 0, largest(residual)
    contraction = 1.0
    while products < _MAX_PRODUCTS and size > target:
        if size * contraction < target:
            return _finish(precondition, step, residual, products)
        previous, direction = direction, precondition(residual)
        previous_overlap, overlap = overlap, dot(residual, direction)
        if overlap <= 0:  # only rounding is left
            break
        add_multiple(direction, overlap / previous_overlap, previous)
        image = apply(direction)
        if not products:
            contraction = _contraction(residual, image, size)
        products += 1
        curvature = dot(direction, image)
        if curvature <= 0:
            return LinearStep(step, products, direction)
        add_multiple(step, overlap / curvature, direction)
        add_multiple(residual, -overlap / curvature, image)
        size = largest(residual)
    return LinearStep(step, products)


def conjugate_residuals(
    apply: Map, precondition: Map, right_side: np.ndarray, target: float
) -> LinearStep:
    """For any matrix: the generalized method (GCR), which takes the same steps as GMRES."""
    step, residual = np.zeros(len(right_side)), right_side.copy()
    history: list[tuple[np.ndarray, np.ndarray, float]] = []
    size, contraction = largest(residual), 1.0
    while len(history) < _MAX_DIRECTIONS and size > target:
        if size * contraction < target:
            return _finish(precondition, step, residual, len(history))
        direction = precondition(residual)
        image = apply(direction)
        if not history:
            contraction = _contraction(residual, image, size)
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
        size = largest(residual)
    return LinearStep(step, len(history))


def _contraction(residual: np.ndarray, image: np.ndarray, size: float) -> float:
    """A cautious guess at how much the preconditioner alone shrinks a residual."""
    return max(1.5 * largest(residual - image) / size, 0.15)
