"""The ForceField class."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any

import tomli_w
from ase import units

from ase_maze.arguments import suggest
from ase_maze.errors import ForceFieldError
from ase_maze.forcefield.files import read_content
from ase_maze.forcefield.schema import (
    Angle,
    Definition,
    Pair,
    Species,
    Unsupported,
    split_site,
    validated,
)
from ase_maze.storage import replacing

FORMAT_VERSION = 1
COULOMB_CONSTANT = units.Hartree * units.Bohr
_BUILT_IN = Path(__file__).parent / "data"


class ForceField:
    """An immutable, validated shell model. Make one with `load` or `from_dict`."""

    __slots__ = ("_definition",)

    def __init__(self, content: Mapping[str, Any], source: str = "The force field"):
        if not isinstance(content, Mapping):
            raise ForceFieldError(
                f"{source} must be a table with the key species, not a {type(content).__name__}. "
                "For a name or a path, use ForceField.load."
            )
        content = dict(content)
        version = content.pop("format_version", FORMAT_VERSION)
        if not isinstance(version, int | float):
            raise ForceFieldError(f"{source} has format_version {version!r}. Write a bare number.")
        if version != FORMAT_VERSION:
            raise ForceFieldError(
                f"{source} has format_version {version!r}, and this ase_maze reads "
                f"{FORMAT_VERSION}. Upgrade ase_maze."
            )
        self._definition = validated(Definition, content, source)

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> "ForceField":
        return cls(content)

    @classmethod
    def load(cls, name_or_path: "ForceFieldLike") -> "ForceField":
        """A built-in set by name, or a TOML, JSON or GULP file. Dicts are accepted too."""
        if isinstance(name_or_path, ForceField):
            return name_or_path
        if not isinstance(name_or_path, str | os.PathLike):
            return cls(name_or_path)
        if name_or_path in cls.available():
            path = _BUILT_IN / f"{name_or_path}.toml"
        else:
            path = Path(os.path.expanduser(name_or_path))
        if not os.path.isfile(path):
            raise ForceFieldError(
                f"{str(name_or_path)!r} is neither a file nor a built-in force field. "
                + suggest(name_or_path, cls.available())
            )
        return cls(read_content(path), str(path))

    @staticmethod
    def available() -> list[str]:
        """The names of the built-in sets."""
        return sorted(path.stem for path in _BUILT_IN.glob("*.toml"))

    @property
    def name(self) -> str | None:
        return self._definition.name

    @property
    def citation(self) -> str | None:
        return self._definition.citation

    @property
    def coulomb_constant(self) -> float:
        """1/(4π ε0), in eV Å/e²."""
        return self._definition.coulomb_constant or COULOMB_CONSTANT

    @property
    def species(self) -> Mapping[str, Species]:
        return MappingProxyType(self._definition.species)

    @property
    def pairs(self) -> tuple[Pair, ...]:
        return self._definition.pairs

    @property
    def angles(self) -> tuple[Angle, ...]:
        return self._definition.angles

    @property
    def unsupported(self) -> tuple[Unsupported, ...]:
        """The terms of a GULP file that ase_maze lacks."""
        return self._definition.unsupported

    def todict(self) -> dict[str, Any]:
        return self._definition.model_dump(mode="json", exclude_defaults=True)

    def write(self, path: str | os.PathLike) -> None:
        """Write TOML or JSON, as the suffix of `path` says."""
        content = {"format_version": FORMAT_VERSION, **self.todict()}
        suffix = Path(path).suffix.lower()
        if suffix not in (".toml", ".json"):
            raise ForceFieldError(f"Cannot write {path}: its name must end in .toml or .json.")
        text = tomli_w.dumps(content) if suffix == ".toml" else json.dumps(content, indent=2) + "\n"
        with replacing(path) as file:
            file.write(text.encode())

    def rigid(self) -> "ForceField":
        """The rigid-ion model: each shell's charge and terms move to its core."""
        content = self.todict()
        for label, species in self.species.items():
            element = {"element": species.element} if species.element else {}
            content["species"][label] = {**element, "core_charge": round(species.charge, 12)}
        for term in content.get("pairs", []) + content.get("angles", []):
            term["sites"] = [f"{split_site(site)[0]}.core" for site in term["sites"]]
        if self.name and any(species.polarizable for species in self.species.values()):
            content["name"] = f"{self.name} (rigid)"
        return ForceField(content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ForceField) and self.todict() == other.todict()

    def __hash__(self) -> int:
        return hash((frozenset(self.species.items()), self.pairs, self.angles))

    def __reduce__(self) -> tuple[Any, ...]:
        return ForceField, (self.todict(),)

    def __repr__(self) -> str:
        return f"<ForceField {self.name or 'unnamed'}: {', '.join(self.species)}>"


ForceFieldLike = ForceField | Mapping[str, Any] | str | os.PathLike
