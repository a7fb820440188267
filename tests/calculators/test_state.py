"""Hidden state never changes a result, whatever happens between calls."""

import copy
import pickle
import signal
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.filters import FrechetCellFilter
from ase.io import read, write
from ase.optimize import BFGS
from checks import warm_salt
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule
from pytest import approx
from references import PAPER_FIELD, TIGHT, water

import ase_maze
from ase_maze import InputError, MaZeDynamics, ShellModel

PACKAGE = str(Path(ase_maze.__file__).parent)


def interrupted(action, nth=None):
    """Run `action` with a Ctrl-C at its nth call within the package, and count those calls."""
    calls = 0

    def count(frame, event, _):
        nonlocal calls
        code = frame.f_code
        if event == "call" and code.co_filename.startswith(PACKAGE) and not code.co_flags & 0x20:
            calls += 1  # generators are left out: an error while one is closed is lost
            if calls == nth:
                signal.raise_signal(signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.setprofile(count)
    try:
        action()
    except KeyboardInterrupt:
        assert nth is not None
    finally:
        sys.setprofile(None)
        signal.signal(signal.SIGINT, handler)
    return calls


def breathing_magnesia():
    model = ShellModel("MgO-GULP").force_field.todict()
    model["species"]["O"]["breathing"] = {"form": "harmonic", "K": 300.0, "radius": 0.02}
    atoms = bulk("MgO", "rocksalt", a=4.3, cubic=True)
    atoms.rattle(0.03, seed=0)
    for pair in model["pairs"]:
        pair.update(taper=True, cutoff=6.0)
    atoms.calc = ShellModel(model)
    return atoms


def fresh_copy(atoms):
    twin = atoms.copy()
    twin.calc = ShellModel(**atoms.calc.parameters)
    return twin


seeds = st.integers(0, 1000)


class Meddling(RuleBasedStateMachine):
    """Each step is held against a new calculator, or against a run that nothing disturbs."""

    @initialize(make=st.sampled_from([warm_salt, water, breathing_magnesia]))
    def start(self, make):
        self.atoms = make()
        self.atoms.calc.set(**TIGHT)
        self.set_momenta(0)
        self.runs = {}

    def check(self):
        """After a change from outside, every run starts again from the atoms."""
        atoms, twin = self.atoms, fresh_copy(self.atoms)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The ions were moved|The cell changes")
            assert atoms.get_potential_energy() == approx(twin.get_potential_energy(), abs=1e-7)
        assert atoms.get_forces() == approx(twin.get_forces(), abs=1e-7)
        assert atoms.get_stress() == approx(twin.get_stress(), abs=1e-8)

    @rule(seed=seeds, size=st.sampled_from([1e-7, 1e-3, 0.02]))
    def move(self, seed, size):
        self.atoms.rattle(size, seed=seed)
        self.check()

    @rule(seed=seeds, nth=st.none() | st.integers(1, 200))
    def strain(self, seed, nth):
        strain = np.eye(3) + np.random.default_rng(seed).uniform(-0.008, 0.012, (3, 3))
        self.atoms.set_cell(self.atoms.cell @ strain, scale_atoms=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            interrupted(self.atoms.get_forces, nth)
        self.check()

    @rule(seed=seeds)
    def shift_and_wrap(self, seed):
        self.atoms.translate(np.random.default_rng(seed).uniform(-9, 9, 3))
        self.atoms.wrap()
        self.set_momenta(seed)

    @rule(seed=seeds)
    def swap_ions(self, seed):
        pair = np.random.default_rng(seed).choice(len(self.atoms), 2, replace=False)
        for array in self.atoms.arrays.values():
            array[pair] = array[pair[::-1]]
        self.check()

    @rule(seed=seeds)
    def set_momenta(self, seed):
        velocities = np.random.default_rng(seed).normal(size=(len(self.atoms), 3))
        self.atoms.set_velocities(0.1 * velocities / np.sqrt(self.atoms.get_masses())[:, None])
        self.check()

    @rule(
        options=st.sampled_from(
            [
                {"electric_field": (0.02, 0, -0.01)},
                {"electric_field": None},
                {"solver": "shake"},
                {"solver": "newton"},
                {"coulomb": "dsf", "cutoff": 7.0},
                {"coulomb": "pme", "cutoff": None},
            ]
        ),
        directly=st.booleans(),
        seed=seeds,
    )
    def set_options(self, options, directly, seed):
        (self.atoms.calc.parameters.update if directly else self.atoms.calc.set)(**options)
        self.set_momenta(seed)

    @rule(
        clone=st.sampled_from([copy.copy, copy.deepcopy, lambda c: pickle.loads(pickle.dumps(c))])
    )
    def copy_the_calculator(self, clone):
        energy = self.atoms.get_potential_energy()
        self.atoms.calc = clone(self.atoms.calc)
        assert self.atoms.get_potential_energy() == energy

    @rule(
        field=st.sampled_from([None, (1e6, -2e6, 3e6)]),
        new_masses=st.booleans(),
        between=st.lists(st.sampled_from(["wrap", "resume", "interrupt", "borrow", "look"])),
        nth=st.integers(1, 150),
    )
    def run(self, field, new_masses, between, nth):
        atoms, step = self.atoms, 0.2 * units.fs
        if new_masses:
            atoms.set_masses(atoms.get_masses() * 1.1)
        else:
            atoms.set_momenta(0.99 * atoms.get_momenta())
        twin, steps = fresh_copy(atoms), 2 * len(between[:3]) + 2
        MaZeDynamics(twin, step, magnetic_field_T=field).run(steps)
        dynamics = self.runs.get(field) or MaZeDynamics(atoms, step, magnetic_field_T=field)
        last = dynamics.nsteps + steps
        for action in between[:3]:
            dynamics.run(1)
            if action == "wrap":
                dynamics.atoms.wrap()
            elif action == "resume":
                dynamics.write_checkpoint("run.npz")
                dynamics, self.runs = MaZeDynamics.from_checkpoint("run.npz"), {}
            elif action == "interrupt":
                interrupted(lambda dynamics=dynamics: dynamics.run(1), nth)
            elif action == "borrow":
                dynamics.atoms.calc.get_forces(dynamics.atoms * (2, 1, 1))
            else:
                dynamics.atoms.get_potential_energies()
        dynamics.run(last - dynamics.nsteps)
        self.atoms, self.runs[field] = dynamics.atoms, dynamics
        assert self.atoms.get_momenta() == approx(twin.get_momenta(), abs=1e-7)
        assert self.atoms.get_forces() == approx(twin.get_forces(), abs=1e-6)


TestMeddling = Meddling.TestCase
TestMeddling.settings = settings(max_examples=25, stateful_step_count=12)


@pytest.mark.parametrize("scale", [1.01, 1.08])
def test_ctrl_c_after_a_change_of_cell_spoils_nothing(scale):
    def strained():
        atoms = warm_salt()
        atoms.get_forces()
        atoms.set_cell(scale * atoms.cell, scale_atoms=True)
        return atoms

    expected, calls = strained().get_potential_energy(), interrupted(strained().get_forces)
    for nth in range(1, calls + 1, calls // 60 + 1):
        atoms = strained()
        interrupted(atoms.get_forces, nth)
        assert atoms.get_potential_energy() == approx(expected, abs=1e-7)


@pytest.mark.parametrize("field", [None, PAPER_FIELD])
def test_a_slow_sweep_of_the_electric_field_costs_about_as_much_as_a_fixed_field(field):
    def work(rate):
        atoms, counts = warm_salt(2, electric_field=(0, 0, 0.01)), []
        for step, _ in enumerate(MaZeDynamics(atoms, units.fs, magnetic_field_T=field).irun(60)):
            counts.append(atoms.calc.convergence.iterations + atoms.calc.convergence.products)
            atoms.calc.set(electric_field=(0, 0, 0.01 + rate * step))
        return np.mean(counts[20:])

    assert work(1e-5) <= 1.5 * work(0) + 1


def test_new_options_keep_the_shells_of_a_run_in_a_field_and_a_move_says_that_it_does_not():
    atoms = warm_salt(temperature_K=2000)
    MaZeDynamics(atoms, units.fs, magnetic_field_T=PAPER_FIELD).run(20)
    in_field = atoms.get_potential_energy()
    atoms.calc.set(tolerance=1e-9)
    assert atoms.get_potential_energy() == approx(in_field, abs=1e-5)
    atoms.positions[0, 0] += 1e-7
    with pytest.warns(UserWarning, match="after a run in a magnetic field"):
        assert atoms.get_potential_energy() < in_field - 0.01


def test_a_cell_that_changes_in_an_electric_field_warns_that_line_searches_fail():
    atoms = bulk("MgO", "rocksalt", a=4.25)
    atoms.calc = ShellModel("MgO-GULP", electric_field=(0.05, 0, 0))
    with pytest.warns(UserWarning, match="electric field.*BFGS or FIRE"):
        assert BFGS(FrechetCellFilter(atoms), logfile=None).run(fmax=1e-3, steps=40)


def test_an_edit_to_the_parameters_is_noticed_and_checked():
    atoms = warm_salt(electric_field=(0, 0, 0.01))
    energy = atoms.get_potential_energy()
    atoms.calc.parameters["electric_field"][2] = 0.1
    assert atoms.calc.calculation_required(atoms, ["energy"])
    assert atoms.get_potential_energy() == fresh_copy(atoms).get_potential_energy() != energy
    atoms.calc.parameters["tolerence"] = 1e-8
    with pytest.raises(InputError, match="Did you mean 'tolerance'"):
        atoms.get_potential_energy()


def test_threads_may_share_a_calculator():
    frames, shared = [warm_salt(seed=seed) for seed in range(8)] * 5, warm_salt().calc
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            energies = list(pool.map(shared.get_potential_energy, frames))
    finally:
        sys.setswitchinterval(interval)
    assert energies == approx([frame.get_potential_energy() for frame in frames], abs=1e-6)


def test_a_blank_ion_type_survives_an_extxyz_file():
    atoms = warm_salt()
    atoms.set_array("ion_type", np.array(["Na", ""] * 4))
    write("dipoles.extxyz", atoms.calc.get_atoms_with_dipoles(atoms))
    assert list(read("dipoles.extxyz").arrays["ion_type"]) == ["Na", "Cl"] * 4
