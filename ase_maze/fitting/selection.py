"""Turns the arguments `free`, `fixed`, `bounds` and `tied` into a statement on each parameter."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ase_maze import arguments
from ase_maze.errors import ForceFieldError, InputError
from ase_maze.fitting.parameters import TOTAL_CHARGE, Parameters

_NUDGE = 1e-6


class Selection(NamedTuple):
    """The arrays have an entry for each parameter."""

    wanted: np.ndarray  # what the user left free
    free: np.ndarray  # of those, what the schema lets change
    low: np.ndarray
    high: np.ndarray
    ties: list[list[int]]  # each takes the value of its first member

    @property
    def bounded(self) -> np.ndarray:
        return np.isfinite(self.low) | np.isfinite(self.high)


def select(
    parameters: Parameters,
    labels: Sequence[str],
    free: Any = None,
    fixed: Any = None,
    bounds: Any = None,
    tied: Any = None,
) -> Selection:
    """`labels` are the species of the training frames. No other's parameters move by themselves."""
    is_free = np.zeros(len(parameters), dtype=bool)
    for pattern in ["*"] if free is None else _listed("free", free):
        for index in parameters.matching("free", pattern):
            is_free[index] |= parameters[index].usual or _names_key(pattern, parameters[index].key)
    for index, parameter in enumerate(parameters):
        if parameter.key == TOTAL_CHARGE:  # it is the sum of two others, and moves with them
            is_free[parameters.find(parameter.place, "core_charge")] |= is_free[index]
            is_free[index] = True
    is_free &= [parameter.labels <= set(labels) for parameter in parameters]
    held = {i for pattern in _listed("fixed", fixed) for i in parameters.matching("fixed", pattern)}
    is_free[list(held)] = False
    ties = _ties(parameters, tied, held)
    for members in ties:
        is_free[members] = is_free[members].any() and members[0] not in held
    wanted = is_free.copy()
    _obey_schema(parameters, is_free, ties)
    return Selection(wanted, is_free, *_bounds(parameters, bounds), ties)


def _listed(argument: str, value: Any) -> list[Any]:
    if isinstance(value, str):
        return [value]
    if isinstance(value, Mapping) or not isinstance(value, Iterable | None):
        raise InputError(
            f"{argument} must be a list of names, like ['species.O.k2', 'pairs[0]'], not "
            f"{value!r:.60}."
        )
    return [] if value is None else list(value)


def _names_key(pattern: str, key: str) -> bool:
    return re.sub(r"\[.*", "", pattern.strip().rpartition(".")[2]) == key


def _ties(parameters: Parameters, tied: Any, held: set[int]) -> list[list[int]]:
    ties: list[list[int]] = []
    for group in _listed("tied", tied):
        members = [i for name in _listed("tied", group) for i in parameters.matching("tied", name)]
        if len(set(members)) < 2:
            raise InputError(
                f"tied has the group {group!r}, which is only one parameter. Give a list of "
                "groups, like [['pairs[0].rho', 'pairs[1].rho']]."
            )
        for other in [tie for tie in ties if set(tie) & set(members)]:
            ties.remove(other)
            members = other + members
        members = sorted(dict.fromkeys(members), key=lambda index: index not in held)
        names = ", ".join(parameters[index].name for index in members)
        if len({parameters[index].is_charge for index in members}) > 1:
            raise InputError(f"tied joins {names}. A charge can only be tied to other charges.")
        if len({parameters[index].value for index in held.intersection(members)}) > 1:
            raise InputError(f"tied joins {names}, which are fixed at different values.")
        ties.append(members)
    return ties


def _obey_schema(parameters: Parameters, is_free: np.ndarray, ties: list[list[int]]) -> None:
    """Tie a list whose entries must be equal, and hold whatever else may not change alone."""
    stuck, tied = defaultdict(list), {index for members in ties for index in members}
    for index in map(int, np.flatnonzero(is_free)):
        if index not in tied and not _can_move(parameters, [index]):
            stuck[parameters[index].place, parameters[index].key].append(index)
    for members in stuck.values():
        if len(set(parameters.values[members])) == 1 and _can_move(parameters, members):
            ties.append(members)
        else:
            is_free[members] = False


def _can_move(parameters: Parameters, members: list[int]) -> bool:
    for nudge in (_NUDGE, -_NUDGE):
        values = parameters.values.copy()
        values[members] += nudge * (1 + abs(values[members]))
        try:
            parameters.build(values)
        except ForceFieldError:
            continue
        return True
    return False


def _bounds(parameters: Parameters, bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.full(len(parameters), -math.inf), np.full(len(parameters), math.inf)
    if not isinstance(bounds, Mapping | None):
        raise InputError(f"bounds must be a dict like {{'O.k2': (20, None)}}, not {bounds!r:.60}.")
    for pattern, pair in (bounds or {}).items():
        members, who = parameters.matching("bounds", pattern), f"bounds[{pattern!r}]"
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise InputError(f"{who} must be (least, most), with None for no limit, not {pair!r}.")
        least, most = (
            endless if side is None or side == endless else arguments.number(who, side)
            for side, endless in zip(pair, (-math.inf, math.inf), strict=True)
        )
        low[members] = np.maximum(low[members], least)
        high[members] = np.minimum(high[members], most)
        if (low[members] >= high[members]).any():
            raise InputError(
                f"{who} = {pair!r} leaves no room. The least value comes first; to hold a "
                "parameter, name it in `fixed`."
            )
    return low, high
