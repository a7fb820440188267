"""One step of a fit: SciPy's least squares, for as far as one set of slopes leads.

A trial costs about a tenth of new slopes. So each trial that succeeds corrects the slopes along
its move (Broyden's update) for the next one, which follows a curved valley cheaply.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from ase_maze.fitting.objective import Objective, Trial

SETTLED = 1e-3  # a step that lowers the cost by a smaller share is the last one
EXACT = 1e-9  # a cost at the level of the predictions' own errors
_FIRST_TRIES, _LATER_TRIES, _MOST_MOVES = 7, 2, 8
_LEEWAY, _AT_A_BOUND, _REACHES = 1e-8, 1e-3, (0.2, 4.0)  # in widths of the prior


class _Finished(Exception):
    """Ends SciPy's loop from within."""


class Step:
    """`attempt` gives the trial at a point, or None if the model collapses there."""

    def __init__(
        self,
        objective: Objective,
        origin: Trial,
        slopes: np.ndarray,
        attempt: Callable[[np.ndarray], Trial | None],
    ):
        self._objective, self._slopes, self._attempt = objective, slopes, attempt
        self._origin = self._best = self._corrected_at = origin
        self._moves: list[float] = []
        self._tries_left = _FIRST_TRIES
        variables = objective.variables
        self._low, self._high = variables.low - origin.x, variables.high - origin.x
        self._free = ~self._pressed_to_bounds()

    def _at_bounds(self, change: np.ndarray) -> np.ndarray:
        """−1 at the lower one, 1 at the upper one, and else 0."""
        margin = np.minimum(_AT_A_BOUND, (self._high - self._low) / 100)
        return np.sign((change > self._high - margin) * 1.0 - (change < self._low + margin))

    def _pressed_to_bounds(self) -> np.ndarray:
        """These variables sit this step out. SciPy would cut every move short for their sake."""
        origin, sides = self._origin, self._at_bounds(np.zeros(len(self._low)))
        if not sides.any():
            return sides != 0
        left, right = np.linalg.qr(self._objective.jacobian(origin, self._slopes))
        bounds = np.where(sides < 0, self._low, -np.inf), np.where(sides > 0, self._high, np.inf)
        wanted = -left.T @ origin.residuals
        size = np.linalg.norm(wanted) or 1.0
        pressed = lsq_linear(right / size, wanted / size, bounds, "bvls").active_mask != 0
        room = np.where(sides < 0, -self._low, self._high)
        # What is left of the way there may still matter, if the data are nearly exact.
        return pressed & (room * np.linalg.norm(right, axis=0) < SETTLED * origin.cost**0.5)

    @property
    def met_a_bound(self) -> bool:
        """If so, a small gain does not show that the fit has settled."""
        change = self._best.x - self._origin.x
        return bool((abs(self._at_bounds(change)) > abs(self._at_bounds(0 * change))).any())

    def take(self, reach: float) -> tuple[Trial, float]:
        """The first move is at most `reach` long. Returns the best trial, and the next reach."""
        # From exactly zero, SciPy's trust region starts at `x_scale`. It would shift a start
        # that lies on a bound, and then take that tiny shift for the size of the region.
        free = self._free
        bounds = np.minimum(self._low[free], -_LEEWAY), np.maximum(self._high[free], _LEEWAY)
        with suppress(_Finished):
            if free.any():
                least_squares(
                    self._residuals,
                    np.zeros(free.sum()),
                    self._jacobian,
                    bounds,
                    x_scale=reach,
                    ftol=SETTLED / 3,
                    gtol=None,
                )
        return self._best, float(np.clip(2 * max(self._moves, default=0.0), *_REACHES))

    def _residuals(self, change: np.ndarray) -> np.ndarray:
        if not change.any():
            return self._origin.residuals
        x, variables = self._origin.x.copy(), self._objective.variables
        x[self._free] += change
        x = np.clip(x, variables.low, variables.high)
        trial = self._attempt(x)
        if trial is not None and trial.cost < self._best.cost:
            self._moves.append(float(np.linalg.norm(x - self._best.x)))
            self._best, self._tries_left = trial, _LATER_TRIES
        else:
            self._tries_left -= 1
        if not self._tries_left or self._best.cost < EXACT or len(self._moves) == _MOST_MOVES:
            raise _Finished
        # On a NaN, SciPy tries a shorter move.
        return np.full_like(self._best.residuals, np.nan) if trial is None else trial.residuals

    def _jacobian(self, change: np.ndarray) -> np.ndarray:
        """SciPy asks for it after each success, so at the best trial."""
        best, last = self._best, self._corrected_at
        if best is not last:
            move = best.x - last.x
            surprise = best.misses - last.misses - self._slopes @ move
            self._slopes = self._slopes + np.outer(surprise, move / (move @ move))
            self._corrected_at = best
        return self._objective.jacobian(best, self._slopes)[:, self._free]
