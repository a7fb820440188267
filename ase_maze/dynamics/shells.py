"""The shells in a magnetic field, where the constraint −∂V/∂s + q ṡ × B = 0 needs their velocities.

Those follow ṡ(t+h) = 2 (s(t+h) − s(t))/h − ṡ(t), which is reversible in time.
"""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from ase import Atoms

from ase_maze.geometry.lattice import transform_rows


@runtime_checkable
class HasShells(Protocol):
    """All that the dynamics asks of a calculator with shells."""

    def site_charges(self, atoms: Atoms) -> np.ndarray:
        """[ion, core or shell]."""

    def drive_shells(
        self,
        atoms: Atoms,
        force: np.ndarray,
        gyration: np.ndarray = ...,
        start: np.ndarray | None = None,
    ) -> np.ndarray:
        """Solve for the displacements d, where each shell also feels force + q d × gyration.

        `start` has those of the run so far. The calculator's results then belong to these shells.
        """

    def tie_shells(self, atoms: Atoms, displacements: np.ndarray) -> bool:
        """Let these shells serve for the atoms' momenta. False if they must be solved again."""

    def release_shells(self) -> None:
        """Go back to shells at their minimum."""


class ShellMotion(NamedTuple):
    displacements: np.ndarray
    velocities: np.ndarray


class Shells:
    """The rule, for one calculator and one set of ions."""

    def __init__(self, atoms: Atoms):
        self._atoms, self._calculator = atoms, atoms.calc
        self._charges = atoms.calc.site_charges(atoms)[:, 1:]

    def _lorentz(self, velocities: np.ndarray, field: np.ndarray) -> np.ndarray:
        x, y, z = field.tolist()
        turn = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
        return self._charges * transform_rows(velocities, turn)

    def start(self, field: np.ndarray) -> ShellMotion:
        """Give each shell its core's velocity."""
        velocities = self._atoms.get_velocities()
        force = self._lorentz(velocities, field)
        return ShellMotion(self._calculator.drive_shells(self._atoms, force), velocities)

    def advance(
        self, motion: ShellMotion, field: np.ndarray, moves: np.ndarray, step: float
    ) -> ShellMotion:
        """One `step` on, in which the cores made `moves`."""
        # The new velocity is this, plus 2/h times the new displacement.
        known = (2 / step) * (moves - motion.displacements) - motion.velocities
        drive = self._lorentz(known, field), (2 / step) * field
        displacements = self._calculator.drive_shells(self._atoms, *drive, motion.displacements)
        return ShellMotion(displacements, known + (2 / step) * displacements)

    def keep(self, motion: ShellMotion, field: np.ndarray) -> ShellMotion:
        """Tie the shells to the atoms, whatever was calculated or set meanwhile.

        If new options move them, that jump must not count as a velocity.
        """
        if self._calculator.tie_shells(self._atoms, motion.displacements):
            return motion
        force = self._lorentz(motion.velocities, field)
        displacements = self._calculator.drive_shells(
            self._atoms, force, start=motion.displacements
        )
        return motion._replace(displacements=displacements)
