"""After a collapse under one of ASE's integrators, puts the atoms back to the last good step."""

import inspect

from ase import Atoms
from ase.md.md import MolecularDynamics

from ase_maze.calculators.geometry import Geometry
from ase_maze.calculators.state import State
from ase_maze.errors import CollapseError


def _running_integrator(atoms: Atoms) -> MolecularDynamics | None:
    """The integrator whose step asked about `atoms`. ASE gives a calculator no handle on it."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "step":
            caller = frame.f_locals.get("self")
            if isinstance(caller, MolecularDynamics) and caller.atoms is atoms:
                return caller
        frame = frame.f_back
    return None


def rewind(atoms: Atoms, state: State, error: CollapseError) -> None:
    integrator = _running_integrator(atoms)
    if integrator is None or state.solution is None:
        return
    error.step, error.atoms = integrator.nsteps + 1, atoms.copy()
    good = state.solution.geometry
    if good.same_ions(Geometry.view(atoms)):
        atoms.cell[:], atoms.positions[:] = good.cell, good.positions
        atoms.set_momenta(state.momenta, apply_constraint=False)
