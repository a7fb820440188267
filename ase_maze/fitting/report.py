"""Gathers the result of a finished search."""

from collections.abc import Iterator, Sequence

import numpy as np

from ase_maze.errors import InputError
from ase_maze.fitting import checks
from ase_maze.fitting.contacts import Contacts
from ase_maze.fitting.parameters import TOTAL_CHARGE
from ase_maze.fitting.predictions import predict_where_sound
from ase_maze.fitting.references import BORN, DIELECTRIC, Frame, Values, describe_unread, labels_in
from ase_maze.fitting.result import Comparison, FitResult, FittedParameter
from ase_maze.fitting.search import Search
from ase_maze.fitting.targets import Targets
from ase_maze.fitting.uncertainty import uncertainties
from ase_maze.forcefield.model import ForceField


def report(
    search: Search,
    train: Sequence[Frame],
    test: Sequence[Frame],
    contacts: Contacts,
    check_units: bool,
) -> FitResult:
    variables, best = search.objective.variables, search.best()
    if beyond := variables.out_of_bounds(best.x):
        raise InputError(
            f"The fit found no neutral charges that keep {', '.join(beyond)} within bounds. "
            "Widen the bounds on the charges, or start from charges that obey them."
        )
    original, fitted = variables.parameters.force_field, _renamed(variables.force_field(best.x))
    predictions = [
        [predict_where_sound(model, frames) for model in (original, fitted)]
        for frames in (train, test)
    ]
    warnings = [
        *checks.collapses_in(test, predictions[1][1]),
        *checks.collapses_near(fitted, contacts),
        *(checks.doubts_on_units(search.objective.targets, best.errors) if check_units else ()),
    ]
    if search.problem:
        warnings.insert(
            0,
            f"The fit did not converge: {search.problem}. The result is the best so far, and a "
            "new fit can start from its force_field.",
        )
    return FitResult(
        fitted,
        dict(_fitted_parameters(search, best.x)),
        _compare(train, *predictions[0]),
        _compare(test, *predictions[1]),
        search.problem is None,
        search.steps,
        search.collapses,
        tuple(warnings),
        tuple(_notes(search, train)),
    )


def _renamed(force_field: ForceField) -> ForceField:
    """So that it does not pass for the published set."""
    content = force_field.todict()
    for key, wording in (("name", "{} (refitted)"), ("citation", "Refitted from: {}")):
        if key in content and wording.format("") not in content[key]:
            content[key] = wording.format(content[key])
    return ForceField(content)


def _compare(frames: Sequence[Frame], *predictions: list[Values | None]) -> dict[str, Comparison]:
    targets, gathered = Targets(frames), []
    for by_frame in predictions:
        filled = [
            values or {kind: np.nan * numbers for kind, numbers in frame.reference.items()}
            for frame, values in zip(frames, by_frame, strict=True)
        ]
        gathered.append(targets.gather(filled))
    return {
        kind: Comparison(reference, *(each[kind] for each in gathered))
        for kind, reference in targets.reference.items()
    }


def _fitted_parameters(search: Search, x: np.ndarray) -> Iterator[tuple[str, FittedParameter]]:
    variables = search.objective.variables
    values = variables.values(x)
    errors, determined = np.full(len(values), np.nan), np.zeros(len(values), dtype=bool)
    if search.linearized:
        errors, determined = uncertainties(*search.linearized)
    # A tie or neutrality may have set a parameter once and for all.
    errors[~variables.moving], determined[~variables.moving] = 0.0, True
    for index in np.flatnonzero(variables.moving | (values != variables.parameters.values)):
        parameter = variables.parameters[index]
        owner = parameter.owner
        if parameter.key == TOTAL_CHARGE and not owner.polarizable:  # it is the core's
            continue
        term = " ".join([owner.form, *owner.sites]) if hasattr(owner, "sites") else ""
        found = float(values[index]), float(errors[index]), bool(determined[index])
        yield parameter.name, FittedParameter(parameter.value, *found, term)


def _notes(search: Search, train: Sequence[Frame]) -> Iterator[str]:
    variables, kinds = search.objective.variables, search.objective.targets.kinds
    moving = [variables.parameters[index] for index in np.flatnonzero(variables.moving)]
    polarizability_is_free = any(parameter.key in ("k2", "shell_charge") for parameter in moving)
    if polarizability_is_free and BORN not in kinds and DIELECTRIC not in kinds:
        yield (
            "No Born charges or dielectric tensor were fitted, which leaves the polarizability "
            "loose. Check the model's ε∞ with analysis.compute_response."
        )
    stuck = np.flatnonzero(variables.selection.wanted & ~variables.moving)
    if names := [p.name for i in stuck if (p := variables.parameters[i]).key != TOTAL_CHARGE]:
        yield (
            f"These could not be varied: {', '.join(names)}. Each frame must stay neutral, and "
            "each term valid."
        )
    if advice := describe_unread(pair for frame in train for pair in frame.unread):
        yield f"Some of the frames' keys were not read. {advice}"
    present = labels_in(train)
    if absent := [x for x in variables.parameters.force_field.species if x not in present]:
        yield (
            f"No training frame holds {', '.join(absent)}, so those parameters were not fitted, "
            "and may no longer go with the others."
        )
    if search.start.x.any():
        yield "The start collapsed in the training frames, so the fit began with stiffer springs."
