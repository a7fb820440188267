"""Checks on the options that the calculators have in common."""

from collections.abc import Sequence
from typing import Any

from ase_maze import arguments
from ase_maze.calculators.collapse import MAX_CORE_LIMIT
from ase_maze.errors import InputError
from ase_maze.longrange.tuning import METHODS, MIN_SPLIT_CUTOFF, CoulombSettings


def coulomb_settings(options: dict[str, Any], methods: Sequence[str] = METHODS) -> CoulombSettings:
    method, cutoff = arguments.choice("coulomb", options["coulomb"], methods), options["cutoff"]
    if cutoff is None and method == "taper":
        raise InputError("coulomb='taper' needs a cutoff in Å. The paper's is 9.935.")
    if cutoff is not None:
        cutoff = arguments.positive("cutoff", cutoff)
        if method != "taper" and cutoff < MIN_SPLIT_CUTOFF:
            raise InputError(
                f"cutoff={cutoff:g} is too short for the Ewald sum, which needs "
                f"{MIN_SPLIT_CUTOFF:g} Å. Is it in nm? Leave it out to have one chosen."
            )
    accuracy = arguments.positive("accuracy", options["accuracy"])
    if accuracy < 1e-12:
        raise InputError(f"accuracy={accuracy:g} is lost in rounding. Use 1e-10 or more.")
    return CoulombSettings(method, cutoff, accuracy)


def core_distance_option(value: Any) -> float | None:
    if (
        value is not None
        and not 0 <= arguments.number("min_core_distance", value) <= MAX_CORE_LIMIT
    ):
        raise InputError(f"min_core_distance must be 0 to {MAX_CORE_LIMIT:g} Å, not {value!r}.")
    return None if value is None else float(value)
