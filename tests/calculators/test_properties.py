"""Invariances, over random cells and force fields."""

import numpy as np
from ase import Atoms
from checks import assert_derivatives
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from references import TIGHT
from scipy.spatial.transform import Rotation

from ase_maze import ShellModel


def random_model(rng):
    species, sites = {}, []
    for symbol, charge in (("Na", 1), ("K", 1), ("Cl", -1)):
        species[symbol] = {"core_charge": charge}
        if rng.random() < 0.75:
            shell = rng.uniform(-2.5, -0.5)
            spring = {"k2": rng.uniform(50, 200), "k4": rng.choice([0, 5e3])}
            species[symbol] = {"core_charge": charge - shell, "shell_charge": shell, **spring}
        sites.append(f"{symbol}.{'shell' if 'k2' in species[symbol] else 'core'}")
    forms = [
        {"form": "buckingham", "A": rng.uniform(500, 2000), "rho": 0.3, "C": rng.uniform(0, 20)},
        {"form": "morse", "D": rng.uniform(0.05, 0.3), "a": 1.2, "r0": 3.0},
        {"form": "lennard-jones", "epsilon": rng.uniform(0.005, 0.02), "sigma": 2.4},
    ]
    pairs = [
        {**forms[rng.integers(3)], "sites": [a, b], "cutoff": rng.uniform(4, 9), "taper": True}
        for i, a in enumerate(sites)
        for b in sites[i:]
    ]
    return {"species": species, "pairs": pairs}


@st.composite
def systems(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    pbc = draw(st.sampled_from([(1, 1, 1), (1, 1, 1), (0, 0, 0), (1, 1, 0), (0, 1, 1)]))
    coulomb = draw(st.sampled_from(["auto", "taper"] + ["pme", "ewald"] * any(pbc)))
    cell = np.diag([6.4, 6.4, draw(st.sampled_from([3.4, -3.4]))]) + rng.uniform(-0.5, 0.5, (3, 3))
    scaled = [(0, 0, 0), (0.5, 0, 0), (0.5, 0.5, 0), (0, 0.5, 0)]
    atoms = Atoms("NaClKCl", scaled_positions=scaled, cell=cell, pbc=pbc)
    atoms.positions += rng.uniform(-0.25, 0.25, (4, 3))
    cutoff = 8.0 if coulomb == "taper" else None
    atoms.calc = ShellModel(random_model(rng), coulomb=coulomb, cutoff=cutoff, **TIGHT)
    return atoms, rng


def results(atoms, calculator):
    atoms.calc = calculator
    stress = atoms.get_stress(voigt=False) if atoms.pbc.any() else np.zeros((3, 3))
    return atoms.get_potential_energy(), atoms.get_forces(), stress


def assert_same(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        assert ours == approx(theirs, abs=2e-8)


@settings(max_examples=30)
@given(systems())
def test_translation_rotation_permutation_and_supercells(system):
    atoms, rng = system
    calculator = atoms.calc
    energy, forces, stress = results(atoms, calculator)

    moved = atoms.copy()
    moved.positions += (
        rng.uniform(-50, 50, 3) + (rng.integers(-3, 4, (4, 3)) * atoms.pbc) @ atoms.cell
    )
    assert_same(results(moved, calculator), (energy, forces, stress))

    turned, rotation = atoms.copy(), Rotation.from_rotvec(rng.normal(size=3)).as_matrix()
    turned.set_cell(atoms.cell @ rotation, scale_atoms=True)
    assert_same(
        results(turned, calculator), (energy, forces @ rotation, rotation.T @ stress @ rotation)
    )

    order = rng.permutation(4)
    assert_same(results(atoms[order], calculator), (energy, forces[order], stress))

    repeats = np.where(atoms.pbc, rng.integers(1, 4, 3), 1)
    copies = repeats.prod()
    assert_same(
        results(atoms * repeats, calculator),
        (copies * energy, np.tile(forces, (copies, 1)), stress),
    )


@settings(max_examples=30)
@given(systems())
def test_forces_and_stress_are_derivatives(system):
    assert_derivatives(system[0])


@settings(max_examples=30)
@given(systems())
def test_history_never_changes_the_answer(system):
    atoms, rng = system
    calculator = atoms.calc
    expected = results(atoms, ShellModel(**calculator.parameters))
    for size in rng.choice([1e-3, 0.03, 0.1], 12):
        other = atoms.copy()
        other.set_cell(atoms.cell * (1 + size * rng.uniform(-0.5, 1)), scale_atoms=True)
        other.positions += rng.uniform(-size, size, (4, 3))
        other.set_momenta(rng.normal(size=(4, 3)))  # so that it looks like a run
        calculator.get_forces(other)
    atoms.set_momenta(rng.normal(size=(4, 3)))
    assert_same(results(atoms, calculator), expected)
