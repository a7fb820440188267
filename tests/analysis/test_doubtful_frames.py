"""The analysis gives the right answer for the frames that it gets, or says why there is none."""

import copy
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.lj import LennardJones
from ase.constraints import FixAtoms
from ase.io import iread, read
from ase.md.velocitydistribution import thermalize_momenta
from ase.md.verlet import VelocityVerlet
from checks import warm_salt
from pytest import approx
from references import PAPER_FIELD
from test_transport import CHARGES, FIELD, INTERVAL, WINDOW, langevin_frames, measure

from ase_maze import FileFormatError, ForceField, InputError, MaZeDynamics
from ase_maze.analysis import (
    RDFObserver,
    TransportObserver,
    compute_pair_curve,
    compute_rdf,
    compute_transport,
)

STEP, SHORT = 2 * units.fs, {"window": (10 * units.fs, 20 * units.fs)}
QUICK = {"coulomb": "taper", "cutoff": 6.0}


def frames_of(atoms, steps=100, **options):
    return [atoms.copy() for _ in MaZeDynamics(atoms, STEP, **options).irun(steps)]


def boosted(frames, velocity):
    for frame in frames:
        frame = frame.copy()
        frame.set_velocities(frame.get_velocities() + velocity)
        yield frame


def free_ions(repeat=2):
    atoms = bulk("Na", "sc", a=10.0) * repeat
    atoms.set_initial_charges(np.ones(len(atoms)))
    atoms.calc = LennardJones(epsilon=0.0, rc=1.0)
    thermalize_momenta(atoms, 600, rng=np.random.default_rng(0))
    return atoms


@pytest.mark.parametrize(
    "options",
    [{}, {"temperature_K": 300, "rng": 0}, {"magnetic_field_T": PAPER_FIELD}],
    ids=["plain", "thermostat", "field"],
)
def test_a_crystal_with_net_momentum_does_not_diffuse(options):
    atoms = warm_salt(2, 300, **QUICK)
    atoms.set_velocities(atoms.get_velocities() + (0.004, 0, 0.003))
    dynamics = MaZeDynamics(atoms, 4 * units.fs, **options)
    observer = TransportObserver(dynamics)
    dynamics.run(1500)
    for diffusion in observer.result().diffusion.values():
        assert abs(np.trace(diffusion.value)) / 3 < 3e-6


@pytest.mark.parametrize("field", [None, PAPER_FIELD])
def test_transport_is_the_same_in_a_moving_frame(field):
    frames = frames_of(warm_salt(**QUICK), magnetic_field_T=field)
    rest, moving = (
        compute_transport(each, STEP, field, {"Na": 1, "Cl": -1}, **SHORT)
        for each in (frames, boosted(frames, (0.1, 0, 0.05)))
    )
    assert moving.diffusion["Na"].value == approx(rest.diffusion["Na"].value, abs=1e-12)
    assert moving.conductivity.value == approx(rest.conductivity.value)
    assert moving.temperature.value == approx(rest.temperature.value)


def test_under_friction_only_a_steady_flow_is_drift():
    frames = boosted(langevin_frames(0, 4000), (0.1, 0, -0.1))
    moving = compute_transport(frames, INTERVAL, FIELD, CHARGES, window=WINDOW).diffusion["Cl"]
    rest = measure(0, 4000).diffusion["Cl"]
    assert (abs(moving.value - rest.value) < 0.3 * rest.error).all()


def test_fixed_ions_and_a_lone_ion_keep_the_laboratorys_frame():
    anchored = free_ions()
    anchored.symbols[0] = "K"
    anchored.set_constraint(FixAtoms([0]))
    result = compute_transport(frames_of(anchored, 30), STEP, **SHORT)
    assert not result.diffusion["K"].value.any()
    lone = free_ions(1)
    result = compute_transport(frames_of(lone, 30), STEP, **SHORT)
    squares = (lone.get_velocities()[0] * 1000 * units.fs) ** 2
    assert result.velocity_correlation["Na"].value[0].diagonal() == approx(squares)


def test_the_hall_mobility_survives_a_reversal():
    dynamics = MaZeDynamics(free_ions(), STEP, "run.traj", magnetic_field_T=PAPER_FIELD)
    observer = TransportObserver(dynamics, **SHORT)
    dynamics.run(100)
    expected = observer.result().hall_mobility.value
    dynamics.reverse().run(100)
    stored = compute_transport("run.traj", STEP, PAPER_FIELD, **SHORT)
    assert observer.result().hall_mobility.value == approx(expected, rel=1e-3)
    assert stored.hall_mobility.value == approx(expected, rel=1e-3)
    with pytest.raises(InputError, match="made in a magnetic field of"):
        compute_transport("run.traj", STEP, (0, 0, 1e6), **SHORT)


def test_a_new_time_step_spoils_the_samples_but_not_the_run():
    dynamics = MaZeDynamics(free_ions(), units.fs, "run.traj")
    observer = TransportObserver(dynamics, **SHORT)
    dynamics.dt = STEP  # before the first sample, this does no harm
    dynamics.run(30)
    assert observer.result().times[1] == approx(STEP)
    dynamics.dt = units.fs
    dynamics.run(30)
    with pytest.raises(InputError, match="time step was changed before step 31"):
        observer.result()
    with pytest.raises(InputError, match="frames 30 and 31 are 1 fs apart"):
        compute_transport("run.traj", STEP, **SHORT)
    assert str(compute_transport("run.traj@:31", STEP, **SHORT))


@pytest.mark.parametrize("integrator", [MaZeDynamics, VelocityVerlet])
def test_no_step_counts_twice(integrator):
    atoms = warm_salt(**QUICK)
    dynamics = integrator(atoms, STEP, "run.traj")
    transport, rdf = TransportObserver(dynamics, **SHORT), RDFObserver(dynamics, 1, cutoff=4)
    dynamics.run(0)
    dynamics.run(30)
    assert transport.result().duration == approx(21 * STEP) and "31 frames" in str(rdf.result())


def test_an_appended_run_and_a_late_observer_count_each_step_once():
    atoms = warm_salt(**QUICK)
    MaZeDynamics(atoms, STEP, "run.traj").run(10)
    dynamics = MaZeDynamics(atoms, STEP, "run.traj", append_trajectory=True)
    dynamics.run(3)
    observer = TransportObserver(dynamics, **SHORT)
    dynamics.run(30)
    assert compute_transport("run.traj", STEP, **SHORT).duration == approx(34 * STEP)
    assert str(observer.result()) == str(compute_transport("run.traj@-30:", STEP, **SHORT))


def test_a_copy_of_a_run_has_its_own_observers():
    dynamics = MaZeDynamics(free_ions(), STEP)
    rdf = RDFObserver(dynamics, 1)
    dynamics.run(1)
    twin, its_rdf = copy.deepcopy((dynamics, rdf))
    twin.run(3)
    assert "2 frames" in str(rdf.result()) and "5 frames" in str(its_rdf.result())


def write_dump(frames, steps):
    lines = []
    for step, atoms in zip(steps, frames, strict=True):
        lines += ["ITEM: TIMESTEP", step, "ITEM: NUMBER OF ATOMS", len(atoms)]
        lines += ["ITEM: BOX BOUNDS pp pp pp", *["0 5.9"] * 3, "ITEM: ATOMS id type x y z vx vy vz"]
        rows = np.hstack([atoms.positions, atoms.get_velocities() * 1000 * units.fs])
        lines += [f"{i + 1} {i % 2 + 1} " + " ".join(map(str, row)) for i, row in enumerate(rows)]
    Path("melt.dump").write_text("".join(f"{line}\n" for line in lines))


def test_a_dump_needs_elements_and_even_steps():
    write_dump(frames_of(warm_salt(**QUICK), 30), [*range(30), 35])
    for analyse in (compute_rdf, lambda path: compute_transport(path, STEP, **SHORT)):
        with pytest.raises(InputError, match="numeric types.*specorder"):
            analyse("melt.dump")
    named = read("melt.dump", ":", specorder=["Na", "Cl"])
    assert compute_transport(named[:30], STEP, **SHORT).symbols == ["Cl", "Na"]
    with pytest.raises(InputError, match="uneven intervals"):
        compute_transport(iread("melt.dump", specorder=["Na", "Cl"]), STEP, **SHORT)


def test_shells_and_partial_sites_are_not_ions():
    atoms = warm_salt()
    shells, partial = atoms[1::2], atoms.copy()
    shells.translate([0.1, 0, 0])
    partial.info["occupancy"] = {"0": {"Na": 0.5, "K": 0.5}}
    for frame, cause in (
        (atoms + shells, "Shells are not ions"),
        (atoms + Atoms("X"), "Shells are not ions"),
        (partial, "partial occupancy"),
    ):
        for analyse in (compute_rdf, lambda frame: compute_transport([frame], STEP)):
            with pytest.raises(InputError, match=cause):
                analyse(frame)


def test_odd_names_are_read_and_truncated_files_are_named_as_such():
    path = Path("salt@600K.traj")
    MaZeDynamics(warm_salt(**QUICK), STEP, path).run(60)
    assert "61 frames" in str(compute_rdf(path, cutoff=4))
    whole = path.read_bytes()
    for kept in (0, 0.001, 0.5, 0.9999):
        path.write_bytes(whole[: int(kept * len(whole))])
        with pytest.raises(FileFormatError, match="truncated"):
            compute_transport(path, STEP, **SHORT)
    with pytest.raises(FileNotFoundError):
        compute_rdf("missing@1.traj")


def test_the_end_of_a_scan_is_no_barrier():
    curve = compute_pair_curve("SiO2-Sanders1984", "Si", "O")
    assert curve.barrier_distance == approx(1.64, abs=0.03) and "give way" in str(curve)
    falling = compute_pair_curve(ForceField.load("MgO-GULP").rigid(), "Mg", "O", [3, 4, 5])
    assert falling.barrier_distance is None and "no collapse" not in str(falling)
