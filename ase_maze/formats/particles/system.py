"""A system as LAMMPS and DL_POLY see it. Particles are counted from zero, in the file's order."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ase_maze.formats.text import Record

Entry = dict[str, Any]  # a term of a force field, without its sites
# The parameters that each form's energy is proportional to.
_STRENGTHS = {
    "buckingham": ("A", "C", "D"),
    "general": ("A", "C"),
    "lennard-jones": ("A", "B", "epsilon"),
    "morse": ("D",),
    "polynomial": ("coefficients",),
    "table": ("energies",),
    "coulomb-subtraction": ("share",),
}


def scaled(entry: Entry, factor: float) -> Entry:
    """The term with its energy multiplied. Harmonic, angle and torsion forms have k, k3 and k4."""
    names = [name for name in _STRENGTHS.get(entry["form"], ("k", "k3", "k4")) if name in entry]
    return {**entry, **{name: np.multiply(entry[name], factor).tolist() for name in names}}


def is_nothing(entry: Entry) -> bool:
    return scaled(entry, 0.0) == entry


class Kind(NamedTuple):
    """A LAMMPS type, or a DL_POLY label."""

    keys: tuple[str, ...]  # what `elements` may call it
    name: str  # the user's words for it, if any
    record: Record


class Particles(NamedTuple):
    kinds: Mapping[int, Kind]
    kind: np.ndarray
    charges: np.ndarray
    masses: np.ndarray
    positions: np.ndarray
    velocities: np.ndarray | None  # in ASE's unit
    cell: np.ndarray
    pbc: np.ndarray


class Springs(NamedTuple):
    members: np.ndarray  # rows of a core and its shell
    k2: float
    k4: float
    record: Record


class Listed(NamedTuple):
    """A term on each row of `members`. `key` is its place in a force field, such as "angles"."""

    key: str
    entries: list[Entry]
    members: np.ndarray
    record: Record


class Ranged(NamedTuple):
    """A term on all particles of these kinds that lie within its cut-offs."""

    key: str
    entry: Entry
    kinds: tuple[int, ...]
    record: Record


class Exclusion(NamedTuple):
    """The shares of their pair terms and of their Coulomb energy that some pairs keep."""

    members: np.ndarray
    pair_share: float
    coulomb_share: float
    record: Record


class Interactions(NamedTuple):
    ranged: list[Ranged]
    listed: list[Listed]
    exclusions: list[Exclusion]  # the first that names a pair holds
    settings: dict[str, Any]  # further keys of the force field


# Too short to reach another ion: the charges then act only through pair terms, if at all.
NO_COULOMB = {"method": "taper", "cutoff": 0.1}


def cut_coulomb(cutoff: float) -> Entry:
    """The plain 1/r up to a cut-off, as a pair term that goes with `NO_COULOMB`."""
    return {"form": "coulomb-subtraction", "share": -1.0, "cutoff": cutoff}
