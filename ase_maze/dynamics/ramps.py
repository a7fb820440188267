"""Settings that change at an even rate, over a number of steps."""

from typing import Any, NamedTuple

import numpy as np

from ase_maze import arguments
from ase_maze.dynamics.barostat import Load, as_stress
from ase_maze.dynamics.electric_field import field_of
from ase_maze.dynamics.shells import HasShells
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


def read(dynamics: Any, name: str) -> Any:
    if name == "electric_field":
        return field_of(getattr(dynamics.atoms.calc, "parameters", {}))
    return getattr(dynamics, name)


def write(dynamics: Any, name: str, value: Any) -> None:
    if name == "electric_field":
        dynamics.atoms.calc.set(electric_field=value)
    else:
        setattr(dynamics, name, value)


def plan(dynamics: Any, steps: int, targets: dict[str, Any]) -> dict[str, Ramp]:
    """From the present values to those `targets` that are not None."""
    ends = {name: value for name, value in targets.items() if value is not None}
    if not ends:
        raise InputError("Name what to ramp: temperature_K, pressure_au or electric_field.")
    if "electric_field" in ends:
        if not isinstance(dynamics.atoms.calc, HasShells):
            raise InputError("Only the electric field of a ShellModel can be ramped.")
        ends["electric_field"] = arguments.vector("electric_field", ends["electric_field"])
    ramps = {name: Ramp.between(name, read(dynamics, name), ends[name], steps) for name in ends}
    if "pressure_au" in ends:
        Load(ends["pressure_au"], dynamics.barostat, dynamics.mask, dynamics.taup).check_stress()
        dynamics.pressure_au = ramps["pressure_au"].start  # a pressure may have become a stress
    return ramps


def advance(dynamics: Any, ramps: dict[str, Ramp]) -> dict[str, Ramp]:
    """Make one step of each, and return those that go on. One ends if its setting was changed."""
    going_on = {}
    for name, ramp in ramps.items():
        if np.array_equal(read(dynamics, name), ramp.value):
            ramp = ramp._replace(done=ramp.done + 1)
            write(dynamics, name, ramp.value)
            if ramp.done < ramp.steps:
                going_on[name] = ramp
    return going_on
