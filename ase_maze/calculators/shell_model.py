"""The shell-model calculator."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from ase_maze import arguments
from ase_maze.calculators.base import HiddenStateCalculator, Solution
from ase_maze.calculators.collapse import CollapseGuard
from ase_maze.calculators.geometry import Geometry, identical
from ase_maze.calculators.options import core_distance_option, coulomb_settings
from ase_maze.calculators.shell_equations import Drive, ShellEquations
from ase_maze.errors import CollapseError, ConvergenceError, InputError
from ase_maze.forcefield.assignment import assign_species, pick_label
from ase_maze.forcefield.model import ForceField, ForceFieldLike
from ase_maze.geometry.lattice import transform_rows
from ase_maze.solvers.equations import Outcome
from ase_maze.solvers.predictor import Predictor
from ase_maze.solvers.solver import Solver
from ase_maze.terms.interactions import Interactions

_NO_GYRATION = np.zeros(3)
_LONGEST_FOLLOWED_MOVE = 0.5  # Å; after a longer one, the shells start from their cores


class ShellMotion(NamedTuple):
    """The shells of a run in a magnetic field: their displacements and their own velocities."""

    displacements: np.ndarray
    velocities: np.ndarray


class ShellModel(HiddenStateCalculator):
    """Energies and forces of polarizable ions, with no force left on any shell.

    Parameters
    ----------
    force_field
        A built-in name, a path (TOML, JSON or GULP), a dict or a `ForceField`.
    coulomb
        "auto" is the exact sum by the fastest route; "ewald" and "pme" name a route. "taper" is
        q q' (1 − r/cutoff)³ / r.
    cutoff
        Range of the real-space Coulomb law, Å. Required for "taper", else chosen for speed.
    accuracy
        Bound on the RMS error that the Coulomb sum leaves in the ions' forces, eV/Å.
    tolerance
        Bound on the largest force component left on a shell, eV/Å.
    solver
        "newton", or the paper's "shake". Both give the same shells.
    eta
        SHAKE's relaxation: one number, or three (twice across a magnetic field, then along it).
    types
        Picks among an element's species, as {"Mn": "Mn_3+"}. The array "ion_type" overrides it.
    electric_field
        A uniform field, V/Å.
    max_shell_displacement, min_core_distance
        The limits, in Å, beyond which a `CollapseError` is raised. By default each pair of
        species gets a core distance from its own terms.
    """

    option_names = (
        *("force_field", "coulomb", "cutoff", "accuracy", "tolerance", "solver", "eta", "types"),
        *("electric_field", "max_shell_displacement", "min_core_distance"),
    )

    def __init__(
        self,
        force_field: ForceFieldLike,
        *,
        coulomb: str = "auto",
        cutoff: float | None = None,
        accuracy: float = 1e-5,
        tolerance: float = 1e-6,
        solver: str = "newton",
        eta: Any = None,
        types: Mapping[str, str] | None = None,
        electric_field: Any = None,
        max_shell_displacement: float = 1.0,
        min_core_distance: float | None = None,
        **unknown: Any,
    ):
        super().__init__(
            force_field=force_field,
            coulomb=coulomb,
            cutoff=cutoff,
            accuracy=accuracy,
            tolerance=tolerance,
            solver=solver,
            eta=eta,
            types=types,
            electric_field=electric_field,
            max_shell_displacement=max_shell_displacement,
            min_core_distance=min_core_distance,
            **unknown,
        )

    @property
    def force_field(self) -> ForceField:
        return self.parameters["force_field"]

    def _configure(self, options: dict[str, Any]) -> dict[str, Any]:
        force_field, settings = ForceField.load(options["force_field"]), coulomb_settings(options)
        solver = Solver.from_options(
            options["solver"], options["tolerance"], options["eta"], axes=True
        )
        types, field = options["types"], options["electric_field"]
        if types is not None and not isinstance(types, Mapping):
            raise InputError(f"types must be a dict like {{'Mn': 'Mn_3+'}}, not {types!r}.")
        for element, label in (types or {}).items():
            pick_label(force_field, element, label)
        longest = arguments.positive("max_shell_displacement", options["max_shell_displacement"])
        plain = {
            "force_field": force_field,
            "coulomb": settings.method,
            "cutoff": settings.cutoff,
            "accuracy": settings.accuracy,
            "tolerance": solver.tolerance,
            "solver": solver.method,
            "eta": None if solver.eta is None else np.resize(solver.eta, 3).tolist(),
            "types": dict(types) if types else None,
            "electric_field": None
            if field is None
            else arguments.vector("electric_field", field).tolist(),
            "max_shell_displacement": longest,
            "min_core_distance": core_distance_option(options["min_core_distance"]),
        }
        self._settings, self._solver = settings, solver
        self._electric_field = np.array(plain["electric_field"] or (0.0, 0.0, 0.0))
        return plain

    def _bind(self, geometry: Geometry) -> Interactions:
        options = self.parameters
        types = options["types"] or {}
        labels, species = assign_species(
            self.force_field, geometry.numbers, types, geometry.ion_type
        )
        ions = Interactions(self.force_field, labels, species, self._settings)
        limits = options["min_core_distance"], options["max_shell_displacement"]
        self._guard = CollapseGuard(ions, *limits)
        self._ion_charges = ions.charges.sum(axis=1)
        self._electric_force = np.outer(ions.charges[:, 1], self._electric_field)
        return ions

    def _solve(self, geometry: Geometry, history: Predictor | None) -> tuple[Solution, np.ndarray]:
        ions = self.place(geometry)
        equations = ShellEquations(ions, self._guard, Drive(self._electric_force, _NO_GYRATION))
        if history is not None and self._continues(geometry):
            outcome = self._solver.follow(equations, equations.predict(history.predict()))
        else:
            outcome = self._from_cores(ions, equations)
        return self._conclude(geometry, ions, equations, outcome), equations.surroundings()

    def _continues(self, geometry: Geometry) -> bool:
        """Whether the ions are near enough to the last ones for their shells to be followed."""
        assert self._solution is not None
        return geometry.near(self._solution.geometry, _LONGEST_FOLLOWED_MOVE)

    def _from_cores(self, ions: Interactions, equations: ShellEquations) -> Outcome:
        solve = self._solver.minimize if ions.polarizable else self._solver.follow
        return solve(equations, np.zeros(3 * len(ions.species)))

    def _conclude(
        self,
        geometry: Geometry,
        ions: Interactions,
        equations: ShellEquations,
        outcome: Outcome,
        lorentz: np.ndarray | None = None,
    ) -> Solution:
        if not outcome.converged:
            raise self._failure(ions, outcome)
        energy, virial, gradients = equations.evaluation()[:3]
        # A core feels all forces on its ion but the Lorentz force's pull on the shell. Counting
        # the shell's residual in keeps the momentum exact, and the error from stiff springs out.
        forces = -gradients if lorentz is None else lorentz - gradients
        displacements, path = outcome.unknowns.reshape(-1, 3), outcome.convergence
        return Solution(geometry, displacements, energy, forces, virial, path, lorentz is not None)

    def _failure(self, ions: Interactions, outcome: Outcome) -> ConvergenceError:
        sizes = np.nan_to_num(abs(outcome.residual), nan=np.inf, posinf=np.inf)
        ion, worst, tolerance = (
            int(np.argmax(sizes)) // 3,
            float(sizes.max()),
            self._solver.tolerance,
        )
        if outcome.unbounded:
            remedy = "The shells' energy has no minimum here: the springs are too weak."
        elif worst < 1e-10:
            remedy = "That is the level of rounding errors: use a tolerance of 1e-10 or more."
        elif self._solver.method == "shake":
            remedy = "Try a smaller eta or time step, or solver='newton'."
        else:
            remedy = "Look at the ions around it, and in a run try a shorter time step."
        return ConvergenceError(
            f"The shells did not converge in {outcome.convergence.iterations} iterations. The "
            f"worst is that of ion {ion} ({ions.labels[ions.species[ion]]}), with a residual of "
            f"{worst:.3g} eV/Å against a tolerance of {tolerance:g}. {remedy}",
            ion,
            worst,
        )

    def _properties(self, solution: Solution) -> dict[str, Any]:
        shell_charges = self._ions(solution.geometry).charges[:, 1]
        dipole = np.einsum("i,ij->j", self._ion_charges, solution.geometry.positions)
        dipole += np.einsum("i,ij->j", shell_charges, solution.variables)
        energy, forces = solution.energy, solution.forces.copy()
        if self.parameters["electric_field"]:
            energy -= float(dipole @ self._electric_field)
            forces += np.outer(self._ion_charges, self._electric_field)
        charges = self._ion_charges.copy()
        return {"energy": energy, "forces": forces, "dipole": dipole, "charges": charges}

    def get_shell_displacements(self, atoms: Atoms | None = None) -> np.ndarray:
        """Shell minus core, N×3, in Å. It is zero for a rigid ion."""
        return self.solution(atoms).variables.copy()

    def get_shell_positions(self, atoms: Atoms | None = None) -> np.ndarray:
        """N×3, in Å. A rigid ion has its core's position."""
        solution = self.solution(atoms)
        return solution.geometry.positions + solution.variables

    def get_induced_dipoles(self, atoms: Atoms | None = None) -> np.ndarray:
        """The shell's charge times its displacement, N×3, in e Å."""
        solution = self.solution(atoms)
        return self._ions(solution.geometry).charges[:, 1:] * solution.variables

    def get_atoms_with_dipoles(self, atoms: Atoms | None = None) -> Atoms:
        """A copy with the results and the array "induced_dipoles", ready for an extxyz file."""
        frame = self._given_or_last(atoms).copy()
        frame.set_array("induced_dipoles", self.get_induced_dipoles(frame))
        frame.calc = SinglePointCalculator(frame, **self.results)
        return frame

    def get_atoms_with_shells(self, atoms: Atoms | None = None) -> Atoms:
        """For viewing: the cores, then the shells as dummy atoms X. "ion" gives each one's ion."""
        solution = self.solution(atoms)
        geometry, ions = solution.geometry, self._ions(solution.geometry)
        shells = np.flatnonzero(ions.springs)
        shell_positions = (geometry.positions + solution.variables)[shells]
        view = Atoms(
            numbers=np.concatenate([geometry.numbers, np.zeros_like(shells)]),
            positions=np.concatenate([geometry.positions, shell_positions]),
            charges=np.concatenate([ions.charges[:, 0], ions.charges[shells, 1]]),
            cell=geometry.cell,
            pbc=geometry.pbc,
        )
        view.set_array("ion", np.concatenate([np.arange(len(ions.species)), shells]))
        return view

    # The interface of MaZeDynamics; dynamics/integrator.py describes it.

    def core_charges(self, atoms: Atoms) -> np.ndarray:
        return self._ions(Geometry.view(atoms).copy()).charges[:, 0].copy()

    def start_shells(self, atoms: Atoms, field: np.ndarray) -> ShellMotion | None:
        if not field.any():
            if self._solution is not None and self._solution.in_field:
                self._solution = None
            return None
        return self._hold(atoms, field, atoms.get_velocities(), None)

    def advance_shells(
        self, atoms: Atoms, field: np.ndarray, shells: ShellMotion, moves: np.ndarray, step: float
    ) -> ShellMotion:
        geometry, last = Geometry.view(atoms).copy(), self._solution
        ions = self.place(geometry)
        # ṡ(t+h) = 2 (s(t+h) − s(t))/h − ṡ(t) is this, plus 2/h times the new displacement.
        known = (2 / step) * (moves - shells.displacements) - shells.velocities
        drive = Drive(self._electric_force + _lorentz(ions, known, field), (2 / step) * field)
        equations = ShellEquations(ions, self._guard, drive)
        history = (
            self._history if last and last.in_field and last.geometry.same_ions(geometry) else None
        )
        outcome = None
        if history is not None:
            try:
                outcome = self._solver.follow(equations, equations.predict(history.predict()))
            except CollapseError:
                outcome = None  # a poor prediction must not be the cause of a failure
        if outcome is None or not outcome.converged:
            history, outcome = None, self._solver.follow(equations, shells.displacements.flatten())
        velocities = known + (2 / step) * outcome.unknowns.reshape(-1, 3)
        lorentz = _lorentz(ions, velocities, field)
        solution = self._conclude(geometry, ions, equations, outcome, lorentz)
        self._commit(atoms, solution, equations.surroundings(), history)
        return ShellMotion(solution.variables, velocities)

    def keep_shells(self, atoms: Atoms, field: np.ndarray, shells: ShellMotion) -> None:
        last = self._solution
        if last is None or not last.in_field or not identical(last.variables, shells.displacements):
            self._hold(atoms, field, shells.velocities, shells.displacements)
        self._note_momenta(atoms)
        self._given_or_last(None).arrays["momenta"] = atoms.get_momenta()

    def _hold(
        self, atoms: Atoms, field: np.ndarray, velocities: np.ndarray, start: np.ndarray | None
    ) -> ShellMotion:
        """Solve the constraint for shells with given velocities."""
        geometry = Geometry.view(atoms).copy()
        ions = self.place(geometry)
        lorentz = _lorentz(ions, velocities, field)
        drive = Drive(self._electric_force + lorentz, _NO_GYRATION)
        equations = ShellEquations(ions, self._guard, drive)
        if start is None:
            outcome = self._from_cores(ions, equations)
        else:
            outcome = self._solver.follow(equations, start.flatten())
        solution = self._conclude(geometry, ions, equations, outcome, lorentz)
        self._commit(atoms, solution, equations.surroundings(), None)
        return ShellMotion(solution.variables, velocities)


def _lorentz(ions: Interactions, velocities: np.ndarray, field: np.ndarray) -> np.ndarray:
    """q v × B for each shell."""
    x, y, z = field.tolist()
    turned = transform_rows(velocities, np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]]))
    return ions.charges[:, 1:] * turned
