"""Takes steps until the fit settles: first on a few frames, where they are cheap, then on all."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ase_maze.errors import ForceFieldError
from ase_maze.fitting.objective import Objective, Trial
from ase_maze.fitting.predictions import FAILURES
from ase_maze.fitting.references import FORCES, Frame
from ase_maze.fitting.step import EXACT, SETTLED, Step
from ase_maze.fitting.variables import Variables

_FEWEST_FRAMES, _NUMBERS_PER_VARIABLE, _GROWTH = 4, 50, 10  # of the first stage, and to the next
_MOST_DOUBLINGS = 10
_NEARLY_EXACT, _CLEARLY_BETTER = 1e-6, 0.99  # a cost, and a ratio of costs
_REJECTED = (*FAILURES, ForceFieldError, OverflowError)
_AT_THE_EDGE = "it stopped at the edge of a collapse, beyond which the errors may fall further"
Linearized = tuple[Objective, Trial, np.ndarray]  # with the slopes of the trial's misses


class _Descent(NamedTuple):
    end: Trial
    linearized: Linearized | None
    problem: str | None


class Search:
    """After `run`, or Ctrl-C in it, `path` holds ever better points that were sound."""

    def __init__(
        self,
        variables: Variables,
        frames: Sequence[Frame],
        tolerances: Mapping[str, float],
        max_steps: int,
    ):
        self._variables, self._max_steps = variables, max_steps
        self._stages = [
            Objective(variables, some, tolerances) for some in _stages(frames, variables.count)
        ]
        self.objective = self._stages[-1]
        self.start = _sound_start(self.objective)
        self.path = [self.start.x]
        self._reach = 1.0
        self.steps = self.collapses = 0
        self.problem: str | None = None  # why it did not converge
        self.linearized: Linearized | None = None  # the latest slopes
        self._record = self.objective, self.start  # the best trial of the present stage

    def run(self, bar: Any) -> None:
        for objective in self._stages:
            final = objective is self.objective
            # An early stage that does not settle must leave steps for the last one.
            last_step = self._max_steps if final else (self.steps + self._max_steps) // 2
            start = self.best() if final else self._last_sound(objective)
            descent = self._descend(objective, start, last_step, bar)
            if objective is self._stages[0] and descent.end.cost > _NEARLY_EXACT:
                descent = self._second_opinion(objective, descent, last_step, bar)
            self.problem, self.linearized = descent.problem, descent.linearized or self.linearized

    def best(self) -> Trial:
        """On all frames. A point from an early stage may collapse there, or be no gain."""
        trial = self._last_sound(self.objective)
        return trial if trial.cost <= self.start.cost else self.start

    def _last_sound(self, objective: Objective) -> Trial:
        while (trial := self._try(objective, self.path[-1])) is None:
            self.path.pop()
        return trial

    def _try(self, objective: Objective, x: np.ndarray) -> Trial | None:
        if self._record[0] is objective and np.array_equal(x, self._record[1].x):
            return self._record[1]
        try:
            trial = objective.trial(x)
        except _REJECTED:
            self.collapses += 1
            return None
        if self._record[0] is not objective or trial.cost < self._record[1].cost:
            self._record = objective, trial
            if not np.array_equal(x, self.path[-1]):
                self.path.append(trial.x)
        return trial

    def _second_opinion(
        self, objective: Objective, first: _Descent, last_step: int, bar: Any
    ) -> _Descent:
        """The better of `first` and a descent from a start whose idle repulsions are soft."""
        softening = self._variables.softening()
        if not softening.any() or not (start := self._try(objective, self.start.x + softening)):
            return first
        second = self._descend(objective, start, last_step, bar)
        better = second if second.end.cost < _CLEARLY_BETTER * first.end.cost else first
        self._record = objective, better.end
        self.path.append(better.end.x)
        return better

    def _descend(self, objective: Objective, best: Trial, last_step: int, bar: Any) -> _Descent:
        linearized = None
        while self.steps < last_step:
            self.steps += 1
            bar.reset()
            bar.set_description(_status(self.steps, objective, best))
            try:
                slopes = objective.slopes(best, bar.update)
            except _REJECTED:
                return _Descent(best, linearized, _AT_THE_EDGE)
            self.linearized = linearized = objective, best, slopes
            if best.cost < EXACT:  # only now, so that the uncertainties have the final slopes
                return _Descent(best, linearized, None)
            before, collapses = best, self.collapses
            step = Step(objective, best, slopes, partial(self._try, objective))
            best, self._reach = step.take(self._reach)
            if best.cost > (1 - SETTLED) * before.cost and not step.met_a_bound:
                blocked = self.collapses > collapses
                return _Descent(best, linearized, _AT_THE_EDGE if blocked else None)
        problem = None if best.cost < EXACT else f"it reached max_steps={self._max_steps}"
        return _Descent(best, linearized, problem)


def _status(step: int, objective: Objective, trial: Trial) -> str:
    errors = trial.errors.get(FORCES)
    found = f"misfit {trial.misfit:.3g}"
    if errors is not None:
        found = f"force error {np.sqrt(np.mean(errors**2)):.3g} eV/Å"
    return f"step {step}, {len(objective.targets.frames)} frames, {found}"


def _sound_start(objective: Objective) -> Trial:
    """The start, with its springs stiffened for as long as its shells give way."""
    variables = objective.variables
    x = np.zeros(variables.count)
    for _ in range(_MOST_DOUBLINGS):
        try:
            return objective.trial(x)
        except FAILURES as error:
            failure = error
        stiffer = np.minimum(x + variables.stiffening(), variables.high)
        if np.array_equal(stiffer, x):
            break
        x = stiffer
    failure.args = (
        "The fit cannot start, because the force field fails in a training frame. Start from "
        f"stiffer springs or a stronger repulsion, or leave that frame out. {failure}",
    )
    raise failure


def _stages(frames: Sequence[Frame], variable_count: int) -> Iterator[Sequence[Frame]]:
    """Ever more frames, spread evenly, with each composition and each kind of data among them."""
    numbers = np.mean([sum(map(len, frame.reference.values())) for frame in frames])
    count = max(_FEWEST_FRAMES, math.ceil(_NUMBERS_PER_VARIABLE * variable_count / numbers))
    sorts = [(frame.binding.ions.labels, tuple(frame.reference)) for frame in frames]
    while 2 * count <= len(frames):
        picked = {int((k + 0.5) * len(frames) / count) for k in range(count)}
        picked |= {sorts.index(sort) for sort in set(sorts) - {sorts[k] for k in picked}}
        yield [frames[k] for k in sorted(picked)]
        count *= _GROWTH
    yield frames
