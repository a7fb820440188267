"""The charges that keep every frame neutral, and obey what the user fixed and tied."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ase_maze.errors import InputError
from ase_maze.fitting.parameters import TOTAL_CHARGE, Parameters
from ase_maze.fitting.references import Frame
from ase_maze.fitting.selection import Selection

_ROUNDING = 1e-9
# Which charges serve as variables. The core's comes last: it only makes up the ion's total.
_PREFERENCE = {TOTAL_CHARGE: 0, "shell_charge": 1, "core_charge": 2}


class NeutralCharges(NamedTuple):
    """All parameters at the start, and how they change with each of the `leaders`."""

    start: np.ndarray
    leaders: list[int]
    slopes: np.ndarray  # [parameter, leader]


def neutral_charges(
    parameters: Parameters, selection: Selection, frames: Sequence[Frame]
) -> NeutralCharges:
    """The start is the least change to the force field's charges that meets all conditions."""
    labels, given = list(parameters.force_field.species), parameters.values.copy()
    charges = [index for index, parameter in enumerate(parameters) if parameter.is_charge]
    totals = [index for index in charges if parameters[index].key == TOTAL_CHARGE]
    conditions = []  # each row's product with the parameters must be zero
    for total in totals:
        conditions.append(row := np.zeros(len(given)))
        row[[index for index in charges if parameters[index].place == parameters[total].place]] = 1
        row[total] = -1
    for leader, *others in selection.ties:
        for other in others if leader in charges else ():
            conditions.append(row := np.zeros(len(given)))
            row[[leader, other]] = 1, -1
            given[other] = given[leader]
    compositions = {tuple(frame.counts(labels) / frame.size): frame for frame in frames}
    for shares in compositions:
        conditions.append(row := np.zeros(len(given)))
        row[totals] = shares

    free = [index for index in charges if selection.free[index]]
    matrix, start, slopes = np.array(conditions), given.copy(), np.zeros((len(given), 0))
    leaders: list[int] = []
    if free and abs(matrix @ given).max() > 1e-13:
        start[free] -= np.linalg.lstsq(matrix[:, free], matrix @ given, rcond=_ROUNDING)[0]
    vanished = abs(start[totals]) @ np.sum(list(compositions), axis=0) < _ROUNDING
    if abs(matrix @ start).max() > _ROUNDING or (vanished and _is_ionic(frames)):
        raise _not_neutral(parameters, list(compositions.values()), vanished)
    if free:
        room = np.eye(len(given))[:, free] @ linalg.null_space(matrix[:, free], _ROUNDING)
        # A bound is simplest to keep on a variable of its own.
        free.sort(key=lambda i: (not selection.bounded[i], _PREFERENCE.get(parameters[i].key, 0)))
        for index in free:
            if room.size and np.linalg.matrix_rank(room[[*leaders, index]], 1e-7) > len(leaders):
                leaders.append(index)
        slopes = np.round(room @ np.linalg.inv(room[leaders]), 14) if leaders else slopes
        slopes[abs(slopes) < _ROUNDING] = 0.0
    return NeutralCharges(start, leaders, slopes)


def _is_ionic(frames: Sequence[Frame]) -> bool:
    return any(abs(kind.charge) > 1e-6 for frame in frames for kind in frame.binding.ions.kinds)


def _not_neutral(parameters: Parameters, frames: list[Frame], vanished: bool) -> InputError:
    species = parameters.force_field.species
    charges = np.array([kind.charge for kind in species.values()])
    worst = max(frames, key=lambda frame: abs(frame.counts(species) @ charges))
    net = worst.counts(species) @ charges
    found = f"{worst.name} has a net charge of {net:+.6g} e. " if abs(net) > _ROUNDING else ""
    cause = (
        "only ions with no charge at all would be neutral in all of these compositions"
        if vanished
        else "the charges that are free cannot achieve that, with those that are fixed or tied"
    )
    return InputError(
        f"{found}Every frame must be neutral, but {cause}. Leave charged cells out, or free more "
        "of the charges."
    )
