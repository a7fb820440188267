"""The second derivatives in the hidden variables, as an operator that an evaluation returns."""

from collections.abc import Sequence

import numpy as np

from ase_maze.geometry.sites import SHELL, fill_probe
from ase_maze.terms.contract import Coupling
from ase_maze.terms.workspace import Workspace


def flat_hidden(columns: np.ndarray) -> np.ndarray:
    """From three or four numbers for each ion to the order of the hidden variables."""
    if columns.shape[1] == 3:
        return columns.reshape(-1)
    return np.concatenate([columns[:, :3].reshape(-1), columns[:, 3]])


class Linearization:
    """The Hessian is `blocks`, one for each ion as in geometry/sites.py, plus what `couple` does.

    `own_coupling` is what `couple` adds to a shell's own stiffness, over its squared charge.
    """

    def __init__(
        self,
        work: Workspace,
        order: np.ndarray,
        couplings: Sequence[Coupling],
        own_coupling: float,
    ):
        self._work, self._order, self._couplings = work, order, couplings
        self.blocks, self.own_coupling = work.blocks(order), own_coupling

    def _apply(self, trial: np.ndarray, method: str, couplings: Sequence[Coupling]) -> np.ndarray:
        work = self._work
        fill_probe(work.team, work.sites, self._order, trial, work.probe)
        work.begin()
        for coupling in couplings:
            getattr(coupling, method)(work.probe)
        return flat_hidden(work.finish(self._order, SHELL, len(trial) // len(self._order)))

    def couple(self, trial: np.ndarray) -> np.ndarray:
        return self._apply(trial, "add_product", self._couplings)

    def jumps(self, step: np.ndarray) -> np.ndarray | None:
        """What plain cut-offs add to the gradient over a short step, if that is worth knowing."""
        couplings = [coupling for coupling in self._couplings if coupling.foresees(step)]
        return self._apply(step, "add_jumps", couplings) if couplings else None

    def matrix(self, free: np.ndarray) -> np.ndarray:
        """The matrix that `couple` applies, where only the `free` variables can change."""
        matrix = np.zeros((len(free), len(free)))
        rest = [coupling for coupling in self._couplings if not coupling.add_matrix(matrix)]
        for row in np.flatnonzero(free) if rest else ():
            unit = np.zeros(len(free))
            unit[row] = 1.0
            matrix[row] += self._apply(unit, "add_product", rest)
        return matrix
