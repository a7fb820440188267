"""Lattices and regions, for scripts that build their own crystal."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from ase_maze.formats.job import has_volume, require_room
from ase_maze.formats.lammps.state import Region, State
from ase_maze.formats.text import Record

_FACES = [(0, 0, 0), (0.5, 0.5, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)]
_BASES: dict[str, list[tuple[float, ...]]] = {
    "none": [],
    "custom": [],
    "sc": [(0, 0, 0)],
    "bcc": [(0, 0, 0), (0.5, 0.5, 0.5)],
    "fcc": [*_FACES],
    "hcp": [(0, 0, 0), (0.5, 0.5, 0), (0.5, 5 / 6, 0.5), (0, 1 / 3, 0.5)],
    "diamond": [*sorted(_FACES), *(tuple(x + 0.25 for x in face) for face in sorted(_FACES))],
}
_FAR = 1e20  # what INF stands for
_EDGE = 1e-6  # of the box; a lattice point this near a periodic face counts as on it


class Lattice(NamedTuple):
    vectors: np.ndarray = np.eye(3)
    basis: np.ndarray = np.zeros((0, 3))
    spacings: np.ndarray = np.ones(3)
    origin: np.ndarray = np.zeros(3)

    def points(self, state: State, record: Record) -> tuple[np.ndarray, np.ndarray]:
        """Those in the box, in LAMMPS's order, and the basis atom that each is."""
        corners = state.origin - self.origin + np.array([*product((0, 1), repeat=3)]) @ state.cell
        steps = corners @ np.linalg.inv(self.vectors)
        low, high = np.floor(steps.min(axis=0)) - 1, np.ceil(steps.max(axis=0)) + 1
        require_room(math.prod((high - low).tolist()) * len(self.basis), record)
        cells = np.indices((high - low).astype(int)).reshape(3, -1, order="F").T + low
        points = ((cells[:, None] + self.basis) @ self.vectors).reshape(-1, 3) + self.origin
        fractions = (points - state.origin) @ np.linalg.inv(state.cell) + _EDGE * state.pbc
        inside = ((fractions >= -1e-12) & (fractions < 1 - _EDGE * state.pbc)).all(axis=1)
        return points[inside], np.tile(np.arange(len(self.basis)), len(cells))[inside]


def read_lattice(record: Record) -> Lattice:
    style, scale = record.word(1), record.value(record.word(2))
    if style not in _BASES:
        raise record.refusal(f"the lattice {style!r}")
    basis, rest = [*_BASES[style]], record.words[3:]
    vectors = np.diag([1, math.sqrt(3), math.sqrt(8 / 3)]) if style == "hcp" else np.eye(3)
    axes, given = np.eye(3), {}
    while rest:
        word = rest.pop(0)
        axis = rest.pop(0) if word == "orient" and rest else ""
        if word not in ("a1", "a2", "a3", "basis", "origin", "spacing") and axis not in [*"xyz"]:
            raise record.refusal(f"lattice's keyword {word!r}")
        values, rest = record.values(rest[:3], "x y z"), rest[3:]
        if word == "basis":
            basis.append(tuple(values))
        elif axis:
            axes["xyz".index(axis)] = values
        elif word[0] == "a":
            vectors[int(word[1]) - 1] = values
        else:
            given[word] = np.array(values)
    sane = max(map(abs, np.ravel(basis)), default=0) <= 1
    if not (sane and scale > 0 and has_volume(axes) and has_volume(scale * vectors)):
        raise record.error("these numbers make no lattice.")
    vectors = scale * vectors @ (axes / np.linalg.norm(axes, axis=1)[:, None]).T
    spacings = scale * given["spacing"] if "spacing" in given else abs(vectors).sum(axis=0)
    origin = spacings * given.get("origin", 0.0)
    return Lattice(vectors, np.reshape(basis, (-1, 3)), spacings, origin)


def read_region(record: Record, lattice: Lattice, state: State) -> Region:
    style, sizes = record.word(2), {"block": 6, "prism": 9, "sphere": 4}
    if style not in sizes:
        raise record.refusal(f"a region of the style {style!r}", f"It reads {', '.join(sizes)}.")
    record.word(2 + sizes[style])
    tokens, rest = record.words[3 : 3 + sizes[style]], record.words[3 + sizes[style] :]
    options = dict(zip(rest[::2], [*rest[1::2], ""], strict=False))
    for word in set(options) - {"units", "side"}:
        raise record.refusal(f"region's keyword {word!r}")
    scales = np.ones(3) if options.get("units") == "box" else lattice.spacings
    inward = options.get("side") != "out"
    if style == "sphere":
        *centre, radius = np.array(record.values(tokens, "x y z radius")) * scales[[0, 1, 2, 0]]
        return Region(lambda points: (np.linalg.norm(points - centre, axis=1) <= radius) == inward)

    def bound(index: int) -> float:
        axis, upper = divmod(index, 2)
        if tokens[index] == "EDGE":
            state.require_box(record)
            return state.origin[axis] + upper * state.cell[axis, axis]
        if tokens[index] == "INF":
            return _FAR if upper else -_FAR
        return record.value(tokens[index]) * scales[axis]

    low, high = np.reshape([bound(index) for index in range(6)], (3, 2)).T
    if (high <= low).any():
        raise record.error("each upper bound must lie above the lower one.")
    cell = np.diag(high - low)
    if style == "block":
        return Region(lambda x: ((x >= low) & (x <= high)).all(axis=1) == inward, low, cell)
    cell[[1, 2, 2], [0, 0, 1]] = record.values(tokens[6:], "xy xz yz") * scales[[0, 0, 1]]
    if not has_volume(cell):
        raise record.error("this prism is flat, or far too large.")

    def holds(points: np.ndarray) -> np.ndarray:
        return (abs((points - low) @ np.linalg.inv(cell) - 0.5) <= 0.5 + 1e-12).all(
            axis=1
        ) == inward

    return Region(holds, low, cell)
