"""Settings that change at an even rate, over a number of steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ase_maze import arguments
from ase_maze.dynamics.barostat import as_stress
from ase_maze.errors import InputError


class Ramp(NamedTuple):
    """The values are numbers or lists of them, so that a checkpoint can hold it as it is."""

    start: Any
    end: Any
    steps: int
    done: int = 0

    @classmethod
    def between(cls, name: str, start: Any, end: Any, steps: int) -> "Ramp":
        if start is None:
            raise InputError(f"{name} is None, so its ramp has no start. Give it a value first.")
        if np.shape(start) != np.shape(end):
            start, end = as_stress(start), as_stress(end)
        ends = np.asarray(start).tolist(), np.asarray(end).tolist()
        return cls(*ends, arguments.count("steps", steps))

    @property
    def value(self) -> Any:
        if self.done == self.steps:
            return self.end
        return (self.start + np.subtract(self.end, self.start) * (self.done / self.steps)).tolist()


def advance(
    ramps: dict[str, Ramp], read: Callable[[str], Any], write: Callable[[str, Any], None]
) -> dict[str, Ramp]:
    """Make one step of each, and return those that go on. One ends if its setting was changed."""
    going_on = {}
    for name, ramp in ramps.items():
        if np.array_equal(read(name), ramp.value):
            ramp = ramp._replace(done=ramp.done + 1)
            write(name, ramp.value)
            if ramp.done < ramp.steps:
                going_on[name] = ramp
    return going_on
