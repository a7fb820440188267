import numpy as np
import pytest
import twin
from ase import Atoms, units
from ase.build import bulk
from ase.io import read
from ase.md.langevin import Langevin
from ase.md.verlet import VelocityVerlet
from ase.optimize import BFGS, LBFGS
from ase.optimize.basin import BasinHopping
from pytest import approx
from references import BUILT_IN, PAPER, structure, with_model

from ase_maze import CollapseError, ForceField, MaZeDynamics, ShellModel
from ase_maze.analysis import compute_pair_curve


@pytest.mark.parametrize(
    "driver, options",
    [
        (MaZeDynamics, {}),
        (MaZeDynamics, {"magnetic_field_T": (0, 0, 100)}),
        (VelocityVerlet, {}),
        (Langevin, {"temperature_K": 0, "friction": 1e-9, "fixcm": False}),
    ],
)
def test_the_papers_collapse_is_caught_in_time(driver, options):
    atoms = with_model("paper_collapse")
    dynamics = driver(atoms, units.fs, trajectory="run.traj", **options)
    with pytest.raises(
        CollapseError, match=r"At step \d+.* 23 \(Cl\) and 79 \(Cl\).*wall"
    ) as caught:
        dynamics.run(300)
    error, frames = caught.value, read("run.traj", ":")
    assert (error.ions, error.species, error.step) == ((23, 79), ("Cl", "Cl"), len(frames))
    assert error.atoms.get_distance(23, 79, mic=True) == approx(error.distance)
    energies = np.array([frame.get_total_energy() for frame in frames])
    assert abs(energies - energies[0]).max() < 0.5
    assert (atoms.positions == frames[-1].positions).all()
    assert (atoms.get_momenta() == frames[-1].get_momenta()).all()
    assert atoms.get_total_energy() == energies[-1]
    atoms.set_momenta(-atoms.get_momenta())
    dynamics.run(30)
    assert atoms.get_distance(23, 79, mic=True) > 2


def test_with_the_wall_the_same_start_runs_on():
    atoms = structure("paper_collapse")
    atoms.calc = ShellModel("NaCl-Girardier2021-wall", **PAPER)
    energies = [atoms.get_total_energy() for _ in MaZeDynamics(atoms, units.fs).irun(400)]
    assert np.ptp(energies) < 0.02


def test_the_limits_can_be_set():
    with pytest.raises(CollapseError, match="min_core_distance is 2.50"):
        with_model("paper_melt", min_core_distance=2.5).get_forces()
    with pytest.raises(CollapseError, match=r"shell of ion \d+ \(Cl\).*max_shell_displacement"):
        with_model("paper_melt", max_shell_displacement=0.02).get_forces()


@pytest.mark.parametrize("solver", ["newton", "shake"])
def test_a_shell_that_another_ion_catches(solver):
    ions = {"Mg": {"core_charge": 2}, "O": {"core_charge": 1, "shell_charge": -3, "k2": 20}}
    atoms = Atoms("MgO", [(0, 0, 0), (0, 0, 1.6)])
    atoms.calc = ShellModel({"species": ions}, max_shell_displacement=5, solver=solver)
    with pytest.raises(CollapseError, match=r"ion 1 \(O\).*ion 0 \(Mg\), which has caught it"):
        atoms.get_forces()


@pytest.mark.parametrize("solver", ["newton", "shake"])
def test_a_symmetric_saddle_point_is_never_returned(solver):
    # Soft shells in a perfect crystal feel no force, yet gain from polarizing all together.
    soft = {"core_charge": 1.0, "shell_charge": -2.0, "k2": 4.0, "k4": 4000.0}
    model = {"species": {"Na": {"core_charge": 1.0}, "Cl": soft}}
    atoms = bulk("NaCl", "rocksalt", a=5.6)
    atoms.calc = ShellModel(model, solver=solver)
    shells = atoms.calc.get_shell_displacements(atoms)
    lowest = twin.energy(model, atoms, shells)
    assert lowest < twin.energy(model, atoms, 0 * shells) - 1e-4
    for nudge in np.random.default_rng(0).normal(size=(5, 2, 3)):
        assert twin.energy(model, atoms, shells + 2e-3 * nudge) > lowest


def test_short_bonds_and_rattled_crystals_raise_no_alarm():
    ions = {"O": {"core_charge": 0.9, "shell_charge": -1.3, "k2": 75}, "H": {"core_charge": 0.4}}
    bond = {"form": "morse", "sites": ["O.shell", "H.core"], "D": 7.05, "a": 2.2, "r0": 0.95}
    atoms = Atoms("OH", [(0, 0, 0), (0, 0, 0.75)])
    atoms.calc = ShellModel({"species": ions, "pairs": [{**bond, "cutoff": 3}]})
    BFGS(atoms, logfile=None).run(fmax=1e-3)
    assert atoms.get_distance(0, 1) == approx(bond["r0"], abs=0.05)
    for name, model in BUILT_IN.items():
        crystal = structure(name) * 2
        crystal.rattle(0.08, seed=0)
        assert np.isfinite(ShellModel(model).get_forces(crystal)).all()


def test_the_pair_curve_shows_the_barrier_and_the_wall_raises_it(tmp_path):
    curve = compute_pair_curve("NaCl-Girardier2021", "Cl", "Cl", **PAPER)
    assert curve.barrier_distance == approx(2.0, abs=0.1)
    assert "collapses inside" in str(curve)
    walled = compute_pair_curve("NaCl-Girardier2021-wall", "Cl", "Cl", **PAPER)
    assert walled.barrier_energy > curve.barrier_energy + 2
    outside = curve.distances >= 2.4
    assert walled.energies[outside] == approx(curve.energies[outside], abs=1e-10)
    assert "Å" in curve.plot("curve.png").axes[0].get_xlabel()
    rigid = ForceField.load("NaCl-Girardier2021").rigid()
    assert compute_pair_curve(rigid, "Na", "Cl", [1.5, 2, 3]).barrier_distance is None


def test_a_60_ev_recoil_in_magnesia_is_no_collapse():
    atoms = bulk("MgO", "rocksalt", a=4.212, cubic=True) * 2
    atoms.calc = ShellModel("MgO-GULP")
    atoms.set_momenta(np.eye(len(atoms), 3) * [np.sqrt(2 * atoms.get_masses()[0] * 60), 0, 0])
    dynamics = MaZeDynamics(atoms, 0.1 * units.fs)
    energies = [dynamics.get_conserved_energy() for _ in dynamics.irun(300)]
    assert energies[-1] == approx(energies[0], abs=0.01)


@pytest.mark.parametrize(
    "model, symbols, sound, lost",
    [("MgO-GULP", "MgO", 0.8, 0.05), ("NaCl-Girardier2021", "NaCl", 1.1, 0.5)],
)
def test_a_close_pair_is_a_collapse_only_if_it_is_not_pushed_apart(model, symbols, sound, lost):
    atoms = Atoms(symbols, [(0, 0, 0), (0, 0, sound)], calculator=ShellModel(model))
    atoms.calc.set(force_field=atoms.calc.force_field.rigid())
    assert atoms.get_forces()[1, 2] > 10
    atoms.positions[1, 2] = lost
    with pytest.raises(CollapseError, match="fallen into each other"):
        atoms.get_forces()


def test_basin_hopping_on_a_small_cluster_is_no_collapse():
    cube = bulk("MgO", "rocksalt", a=4.0, cubic=True)
    cube.pbc, cube.calc = False, ShellModel("MgO-GULP")
    files = ("logfile", "trajectory", "optimizer_logfile", "local_minima_trajectory")
    np.random.seed(0)
    search = BasinHopping(cube, 0.1, LBFGS, fmax=0.05, dr=0.5, **dict.fromkeys(files))
    search.run(10)
    assert search.get_minimum()[0] == approx(-150.29, abs=0.01)
