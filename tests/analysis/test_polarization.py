"""Polarization and displacements, on runs and on made-up frames with known answers."""

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.io import read, write
from checks import smooth_magnesia
from pytest import approx
from references import DATA

from ase_maze import InputError, MaZeDynamics, ShellModel
from ase_maze.analysis import (
    MSD,
    MSDObserver,
    Polarization,
    PolarizationObserver,
    compute_msd,
    compute_polarization,
    compute_rdf,
    compute_response,
    merge,
)

FS, C_PER_M2 = units.fs, 16.02177
SITES = [(0, 0, 0), (0.5, 0.5, 0.5), (0, 0.5, 0.5), (0.5, 0, 0.5), (0.5, 0.5, 0)]


def walkers(count, frames, spread, seed=0):
    """Charges on random walks, wrapped into a cell that breathes and shears."""
    rng = np.random.default_rng(seed)
    start, charges = rng.uniform(size=(2 * count, 3)), [1] * count + [-1] * count
    atoms = Atoms(f"Na{count}Cl{count}", cell=[10] * 3, pbc=True, charges=charges)
    for steps in rng.normal(0, spread / 10, (frames, 2 * count, 3)).cumsum(axis=0):
        atoms.cell = 10 * (np.eye(3) + rng.normal(0, 0.02, (3, 3)))
        atoms.set_scaled_positions((start + steps) % 1)
        yield atoms.copy()


def test_cold_magnesia_has_the_dielectric_constant_and_the_peak_of_its_response():
    atoms = bulk("MgO", "rocksalt", a=4.212)
    atoms.calc = ShellModel("MgO-GULP", accuracy=1e-2)
    response = compute_response(atoms)
    options = {"thermostat": "langevin", "taut": 150 * FS, "rng": 0}
    dynamics = MaZeDynamics(atoms, 3 * FS, temperature_K=10, **options)
    dynamics.run(200)
    observer = PolarizationObserver(dynamics, 2, resolution=30)
    dynamics.run(3000)
    result = observer.result()
    assert result.high_frequency_dielectric.value == approx(
        response.high_frequency_dielectric, abs=5e-3
    )
    static = result.static_dielectric
    assert (abs(static.value - response.static_dielectric) < 3.5 * static.error).all()
    assert np.trace(static.value) == approx(np.trace(response.static_dielectric), rel=0.04)
    peak = response.gamma_frequencies[-1]
    assert result.frequencies[result.spectrum.value.argmax()] == approx(peak, rel=0.04)
    # The sum rule: ∫ nα dν = π² ν_TO² (ε0 − ε∞).
    ionic = (response.static_dielectric - response.high_frequency_dielectric)[0, 0]
    area = result.spectrum.value.sum() * result.wavenumbers[1]
    assert area == approx((np.pi * peak / units.invcm) ** 2 * ionic, rel=0.1)
    assert "Static dielectric" in str(result) and result.plot("p.png")


def test_wrapping_files_and_a_changing_cell_leave_the_polarization_as_it_is():
    atoms, frames = smooth_magnesia(), []
    options = {"pressure_au": 0.05, "barostat": "flexible", "taup": 60 * FS}
    with MaZeDynamics(atoms, 2 * FS, trajectory="run.traj", **options) as dynamics:
        observer = PolarizationObserver(dynamics)
        dynamics.attach(lambda: frames.append(atoms.calc.get_atoms_with_dipoles(atoms)))
        dynamics.attach(atoms.wrap)
        dynamics.run(40)
    live, wrapped = observer.result(), read("run.traj", ":")
    assert abs(live.polarization).max() < 0.3 and abs(np.diff(live.polarization.T)).max() < 0.05
    write("run.extxyz", frames)
    for frame in wrapped:
        frame.translate((1, 2, 3))
        frame.wrap()
    bare = compute_polarization([f.copy() for f in wrapped], 2 * FS, calculator=atoms.calc)
    stored = [compute_polarization(f, 2 * FS) for f in ("run.traj", wrapped, "run.extxyz")]
    for result in (bare, *stored):
        assert result.polarization == approx(live.polarization, abs=1e-5)
    expected = live.high_frequency_dielectric.value
    assert stored[0].high_frequency_dielectric.value == approx(expected, abs=1e-3)
    with pytest.raises(InputError, match="calculator="):
        _ = stored[2].static_dielectric
    with pytest.raises(InputError, match="needs charges"):
        compute_polarization([frame.copy() for frame in wrapped], 2 * FS)


def test_a_ferroelectric_is_measured_from_its_nonpolar_twin():
    cubic = Atoms("BaTiO3", scaled_positions=SITES, cell=[4] * 3, pbc=True)
    cubic.set_initial_charges([2, 4, -2, -2, -2])
    polar = cubic.copy()
    polar.positions[1, 2] += 0.15
    polar, cubic = polar * (2, 3, 4), cubic * (2, 3, 4)
    polar.rattle(0.05)
    expected = cubic.get_initial_charges() @ (polar.positions - cubic.positions) / (64 * 24)
    polar.translate((0.7, 5.1, 9.3))
    polar.wrap()
    for options in ({}, {"reference": cubic}):
        result = compute_polarization([polar], FS, **options)
        assert result.polarization[0] == approx(C_PER_M2 * expected, abs=1e-6)
    assert expected[2] * C_PER_M2 == approx(0.15, abs=0.03)


def test_a_conductor_has_no_static_constant_but_a_flat_spectrum():
    result = compute_polarization(walkers(20, 1500, 0.1), 10 * FS, temperature_K=1000)
    with pytest.raises(InputError, match="conducts"):
        _ = result.static_dielectric
    assert "conducts" in str(result)
    # Nernst and Einstein's conductivity over ε0 c, in 1/cm.
    diffusion = 1e-22 / (2 * 1e-14)
    conductivity = 40 * units._e**2 * diffusion / (1e-27 * units._k * 1000)
    slow = result.spectrum.value[(result.wavenumbers > 20) & (result.wavenumbers < 400)]
    assert slow.mean() == approx(conductivity / (units._eps0 * units._c) / 100, rel=0.15)


def test_a_cold_crystal_whose_modes_share_no_heat_is_doubted():
    atoms = smooth_magnesia(accuracy=1e-2)
    atoms.set_positions(bulk("MgO", "rocksalt", a=4.23, cubic=True).positions)
    atoms.set_momenta(np.outer(atoms.get_charges(), (0.02, 0.02, 0.02)))
    dynamics = MaZeDynamics(atoms, 3 * FS)
    observer = PolarizationObserver(dynamics)
    dynamics.run(400)
    with pytest.warns(UserWarning, match="share of the heat.*langevin"):
        _ = observer.result().static_dielectric


def test_diffusion_and_structure_are_right_in_a_changing_cell():
    frames = list(walkers(60, 400, 0.4))
    result = compute_msd(frames, 50 * FS, window=(100 * FS, 500 * FS))
    expected = 0.16e-16 / (2 * 50e-15) * (1 - 1 / 120)
    for symbol in ("Na", "Cl"):
        assert result.diffusion[symbol].value == approx(expected, rel=0.04)
        assert result[symbol].value[1] == approx(3 * 0.16, rel=0.03)
    assert compute_rdf(frames[::4], 8, 4)["Na", "Cl"].value == approx(1, abs=0.03)
    assert "not resolved" not in str(result) and result.plot("msd.png")


def test_a_crystal_that_drifts_and_breathes_does_not_diffuse():
    atoms = smooth_magnesia(accuracy=1e-2)
    atoms.set_velocities(atoms.get_velocities() + 0.1)
    atoms.positions[0] += 40 * atoms.cell[0]
    dynamics = MaZeDynamics(atoms, 2 * FS, pressure_au=0.05, taup=100 * FS)
    observer = MSDObserver(dynamics, 5, window=(100 * FS, 200 * FS))
    dynamics.run(300)
    assert observer.result()["Mg"].value.max() < 0.05


def test_wrapped_frames_that_are_too_far_apart_are_refused():
    with pytest.raises(InputError, match="path is lost"):
        compute_msd(walkers(20, 100, 3.0), 100 * FS)


@pytest.mark.parametrize(
    "kind, measure, sample",
    [
        (Polarization, compute_polarization, "polarization-1.npz"),
        (MSD, compute_msd, "msd-1.npz"),
    ],
)
def test_results_save_and_merge_and_old_ones_open(kind, measure, sample):
    first, second = (measure(walkers(2, 40, 0.1, seed), 200 * FS) for seed in (0, 1))
    both = merge([first, second])
    both.save("both.npz")
    assert str(kind.load("both.npz")) == str(both) != str(first)
    assert str(kind.load(DATA / "formats" / sample)) == str(first)
    with pytest.raises(InputError, match="twice"):
        both.merge(first)
