"""The built-in sets give the figures that docs/models.md states.

The cubic lattice constants and energies are from LAMMPS (22 Jul 2025, Ewald sum at 1e-10), and
calcite's figures from GULP 6.1.2. The others come from ase_maze and have no outside check; they
guard the springs and the cut-offs.
"""

from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from ase.spacegroup import crystal
from pytest import approx
from references import structure

from ase_maze import ForceField, ShellModel
from ase_maze.analysis import compute_response

pytestmark = pytest.mark.filterwarnings("ignore:logm result")  # from the cell filter, at 1e-13
ROCKSALT, FLUORITE = "rocksalt", "fluorite"
# set, formula, structure, a (Å), eV per formula unit, C11, C12, C44 (GPa), ε0, ε∞
CUBIC = [
    ("BaTiO3-Vielma2013", "BaTiO3", None, 3.98295, -119.535, (450, 224, 224), None, 4.487),
    ("BaSrTiO3-Sepliarsky2005", "BaTiO3", None, 3.96901, -108.650, (363, 144, 144), None, 5.563),
    ("BaSrTiO3-Sepliarsky2005", "SrTiO3", None, 3.89728, -108.696, (382, 122, 122), None, 5.385),
    ("UO2-Meis2005", "UO2", FLUORITE, 5.46881, -100.845, (389, 119, 60), 24.0, 5.297),
    ("UO2-Catlow1977", "UO2", FLUORITE, 5.45084, -103.074, (420, 126, 66), 20.9, 5.374),
    ("CeO2-Balducci2000", "CeO2", FLUORITE, 5.42909, -105.313, (511, 137, 136), 9.81, 3.601),
    ("ZrO2-Khan1998", "ZrO2", FLUORITE, 5.07588, -109.759, (616, 120, 101), 26.9, 2.631),
    ("MgO-Lewis1985", "MgO", ROCKSALT, 4.22036, -40.461, (291, 167, 167), 11.9, 2.997),
    ("NaCl-Catlow1977-rigid", "NaCl", ROCKSALT, 5.57454, -7.947, (60, 13, 13), 3.57, 1),
]


def perovskite(formula, a):
    sites = [(0, 0, 0), (0.5, 0.5, 0.5), (0.5, 0.5, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)]
    return Atoms(formula, scaled_positions=sites, cell=[a, a, a], pbc=True)


def with_model(atoms, name):
    atoms.calc = ShellModel(name, accuracy=1e-7, tolerance=1e-8)
    return atoms


def relaxed(atoms, name, fmax=1e-3):
    atoms.calc = ShellModel(name)
    optimizer = BFGS(FrechetCellFilter(atoms), logfile=None, maxstep=0.03)
    assert optimizer.run(fmax=fmax, steps=200)
    return atoms


@pytest.mark.parametrize("name, formula, kind, a, energy, elastic, static, optical", CUBIC)
@pytest.mark.filterwarnings("ignore:.*(unstable|imaginary)")
def test_cubic_crystals(name, formula, kind, a, energy, elastic, static, optical):
    atoms = with_model(bulk(formula, kind, a=a) if kind else perovskite(formula, a), name)
    response = compute_response(atoms)
    c11, c12, c44 = response.elastic[[0, 0, 3], [0, 1, 3]]
    assert a * atoms.get_stress()[0] / (c11 + 2 * c12) == approx(0, abs=2e-5)  # Å from the minimum
    assert atoms.get_potential_energy() == approx(energy, abs=1e-3)
    assert np.array([c11, c12, c44]) / units.GPa == approx(elastic, abs=0.6)
    assert response.high_frequency_dielectric[0, 0] == approx(optical, abs=1e-3)
    if static:
        assert response.static_dielectric[0, 0] == approx(static, rel=5e-3)
    else:
        assert response.gamma_frequencies[0] < -1e-3  # the polar mode


@pytest.mark.parametrize(
    "name, a, wells",
    [
        ("BaTiO3-Vielma2013", 3.98295, (-38.7, -47.8, -51.4)),
        ("BaSrTiO3-Sepliarsky2005", 3.96901, (-48.4, -56.9, -61.1)),
    ],
)
def test_barium_titanates_phases_are_in_order(name, a, wells):
    cubic = with_model(perovskite("BaTiO3", a), name).get_potential_energy()
    for direction, well in zip([(0, 0, 1), (0, 1, 1), (1, 1, 1)], wells, strict=True):
        atoms = perovskite("BaTiO3", a)
        axis = np.array(direction) / np.linalg.norm(direction)
        atoms.set_cell(a * (np.eye(3) + 0.02 * np.diag(axis**2)), scale_atoms=True)
        atoms.positions[:2] += np.outer([0.09, 0.16], axis)  # near the well, to save steps
        energy = relaxed(atoms, name, fmax=5e-3).get_potential_energy()
        assert 1e3 * (energy - cubic) == approx(well, abs=0.1)


def test_reduced_ceria_adds_only_the_second_cerium():
    plain, reduced = map(ForceField.load, ["CeO2-Balducci2000", "CeO2-Balducci2000-reduced"])
    ceria = bulk("CeO2", FLUORITE, a=5.43)
    energy = ShellModel(reduced, types={"Ce": "Ce4"}).get_potential_energy(ceria)
    assert energy == approx(ShellModel(plain).get_potential_energy(ceria), abs=1e-9)
    assert reduced.species["Ce3"].charge == approx(3)


def test_yttria():
    sites = [(0.25, 0.25, 0.25), (-0.0326, 0, 0.25), (0.3911, 0.1519, 0.3806)]
    yttria = crystal(
        "Y2O", sites, spacegroup=206, cellpar=[10.55] * 3 + [90] * 3, primitive_cell=True
    )
    volume = relaxed(yttria, "ZrO2-Khan1998", fmax=3e-3).get_volume()
    assert (2 * volume) ** (1 / 3) == approx(10.51, abs=6e-3)


def test_the_glass_sets():
    quartz = structure("quartz")
    quartz.set_cell(quartz.cell * 1.007, scale_atoms=True)
    relaxed(quartz, "NaCaSiO-Tilocca2006-SM0")
    assert quartz.cell.lengths()[1:] == approx([4.871, 5.378], abs=1e-3)
    plain, screened = (ForceField.load(f"NaCaSiO-Tilocca2006-SM{n}") for n in (0, 1))
    assert (screened.species, screened.pairs) == (plain.species, plain.pairs)
    bent = Atoms("SiO2", [(0, 0, 0), (1.6, 0, 0), (0, 2.4, 0)])
    content = screened.rigid().todict()
    with_angle, without = (
        ShellModel({**content, "angles": angles}).get_potential_energy(bent)
        for angles in (content["angles"], [])
    )
    assert with_angle - without == approx(50 * np.radians(19.47) ** 2 * np.exp(-4.0), rel=1e-6)


def test_calcite():
    cell = [4.981421, 4.981421, 17.068525, 90, 90, 120]
    sites = [(0, 0, 0), (0, 0, 0.25), (0.252602, 0, 0.25)]
    calcite = with_model(crystal("CaCO", sites, spacegroup=167, cellpar=cell), "CaCO3-Rohl2003")
    response = compute_response(calcite)
    assert calcite.get_potential_energy() / 3 == approx(-85.25100538, abs=5e-5)
    assert response.elastic.diagonal()[1:4] / units.GPa == approx([150.59, 84.52, 36.77], rel=1e-3)
    assert response.static_dielectric.diagonal()[1:] == approx([6.6356, 7.1295], rel=1e-3)


def test_mitchell_and_finchams_crystal_is_too_large():
    salt = relaxed(bulk("NaCl", ROCKSALT, a=6.7), "NaCl-MitchellFincham1993", fmax=1e-4)
    assert (4 * salt.get_volume()) ** (1 / 3) == approx(6.796, abs=1e-3)


@pytest.mark.parametrize("name", ForceField.available())
def test_each_set_is_cited_and_documented(name):
    model = ForceField.load(name)
    assert model.name == name and model.citation
    assert f"| `{name}` |" in (Path(__file__).parents[2] / "docs" / "models.md").read_text("utf-8")
