"""The residuals that least squares makes small, and their slopes.

The sum of their squares is misfit × (1 + |x|² / PRIOR_WEAKNESS), for the variables x. The prior
thus weighs in proportion to what the model cannot explain, and leaves exact data to speak alone.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ase_maze.fitting.predictions import differentiate, predict
from ase_maze.fitting.references import Frame, Values
from ase_maze.fitting.targets import Targets
from ase_maze.fitting.variables import Variables

PRIOR_WEAKNESS = 1500.0  # a variable moves by one width if that lowers the misfit by one such part


class Trial(NamedTuple):
    x: np.ndarray
    errors: Values  # prediction less reference
    misses: np.ndarray  # the same, weighted: their squares add up to the misfit
    residuals: np.ndarray  # the misses, the prior and the overshoots

    @property
    def misfit(self) -> float:
        return float(self.misses @ self.misses)

    @property
    def cost(self) -> float:
        return float(self.residuals @ self.residuals)


class Objective:
    def __init__(
        self, variables: Variables, frames: Sequence[Frame], tolerances: Mapping[str, float]
    ):
        self.variables, self.targets = variables, Targets(frames)
        self._scales = {
            kind: tolerances[kind] * len(numbers) ** 0.5
            for kind, numbers in self.targets.reference.items()
        }

    def _weighted(self, by_kind: Values) -> np.ndarray:
        return np.concatenate([by_kind[kind] / scale for kind, scale in self._scales.items()])

    def trial(self, x: np.ndarray) -> Trial:
        """It raises if the variables make no force field, or one that collapses."""
        targets = self.targets
        predicted = targets.gather(predict(self.variables.force_field(x), targets.frames))
        errors = {kind: predicted[kind] - targets.reference[kind] for kind in predicted}
        misses = self._weighted(errors)
        prior = np.linalg.norm(misses) / PRIOR_WEAKNESS**0.5 * x
        residuals = np.concatenate([misses, prior, self.variables.overshoots(x)[0]])
        return Trial(x.copy(), errors, misses, residuals)

    def slopes(
        self, trial: Trial, advance: Callable[[float], Any] = lambda share: None
    ) -> np.ndarray:
        """Of the misses, as [miss, variable]."""
        models = self.variables.force_field(trial.x), self.variables.variants(trial.x)
        by_frame = differentiate(*models, self.targets.frames, advance)
        return self._weighted(self.targets.gather(by_frame))

    def jacobian(self, trial: Trial, of_misses: np.ndarray) -> np.ndarray:
        """[residual, variable], given the slopes of the misses."""
        x, variables = trial.x, self.variables
        size = max(trial.misfit**0.5, 1e-150)
        of_prior = size * np.eye(len(x)) + np.outer(x, trial.misses @ of_misses / size)
        return np.vstack([of_misses, of_prior / PRIOR_WEAKNESS**0.5, variables.overshoots(x)[1]])
