"""What calculators with hidden variables share: options, caching, recovery and checkpoints."""

import copy
import warnings
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes

from ase_maze import arguments
from ase_maze.calculators.collapse import running_integrator
from ase_maze.calculators.geometry import Geometry, identical
from ase_maze.errors import CollapseError, ConvergenceError, InputError
from ase_maze.longrange.tuning import CoulombPlan
from ase_maze.solvers.equations import Convergence
from ase_maze.solvers.predictor import Predictor
from ase_maze.terms.interactions import Interactions


@dataclass(frozen=True)
class Solution:
    """One structure with its hidden variables. The energy leaves out any electric field."""

    geometry: Geometry
    variables: np.ndarray
    energy: float
    forces: np.ndarray
    virial: np.ndarray
    convergence: Convergence
    in_field: bool = False  # the variables obey a run's constraint, and are not at the minimum


class HiddenStateCalculator(Calculator):
    """A solve changes nothing until it has succeeded, so an error leaves the last good state."""

    implemented_properties = ["energy", "free_energy", "forces", "stress", "dipole", "charges"]
    option_names: ClassVar[tuple[str, ...]]

    def __init__(self, **options: Any):
        self.reset()
        super().__init__(**options)

    @abstractmethod
    def _configure(self, options: dict[str, Any]) -> dict[str, Any]:
        """Validate everything, then adopt it, and return the options as plain data."""

    @abstractmethod
    def _bind(self, geometry: Geometry) -> Interactions:
        """Set up for these ions."""

    @abstractmethod
    def _solve(self, geometry: Geometry, history: Predictor | None) -> tuple[Solution, np.ndarray]:
        """The solution, from `history` or else from scratch, and what the predictor tracks."""

    @abstractmethod
    def _properties(self, solution: Solution) -> dict[str, Any]:
        """The energy, forces, dipole and charges."""

    def set(self, **changes: Any) -> dict[str, Any]:
        """Change options. A bad one raises an error, and leaves all of them as they were."""
        arguments.refuse_unknown(type(self).__name__, changes, self.option_names)
        options = self._configure({**self.parameters, **changes})
        changed = {
            key: value for key, value in options.items() if self.parameters.get(key) != value
        }
        self.parameters.update(options)
        if changed:
            self.reset()
        return changed

    def reset(self) -> None:
        """Forget the results and the hidden variables."""
        super().reset()
        self._solution: Solution | None = None
        self._history: Predictor | None = None
        self._bound: tuple[Geometry, Interactions] | None = None
        self._last_momenta: np.ndarray | None = None
        self._warned = False

    def todict(self, skip_default: bool = True) -> dict[str, Any]:
        return {
            key: value.todict() if hasattr(value, "todict") else copy.deepcopy(value)
            for key, value in self.parameters.items()
            if value is not None or not skip_default
        }

    @property
    def convergence(self) -> Convergence:
        """The last solve's `iterations` and `residuals`."""
        return self._solution.convergence if self._solution else Convergence()

    @property
    def coulomb_plan(self) -> CoulombPlan | None:
        """The `method`, `cutoff` and splitting `alpha` that were chosen for the last structure."""
        return self._bound[1].plan if self._bound else None

    def check_state(self, atoms: Atoms, tol: float = 0.0) -> list[str]:
        if self._solution is None:
            return list(all_changes)
        return self._solution.geometry.changes(Geometry.view(atoms))

    def get_property(
        self, name: str, atoms: Atoms | None = None, allow_calculation: bool = True
    ) -> Any:
        if name not in self.implemented_properties:
            raise PropertyNotImplementedError(f"{name} property not implemented")
        atoms = self._given_or_last(atoms)
        if not self._recall(atoms):
            if not allow_calculation:
                return None
            self._calculate_afresh(atoms)
        if name not in self.results:
            if not allow_calculation:
                return None
            raise PropertyNotImplementedError(
                "The stress needs a periodic structure, and a cell with three vectors."
            )
        result = self.results[name]
        return result.copy() if isinstance(result, np.ndarray) else result

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] | None = None,
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        self.solution(atoms)

    def solution(self, atoms: Atoms | None) -> Solution:
        atoms = self._given_or_last(atoms)
        if not self._recall(atoms):
            self._calculate_afresh(atoms)
        assert self._solution is not None
        return self._solution

    def _given_or_last(self, atoms: Atoms | None) -> Atoms:
        if atoms is None and self.atoms is None:
            raise InputError("Nothing has been calculated yet. Pass the atoms.")
        return self.atoms if atoms is None else atoms

    def _recall(self, atoms: Atoms) -> bool:
        """Whether the last solution serves. In a field it survives wrapping, but no new momenta."""
        solution, now = self._solution, Geometry.view(atoms)
        if solution is None or (
            solution.in_field and not identical(self._last_momenta, now.momenta)
        ):
            return False
        if solution.geometry.changes(now):
            if not (solution.in_field and solution.geometry.equivalent(now)):
                return False
            self._publish(atoms, replace(solution, geometry=now.copy()))
        elif "energy" not in self.results or "forces" not in self.results:  # someone cleared them
            self._publish(atoms, solution)
        if not solution.in_field:
            self._note_momenta(atoms)  # the last look at a structure follows the step's last kick
        return True

    def _note_momenta(self, atoms: Atoms) -> None:
        momenta = atoms.arrays.get("momenta")
        self._last_momenta = None if momenta is None else momenta.copy()

    def _calculate_afresh(self, atoms: Atoms) -> None:
        geometry, last = Geometry.view(atoms).copy(), self._solution
        moving = last is not None and geometry.moving_since(last.geometry)
        history = self._history if moving else None
        try:
            try:
                solution, tracked = self._solve(geometry, history)
            except (CollapseError, ConvergenceError):
                if history is None:
                    raise
                history = None  # a poor prediction must not be the cause of a failure
                solution, tracked = self._solve(geometry, None)
        except CollapseError as error:
            self._rewind(atoms, error)
            raise
        self._commit(atoms, solution, tracked, history)

    def _rewind(self, atoms: Atoms, error: CollapseError) -> None:
        """Under an integrator, name the step and put the atoms back to the last good one."""
        integrator = running_integrator(atoms)
        if integrator is None or self._solution is None:
            return
        error.step, error.atoms = integrator.nsteps + 1, atoms.copy()
        good = self._solution.geometry
        if good.same_ions(Geometry.view(atoms)):
            atoms.cell[:], atoms.positions[:] = good.cell, good.positions
            atoms.set_momenta(self._last_momenta, apply_constraint=False)

    def place(self, geometry: Geometry) -> Interactions:
        """The energy surface for a structure."""
        geometry.validate()
        ions = self._ions(geometry)
        ions.place(geometry.positions, geometry.cell, geometry.pbc)
        return ions

    def _ions(self, geometry: Geometry) -> Interactions:
        if self._bound is None or not self._bound[0].same_ions(geometry):
            self._bound = geometry, self._bind(geometry)
            self._warned = False
        return self._bound[1]

    def _commit(
        self, atoms: Atoms, solution: Solution, tracked: np.ndarray, history: Predictor | None
    ) -> None:
        if not np.isfinite(solution.energy + solution.forces.sum()):
            raise ConvergenceError(
                "The energy or a force is not finite. Look for overlapping ions, and for a "
                "parameter with a wrong exponent."
            )
        self._publish(atoms, solution)
        if history is None:
            self._history = Predictor(tracked)
        else:
            history.record(tracked)
        self._last_momenta = solution.geometry.momenta

    def _publish(self, atoms: Atoms, solution: Solution) -> None:
        geometry, results = solution.geometry, self._properties(solution)
        results["free_energy"] = results["energy"]
        if geometry.pbc.any():
            (a, b, c), (d, e, f), (g, h, i) = geometry.cell.tolist()
            if volume := abs(a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)):
                results["stress"] = solution.virial / volume
            if not self._warned:
                self._warn_if_charged(results["charges"].sum(), geometry)
        self.atoms, self._solution, self.results = self._snapshot(atoms), solution, results

    def _snapshot(self, atoms: Atoms) -> Atoms:
        """`atoms.copy()`, spared ASE's slow constructor if nothing but the arrays has changed."""
        last = self.atoms
        if (
            type(last) is type(atoms) is Atoms
            and not (atoms.info or last.info or atoms.constraints or last.constraints)
            and identical(last.cell.array, atoms.cell.array)
            and identical(last.pbc, atoms.pbc)
            and identical(last.get_celldisp(), atoms.get_celldisp())
        ):
            snapshot = copy.copy(last)
            snapshot.arrays = {name: array.copy() for name, array in atoms.arrays.items()}
            return snapshot
        return atoms.copy()

    def _warn_if_charged(self, charge: float, geometry: Geometry) -> None:
        if abs(charge) > 1e-6 and self.parameters["coulomb"] != "taper":
            remedy = (
                "A uniform background neutralizes it, so energies depend on the size of the cell."
                if geometry.pbc.all()
                else "The energy of a charged slab is infinite; that constant is left out."
            )
            message = f"The periodic cell has a net charge of {charge:+.6g} e. {remedy}"
            warnings.warn(message, UserWarning, stacklevel=2)
        self._warned = True

    def export_state(self) -> dict[str, Any]:
        """All that a run needs to go on bit for bit, as plain data and arrays."""
        if self._solution is None or self._history is None:
            return {}
        neighbours = self._bound[1].neighbours if self._bound else None
        current = self._bound and self._bound[0].same_ions(self._solution.geometry)
        return {
            "solution": {
                **vars(self._solution),
                "geometry": self._solution.geometry._asdict(),
                "convergence": vars(self._solution.convergence),
            },
            "history": self._history.export_state(),
            "neighbours": neighbours.recipe() if neighbours and current else None,
        }

    def import_state(self, atoms: Atoms, state: dict[str, Any]) -> None:
        self.reset()
        if not state:
            return
        stored, path = state["solution"], state["solution"]["convergence"]
        geometry = Geometry(**stored["geometry"])
        convergence = Convergence(tuple(path["residuals"]), path["products"])
        ions = self.place(geometry)
        if state["neighbours"]:
            ions.restore_list(state["neighbours"])
        self._publish(
            atoms, Solution(**{**stored, "geometry": geometry, "convergence": convergence})
        )
        self._history = Predictor.from_state(state["history"])

    def __getstate__(self) -> dict[str, Any]:
        # The work arrays hold addresses in this process. They are rebuilt on demand.
        return {**vars(self), "_bound": None, "_guard": None, "_potential": None}

    def __copy__(self) -> Self:
        return copy.deepcopy(self)
