"""The shape of a force field, which the dict, the JSON and the TOML share."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from ase.data import atomic_numbers
from pydantic import AfterValidator, Field, field_validator, model_validator

from ase_maze.arguments import suggest
from ase_maze.forcefield.forms import angles, out_of_plane, torsions, triangles
from ase_maze.forcefield.forms.base import one_of
from ase_maze.forcefield.forms.breathing import BreathingForm
from ase_maze.forcefield.forms.group_base import GroupForm
from ase_maze.forcefield.forms.pairs import PairForm
from ase_maze.forcefield.tables import (
    AnyCase,
    Label,
    NotNegative,
    Number,
    Positive,
    Table,
    split_site,
)

SPRING_WALL = 1000.0  # eV/Å³
# Each kind of term with three or more sites, by its key in a force field.
GROUP_KINDS: dict[str, type[GroupForm]] = {
    "angles": angles.AngleForm,
    "triangles": triangles.TriangleForm,
    "torsions": torsions.TorsionForm,
    "out_of_plane": out_of_plane.OutOfPlaneForm,
}
if TYPE_CHECKING:
    Pair = PairForm
    Breathing = BreathingForm
else:
    Pair, Breathing = one_of(PairForm), one_of(BreathingForm)


class Species(Table):
    """An ion. With a shell, its spring has the energy k2 d²/2 + k4 d⁴/24.

    Beyond a stretch of `wall`, it gains SPRING_WALL ((d² − wall²)/(2 wall))³.
    """

    element: Annotated[str, AfterValidator(lambda name: name.strip().capitalize())] | None = None
    core_charge: Number
    shell_charge: Number | None = None
    k2: Positive | None = None
    k4: NotNegative = 0.0
    wall: Positive | None = None
    breathing: Breathing | None = None

    @model_validator(mode="after")
    def _check_shell(self) -> Self:
        needs_shell = self.k4 or self.wall or self.breathing
        if (self.shell_charge is None) != (self.k2 is None) or (needs_shell and self.k2 is None):
            raise ValueError(
                "a polarizable ion needs both shell_charge and k2; a rigid one has neither"
            )
        return self

    @property
    def polarizable(self) -> bool:
        return self.k2 is not None

    @property
    def charge(self) -> float:
        return self.core_charge + (self.shell_charge or 0.0)


class Molecules(Table):
    """Two cores bond within `tolerance` times the sum of their `radii`, if both have one."""

    exclude_coulomb: Annotated[Literal["none", "1-2", "1-3", "1-4", "molecule"], AnyCase]
    coulomb_scale14: Number = 1.0
    radii: dict[Label, Annotated[Number, Field(ge=0, le=5)]] = {}
    tolerance: Annotated[Number, Field(gt=0, le=3)] = 1.2
    no_bond: tuple[tuple[Label, Label], ...] = ()

    def coulomb_weight(self, relation: str) -> float:
        """The share of their Coulomb energy that two ions keep."""
        last = ("none", "1-2", "1-3", "1-4", "molecule").index(self.exclude_coulomb)
        if relation in ("1-2", "1-3", "1-4", "1-5+")[:last]:
            return 0.0
        return self.coulomb_scale14 if relation == "1-4" else 1.0

    def bond_limit(self, first: str, second: str) -> float:
        radii = self.radii.get(first, 0.0), self.radii.get(second, 0.0)
        barred = (first, second) in self.no_bond or (second, first) in self.no_bond
        return 0.0 if barred or not all(radii) else self.tolerance * sum(radii)


class Coulomb(Table):
    """A short-ranged Coulomb law that is part of the model, in place of the exact sum.

    With `within_ions`, a damped law is LAMMPS's: a core and its own shell feel it too, less 1/r.
    """

    method: Annotated[Literal["taper", "wolf", "dsf"], AnyCase]
    cutoff: Positive
    damping: NotNegative | None = None
    within_ions: bool = False

    @model_validator(mode="after")
    def _check_damping(self) -> Self:
        if (self.damping is None) != (self.method == "taper"):
            raise ValueError("'wolf' and 'dsf' need a damping in 1/Å, and 'taper' has none")
        if self.within_ions and self.method == "taper":
            raise ValueError("within_ions belongs to 'wolf' and 'dsf'")
        return self


class Unsupported(Table):
    """A term of a GULP file that we lack. It bars structures that hold all of `species`."""

    name: str
    line: int
    species: tuple[str, ...]
    file: str | None = None
    reason: str | None = None


class _Parts(Table):
    name: str | None = None
    citation: str | None = None
    coulomb_constant: Positive | None = None
    energy_offset: Number = 0.0
    coulomb: Coulomb | None = None
    species: Annotated[dict[Label, Species], Field(min_length=1)]
    molecules: Molecules | None = None
    pairs: tuple[Pair, ...] = ()
    unsupported: tuple[Unsupported, ...] = ()

    def terms(self) -> Iterator[tuple[str, PairForm | GroupForm]]:
        """Every term, with its place, such as "pairs[2]"."""
        for key in ("pairs", *GROUP_KINDS):
            for index, term in enumerate(getattr(self, key)):
                yield f"{key}[{index}]", term

    @field_validator("species", mode="before")
    @classmethod
    def _refuse_twins(cls, species: Any) -> Any:
        labels = [str(label).strip() for label in species] if isinstance(species, Mapping) else []
        if len(set(labels)) < len(labels):
            raise ValueError(f"{max(labels, key=labels.count)!r} stands twice. Keep one")
        return species

    @model_validator(mode="after")
    def _check_references(self) -> Self:
        for label, species in self.species.items():
            if not atomic_numbers.get(species.element or label):
                raise ValueError(
                    f"species.{label}: {species.element or label!r} is not a chemical symbol; "
                    'name one with the key element, as in element = "Mn"'
                )
        for place, term in self.terms():
            for site in term.sites:
                self._check_site_exists(place, site)
            if self.molecules is None and not _acts_without_bonds(term):
                raise ValueError(
                    f"{place}: its scope needs bonds, so the force field needs a table 'molecules'"
                )
        if self.molecules:
            for label in (*self.molecules.radii, *sum(self.molecules.no_bond, ())):
                self._check_site_exists("molecules", f"{label}.core")
        return self

    def _check_site_exists(self, place: str, site: str) -> None:
        label, on_shell = split_site(site)
        if label not in self.species:
            raise ValueError(f"{place}: no species {label!r}. {suggest(label, self.species)}")
        if on_shell and not self.species[label].polarizable:
            raise ValueError(f"{place}: {label} is rigid, so write {label}.core for {site}")


def _acts_without_bonds(term: PairForm | GroupForm) -> bool:
    scopes = [term.scope] if isinstance(term.scope, str) else term.scope
    return bool({"all", "inter", "own"} & set(scopes))


if TYPE_CHECKING:
    Definition = _Parts
else:
    from pydantic import create_model

    _GROUPS = {key: (tuple[one_of(kind), ...], ()) for key, kind in GROUP_KINDS.items()}
    Definition = create_model("Definition", __base__=_Parts, **_GROUPS)
