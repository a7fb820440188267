"""Checks on what users pass in. Each returns the value in the form that the code uses."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from ase_maze.errors import InputError, UnknownArgumentError

_HIGHEST_PRESSURE = 30.0  # eV/Å³; over ten times that at the centre of the Earth


def suggest(word: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, if any is near, and lists them all."""
    by_lower_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(str(word).lower(), by_lower_case, n=1)
    guess = f"Did you mean {by_lower_case[close[0]]!r}? " if close else ""
    return f"{guess}The choices are: {', '.join(by_lower_case.values())}."


def refuse_unknown(owner: str, given: Iterable[str], known: Iterable[str]) -> None:
    names = list(known)
    for name in given:
        if name not in names:
            raise UnknownArgumentError(f"{owner} has no argument {name!r}. {suggest(name, names)}")


def number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if number(name, value) <= 0:
        raise InputError(f"{name} must be greater than zero, not {value!r}.")
    return float(value)


def pressure(name: str, value: Any) -> float:
    if abs(number(name, value)) > _HIGHEST_PRESSURE:
        raise InputError(
            f"{name}={value:g} would be {value * 160.2:.3g} GPa. It is in eV/Å³: write "
            "5 * units.GPa, or 1 * units.bar."
        )
    return float(value)


def count(name: str, value: Any, least: int = 1) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def choice(name: str, value: Any, choices: Iterable[str]) -> str:
    names = list(choices)
    if not isinstance(value, str) or value not in names:
        raise InputError(f"{name}={value!r} is unknown. {suggest(value, names)}")
    return value


def vector(name: str, value: Any) -> np.ndarray:
    try:
        components = np.array(value, dtype=float)
    except (TypeError, ValueError):
        components = np.empty(0)
    if components.shape != (3,) or not np.isfinite(components).all():
        raise InputError(f"{name} must be three finite numbers (x, y, z), not {value!r}.")
    return components
