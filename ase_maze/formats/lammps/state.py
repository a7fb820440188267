"""What a script has set up so far. Styles and coefficients stay as text until they are needed."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ase_maze.formats.job import ANGSTROM_PER_PS, require_room
from ase_maze.formats.text import Record

COULOMB_CONSTANT = 14.399645  # eV Å, in metal units
# The units of energy in eV, and of velocity in ASE's. Both systems have one Coulomb constant.
UNITS = {
    "metal": (1.0, ANGSTROM_PER_PS),
    "real": (COULOMB_CONSTANT / 332.06371, 1e3 * ANGSTROM_PER_PS),
}
LISTS = {"bond": 2, "angle": 3, "dihedral": 4, "improper": 4}  # the particles in each row
MAX_TYPES = 10_000


class Region(NamedTuple):
    holds: Callable[[np.ndarray], np.ndarray]
    origin: np.ndarray | None = None  # these two only if it can be a box
    cell: np.ndarray | None = None


def _no_rows(*shape: int, dtype: type = float) -> np.ndarray:
    return field(default_factory=lambda: np.zeros((0, *shape), dtype=dtype))


@dataclass
class State:
    units: str = ""
    atom_style: str = "atomic"
    pbc: np.ndarray = field(default_factory=lambda: np.ones(3, dtype=bool))
    cell: np.ndarray = _no_rows(3)  # no rows until there is a box
    origin: np.ndarray = field(default_factory=lambda: np.zeros(3))
    box_record: Record | None = None
    # By particle, in the order of their ids. Positions are unwrapped.
    ids: np.ndarray = _no_rows(dtype=np.int64)
    molecules: np.ndarray = _no_rows(dtype=np.int64)
    types: np.ndarray = _no_rows(dtype=np.int64)
    charges: np.ndarray = _no_rows()
    positions: np.ndarray = _no_rows(3)
    velocities: np.ndarray = _no_rows(3)
    renumbered: bool = False  # whether LAMMPS would have given them new ids, in its own order
    groups: dict[str, np.ndarray | Exception] = field(default_factory=dict)
    regions: dict[str, Region | Exception] = field(default_factory=dict)
    # By "atom" or a key of LISTS.
    type_counts: dict[str, int] = field(default_factory=dict)
    labels: dict[str, dict[str, int]] = field(default_factory=dict)
    lists: dict[str, np.ndarray] = field(default_factory=dict)  # a type, then the particles
    # By "pair", "kspace" or a key of LISTS.
    styles: dict[str, Record] = field(default_factory=dict)
    coefficients: dict[str, list[Record]] = field(default_factory=dict)
    masses: dict[int, tuple[float, Record]] = field(default_factory=dict)
    names: dict[int, str] = field(default_factory=dict)  # from the comments of the masses
    settings: list[Record] = field(default_factory=list)  # such as pair_modify, in their order
    fixes: dict[str, Record | Exception] = field(default_factory=dict)

    _PER_PARTICLE = ("ids", "molecules", "types", "charges", "positions", "velocities")

    def require_box(self, record: Record) -> None:
        if not len(self.cell):
            raise record.error("there is no box yet. This belongs after read_data or create_box.")

    def known_ids(self, record: Record) -> np.ndarray:
        if self.renumbered:
            remedy = "Add 'compress no' to that command, and use the ids from before it."
            raise record.refusal("ids after a delete_atoms that renumbers the atoms", remedy)
        return self.ids

    def types_in(self, kind: str, word: str, record: Record) -> range:
        """A type, a label, or a range such as 2*4."""
        self.require_box(record)
        count = self.type_counts.get(kind, 0)
        low, star, high = str(self.labels.get(kind, {}).get(word, word)).partition("*")
        first = record.whole(low, 1, count) if low or not star else 1
        last = record.whole(high, 1, count) if high else count if star else first
        return range(first, last + 1)

    def add_particles(self, record: Record, **columns: np.ndarray) -> None:
        count = len(columns["ids"])
        require_room(len(self.ids) + count, record)
        for name in self._PER_PARTICLE:
            old = getattr(self, name)
            new = columns.get(name, np.zeros((count, *old.shape[1:])))
            setattr(self, name, np.concatenate([old, new.astype(old.dtype)]))
        for name, members in self.groups.items():
            if isinstance(members, np.ndarray):
                self.groups[name] = np.append(members, np.zeros(count, dtype=bool))

    def _take(self, rows: np.ndarray) -> None:
        for name in self._PER_PARTICLE:
            setattr(self, name, getattr(self, name)[rows])
        for name, members in self.groups.items():
            self.groups[name] = members[rows] if isinstance(members, np.ndarray) else members

    def keep(self, kept: np.ndarray) -> None:
        """Delete the other particles, and every bond or angle that they are in."""
        self._take(np.flatnonzero(kept))
        for kind, rows in self.lists.items():
            rows = rows[kept[rows[:, 1:]].all(axis=1)]
            self.lists[kind] = np.c_[rows[:, 0], (np.cumsum(kept) - 1)[rows[:, 1:]]]

    def replicate(self, counts: Collection[int], record: Record) -> None:
        """A bond across the boundary joins the nearest copies, whatever the image flags say."""
        copies, count, shape = math.prod(counts), len(self.ids), np.array([*counts])
        require_room(
            copies * max(count, 1, *(len(rows) // 10 for rows in self.lists.values())), record
        )
        steps = np.indices(tuple(shape)).reshape(3, -1, order="F").T
        strides = count * np.array([1, shape[0], shape[0] * shape[1]])
        fractions = self.positions @ np.linalg.inv(self.cell)
        for kind, rows in self.lists.items():
            members = rows[:, 1:]
            jumps = np.rint(fractions[members[:, :1]] - fractions[members]).astype(int) * self.pbc
            copied = members + (steps[:, None, None] + jumps) % shape @ strides
            types = np.tile(rows[:, 0], copies)
            self.lists[kind] = np.c_[types, copied.reshape(-1, members.shape[1])]
        last_id, last_molecule = self.ids.max(initial=0), self.molecules.max(initial=0)
        self._take(np.tile(np.arange(count), copies))
        copy = np.repeat(np.arange(copies), count)
        self.ids += copy * last_id
        self.molecules += copy * last_molecule * (self.molecules > 0)
        self.positions += (steps @ self.cell)[copy]
        self.cell = self.cell * shape[:, None]

    def wrapped_positions(self) -> np.ndarray:
        fractions = (self.positions - self.origin) @ np.linalg.inv(self.cell)
        return self.positions - (np.floor(fractions + 1e-12) * self.pbc) @ self.cell

    def region(self, name: str, record: Record) -> Region:
        region = self.regions.get(name, record.error(f"there is no region {name!r}."))
        if isinstance(region, Exception):
            raise region
        return region

    def group(self, name: str, record: Record) -> np.ndarray:
        members = np.ones(len(self.ids), dtype=bool) if name == "all" else self.groups.get(name)
        if members is None:
            raise record.error(f"there is no group {name!r}.")
        if isinstance(members, Exception):
            raise members
        return members
