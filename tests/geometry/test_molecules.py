"""Bonds are fixed once, and hold through whatever ASE does to a structure."""

import numpy as np
import pytest
import twin
from ase import Atoms, units
from ase.build import molecule
from ase.io import read, write
from ase.md.velocitydistribution import thermalize_momenta
from checks import assert_derivatives
from pytest import approx
from references import TIGHT, WATER, structure, water

from ase_maze import ForceField, ForceFieldError, InputError, MaZeDynamics, ShellModel, set_bonds

BONDS = [(o, o + h) for o in range(0, 12, 3) for h in (1, 2)]


def energy(atoms, model=WATER):
    return ShellModel(model, **TIGHT).get_potential_energy(atoms)


def test_a_lone_molecule_has_only_its_bonded_terms():
    atoms = Atoms("OH2", [(0, 0, 0), (1.0, 0, 0), (0, 0.9, 0)])
    expected = twin.pair_energy(WATER["pairs"][0], np.array([1.0, 0.9])).sum()
    expected += 4.1998 / 2 * np.radians(90 - 108.69) ** 2
    assert energy(atoms, ForceField(WATER).rigid()) == approx(expected, abs=1e-10)


@pytest.mark.parametrize("given", [False, True])
def test_wrapping_sorting_repeating_and_other_bases(given):
    atoms = water()
    model = {**WATER, "molecules": {"exclude_coulomb": "molecule"}} if given else WATER
    expected = energy(atoms)
    if given:
        set_bonds(atoms, BONDS)
    far, skewed, rng = atoms.copy(), atoms.copy(), np.random.default_rng(0)
    far.positions += rng.integers(-40, 40, (12, 3)) @ atoms.cell
    skewed.cell = [[1, 0, 0], [7, 1, 0], [-3, 5, 1]] @ atoms.cell.array
    write("water.extxyz", atoms.copy())
    for same in (far, skewed, atoms[rng.permutation(12)], read("water.extxyz")):
        assert energy(same, model) == approx(expected, abs=1e-6)
    assert energy(atoms * (2, 1, 3), model) == approx(6 * expected, abs=1e-7)


def test_a_stretched_bond_stays_through_wraps_other_structures_and_a_checkpoint():
    atoms = water(**TIGHT)
    atoms.get_forces()
    for _ in range(4):
        atoms.set_distance(0, 1, 0.12, fix=0, add=True, mic=True)
        atoms.translate([1.7, 2.9, -0.8])
        atoms.wrap()
        atoms.calc.get_forces(atoms * (2, 1, 1))
        assert atoms.calc.get_bonds(atoms).tolist() == [list(bond) for bond in BONDS]
    pinned = atoms.copy()
    set_bonds(pinned, BONDS)
    assert atoms.get_potential_energy() == approx(energy(pinned), abs=1e-8)
    assert atoms.get_distance(0, 1, mic=True) > 1.2 * (0.73 + 0.37)
    assert_derivatives(atoms)
    MaZeDynamics(atoms, 0.2 * units.fs).write_checkpoint("run.npz")
    for changes in ({}, {"calc": ShellModel(WATER, accuracy=1e-9, tolerance=1e-9)}):
        resumed = MaZeDynamics.from_checkpoint("run.npz", **changes).atoms
        resumed.positions[5] += 1e-9
        assert resumed.get_potential_energy() == approx(energy(pinned), abs=1e-7)


def test_a_reused_calculator_finds_the_bonds_of_another_structure():
    whole, broken, calculator = molecule("H2O"), molecule("H2O"), ShellModel(WATER, **TIGHT)
    broken.set_distance(0, 1, 1.5, fix=0)
    for atoms in (broken, whole, broken.copy(), whole.copy()):
        assert calculator.get_potential_energy(atoms) == approx(energy(atoms))


def test_added_ions_bond_by_distance_or_are_refused():
    given, added = molecule("H2O"), molecule("H2O")
    added.translate([3.0, 0, 0])
    expected = energy(given + added)
    set_bonds(given, BONDS[:2])
    assert energy(given + added) == approx(expected)
    for atoms in (added, given + added):
        with pytest.raises(InputError, match="no radii.*set_bonds"):
            energy(atoms, {**WATER, "molecules": {"exclude_coulomb": "molecule"}})


def test_given_bonds_go_through_a_trajectory():
    atoms = water()
    set_bonds(atoms, BONDS)
    atoms.calc.set(force_field={**WATER, "molecules": {"exclude_coulomb": "molecule"}})
    thermalize_momenta(atoms, 300, rng=np.random.default_rng(0))
    MaZeDynamics(atoms, 0.3 * units.fs, trajectory="run.traj").run(3)
    assert energy(read("run.traj"), atoms.calc.force_field) == approx(energy(atoms), abs=1e-8)


def test_a_chains_exclusions_and_scaling_match_a_direct_sum():
    zigzag = [(1.2 * k, 0.8 * (k % 2), 0.1 * k**2) for k in range(6)]
    atoms, charges = Atoms("C6", zigzag), 0.3
    set_bonds(atoms, [(k, k + 1) for k in range(5)])
    steps = abs(np.subtract.outer(range(6), range(6)))[np.triu_indices(6, 1)]
    r = atoms.get_all_distances()[np.triu_indices(6, 1)]
    term = {"form": "lennard-jones", "sites": ["C.core"] * 2, "A": 50.0, "m": 4, "cutoff": 9.0}
    for last, name in ((0, "none"), (1, "1-2"), (2, "1-3"), (3, "1-4"), (9, "molecule")):
        model = {
            "species": {"C": {"core_charge": charges}},
            "molecules": {"exclude_coulomb": name, "coulomb_scale14": 0.8},
            "pairs": [{**term, "scope": ["1-4", "1-5+", "inter"], "scale14": 0.5}],
        }
        coulomb = (steps > last) * np.where(steps == 3, 0.8, 1) * charges**2 / r
        repulsion = (steps > 2) * np.where(steps == 3, 0.5, 1) * 50 / r**4
        expected = (units.Hartree * units.Bohr * coulomb + repulsion).sum()
        assert energy(atoms, model) == approx(expected, abs=1e-10)


def test_groups_within_and_between_molecules_add_up_to_all():
    angle = {"form": "cosine", "sites": ["H.core", "O.shell", "H.core"], "k": 0.3, "theta0": 90}
    atoms, rigid = water(), ForceField(WATER).rigid().todict()
    angle.update(sites=["H.core", "O.core", "H.core"], cutoffs=[3.0, 3.0])
    gain = {
        scope: energy(atoms, {**rigid, "angles": [{**angle, "scope": scope}]})
        - energy(atoms, {**rigid, "angles": []})
        for scope in ("all", "intra", "inter", "bonded")
    }
    assert 0.01 < gain["intra"] == approx(gain["bonded"])
    assert gain["intra"] + gain["inter"] == approx(gain["all"]) and gain["inter"] > 0.1


def test_an_endless_network_has_bonds_but_no_inside():
    model = ForceField.load("SiO2-Sanders1984").todict()
    atoms, expected = structure("quartz"), energy(structure("quartz"), model)
    model["molecules"] = {"radii": {"Si": 1.2, "O": 0.73}, "exclude_coulomb": "none"}
    model["angles"] = [{**model["angles"][0], "cutoffs": [], "scope": "bonded"}]
    assert energy(atoms, model) == approx(expected, abs=1e-9)
    model["molecules"]["exclude_coulomb"] = "molecule"
    with pytest.raises(ForceFieldError, match="own periodic image, through O–Si bonds.*ambiguous"):
        energy(atoms, model)


def test_bad_bonds_are_named():
    atoms = water()
    for bonds, message in (([(0, 12)], r"\(0, 12\)"), ([(3, 3)], "different"), ([1, 2], "pairs")):
        with pytest.raises(InputError, match=message):
            set_bonds(atoms, bonds)
    with pytest.raises(InputError, match="given twice"):
        set_bonds(atoms, BONDS + BONDS[:1])
    set_bonds(atoms, BONDS)
    with pytest.raises(InputError, match="Ion 0 has a bond to a missing ion.*index 1"):
        energy(atoms[[0, *range(2, 12)]])
    chain = Atoms("OH", [(0, 0, 0), (1.3, 0, 0)], cell=[2.6, 6, 6], pbc=True)
    set_bonds(chain, [(0, 1)])
    with pytest.raises(InputError, match="bond between ions . and ., of 1.30 Å, is ambiguous"):
        energy(chain)
    with pytest.raises(ForceFieldError, match=r"pairs\[0\].*needs a table 'molecules'"):
        ForceField({**WATER, "molecules": None})
    with pytest.raises(ForceFieldError, match="molecules: no species 'N'"):
        ForceField({**WATER, "molecules": {"radii": {"N": 1}, "exclude_coulomb": "none"}})
