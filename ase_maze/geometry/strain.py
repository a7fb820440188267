"""A cell as its reference times exp(ε), for a barostat or a relaxation.

The strain ε is symmetric, so the cell never turns, and a masked component stays exactly zero.
"""

import math
from typing import Any

import numpy as np

from ase_maze.errors import InputError
from ase_maze.geometry.sites import UNIT_STRAINS

COMPONENTS = ("xx", "yy", "zz", "yz", "xz", "xy")
ORTHONORMAL_STRAINS = UNIT_STRAINS / np.linalg.norm(UNIT_STRAINS, axis=(1, 2), keepdims=True)


class Strain:
    """ε = Σ coordinates × basis, for an orthonormal basis [strain, 3, 3]. It never changes."""

    def __init__(self, basis: np.ndarray, coordinates: np.ndarray):
        self.basis, self.coordinates = basis, coordinates
        self.logs, axes = np.linalg.eigh((coordinates @ basis.reshape(-1, 9)).reshape(3, 3))
        factors = np.exp(np.minimum(np.maximum(self.logs, -50), 50))
        self.stretch, self.inverse = axes * factors @ axes.T, axes / factors @ axes.T
        self.swelling = math.prod(factors.tolist())  # of the volume
        # How each coordinate strains the present cell, [strain, 9]: the exponential's derivative.
        gaps = (self.logs[:, None] - self.logs) ** 2
        sinh_ratios = 1 + gaps / 6 * (1 + gaps / 20 * (1 + gaps / 42 * (1 + gaps / 72)))
        self.rates = (axes @ (axes.T @ basis @ axes * sinh_ratios) @ axes.T).reshape(-1, 9)

    @classmethod
    def none(cls, basis: np.ndarray) -> "Strain":
        return cls(basis, np.zeros(len(basis)))

    def plus(self, change: np.ndarray) -> "Strain":
        return Strain(self.basis, self.coordinates + change)


def symmetric_components(value: Any) -> tuple[float, ...] | None:
    """In Voigt's order, or None if it is no symmetric tensor. Three numbers are the diagonal."""
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        return None
    if array.shape == (3, 3) and np.allclose(array, array.T, atol=1e-12):
        array = np.einsum("eab,ab->e", UNIT_STRAINS, array)
    elif array.shape == (3,):
        array = np.append(array, np.zeros(3))
    return tuple(array.tolist()) if array.shape == (6,) and np.isfinite(array).all() else None


def checked_mask(name: str, value: Any) -> tuple[bool, ...] | None:
    if value is None:
        return None
    flags = symmetric_components(value)
    if flags is None or not set(flags) <= {0, 1}:
        raise InputError(
            f"{name} must be six flags, in the order {', '.join(COMPONENTS)}, or a symmetric 3×3 "
            f"matrix of them, not {value!r}. A true one lets that strain change."
        )
    return tuple(map(bool, flags))
