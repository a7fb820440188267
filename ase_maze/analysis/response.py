"""Linear response of a crystal: elastic, dielectric and piezoelectric constants, and Γ phonons.

All of them follow from one Hessian in the ions' positions, the shells' displacements and the
strain. It is found from differences of analytic gradients, with the cut-offs held so that no
pair can jump across one. Letting variables relax is then a Schur complement.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms, units
from scipy.linalg import null_space

from ase_maze.calculators.shell_model import ShellModel
from ase_maze.errors import InputError
from ase_maze.geometry.lattice import Lattice
from ase_maze.geometry.sites import VOIGT
from ase_maze.limits import require_memory
from ase_maze.terms.interactions import Interactions

_MOVE, _STRAIN = 1e-4, 2e-5  # of the central differences; Å and dimensionless
_ACCURACY, _TOLERANCE = 1e-8, 1e-9
_FORCE_LIMIT, _STRESS_LIMIT = 5e-3, 0.05 * units.GPa  # beyond these, warn of no minimum
_C_PER_M2 = units._e * 1e20
_UNIT_STRAINS = np.array([np.equal(VOIGT, k) / (1 if k < 3 else 2) for k in range(6)])


@dataclass(frozen=True)
class Response:
    """In ASE's units. Strains are engineering strains, in the order xx, yy, zz, yz, xz, xy."""

    symbols: list[str]
    elastic: np.ndarray  # 6×6, eV/Å³, with the ions relaxed
    static_dielectric: np.ndarray  # 3×3, at fixed strain
    high_frequency_dielectric: np.ndarray  # 3×3
    born_charges: np.ndarray  # [ion, field, displacement], e
    piezoelectric: np.ndarray  # 3×6, e/Å²: polarization per strain, at zero field
    gamma_frequencies: np.ndarray  # eV, ascending, with no LO-TO shift; negative means imaginary

    def __str__(self) -> str:
        def table(
            title: str, rows: np.ndarray, decimals: int, names: list[str] | None = None
        ) -> str:
            body = [
                f"{name:<8}" + "".join(f"{round(x, decimals) + 0.0:>11.{decimals}f}" for x in row)
                for name, row in zip(names or [""] * len(rows), rows, strict=True)
            ]
            return "\n".join([title, *body])

        ions = [f"{index} {symbol}" for index, symbol in enumerate(self.symbols)]
        wavenumbers = self.gamma_frequencies.reshape(-1, 3) / units.invcm
        return "\n\n".join(
            [
                table("Elastic constants (GPa)", self.elastic / units.GPa, 2),
                table("Static dielectric tensor", self.static_dielectric, 4),
                table("High-frequency dielectric tensor", self.high_frequency_dielectric, 4),
                table("Piezoelectric constants (C/m²)", self.piezoelectric * _C_PER_M2, 4),
                table("Born charges, xx yy zz (e)", self.born_charges.diagonal(0, 1, 2), 4, ions),
                table("Frequencies at Γ (1/cm; negative means imaginary)", wavenumbers, 2),
            ]
        )


def precise_copy(atoms: Atoms, purpose: str) -> Atoms:
    """The crystal without constraints, under a tighter copy of its model."""
    if not isinstance(atoms.calc, ShellModel):
        raise InputError(f"{purpose} needs atoms.calc to be a ShellModel, not {atoms.calc!r}.")
    if not atoms.pbc.all():
        raise InputError(f"{purpose} needs a crystal, periodic along all three cell vectors.")
    options: dict[str, Any] = dict(atoms.calc.parameters)
    options.update(solver="newton", eta=None, electric_field=None)
    options["accuracy"] = min(options["accuracy"], _ACCURACY)
    options["tolerance"] = min(options["tolerance"], _TOLERANCE)
    crystal = atoms.copy()
    crystal.constraints, crystal.calc = [], ShellModel(**options)
    return crystal


def _hessian(ions: Interactions, displacements: np.ndarray, shells: np.ndarray) -> np.ndarray:
    """Over the ions' positions, the displacements of the `shells`, and the six strains."""
    positions, lattice, size = ions.positions, ions.lattice, 3 * len(displacements)
    ions.evaluate(displacements)
    ions.hold_cutoffs()

    def gradient(change: np.ndarray) -> np.ndarray:
        moved = displacements.copy()
        moved[shells] += change[size:-6].reshape(-1, 3)
        ions.positions = positions + change[:size].reshape(-1, 3)
        if change[-6:].any():
            deformation = np.eye(3) + np.tensordot(change[-6:], _UNIT_STRAINS, 1)
            ions.positions = positions @ deformation
            ions.strain(Lattice(lattice.vectors @ deformation, lattice.periodic))
        result = ions.evaluate(moved)
        parts = result.ion_gradients, result.shell_gradients[shells], result.virial
        return np.concatenate([part.ravel() for part in parts])

    steps = np.array([_MOVE] * (size + 3 * len(shells)) + [_STRAIN] * 6)
    rows = [gradient(change) - gradient(-change) for change in np.diag(steps)]
    hessian = np.array(rows) / (2 * steps[:, None])
    return (hessian + hessian.T) / 2


def _relax(hessian: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """The Hessian's inverse within the space that the columns of `modes` span."""
    return modes @ np.linalg.pinv(modes.T @ hessian @ modes, 1e-13, hermitian=True) @ modes.T


def compute_response(atoms: Atoms) -> Response:
    """The response of a crystal under its `ShellModel`. It warns if that is not at a minimum."""
    crystal = precise_copy(atoms, "compute_response")
    require_memory(
        2500.0 * len(crystal) ** 2, f"The Hessian of {len(crystal)} ions", "Use the unit cell."
    )
    solution = crystal.calc.solution(crystal)
    ions = crystal.calc.place(solution.geometry)
    shells, size, volume = np.flatnonzero(ions.springs), 3 * len(crystal), crystal.get_volume()
    hessian = _hessian(ions, solution.variables, shells)
    internal, coupling = hessian[:-6, :-6], hessian[:-6, -6:]

    # The dipole is linear in the variables: this is its derivative.
    charges = np.concatenate([ions.charges.sum(axis=1), ions.charges[shells, 1]])
    dipole = np.kron(charges, np.eye(3))
    translations = np.kron(np.arange(len(charges)) < len(crystal), np.eye(3))
    shells_only = _relax(internal, np.eye(len(internal))[:, size:])
    everything = _relax(internal, null_space(translations))
    polarizability = 4 * np.pi * crystal.calc.force_field.coulomb_constant / volume

    follow = np.eye(len(internal))[:, :size] - shells_only @ internal[:, :size]
    weights = np.repeat(crystal.get_masses(), 3) ** -0.5
    squares = np.linalg.eigvalsh(weights[:, None] * (internal[:size] @ follow) * weights)
    quantum = units._hbar * units.J * units.s
    # Only motion that departs from the uniform strain polarizes a crystal.
    induced = ions.charges[:, 1] @ solution.variables
    polarization = -dipole @ everything @ coupling - (_UNIT_STRAINS @ induced).T
    response = Response(
        crystal.get_chemical_symbols(),
        (hessian[-6:, -6:] - coupling.T @ everything @ coupling) / volume,
        np.eye(3) + polarizability * dipole @ everything @ dipole.T,
        np.eye(3) + polarizability * dipole @ shells_only @ dipole.T,
        (dipole @ follow).reshape(3, -1, 3).transpose(1, 0, 2),
        polarization / volume,
        np.sign(squares) * np.sqrt(abs(squares)) * quantum,
    )
    _warn_unless_minimum(response, abs(solution.forces).max(), abs(solution.virial).max() / volume)
    return response


def _warn_unless_minimum(response: Response, force: float, stress: float) -> None:
    softest = response.gamma_frequencies[0] / units.invcm
    signs = {
        f"a force of {force:.2g} eV/Å remains": force > _FORCE_LIMIT,
        f"a stress of {stress / units.GPa:.2g} GPa remains": stress > _STRESS_LIMIT,
        f"a frequency is imaginary ({-softest:.3g}i /cm)": softest < -1.0,
        "some strain lowers the energy": np.linalg.eigvalsh(response.elastic)[0] < 0,
    }
    if any(signs.values()):
        found = ", ".join(sign for sign, present in signs.items() if present)
        warnings.warn(
            f"The structure is not at a minimum: {found}. Relax it first, for instance with "
            "BFGS(FrechetCellFilter(atoms)).run(fmax=1e-4). If symmetry holds it on a saddle "
            "point, rattle it before that.",
            UserWarning,
            stacklevel=3,
        )
