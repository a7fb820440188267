"""The general constraint solve, and fluctuating charges on top of it."""

import pickle

import numpy as np
import pytest
import twin
from ase import Atoms, units
from ase.build import bulk
from ase.md.verlet import VelocityVerlet
from checks import assert_derivatives, warm_salt
from pytest import approx
from references import PAPER_FIELD, TIGHT, structure
from scipy.special import erfc

from ase_maze import (
    ConstraintSolver,
    ConvergenceError,
    FluctuatingCharges,
    InputError,
    MaZeDynamics,
)

SOLVERS = [{}, {"solver": "shake"}, {"solver": "shake", "kappa": 10}]
SPECIES = {
    "Na": {"chi": -4.0, "J": 11.0, "sigma": 0.9},
    "Cl": {"chi": 8.5, "J": 13.0, "sigma": 0.7},
}
REPULSION = [
    {"form": "buckingham", "sites": sites, "A": a, "rho": 0.317, "cutoff": 8, "taper": True}
    for sites, a in ((["Na", "Na"], 424), (["Na.core", "Cl.core"], 1254), (["Cl", "Cl"], 3483))
]


@pytest.mark.parametrize("options", SOLVERS)
@pytest.mark.parametrize("analytic", [True, False])
def test_a_unit_vector_finds_the_lowest_eigenvector_even_from_a_saddle(options, analytic):
    matrix = np.random.default_rng(0).normal(size=(6, 6))
    matrix += matrix.T
    values, vectors = np.linalg.eigh(matrix)
    for guess in (vectors[:, 0] + 0.2, vectors[:, 2]):
        solution = ConstraintSolver(tolerance=1e-9, **options).solve(
            lambda s: matrix @ s,
            guess,
            conditions=lambda s: (s @ s - 1) / 2,
            condition_gradients=(lambda s: s) if analytic else None,
        )
        assert abs(solution.variables @ vectors[:, 0]) == approx(1, abs=1e-10)
        assert solution.multipliers == approx([-values[0]])


@pytest.mark.parametrize("options", SOLVERS)
def test_a_hessian_that_is_positive_only_under_the_conditions(options):
    hessian, rows = np.diag([2.0, 3.0, -1.0, 1.0]), np.array([[0, 0.2, 1, 0], [1, 1, 0, 1.0]])
    system = np.block([[hessian, rows.T], [rows, np.zeros((2, 2))]])
    solution = ConstraintSolver(tolerance=1e-10, **options).solve(
        lambda s: hessian @ s - 1, np.zeros(4), conditions=lambda s: rows @ s - [1, 2]
    )
    assert [*solution.variables, *solution.multipliers] == approx(
        np.linalg.solve(system, [1] * 5 + [2])
    )


def test_a_trajectory_is_predicted_and_shapes_are_kept():
    solver = ConstraintSolver(tolerance=1e-10)
    for time in np.arange(40) * 0.02:
        target = np.sin(time + np.arange(6.0)).reshape(2, 3)
        solution = solver.solve(lambda s, target=target: np.sinh(s) - target, np.zeros((2, 3)))
        assert solution.variables == approx(np.arcsinh(target), abs=1e-9)
    assert solution.convergence.residuals[0] < 1e-6


@pytest.mark.parametrize("options", SOLVERS[:2])
def test_impossible_problems_say_why(options):
    def solve(gradient, conditions):
        return ConstraintSolver(**options).solve(gradient, [0.3, 0.1, 0.2], conditions=conditions)

    with pytest.raises(InputError, match=r"conditions \[0, 2\] contradict"):
        solve(lambda s: s, lambda s: [s[0] + s[1] - 1, s[2], s[0] + s[1] - 2])
    with pytest.raises(ConvergenceError, match="no minimum"):
        solve(lambda s: s * [1, -3, 1], np.sum)
    with pytest.raises((ConvergenceError, InputError), match="contradict"):
        solve(lambda s: s, lambda s: s @ s + 1)
    with pytest.raises(ConvergenceError, match="not finite"):
        solve(lambda s: s * np.nan, np.sum)
    with pytest.raises(InputError, match="shape"):
        solve(lambda s: s[:2], np.sum)
    repeated = solve(lambda s: s, lambda s: [s.sum() - 3, 2 * s.sum() - 6])
    assert repeated.variables == approx([1, 1, 1])


def direct_solve(atoms, groups):
    """The charges and the energy, from the bordered linear system."""
    chi, hardness, sigma = (np.array([SPECIES[s][k] for s in atoms.symbols]) for k in SPECIES["Na"])
    r = np.linalg.norm(twin.separations(atoms, atoms.positions, 12.0)[0], axis=-1)
    r[r == 0] = np.inf
    overlap = (erfc(r / np.sqrt(2 * np.add.outer(sigma**2, sigma**2))[..., None]) / r).sum(-1)
    points = twin.coulomb_matrix(atoms, atoms.positions, np.arange(len(atoms)))
    matrix = units.Hartree * units.Bohr * (points - overlap) + np.diag(hardness)
    rows = np.array([np.isin(range(len(atoms)), indices) for indices, _ in groups], dtype=float)
    system = np.block([[matrix, rows.T], [rows, np.zeros((len(rows),) * 2)]])
    charges = np.linalg.solve(system, [*-chi, *(total for _, total in groups)])[: len(atoms)]
    return charges, chi @ charges + charges @ matrix @ charges / 2


@pytest.mark.parametrize(
    "pbc, options",
    [
        (False, {"total_charge": 1.5}),
        (False, {"solver": "shake"}),
        (False, {"groups": [([0, 1], 0.3), ([1, 2, 3], -0.5)], "total_charge": 1}),
        (True, {"coulomb": "ewald"}),
        (True, {"coulomb": "pme", "groups": [([0, 1, 2], 0.5)]}),
        (True, {"solver": "shake", "kappa": 5}),
        ((True, True, False), {}),
    ],
)
def test_charges_match_a_direct_solve(pbc, options):
    atoms = warm_salt()
    atoms.pbc, atoms.calc = pbc, FluctuatingCharges(SPECIES, **options, **TIGHT)
    groups = [*options.get("groups", []), (range(8), options.get("total_charge", 0))]
    charges, energy = direct_solve(atoms, groups)
    assert atoms.get_charges() == approx(charges, abs=1e-9)
    assert atoms.get_potential_energy() == approx(energy, abs=1e-8)
    assert atoms.get_dipole_moment() == approx(charges @ atoms.positions, abs=1e-7)
    atoms.calc.set(pairs=REPULSION)
    assert_derivatives(atoms)


@pytest.mark.parametrize("driver", [VelocityVerlet, MaZeDynamics])
def test_energy_does_not_drift_and_the_conditions_hold_at_every_step(driver):
    errors = []
    for step_fs in (2, 1):
        atoms = warm_salt((2, 2, 1))
        atoms.calc = FluctuatingCharges(SPECIES, groups=[(range(10), 0.25)], pairs=REPULSION)
        energies = []
        for _ in driver(atoms, step_fs * units.fs).irun(600 // step_fs):
            charges = atoms.get_charges()
            assert abs(charges[:10].sum() - 0.25) < 1e-10 and abs(charges.sum()) < 1e-10
            energies.append(atoms.get_total_energy())
        errors.append(np.array(energies[:: 2 // step_fs]) - energies[0])
    # Verlet's own error goes as the step squared. Any drift would be left over.
    assert abs(4 * errors[1] - errors[0]).max() / 3 < 0.02 * abs(errors[0]).max() < 1e-4


def test_the_trajectory_does_not_depend_on_kappa():
    paths = []
    for options in ({}, *({"solver": "shake", "kappa": kappa} for kappa in (1, 10, 100))):
        atoms = warm_salt()
        atoms.calc = FluctuatingCharges(SPECIES, pairs=REPULSION, tolerance=1e-10, **options)
        MaZeDynamics(atoms, 2 * units.fs).run(30)
        paths.append(atoms.positions)
    assert np.ptp(paths, axis=0).max() < 1e-9


def test_a_melt_resumes_and_pickles():
    atoms = structure("paper_melt")
    atoms.calc = FluctuatingCharges(SPECIES, pairs=REPULSION)
    dynamics = MaZeDynamics(atoms, 2 * units.fs)
    dynamics.run(15)
    dynamics.write_checkpoint("run.npz")
    resumed = MaZeDynamics.from_checkpoint("run.npz")
    for each in (dynamics, resumed):
        each.run(20)
    assert (resumed.atoms.positions == atoms.positions).all()
    clone = pickle.loads(pickle.dumps(atoms.calc))
    atoms.rattle(0.01)
    assert clone.get_charges(atoms) == approx(atoms.get_charges(), abs=1e-6)


@pytest.mark.parametrize("solver", ["newton", "shake"])
def test_soft_ions_have_no_minimum(solver):
    soft = {symbol: {"chi": 1.0, "J": 1.0, "sigma": 0.3} for symbol in SPECIES}
    with pytest.raises(ConvergenceError, match="no minimum.*Raise J"):
        FluctuatingCharges(soft, solver=solver).get_charges(bulk("NaCl", "rocksalt", a=5.6))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"groups": [([0, 1], 1), ([2], 1)], "total_charge": 0}, "contradict"),
        ({"groups": [([0, 1], 1), ([0], 1), ([1], 1)]}, "contradict.*group 0, group 1, group 2"),
        ({"groups": [([0, 7], 1)]}, "names ion 7"),
        ({"groups": [0, 1]}, "pairs of indices and a charge"),
        ({"species": {"Na": {"chi": 1, "J": 9, "sigma": -1}}}, "Na.sigma"),
        ({"species": {"Na": SPECIES["Na"]}}, "no species for Cl"),
        ({"kappa": 3}, "belongs to solver='shake'"),
    ],
)
def test_bad_input(options, message):
    atoms = Atoms("NaClNa", [(0, 0, 0), (0, 0, 2.5), (0, 0, 5)])
    with pytest.raises(ValueError, match=message):
        FluctuatingCharges(**{"species": SPECIES, **options}).get_charges(atoms)


def test_a_magnetic_field_is_refused_with_the_reason():
    atoms = warm_salt()
    atoms.calc = FluctuatingCharges(SPECIES)
    with pytest.raises(InputError, match="Lorentz force on it is undefined"):
        MaZeDynamics(atoms, units.fs, magnetic_field_T=PAPER_FIELD).run(1)
