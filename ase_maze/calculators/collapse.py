"""Recognizes a model that is collapsing, and says what happened."""

import inspect
from itertools import product

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii
from ase.md.md import MolecularDynamics

from ase_maze.errors import CollapseError, InputError
from ase_maze.forcefield.model import ForceField
from ase_maze.geometry.neighbours import pairs_within
from ase_maze.terms.interactions import Evaluation, Interactions
from ase_maze.terms.pair_forms import pair_curve
from ase_maze.terms.pair_table import sites_of, terms_between

MAX_CORE_LIMIT = 3.0  # Å; neighbour lists reach at least this far
_RUNAWAY_PULL = 30.0  # eV/Å; about twice the greatest force that a real bond can exert
_COINCIDENT = 1e-6  # Å
_ADVICE = (
    "In a run, try a shorter time step, or add a 'wall' term between the two. "
    "ase_maze.analysis.compute_pair_curve shows their barrier."
)


def core_limit(force_field: ForceField, first: str, second: str) -> float:
    """The core distance below which two species count as collapsed.

    It is where their pair terms begin to pull harder than any bond, and at least half the sum of
    the covalent radii, up to 1 Å.
    """
    elements = (force_field.species[label].element or label for label in (first, second))
    limit = min(sum(covalent_radii[atomic_numbers[element]] for element in elements) / 2, 1.0)
    r = np.arange(0.3, 2.0, 0.01)
    for ends in product(sites_of(force_field, first), sites_of(force_field, second)):
        pull = np.zeros_like(r)
        for pair in terms_between(force_field, *ends):
            pull += pair_curve(pair, r)[1] * ((pair.rmin < r) & (r < pair.reach))
        limit = max(limit, r[pull > _RUNAWAY_PULL].max(initial=0.0))
    return float(limit)


class CollapseGuard:
    def __init__(self, ions: Interactions, min_core: float | None, max_shell: float = np.inf):
        self._ions, self._max_shell = ions, max_shell
        self._limits = np.array(
            [
                [
                    core_limit(ions.force_field, a, b) if min_core is None else min_core
                    for b in ions.labels
                ]
                for a in ions.labels
            ]
        ).clip(_COINCIDENT)

    def check(self, evaluation: Evaluation, displacements: np.ndarray) -> None:
        self.check_cores(evaluation.nearest)
        if evaluation.longest_spring > min(self._max_shell, min(evaluation.nearest.flat) / 2):
            self._check_shells(displacements, evaluation.longest_spring)

    def _name(self, ion: int) -> str:
        return self._ions.labels[self._ions.species[ion]]

    def _error(self, message: str, ions: tuple[int, ...], distance: float) -> CollapseError:
        return CollapseError(message, ions, tuple(map(self._name, ions)), float(distance))

    def check_cores(self, nearest: np.ndarray) -> None:
        if not (nearest < self._limits).any():
            return
        ions = self._ions
        first, second, distances = pairs_within(ions.positions, ions.lattice, MAX_CORE_LIMIT)
        limits = self._limits[ions.species[first], ions.species[second]]
        worst = np.argmin(distances / limits)
        i, j = sorted((int(first[worst]), int(second[worst])))
        who = f"ions {i} ({self._name(i)}) and {j} ({self._name(j)})"
        if distances[worst] <= _COINCIDENT:
            raise InputError(
                f"The positions of {who} coincide. Remove one: it may be a duplicate on a face of "
                "the cell, or a shell, which does not belong in the Atoms. Lengths must be in Å."
            )
        raise self._error(
            f"The cores of {who} have fallen into each other: they are {distances[worst]:.3f} Å "
            f"apart, and min_core_distance is {limits[worst]:.2f} Å. {_ADVICE} In a new structure, "
            "look for overlapping ions, or lengths in nm where ASE expects Å.",
            (i, j),
            distances[worst],
        )

    def _check_shells(self, displacements: np.ndarray, longest: float) -> None:
        """A shell has run away if it is beyond the limit, or nearer to a core than to its own."""
        ions, lengths = self._ions, np.linalg.norm(displacements, axis=1)
        points = np.concatenate([ions.positions, ions.positions + displacements])
        first, second, distances = pairs_within(points, ions.lattice, longest + MAX_CORE_LIMIT)
        core, shell = np.minimum(first, second), np.maximum(first, second) - len(lengths)
        foreign = (shell >= 0) & (core < len(lengths)) & (core != shell)
        core, shell, distances = core[foreign], shell[foreign], distances[foreign]
        caught = np.flatnonzero(distances < lengths[shell])
        if len(caught):
            i, j = int(shell[caught[0]]), int(core[caught[0]])
            fate = f"nearer to the core of ion {j} ({self._name(j)}), which has caught it"
            involved: tuple[int, ...] = (i, j)
        elif longest > self._max_shell:
            i = int(np.argmax(lengths))
            fate, involved = f"beyond max_shell_displacement ({self._max_shell:g} Å)", (i,)
            first, second, distances = pairs_within(ions.positions, ions.lattice, 5.0)
            beside = np.flatnonzero((first == i) != (second == i))
            if len(beside):
                pair = beside[np.argmin(distances[beside])]
                j = int(first[pair] + second[pair]) - i
                fate += f". The nearest is ion {j} ({self._name(j)}), {distances[pair]:.3f} Å away"
                involved = (i, j)
        else:
            return
        raise self._error(
            f"The shell of ion {i} ({self._name(i)}) has run away: it is {lengths[i]:.3f} Å from "
            f"its core, {fate}. A stiffer spring (k2, or a k4) may hold it. {_ADVICE}",
            involved,
            lengths[i],
        )


def running_integrator(atoms: Atoms) -> MolecularDynamics | None:
    """The integrator whose step asked about `atoms`. ASE gives a calculator no handle on it."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "step":
            caller = frame.f_locals.get("self")
            if isinstance(caller, MolecularDynamics) and caller.atoms is atoms:
                return caller
        frame = frame.f_back
    return None
