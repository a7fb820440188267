"""One step of the cores and their shells, at constant energy."""

from typing import Any, Protocol, runtime_checkable

import numpy as np
from ase import Atoms
from ase.calculators.calculator import PropertyNotImplementedError
from ase.constraints import FixAtoms

from ase_maze.calculators.geometry import Geometry, identical
from ase_maze.calculators.shell_model import ShellMotion
from ase_maze.dynamics.splitting import drift, kick
from ase_maze.errors import CollapseError, InputError
from ase_maze.frames import field_frame


@runtime_checkable
class HasShells(Protocol):
    """All that the dynamics asks of a calculator with hidden variables.

    After each call about shells, the calculator's results belong to those shells.
    """

    parameters: dict[str, Any]

    def core_charges(self, atoms: Atoms) -> np.ndarray:
        """The charges that the field turns."""

    def start_shells(self, atoms: Atoms, field: np.ndarray) -> ShellMotion | None:
        """Give each shell its core's velocity, and solve for its position. None with no field."""

    def advance_shells(
        self, atoms: Atoms, field: np.ndarray, shells: ShellMotion, moves: np.ndarray, step: float
    ) -> ShellMotion:
        """Solve the constraint one `step` on, in which the cores made `moves`."""

    def keep_shells(self, atoms: Atoms, field: np.ndarray, shells: ShellMotion) -> None:
        """Tie these shells to the atoms and their momenta, whatever was calculated meanwhile."""


class Integrator:
    """Starts the shells again whenever it finds that someone else changed the atoms."""

    def __init__(self, atoms: Atoms, field: np.ndarray):
        self.atoms, self.field = atoms, field
        self._frame = field_frame(field)
        self._shells: ShellMotion | None = None
        self._left: Geometry | None = None  # the atoms as the last step left them
        self._model: tuple[Any, Any] = None, None
        self._rates = np.empty(0)  # Q B / 2

    def check(self) -> None:
        atoms = self.atoms
        if not (atoms.get_masses() > 0).all():
            raise InputError("Every ion needs a positive mass. Shells do not belong in the Atoms.")
        if not np.isfinite(momenta := atoms.get_momenta()).all():
            ion = np.argmin(np.isfinite(momenta).all(axis=1))
            raise InputError(
                f"Ion {ion} has the momentum {momenta[ion].tolist()}, not a finite one."
            )
        for constraint in atoms.constraints if self.field.any() else ():
            if not isinstance(constraint, FixAtoms):
                raise InputError(
                    f"The constraint {type(constraint).__name__} is not supported in a magnetic "
                    "field, which mixes the directions of motion. FixAtoms is."
                )

    def _fingerprint(self) -> tuple[Any, Any]:
        calculator = self.atoms.calc
        options = dict(calculator.parameters) if isinstance(calculator, HasShells) else None
        return calculator, options

    def _undisturbed(self) -> bool:
        now, (calculator, options) = Geometry.view(self.atoms), self._model
        return (
            self._left is not None
            and self.atoms.calc is calculator
            and (options is None or options == calculator.parameters)
            and identical(self._left.momenta, now.momenta)
            and self._left.equivalent(now)
        )

    def prepare(self) -> None:
        """Make sure that the shells and the forces belong to the atoms as they are now."""
        atoms = self.atoms
        if atoms.calc is None:
            raise InputError("The atoms have no calculator. Set atoms.calc before the run.")
        if self._undisturbed():
            self._keep_shells()
            return
        self.check()
        atoms.set_momenta(atoms.get_momenta())  # a fixed ion must not carry any
        self._shells = None
        if isinstance(atoms.calc, HasShells):
            self._shells = atoms.calc.start_shells(atoms, self.field)
        self._adopt_calculator()
        self.settle()

    def _adopt_calculator(self) -> None:
        charges = self._charges() if self.field.any() else np.zeros(len(self.atoms))
        self._rates, self._model = charges * (self.field @ self._frame[2]) / 2, self._fingerprint()

    def _charges(self) -> np.ndarray:
        atoms = self.atoms
        if hasattr(atoms.calc, "core_charges"):
            return atoms.calc.core_charges(atoms)
        try:
            return np.asarray(atoms.calc.get_property("charges", atoms), dtype=float)
        except (PropertyNotImplementedError, AttributeError):
            if not atoms.get_initial_charges().any():
                raise InputError(
                    "The magnetic field has no charges to act on: the calculator gives none. "
                    "Call atoms.set_initial_charges."
                ) from None
        return atoms.get_initial_charges()

    def settle(self) -> None:
        """Accept the atoms as they are now, as this run's own work."""
        self._left = Geometry.view(self.atoms).copy()
        self._keep_shells()

    def _keep_shells(self) -> None:
        if self._shells is not None:
            self.atoms.calc.keep_shells(self.atoms, self.field, self._shells)

    def reverse(self) -> None:
        self.prepare()
        self.atoms.set_momenta(-self.atoms.get_momenta())
        self.field, self._rates = -self.field, -self._rates
        if self._shells is not None:
            self._shells = self._shells._replace(velocities=-self._shells.velocities)
        self.settle()

    def step(self, h: float) -> np.ndarray:
        """Return the new forces. On any error, leave the atoms as they were."""
        atoms, masses = self.atoms, self.atoms.get_masses()
        if atoms.constraints:
            self.check()
        omega, moves = self._rates / masses, np.empty((len(masses), 3))
        start, start_momenta = atoms.get_positions(), atoms.get_momenta()
        momenta = start_momenta.copy()
        kick(momenta, self._forces(), omega, self._frame, h)
        drift(momenta, masses, omega, self._frame, h, moves)
        try:
            atoms.set_positions(start + moves)
            if atoms.constraints:  # the first half of RATTLE
                allowed = atoms.positions - start
                if self.field.any():
                    atoms.set_momenta(momenta)
                    momenta = atoms.get_momenta()
                else:
                    momenta = allowed * masses[:, None] / h
                moves = allowed
            atoms.set_momenta(momenta, apply_constraint=False)
            shells = self._shells and atoms.calc.advance_shells(
                atoms, self.field, self._shells, moves, h
            )
            forces = self._forces()
        except BaseException as error:
            if isinstance(error, CollapseError) and error.atoms is None:
                error.atoms = atoms.copy()
            atoms.set_positions(start, apply_constraint=False)
            atoms.set_momenta(start_momenta, apply_constraint=False)
            raise
        kick(momenta, forces, omega, self._frame, h)
        atoms.set_momenta(momenta)
        self._shells = shells
        return forces

    def _forces(self) -> np.ndarray:
        forces = np.ascontiguousarray(self.atoms.get_forces(md=True), dtype=float)
        if not np.isfinite(forces.sum()):
            ion = np.argmin(np.isfinite(forces).all(axis=1))
            raise InputError(f"The calculator gave ion {ion} a force that is not finite.")
        return forces

    def export_state(self) -> dict[str, Any] | None:
        return self._shells and self._shells._asdict()

    def import_state(self, shells: dict[str, Any] | None) -> None:
        self._shells = ShellMotion(**shells) if shells else None
        self._adopt_calculator()
        self.settle()
