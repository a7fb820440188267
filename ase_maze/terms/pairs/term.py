"""The term that runs the pair kernel, over all ordinary pairs or those of one bonded relation."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ase_maze.compiled.jets import Vector
from ase_maze.compiled.lanes import WIDTH, aligned_zeros
from ase_maze.compiled.threads import Team
from ase_maze.compiled.vectors import largest
from ase_maze.forcefield.forms.pair_base import Piece
from ase_maze.geometry.neighbours import listed_pairs
from ase_maze.geometry.sites import Sums
from ase_maze.longrange.coulomb_law import UNLIMITED, law_formula
from ase_maze.terms.configuration import Configuration
from ase_maze.terms.contract import Coupling, Patch, Term
from ase_maze.terms.ions import Ions, sites_of
from ase_maze.terms.pairs.collapse import CollapseGuard
from ase_maze.terms.pairs.couplings import NUMBERS_PER_PAIR, apply_couplings, fill_matrix
from ase_maze.terms.pairs.crossings import add_jumps
from ase_maze.terms.pairs.kernel import EDGE, SCRATCH_SIZE, Work, add_pairs, least_distances
from ase_maze.terms.pairs.law import PairLaw, curve
from ase_maze.terms.pairs.table import PairTable, build_table

_OFTEN_CROSSING = 5000  # ions; with fewer, a solve seldom takes a pair across its cut-off
_PAIRS_AT_ONCE = 60_000


class _Buffers(NamedTuple):
    edges: np.ndarray
    nearest: np.ndarray
    scratch: np.ndarray


class PairTerm(Term):
    def __init__(self, ions: Ions, relation: str):
        self._relation, self._split, coulomb = relation, ions.split, ions.settings.coulomb
        taper = coulomb.cutoff if coulomb.method == "taper" else None
        self._law = PairLaw(ions.force_field, ions.labels, relation, None, taper, ions.clouds)
        self._polarizable = np.array([kind.polarizable for kind in ions.kinds])
        self._guard = CollapseGuard(ions, self._law)
        ranges = [pair.reach for pair in ions.pairs if pair.weight("inter")]
        if clouds := ions.clouds:
            ranges.append(clouds.extent / clouds.beta().min())
        self._reach = max([*ranges, ions.split.reach if ions.split else 0.0])

    def reach(self, periodic: bool) -> float:
        return UNLIMITED if self._split and not periodic else self._reach

    def law(self, at: Configuration) -> PairLaw:
        return self._law._replace(split=self._split if at.lattice.periodic.any() else None)

    def table(self, at: Configuration) -> PairTable:
        return at.kept((self, "table"), at.neighbours, lambda: build_table(self.law(at)))

    def hands(self, at: Configuration) -> tuple[Team, Sums]:
        return at.work.for_pairs if self._relation == "inter" else (at.team, at.work.sums)

    def _buffers(self, at: Configuration) -> _Buffers:
        def allocate() -> _Buffers:
            chunks, count = self.hands(at)[0].chunks, at.ions.count
            return _Buffers(
                np.zeros(
                    (chunks, count // 8 if count >= _OFTEN_CROSSING else 1, 4), dtype=np.int64
                ),
                np.empty((chunks, len(self._polarizable) ** 2 + WIDTH)),  # a cache line apart
                aligned_zeros((chunks, SCRATCH_SIZE)),
            )

        return at.kept(self, at.work, allocate)

    def add(self, at: Configuration, linearize: bool) -> Coupling | None:
        (team, sums), pairs = self.hands(at), at.pairs(self._relation)
        size = NUMBERS_PER_PAIR * len(pairs.partners) * at.ions.polarizable
        couplings = at.kept((self, "couplings"), size, lambda: aligned_zeros(size, np.float32))
        model = pairs, at.laws.between, self.table(at), at.gauge
        work = Work(at.work.sites, at.lattice.vectors, *model, sums, couplings, *self._buffers(at))
        add_pairs(team, work, linearize)
        return _Product(team, work, self._polarizable, at.neighbours.order) if linearize else None

    def verify(self, at: Configuration, gradients: np.ndarray) -> None:
        nearest = np.empty((len(self._polarizable),) * 2)
        least_distances(self._buffers(at).nearest, nearest.reshape(-1))
        self._guard.check(at, nearest, gradients)

    def patches(self, at: Configuration) -> Iterator[Patch]:
        law, pairs, coulomb = self.law(at), at.pairs(self._relation), at.laws.between
        limit = at.neighbours.cutoff + 2 * at.longest_spring if law.relation == "inter" else np.inf
        count, sites = at.ions.count, [sites_of(law.force_field, label) for label in law.labels]
        rows = max(_PAIRS_AT_ONCE * count // len(pairs.partners), 1)
        for start in range(0, count, rows):
            some = range(start, min(start + rows, count))
            groups = listed_pairs(pairs, at.work.sites, at.lattice.vectors, limit, some)
            kinds = pairs.species[groups.ions[:, 0]] * len(sites) + pairs.species[groups.ions[:, 1]]
            for kind in np.unique(kinds):
                alike = groups.pick(kinds == kind)
                for ends in product(sites[kind // len(sites)], sites[kind % len(sites)]):
                    charges = math.prod(law.force_field.ends(*ends).charges)
                    charged = partial(law_formula, coulomb, charges)
                    pieces = [*law.pieces(*ends), Piece(0.0, coulomb.cutoff_squared**0.5, charged)]
                    on_shell = [site.endswith(".shell") for site in ends]
                    yield Patch(alike, on_shell, partial(_pair_energy, pieces))


def _pair_energy(pieces: list[Piece], points: list[Vector], _: object) -> Any:
    r = points[1].length()
    return r.through(*curve(pieces, r.value))


class _Product(Coupling):
    def __init__(self, team: Team, work: Work, polarizable: np.ndarray, order: np.ndarray):
        self._team, self._work, self._order = team, work, order
        self._tables = work.pairs, polarizable, work.couplings

    def add_product(self, probe: np.ndarray) -> None:
        apply_couplings(self._team, (probe, *self._tables, self._work.sums.gradients))

    def add_matrix(self, matrix: np.ndarray) -> bool:
        fill_matrix(*self._tables, self._order, matrix)
        return True

    def foresees(self, step: np.ndarray) -> bool:
        # Both ends of a pair move, along three axes.
        return self._work.edges.shape[1] > 1 and largest(step) < EDGE / 4

    def add_jumps(self, probe: np.ndarray) -> None:
        work = self._work
        model = work.cell, work.pairs, work.table, work.edges
        add_jumps(work.sites, probe, *model, work.sums.gradients[0])


def pair_terms(ions: Ions) -> list[Term]:
    return [PairTerm(ions, relation) for relation in ("inter", *ions.relations)]
