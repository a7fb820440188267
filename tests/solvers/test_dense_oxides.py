"""The solvers' shortcuts, where shells are strongly coupled and pair terms reach far."""

import tracemalloc

import checks
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.md.velocitydistribution import thermalize_momenta
from ase.optimize import FIRE
from pytest import approx
from references import structure

from ase_maze import MaZeDynamics, ShellModel

PEROVSKITE = [(0, 0, 0), (0.5, 0.5, 0.5), (0, 0.5, 0.5), (0.5, 0, 0.5), (0.5, 0.5, 0)]
OXIDES = {
    "BaTiO3-Vielma2013": Atoms("BaTiO3", scaled_positions=PEROVSKITE, cell=[4.01] * 3, pbc=True)
    * 4,
    "ZrO2-Khan1998": bulk("ZrO2", "fluorite", a=5.14, cubic=True) * 3,
    "MgO-GULP": bulk("MgO", "rocksalt", a=4.27, cubic=True) * 4,
}


@pytest.mark.parametrize("solver", ["newton", "shake"])
@pytest.mark.parametrize("model", OXIDES)
def test_a_run_keeps_its_accuracy_and_its_true_residual(model, solver):
    atoms = OXIDES[model].copy()
    atoms.calc = ShellModel(model, accuracy=1e-4, solver=solver)
    thermalize_momenta(atoms, 1000, rng=np.random.default_rng(0))
    dynamics = MaZeDynamics(atoms, 2 * units.fs)
    for _ in range(3):
        dynamics.run(6)
        errors = atoms.get_forces() - ShellModel(model, accuracy=1e-8).get_forces(atoms)
        assert np.sqrt((errors**2).sum(axis=1).mean()) < 1e-4
        shells = atoms.calc.get_shell_displacements(atoms).ravel()
        assert abs(checks.surface(atoms).evaluate(shells).hidden_gradients).max() < 1e-6


def test_shake_takes_thousands_of_ions_in_little_memory():
    atoms = structure("lammps_melt") * 3
    newton, shake = (
        ShellModel("NaCl-MitchellFincham1993", accuracy=1e-3, solver=solver)
        for solver in ("newton", "shake")
    )
    expected = newton.get_forces(atoms)
    tracemalloc.start()
    forces = shake.get_forces(atoms)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert forces == approx(expected, abs=1e-5)
    assert peak < 0.1 * 8 * (3 * len(atoms)) ** 2  # a tenth of the dense matrix


def test_anharmonic_springs_cost_no_further_evaluation():
    atoms = OXIDES["BaTiO3-Vielma2013"].copy()
    atoms.rattle(0.05)
    atoms.calc = ShellModel("BaSrTiO3-Sepliarsky2005", accuracy=1e-4)
    shells, at = atoms.calc.get_shell_displacements(atoms).ravel(), checks.surface(atoms)
    step = np.random.default_rng(0).uniform(-1e-3, 1e-3, shells.shape)
    at.linearize(shells)
    foreseen = (at.linearization.remainder(step) + at.linearization.remainder(-step)) / 2
    forth, back, here = (at.evaluate(shells + s).hidden_gradients for s in (step, -step, 0))
    true = (forth + back) / 2 - here
    assert np.linalg.norm(true - foreseen) < 0.25 * np.linalg.norm(true)


@pytest.mark.parametrize("solver", ["newton", "shake"])
def test_an_optimizer_is_followed_cheaply_and_gets_a_fresh_calculators_forces(solver):
    atoms = bulk("ZrO2", "fluorite", a=5.14, cubic=True) * 2
    atoms.rattle(0.08)
    atoms.calc, fresh = ShellModel("ZrO2-Khan1998", solver=solver), ShellModel("ZrO2-Khan1998")
    starts = []
    for _ in FIRE(atoms, logfile=None).irun(fmax=0, steps=25):
        starts.append(atoms.calc.convergence.residuals[0])
        fresh.reset()
        assert atoms.get_forces() == approx(fresh.get_forces(atoms), abs=5e-6)
    assert np.median(starts) < 0.02 * fresh.convergence.residuals[0]


def test_finite_differences_do_not_depend_on_what_came_before():
    atoms = bulk("ZrO2", "fluorite", a=5.14, cubic=True)
    atoms.rattle(0.08)
    calculator = ShellModel("ZrO2-Khan1998")
    for ion in range(8):
        moved = atoms.copy()
        moved.positions[ion, 0] += 1e-3
        fresh = ShellModel("ZrO2-Khan1998").get_forces(moved)
        assert calculator.get_forces(moved) == approx(fresh, abs=1e-11)
