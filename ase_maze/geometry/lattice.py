"""The cell in the form that the sums need."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from ase.geometry import complete_cell, minkowski_reduce

from ase_maze.errors import InputError

_MAX_SKEW = 2.0  # product of the lengths over the volume; an fcc primitive cell has 1.41
UNITS_HINT = "Were the lengths given in nm or metres? ASE works in Å."


@dataclass(frozen=True, eq=False)
class Lattice:
    """Three vectors, as rows. An open direction is a unit vector normal to the periodic ones."""

    vectors: np.ndarray
    periodic: np.ndarray

    @classmethod
    def from_cell(cls, cell: np.ndarray, pbc: np.ndarray) -> "Lattice":
        vectors = np.where(pbc[:, None], cell, 0.0)
        lengths = np.linalg.norm(vectors, axis=1)
        if not np.isfinite(lengths).all():
            raise InputError(f"The cell is not finite: {cell.tolist()}.")
        if (lengths[pbc] == 0).any():
            raise InputError(
                f"The structure is periodic (pbc={pbc.tolist()}) but has no cell vector along "
                f"axis {np.flatnonzero(pbc & (lengths == 0))[0]}. Set atoms.cell, or pbc=False."
            )
        if (lengths[pbc] < 0.7).any():
            raise InputError(f"A cell vector is only {lengths[pbc].min():.3g} Å long. {UNITS_HINT}")
        if (lengths > 1e6).any():
            raise InputError(f"A cell vector is {lengths.max():.3g} Å long. ASE works in Å.")
        directions = vectors[pbc] / lengths[pbc, None]
        squareness = np.sqrt(abs(np.linalg.det(directions @ directions.T)))
        if squareness < 1e-6:
            raise InputError(f"The cell is flat: its vectors {cell.tolist()} are not independent.")
        if squareness < 1 / _MAX_SKEW:
            vectors = np.array(minkowski_reduce(vectors, pbc)[0])
        return cls(np.array(complete_cell(vectors)), pbc.copy())

    @cached_property
    def inverse(self) -> np.ndarray:
        return np.ascontiguousarray(np.linalg.inv(self.vectors))

    @cached_property
    def volume(self) -> float:
        """In Å³; the area for a slab."""
        return float(abs(np.linalg.det(self.vectors)))

    @cached_property
    def heights(self) -> np.ndarray:
        """The distances between opposite faces."""
        return 1 / np.linalg.norm(self.inverse, axis=0)

    def fractional(self, positions: np.ndarray) -> np.ndarray:
        return transform_rows(positions, self.inverse)


def transform_rows(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """rows @ matrix, in pieces too small for BLAS to wake threads that would fight Numba's."""
    piece = 8192
    if len(rows) <= piece:
        return rows @ matrix
    return np.concatenate([rows[i : i + piece] @ matrix for i in range(0, len(rows), piece)])
