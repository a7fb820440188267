"""Bonds, angles, dihedrals and impropers. A bond of rest length zero is a shell's spring."""

import re
from collections.abc import Iterator

import numpy as np

from ase_maze.formats.lammps.potential_files import PotentialFiles
from ase_maze.formats.lammps.state import UNITS, State
from ase_maze.formats.lammps.styles import BONDED
from ase_maze.formats.lammps.words import plain_style
from ase_maze.formats.particles import graphs
from ase_maze.formats.particles.shapes import blaming
from ase_maze.formats.particles.system import Entry, Exclusion, Listed, Particles, Springs, scaled
from ase_maze.formats.text import Record

# The shares of 1-2, 1-3 and 1-4 pairs: of pair terms, and of Coulomb's law.
_PRESETS = {
    "amber": ([0.0, 0.0, 0.5], [0.0, 0.0, 5 / 6]),
    "charmm": ([0.0, 0.0, 0.0], [0.0, 0.0, 0.0]),
    "dreiding": ([0.0, 0.0, 1.0], [0.0, 0.0, 1.0]),
    "fene": ([0.0, 1.0, 1.0], [0.0, 1.0, 1.0]),
}


def listed_terms(family: str, state: State, files: PotentialFiles) -> Iterator[Listed]:
    """One for each type in use, in eV."""
    rows = state.lists.get(family)
    if rows is None or not len(rows):
        return
    if family not in state.styles:
        assert state.box_record
        raise state.box_record._replace(words=[f"{len(rows)} {family}s"]).error(
            f"the data file lists {family}s, but the script has no {family}_style. Add one; the "
            "style 'zero' gives them no energy."
        )
    records: dict[int, Record] = {}
    for record in state.coefficients.get(family, ()):
        records.update(dict.fromkeys(state.types_in(family, record.word(1), record), record))
    for number in np.unique(rows[:, 0]).tolist():
        style = state.styles[family]
        if number not in records and plain_style(style.words[1]) != "zero":
            raise style.error(f"the {family} type {number} has no {family}_coeff.")
        record = records.get(number, style)
        entries = _entries(family, style, record, state, files)
        yield Listed(BONDED[family][0], entries, rows[rows[:, 0] == number, 1:], record)


def _entries(
    family: str, style: Record, record: Record, state: State, files: PotentialFiles
) -> list[Entry]:
    name, words, known = plain_style(style.words[1]), record.words[2:], BONDED[family][1]
    if name == "hybrid":
        style, name, words = record, plain_style(record.word(2)), words[1:]
    if name in ("zero", "none"):
        return []
    if (family, name) == ("bond", "table"):
        return [files.table(words, record)]
    if name not in known:
        raise style.refusal(f"the {family} style {name!r}", f"It reads {', '.join(known)}.")
    with blaming(record):
        entries = known[name].entries(*record.values(words, known[name].coefficients))
    return [scaled(entry, UNITS[state.units][0]) for entry in entries]


def is_spring(bonds: Listed) -> bool:
    return [(entry["form"], entry.get("r0")) for entry in bonds.entries] == [("harmonic", 0)]


def as_springs(bonds: Listed, particles: Particles, state: State) -> Springs:
    """The lighter end is the shell. Between equals, a type's name or a group's decides."""
    (entry,), members, record = bonds.entries, bonds.members, bonds.record
    if entry["k"] <= 0 or entry["k3"] or entry["k4"] < 0:
        raise record.refusal("such a spring", "It needs K2 > 0, K3 = 0 and K4 ≥ 0.")
    named = [k for k, kind in particles.kinds.items() if re.search("(?i)shel", kind.name)]
    called_shell = np.isin(particles.kind, named)
    for name, group in state.groups.items():
        if name.lower().startswith("shel") and isinstance(group, np.ndarray):
            called_shell |= group
    first, second = members.T
    lighter = np.sign(particles.masses[first] - particles.masses[second])
    lighter = np.where(lighter, lighter, 1 * called_shell[second] - called_shell[first])
    if not lighter.all():
        raise record.error(
            "the two ends of this spring have one mass, so it is open which is the shell. Make "
            "that one lighter, or put the shells in a group named shells."
        )
    members = np.where(lighter[:, None] > 0, members, members[:, ::-1])
    return Springs(members, entry["k"], entry["k4"], record)


def special_shares(state: State) -> tuple[list[float], list[float], Record]:
    """What the last `special_bonds` says. Each starts again from the default."""
    records = [record for record in state.settings if record.words[0] == "special_bonds"]
    record = records[-1] if records else state.styles["pair"]
    (pair, coulomb), words = _PRESETS["charmm"], record.words[1:] if records else []
    while words:
        word, *words = words
        if word in _PRESETS:
            pair, coulomb = _PRESETS[word]
        elif word in ("lj", "coul", "lj/coul"):
            shares, words = record.values(words[:3], "w12 w13 w14"), words[3:]
            pair, coulomb = shares if "lj" in word else pair, shares if "coul" in word else coulomb
        elif word == "extra" or words[:1] == ["no"]:
            words = words[1:]
        else:
            raise record.refusal(f"special_bonds {word}")
    return pair, coulomb, record


def exclusions(state: State) -> Iterator[Exclusion]:
    """LAMMPS counts the bonds between two particles, springs included."""
    pair, coulomb, record = special_shares(state)
    graph = graphs.graph_of(len(state.ids), state.lists.get("bond", np.zeros((0, 3)))[:, 1:])
    for relation, *shares in zip(graphs.NEAR_RELATIONS, pair, coulomb, strict=True):
        yield Exclusion(graph.related(relation).ions, shares[0], shares[1], record)
