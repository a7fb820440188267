"""Follows ions from frame to frame, across wrapping and in a changing cell."""

import numpy as np
from ase import Atoms

from ase_maze.analysis.trajectories import require_ions
from ase_maze.calculators.geometry import identical
from ase_maze.errors import InputError
from ase_maze.geometry.lattice import transform_rows

_CLEAR_MOVE = 0.35  # of a cell vector; a longer one could as well have gone the other way
_LARGEST_STRAIN = 0.3  # between two frames


class Unwrapper:
    """`fractional` are the latest frame's continuous coordinates, and `moves` its last step in Å.

    A move leaves out what the cell's strain carried the ion by. Otherwise an ion that has crossed
    many cells would seem to jump whenever the volume changes.
    """

    def __init__(self) -> None:
        self.count = 0

    def add(self, atoms: Atoms) -> None:
        require_ions(atoms, first=not self.count)
        cell = np.array(atoms.cell.complete())
        given = transform_rows(atoms.positions, np.linalg.inv(cell))
        if not self.count:
            self._numbers, self._wraps = atoms.numbers.copy(), np.zeros_like(given)
            self.fractional, self.cell = given, cell
        if not identical(atoms.numbers, self._numbers):
            raise InputError(f"Frame {self.count} has other ions than the first, or another order.")
        if abs(np.linalg.solve(self.cell, cell) - np.eye(3)).max() > _LARGEST_STRAIN:
            raise InputError(
                f"The cell of frame {self.count} is far from the one before, so the ions cannot "
                "be followed. Pass the frames of one run, with its cell vectors as they evolved."
            )
        steps = given + self._wraps - self.fractional
        jumps = np.rint(steps) * atoms.pbc
        if (abs(steps - jumps) * atoms.pbc).max() > _CLEAR_MOVE:
            if (abs(given - 0.5) * atoms.pbc).max() < 0.55:
                raise InputError(
                    f"An ion moves by over a third of the cell before frame {self.count}, and the "
                    "frames are wrapped, so its path is lost. Write frames more often, or do not "
                    "wrap them."
                )
            jumps[:] = 0.0  # no one has wrapped these positions, so they tell the whole move
        self._wraps -= jumps
        self.moves = transform_rows(steps - jumps, (cell + self.cell) / 2)
        self.fractional, self.cell, self.count = given + self._wraps, cell, self.count + 1
