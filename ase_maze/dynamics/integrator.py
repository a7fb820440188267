"""One step of the cores and their shells, at constant energy."""

import math
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.calculator import PropertyNotImplementedError
from ase.constraints import FixAtoms

from ase_maze.calculators.geometry import Geometry, identical
from ase_maze.dynamics.shells import HasShells, ShellMotion, Shells
from ase_maze.dynamics.splitting import drift, kick
from ase_maze.errors import CollapseError, InputError
from ase_maze.frames import TESLA, field_frame

_NEW_SHELLS = ("force_field", "types")  # with any other option changed, they are the same shells


class _Setting(NamedTuple):
    """All that a step depends on, apart from the structure and the momenta."""

    calculator: Any
    options: dict[str, Any]
    masses: np.ndarray
    own_masses: bool  # or else they follow from the elements
    initial_charges: np.ndarray | None
    constraints: list[tuple[Any, bytes]]

    @classmethod
    def of(cls, atoms: Atoms) -> "_Setting":
        charges = atoms.arrays.get("initial_charges")
        return cls(
            atoms.calc,
            dict(getattr(atoms.calc, "parameters", None) or {}),
            atoms.get_masses(),
            atoms.has("masses"),
            None if charges is None else charges.copy(),
            [(item, _held_ions(item)) for item in atoms.constraints],
        )

    def holds(self, atoms: Atoms) -> bool:
        """Whether nothing has changed, the ions apart. Every step asks, so this copies nothing."""
        arrays, calculator = atoms.arrays, atoms.calc
        return (
            calculator is self.calculator
            and identical(arrays.get("masses"), self.masses if self.own_masses else None)
            and identical(arrays.get("initial_charges"), self.initial_charges)
            and self.same_options(getattr(calculator, "parameters", None) or {})
            and [(item, _held_ions(item)) for item in atoms.constraints] == self.constraints
        )

    def same_options(self, options: dict[str, Any]) -> bool:
        try:
            return self.options == options
        except ValueError:  # a foreign calculator's array was replaced
            return False


def _held_ions(constraint: Any) -> bytes:
    index = getattr(constraint, "index", None)
    return index.tobytes() if isinstance(index, np.ndarray) else b""


class Integrator:
    """`prepare` alone decides what is still valid after someone else has had the atoms.

    Attributes are replaced, never changed in place, so `snapshot` need not copy them.
    """

    def __init__(self, atoms: Atoms, field_T: np.ndarray):
        self.atoms, self.field_T, self.field = atoms, field_T, field_T * TESLA
        self.reversals = 0
        self._in_field, self._frame = bool(field_T.any()), field_frame(self.field)
        self._rule: Shells | None = None
        self._shells: ShellMotion | None = None
        self._left: Geometry | None = None  # the atoms as the last step left them
        self._setting = _Setting(None, {}, np.empty(0), False, None, [])
        self._rates = np.empty(0)  # Q B / 2

    @property
    def masses(self) -> np.ndarray:
        """As `prepare` found them."""
        return self._setting.masses

    def snapshot(self) -> tuple[Any, ...]:
        atoms = self.atoms
        return vars(self).copy(), atoms.arrays["positions"].copy(), atoms.get_momenta()

    def restore(self, snapshot: tuple[Any, ...]) -> None:
        attributes, positions, momenta = snapshot
        vars(self).update(attributes)
        self.atoms.set_positions(positions, apply_constraint=False)
        self.atoms.set_momenta(momenta, apply_constraint=False)

    def check(self) -> None:
        atoms = self.atoms
        if not ((atoms.get_masses() > 0) & np.isfinite(atoms.get_masses())).all():
            raise InputError("Every ion needs a positive mass. Shells do not belong in the Atoms.")
        if not np.isfinite(momenta := atoms.get_momenta()).all():
            ion = np.argmin(np.isfinite(momenta).all(axis=1))
            raise InputError(
                f"Ion {ion} has the momentum {momenta[ion].tolist()}, not a finite one."
            )
        for constraint in atoms.constraints if self._in_field else ():
            if not isinstance(constraint, FixAtoms):
                raise InputError(
                    f"The constraint {type(constraint).__name__} is not supported in a magnetic "
                    "field, which mixes the directions of motion. FixAtoms is."
                )

    def in_place(self) -> bool:
        """Whether the ions are where the last step left them, apart from wrapping and shifts."""
        return self._left is not None and self._left.equivalent(Geometry.view(self.atoms))

    def prepare(self, new_run: bool = False) -> None:
        """Make sure that the shells and the charges belong to the atoms as they are now."""
        atoms = self.atoms
        if atoms.calc is None:
            raise InputError("The atoms have no calculator. Set atoms.calc before the run.")
        if not new_run and self._setting.holds(atoms) and self._same_momenta() and self.in_place():
            self._keep_shells()
            return
        last, now = self._setting, _Setting.of(atoms)
        same_ions = (
            now.calculator is last.calculator
            and identical(now.masses, last.masses)
            and self.in_place()
        )
        same_rules = now.constraints == last.constraints
        if not (same_ions and same_rules and self._same_momenta()):
            self.check()
            atoms.set_momenta(atoms.get_momenta())  # a fixed ion must not carry any
            same_ions = same_ions and self._same_momenta()
        same_shells = self._shells is not None and all(
            now.options.get(name) == last.options.get(name) for name in _NEW_SHELLS
        )
        if same_ions and (same_shells or last.same_options(now.options)):
            self._adopt(now, self._shells)
        elif not isinstance(atoms.calc, HasShells):
            self._adopt(now, None)
        elif self._in_field:
            self._adopt(now, Shells(atoms).start(self.field))
        else:
            atoms.calc.release_shells()
            self._adopt(now, None)

    def _same_momenta(self) -> bool:
        momenta = self.atoms.arrays.get("momenta")
        return self._left is not None and identical(self._left.momenta, momenta)

    def _adopt(self, setting: _Setting, shells: ShellMotion | None) -> None:
        charges = self._charges() if self._in_field else np.zeros(len(self.atoms))
        if charges.shape != (len(self.atoms),) or not np.isfinite(charges).all():
            raise InputError(f"Each ion needs one finite charge, and they have {charges}.")
        rates, left = charges * (self.field @ self._frame[2]) / 2, Geometry.view(self.atoms).copy()
        rule = shells and Shells(self.atoms)
        vars(self).update(_setting=setting, _rule=rule, _shells=shells, _rates=rates, _left=left)
        self._keep_shells()

    def _charges(self) -> np.ndarray:
        atoms = self.atoms
        if hasattr(atoms.calc, "site_charges"):
            return atoms.calc.site_charges(atoms)[:, 0]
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
        if self._rule and self._shells:
            self._shells = self._rule.keep(self._shells, self.field)

    def reverse(self) -> None:
        self.prepare()
        self.atoms.set_momenta(-self.atoms.get_momenta())
        self.field_T, self.field, self._rates = -self.field_T, -self.field, -self._rates
        self.reversals += 1
        if self._shells is not None:
            self._shells = self._shells._replace(velocities=-self._shells.velocities)
        self.settle()

    def step(self, h: float) -> np.ndarray:
        """Return the new forces. It follows `prepare`, and after an error needs `restore`."""
        atoms, masses = self.atoms, self.masses
        omega, moves = self._rates / masses, np.empty((len(masses), 3))
        momenta = atoms.get_momenta()
        kick(momenta, self._forces(), omega, self._frame, h)
        drift(momenta, masses, omega, self._frame, h, moves)
        try:
            if atoms.constraints or type(atoms) is not Atoms:
                moves = self._move_as_allowed(moves, momenta, h)
            else:  # ASE's setters would cost more than the splitting
                atoms.arrays["positions"] += moves
                atoms.arrays["momenta"][...] = momenta
            shells = self._shells
            if self._rule and shells:
                shells = self._rule.advance(shells, self.field, moves, h)
            forces = self._forces()
        except CollapseError as error:
            if error.atoms is None:
                error.atoms = atoms.copy()
            raise
        kick(momenta, forces, omega, self._frame, h)
        if atoms.constraints or type(atoms) is not Atoms:
            atoms.set_momenta(momenta)
        else:
            atoms.arrays["momenta"][...] = momenta
        self._shells = shells
        return forces

    def _move_as_allowed(self, moves: np.ndarray, momenta: np.ndarray, h: float) -> np.ndarray:
        """The first half of RATTLE. It corrects `momenta`, and returns the moves that were made."""
        atoms, start = self.atoms, self.atoms.get_positions()
        atoms.set_positions(start + moves)
        if atoms.constraints:
            moves = atoms.positions - start
            if self._in_field:
                atoms.set_momenta(momenta)
                momenta[...] = atoms.get_momenta()
            else:
                momenta[...] = moves * self.masses[:, None] / h
        atoms.set_momenta(momenta, apply_constraint=False)
        return moves

    def _forces(self) -> np.ndarray:
        forces = np.ascontiguousarray(self.atoms.get_forces(md=True), dtype=float)
        if not math.isfinite(np.einsum("ia->", forces)):
            ion = np.argmin(np.isfinite(forces).all(axis=1))
            raise InputError(f"The calculator gave ion {ion} a force that is not finite.")
        return forces

    def export_state(self) -> dict[str, Any] | None:
        return self._shells and self._shells._asdict()

    def import_state(self, shells: dict[str, Any] | None) -> None:
        self._adopt(_Setting.of(self.atoms), ShellMotion(**shells) if shells else None)
