"""The numbers of a force field that can be fitted, found from its schema, and their names."""

import math
import re
from collections.abc import Iterator, Sequence
from functools import reduce
from operator import getitem
from typing import Any, NamedTuple, get_args

import numpy as np
from pydantic.fields import FieldInfo

from ase_maze.arguments import suggest
from ase_maze.errors import InputError
from ase_maze.forcefield.forms.group_base import GroupForm
from ase_maze.forcefield.forms.pair_base import PairForm
from ase_maze.forcefield.forms.pairs import Wall
from ase_maze.forcefield.model import ForceField
from ase_maze.forcefield.schema import Species
from ase_maze.forcefield.tables import Table, split_site

TOTAL_CHARGE = "charge"  # no key of the format, but what users most often want to fix
# What all terms share says where they act, and these say where a formula changes.
_CUTOFFS = {*PairForm.model_fields, *GroupForm.model_fields} - {"scale14"}
_ONLY_BY_NAME = {"scale14", "joins", "distances", "wall"}
_LONGEST_FREE_LIST = 40
_MOST_NAMES_SHOWN = 60


class Parameter(NamedTuple):
    owner: Table  # the species or the form
    place: tuple[str | int, ...]  # of the owner, in `todict()`
    key: str
    position: int | None  # in a list
    value: float
    limits: tuple[float, float]  # the schema's
    positive: bool  # whether zero is excluded too
    labels: frozenset[str]  # the species that it needs to act
    usual: bool  # whether it is free unless the user says otherwise

    @property
    def name(self) -> str:
        """Such as "species.O.k2" or "pairs[0].coefficients[2]"."""
        path = *self.place, self.key, *([] if self.position is None else [self.position])
        return "".join(f"[{x}]" if isinstance(x, int) else f".{x}" for x in path)[1:]

    @property
    def is_charge(self) -> bool:
        return isinstance(self.owner, Species) and self.key.endswith(TOTAL_CHARGE)


class Parameters(Sequence[Parameter]):
    def __init__(self, force_field: ForceField):
        self.force_field, self._all = force_field, list(_all_parameters(force_field))
        self.values = np.array([parameter.value for parameter in self._all])
        self._names = [parameter.name for parameter in self._all]
        self._indices = {(p.place, p.key): i for i, p in enumerate(self._all) if p.position is None}

    def __getitem__(self, index: Any) -> Any:
        return self._all[index]

    def __len__(self) -> int:
        return len(self._all)

    def find(self, place: tuple[str | int, ...], key: str) -> int | None:
        return self._indices.get((place, key))

    def matching(self, argument: str, pattern: Any) -> list[int]:
        """A pattern is the end of a name, such as "O.k2", or else a part, such as "pairs[1]"."""
        if not isinstance(pattern, str):
            raise InputError(f"{argument} takes names like 'species.O.k2', not {pattern!r:.60}.")
        body = r"(^|\.)" + re.escape(pattern.strip()).replace(r"\*", r"[^.]*")
        for ending in (r"(\[\d+\])?$", r"[.\[]"):
            search = re.compile(body + ending).search
            if found := [index for index, name in enumerate(self._names) if search(name)]:
                return found
        if pattern.rpartition(".")[2] in _CUTOFFS:
            if argument == "fixed":
                return []
            raise InputError(f"{argument} names {pattern!r}, but a cut-off cannot be fitted.")
        names = dict.fromkeys(re.sub(r"\[\d+\]$", "", name) for name in self._names)
        choices = suggest(pattern, list(names)[:_MOST_NAMES_SHOWN])
        raise InputError(f"{argument} names {pattern!r}, which is no parameter. {choices}")

    def build(self, values: np.ndarray) -> ForceField:
        """The force field with these values. Total charges follow from the others."""
        content = self.force_field.todict()
        for index in np.flatnonzero(values != self.values):
            parameter, value = self._all[index], float(values[index])
            table, key = reduce(getitem, parameter.place, content), parameter.key  # type: ignore[arg-type]
            if parameter.position is not None:
                numbers = table.setdefault(key, list(getattr(parameter.owner, key)))
                numbers[parameter.position] = value
            elif key != TOTAL_CHARGE:
                table[key] = value
        return ForceField(content, "The fitted force field")


def _all_parameters(force_field: ForceField) -> Iterator[Parameter]:
    for label, species in force_field.species.items():
        place, labels = ("species", label), frozenset([label])
        traits = (-math.inf, math.inf), False, labels, True
        yield Parameter(species, place, TOTAL_CHARGE, None, species.charge, *traits)
        yield from _parameters_of(species, place, labels)
    for key, terms in {"pairs": force_field.pairs, **force_field.groups}.items():
        for index, term in enumerate(terms):
            labels = frozenset(split_site(site)[0] for site in term.sites)  # type: ignore[attr-defined]
            yield from _parameters_of(term, (key, index), labels)


def _parameters_of(
    owner: Table, place: tuple[str | int, ...], labels: frozenset[str]
) -> Iterator[Parameter]:
    for key, field in type(owner).model_fields.items():
        value = getattr(owner, key)
        if isinstance(value, Table):
            yield from _parameters_of(value, (*place, key), labels)
            continue
        notes = list(_annotations(field))
        if value is None or key in _CUTOFFS or not any(note is float for note in notes):
            continue
        lows = [getattr(note, side, None) for note in notes for side in ("gt", "ge")]
        highs = [getattr(note, side, None) for note in notes for side in ("lt", "le")]
        limits = (
            max((float(x) for x in lows if x is not None), default=-math.inf),
            min((float(x) for x in highs if x is not None), default=math.inf),
        )
        positive = any(getattr(note, "gt", None) == 0 for note in notes)
        # What the force field leaves out, such as a k4 or a C, is no part of the model.
        usual = key in owner.model_fields_set and key not in _ONLY_BY_NAME
        usual = usual and not isinstance(owner, Wall)  # no data lie there
        if isinstance(value, tuple):
            usual = usual and len(value) <= _LONGEST_FREE_LIST
            for position, entry in enumerate(value):
                yield Parameter(owner, place, key, position, entry, limits, positive, labels, usual)
        else:
            yield Parameter(owner, place, key, None, value, limits, positive, labels, usual)


def _annotations(annotation: Any) -> Iterator[Any]:
    """All types and constraints within a field, however they are nested."""
    yield annotation
    is_field = isinstance(annotation, FieldInfo)
    parts = [annotation.annotation, *annotation.metadata] if is_field else get_args(annotation)
    for part in parts:
        yield from _annotations(part)
