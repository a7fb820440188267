"""The buffers that terms add to, and the threads that they use."""

import numpy as np

from ase_maze.compiled.threads import Queues, Team
from ase_maze.geometry.sites import Sums, collect, new_sites, new_sums

_SIDE_BY_SIDE = 700  # ions; below this, two threads take the pairs and the waves, one each


class Workspace:
    """The terms add between `begin` and `finish`.

    The two largest use `for_pairs` and `for_waves`. Those may put the work off until `finish`,
    so they must not be given a temporary array.
    """

    def __init__(self, count: int, team: Team, with_waves: bool):
        self.team, self.sums = team, new_sums(count, team.chunks)
        self.sites, self.probe = new_sites(count), new_sites(count)
        self.swellings = np.zeros(count + 1)
        self.for_pairs = self.for_waves = team, self.sums
        self._queues = None
        if with_waves and team.chunks == 2 and count < _SIDE_BY_SIDE:
            self._queues = Queues(team)
            self.for_waves = self._queues.members[0], self.sums
            self.for_pairs = self._queues.members[1], Sums(*(copies[1:] for copies in self.sums))

    def begin(self) -> None:
        if self._queues:
            self._queues.clear()
        self.sums.totals.fill(0.0)

    def finish(self, order: np.ndarray, first_column: int, columns: int) -> np.ndarray:
        """Some columns of the gradients, in the user's order. This empties them."""
        if self._queues:
            self._queues.run()
        gradients = np.empty((len(order), columns))
        collect(self.team, self.sums.gradients, order, first_column, gradients)
        return gradients

    def blocks(self, order: np.ndarray) -> np.ndarray:
        """Likewise, after `finish`."""
        blocks = np.empty((len(order), 7))
        collect(self.team, self.sums.blocks, order, 0, blocks)
        return blocks
