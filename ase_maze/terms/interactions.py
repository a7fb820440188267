"""All terms of a force field for one set of ions: the energy surface that the solvers explore."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ase_maze.compiled.threads import ALONE, Queues, Team, team_for
from ase_maze.compiled.vectors import largest
from ase_maze.errors import InputError
from ase_maze.forcefield.model import ForceField
from ase_maze.forcefield.schema import split_site
from ase_maze.geometry.lattice import UNITS_HINT, Lattice
from ase_maze.geometry.neighbours import NeighbourList
from ase_maze.geometry.sites import (
    ENERGY,
    SHELL,
    VIRIAL,
    Sums,
    Term,
    collect,
    fill_probe,
    new_sites,
    new_sums,
)
from ase_maze.limits import MIN_VOLUME_PER_ION
from ase_maze.longrange.coulomb_law import (
    UNLIMITED,
    plain_law,
    screened_law,
    smooth_at_zero,
    tapered_law,
)
from ase_maze.longrange.reciprocal import ReciprocalSum
from ase_maze.longrange.tuning import CoulombPlan, CoulombSettings, Demand, plan_coulomb
from ase_maze.terms.angles import Angles
from ase_maze.terms.crossings import add_jumps
from ase_maze.terms.pair_table import CUTOFF, Clouds, build_pair_table
from ase_maze.terms.pairs import EDGE, Gauge, PairSum
from ase_maze.terms.slab import SlabCorrection
from ase_maze.terms.springs import Springs

_FREE_TRAVEL = 0.3  # Å that a core may move before the neighbour list is rebuilt
_SIDE_BY_SIDE = 700  # ions; below this, two threads take the pairs and the modes, one each
_OFTEN_CROSSING = 5000  # ions; with fewer, a solve seldom takes a pair across its cut-off
_MIN_RANGE = 3.0  # Å; the list must show collapsing cores, however short the cut-offs
_SHELL_WEIGHT = 0.25  # how much a shell's squared charge adds to its ion's in error estimates


class Evaluation(NamedTuple):
    """The energy and its derivatives, as `sites.py` defines them, in the user's order of ions."""

    energy: float
    virial: np.ndarray
    ion_gradients: np.ndarray
    shell_gradients: np.ndarray
    nearest: np.ndarray  # the least core distance, by pair of species
    longest_spring: float


class Interactions:
    """Call `place` for each geometry, then `evaluate` for each trial of the shells."""

    lattice: Lattice
    positions: np.ndarray

    def __init__(
        self,
        force_field: ForceField,
        labels: Sequence[str],
        species: np.ndarray,
        settings: CoulombSettings,
        clouds: Clouds | None = None,
    ):
        self.force_field, self.labels, self.species = force_field, labels, species
        kinds = [force_field.species[label] for label in labels]
        self._stiffness = np.array([(kind.k2 or 0.0, kind.k4) for kind in kinds])
        self.springs = self._stiffness[species, 0]  # k2 of each ion, zero if it is rigid
        self.polarizable = bool(self.springs.any())
        self.charges = np.array([(k.core_charge, k.shell_charge or 0.0) for k in kinds])[species]
        self._settings = settings
        table = build_pair_table(force_field, labels, clouds)
        self.pairs = PairSum(table, self._stiffness[:, 0] > 0)
        self._angle_terms = [
            angle
            for angle in force_field.angles
            if all(split_site(site)[0] in labels for site in angle.sites)
        ]
        arms = [max(angle.cutoffs[:2]) for angle in self._angle_terms]
        squares = self.charges.sum(axis=1) ** 2 + _SHELL_WEIGHT * self.charges[:, 1] ** 2
        self._demand = Demand(
            len(species),
            len(species) + int(np.count_nonzero(self.springs)),
            round(force_field.coulomb_constant * float(squares.mean()), 6),
            float(max(_MIN_RANGE, *table.terms[:, CUTOFF], *arms, 0.0)),
        )
        self.sites, self._probe = new_sites(len(species)), new_sites(len(species))
        self.blocks = np.zeros((len(species), 6))
        self.plan = CoulombPlan("")
        self.neighbours: NeighbourList | None = None
        self.long_range: list[ReciprocalSum | SlabCorrection] = []
        self.linearized = False  # whether products are available
        self._cell: tuple[bytes, bytes] | None = None
        self.team, self._unfinished = ALONE, False
        self._queues: Queues | None = None
        self._angles: Angles | None = None

    def place(self, positions: np.ndarray, cell: np.ndarray, pbc: np.ndarray) -> None:
        """Move the cores, and adapt the Coulomb sum if the cell or the thread count changed."""
        team, key = team_for(len(positions)), (cell.tobytes(), pbc.tobytes())
        strained = key != self._cell
        lattice = Lattice.from_cell(cell, pbc) if strained else self.lattice
        if strained and pbc.all() and lattice.volume < MIN_VOLUME_PER_ION * len(positions):
            raise InputError(
                f"The cell leaves {lattice.volume / len(positions):.2g} Å³ for each ion, where "
                f"solids have 5 to 50. {UNITS_HINT}"
            )
        plan = self.plan
        if strained or plan.slab_height:
            plan = plan_coulomb(self._settings, self._demand, lattice, positions)
        if plan != self.plan or team != self.team:
            self._adopt(plan, team)
            strained = True
        self.positions, self._cell = positions, key
        if strained:
            self.strain(lattice)
        self._gauge = Gauge(False, self.sites, lattice.vectors)
        self.linearized = False

    def _adopt(self, plan: CoulombPlan, team: Team) -> None:
        constant = self.force_field.coulomb_constant
        self.own_law = self.pairs.law = plain_law(constant)
        self.long_range, self._queues, self.pairs.team = [], None, team
        if plan.fine and plan.coarse:
            for_modes = team
            if team.chunks == 2 and len(self.species) < _SIDE_BY_SIDE:
                self._queues = Queues(team)
                for_modes, self.pairs.team = self._queues.members
            self.own_law = self.pairs.law = screened_law(constant, plan.cutoff, plan.alpha)
            self.long_range = [
                ReciprocalSum(plan.fine, plan.coarse, plan.alpha, constant, for_modes)
            ]
        elif plan.method == "taper":
            self.pairs.law = tapered_law(constant, plan.cutoff)
        self.plan, self.team, self.neighbours = plan, team, None
        self._renew_sums()

    def _renew_sums(self) -> None:
        self.sums = self.pair_sums = new_sums(len(self.species), self.team.chunks)
        if self._queues:  # the modes add to the first copy meanwhile
            self.pair_sums = Sums(*(copies[1:] for copies in self.sums))

    def strain(self, lattice: Lattice) -> None:
        """Change the cell, and keep the plan and any held cut-offs."""
        self.lattice = lattice
        if not self.long_range:
            return
        reciprocal, cell = self.long_range[0], lattice.vectors.copy()
        assert isinstance(reciprocal, ReciprocalSum)
        if height := self.plan.slab_height:
            axis, constant = np.argmin(lattice.periodic), self.force_field.coulomb_constant
            slab = SlabCorrection(lattice.vectors[axis], lattice.volume, height, constant)
            self.long_range = [reciprocal, slab]
            cell[axis] *= height
        reciprocal.set_cell(cell)

    def hold_cutoffs(self) -> None:
        """Until the next `place`, keep the terms that are now inside their cut-offs."""
        self._gauge = Gauge(True, self.sites.copy(), self.lattice.vectors)

    def _list(self, positions: np.ndarray, lattice: Lattice, cutoff: float, margin: float) -> None:
        old, self.neighbours, self.linearized = self.neighbours, None, False
        neighbours = NeighbourList(positions, self.species, lattice, cutoff, margin, self.team, old)
        self._springs = Springs(self._stiffness, neighbours, self.own_law)
        if self._angle_terms:
            self._angles = Angles(self._angle_terms, self.labels, neighbours)
        self.neighbours = self.pairs.neighbours = neighbours

    def restore_list(self, recipe: dict[str, Any]) -> None:
        """Rebuild an earlier neighbour list, so that a resumed run rounds as the unbroken one."""
        lattice = Lattice(recipe["vectors"], recipe["periodic"])
        if np.array_equal(lattice.vectors, self.lattice.vectors):
            lattice = self.lattice
        self._list(recipe["positions"], lattice, recipe["cutoff"], recipe["margin"])

    def fill_sites(self, displacements: np.ndarray) -> float:
        """Write the sites, with a neighbour list that holds for them; return the longest spring."""
        ions = self.sites, self.positions, displacements, self.charges, self.lattice
        if self.neighbours is not None:
            holds, longest = self.neighbours.fill(*ions)
            if holds:
                return longest
        else:
            longest = math.sqrt(np.einsum("ij,ij->i", displacements, displacements).max())
        cutoff = max(self.plan.cutoff or UNLIMITED, self._demand.pair_range)
        self._list(self.positions, self.lattice, cutoff, _FREE_TRAVEL + longest)
        self._gauge = self._gauge._replace(held=False)  # it is in the old order of ions
        return self.pairs.neighbours.fill(*ions)[1]

    def _coupling_terms(self) -> list[Term]:
        """The terms, beside the pairs, that couple one shell to another."""
        return [*self.long_range, *([self._angles] if self._angles else [])]

    def evaluate(self, displacements: np.ndarray, linearize: bool = False) -> Evaluation:
        """With `linearize`, fill `blocks` and prepare `couple`; only shell gradients are valid."""
        longest = self.fill_sites(displacements)
        for term in (self.pairs, self._angles):
            if term is not None:
                term.cell, term.gauge = self.lattice.vectors, self._gauge
        self.begin()
        self.pairs.add(self.sites, self.pair_sums, linearize)
        terms: list[Term] = [self._springs, *self._coupling_terms()]
        for part in terms:
            part.add(self.sites, self.sums, linearize)
        gradients, totals = self.finish(0, 6, linearize), np.add.reduce(self.sums.totals)
        return Evaluation(
            float(totals[ENERGY]),
            totals[VIRIAL : VIRIAL + 6],
            gradients[:, :SHELL],
            gradients[:, SHELL:],
            self.pairs.nearest(),
            longest,
        )

    def begin(self) -> None:
        """Empty sums. `finish` clears them, so they need renewing only after an interrupt."""
        if self._unfinished:
            self._renew_sums()
        if self._queues:
            self._queues.clear()
        self.sums.totals.fill(0.0)
        self._unfinished = True

    def finish(self, first_column: int, columns: int, with_blocks: bool = False) -> np.ndarray:
        """Some columns of the gradients that were added since `begin`."""
        if self._queues:
            self._queues.run()
        gradients = np.empty((len(self.species), columns))
        order = self.pairs.neighbours.order
        collect(self.team, self.sums.gradients, order, first_column, gradients)
        if with_blocks:
            collect(self.team, self.sums.blocks, order, 0, self.blocks)
            self.linearized = True
        self._unfinished = False
        return gradients

    def couple(self, trial: np.ndarray, with_pairs: bool = True) -> np.ndarray:
        """The shells' Hessian, without `blocks`, times a flat vector of displacements."""
        fill_probe(self.team, self.sites, self.pairs.neighbours.order, trial, self._probe)
        self.begin()
        if with_pairs:
            self.pairs.add_product(self._probe, self.pair_sums)
        for term in self._coupling_terms():
            term.add_product(self._probe, self.sums)
        return self.finish(SHELL, 3).reshape(-1)

    def jumps(self, step: np.ndarray) -> np.ndarray | None:
        """What plain cut-offs add to the shells' gradient over a short step, if worth knowing."""
        if len(self.species) < _OFTEN_CROSSING or self._gauge.held:
            return None
        if not largest(step) < EDGE / 4:  # both ends of a pair move, along three axes
            return None
        pairs, neighbours = self.pairs, self.pairs.neighbours
        fill_probe(self.team, self.sites, neighbours.order, step, self._probe)
        self.begin()
        model = pairs.cell, neighbours.pairs, pairs.table, pairs.edges
        add_jumps(self.sites, self._probe, *model, self.sums.gradients[0])
        return self.finish(SHELL, 3).reshape(-1)

    def coupling_matrix(self) -> np.ndarray:
        """The matrix that `couple` applies."""
        matrix = self.pairs.matrix()
        if self._coupling_terms():
            for row in np.flatnonzero(np.repeat(self.springs, 3)):
                unit = np.zeros(len(matrix))
                unit[row] = 1.0
                matrix[row] += self.couple(unit, with_pairs=False)
        return matrix

    def self_coupling(self) -> float:
        """What `couple` adds to a shell's own stiffness, over its squared charge."""
        return smooth_at_zero(self.own_law, 1)
