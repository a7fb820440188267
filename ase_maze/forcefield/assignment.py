"""Decides which species of a force field each ion of a structure is."""

from collections.abc import Mapping

import numpy as np
from ase.data import chemical_symbols

from ase_maze.errors import ForceFieldError
from ase_maze.forcefield.model import ForceField


def labels_of(force_field: ForceField, element: str) -> list[str]:
    return [
        label
        for label, species in force_field.species.items()
        if (species.element or label) == element
    ]


def pick_label(force_field: ForceField, element: str, wanted: str | None = None) -> str:
    """The species for an element: the `wanted` one, or else the only one."""
    choices = labels_of(force_field, element)
    if not choices:
        raise ForceFieldError(
            f"The force field has no species for {element}. It covers "
            f"{', '.join(force_field.species)}. Add {element}, or choose another force field."
        )
    if wanted and wanted not in choices:
        raise ForceFieldError(
            f"{wanted!r} is not a species of {element}. The choices are: {', '.join(choices)}."
        )
    if not wanted and len(choices) > 1:
        raise ForceFieldError(
            f"The force field has several species of {element}: {', '.join(choices)}. Choose with "
            f"types={{{element!r}: {choices[0]!r}}}, or ion by ion with the array 'ion_type'."
        )
    return wanted or choices[0]


def assign_species(
    force_field: ForceField,
    numbers: np.ndarray,
    types: Mapping[str, str],
    ion_type: np.ndarray | None,
) -> tuple[list[str], np.ndarray]:
    """The labels in use, in the force field's order, and each ion's index into them."""
    if ion_type is None:
        ion_type = np.full(len(numbers), "")
    if ion_type.dtype.kind not in "USO" or ion_type.ndim != 1:
        raise ForceFieldError(
            "The array 'ion_type' must hold a species label for each ion, or '' to follow `types`, "
            f"not values of type {ion_type.dtype}."
        )
    kinds = list(zip(numbers.tolist(), ion_type.astype(str).tolist(), strict=True))
    chosen = {}
    for number, wanted in dict.fromkeys(kinds):
        element = chemical_symbols[number]
        chosen[number, wanted] = pick_label(force_field, element, wanted or types.get(element))
    labels = [label for label in force_field.species if label in chosen.values()]
    for term in force_field.unsupported:
        if set(term.species) <= set(labels):
            raise ForceFieldError(
                f"The term {term.name!r} on line {term.line} of {term.file or 'the GULP file'} "
                f"acts on {', '.join(term.species) or 'every species'}, and ase_maze does not "
                f"support it. {term.reason or 'Remove it from the file if you can do without it.'}"
            )
    index = {kind: labels.index(label) for kind, label in chosen.items()}
    return labels, np.array([index[kind] for kind in kinds], dtype=np.int64)
