"""The structures of GULP files, against GULP's energies and ASE's space groups."""

import json
from pathlib import Path

import numpy as np
import pytest
from ase import units
from ase.spacegroup import Spacegroup, crystal
from pytest import approx
from references import DATA

from ase_maze import InputError, MaZeError, read

STRUCTURES = json.loads((DATA / "gulp/structures.json").read_text())
TERMS = {
    k: v for k, v in json.loads((DATA / "gulp/expected.json").read_text()).items() if "terms" in k
}
MODEL = "species\nMg core 2\nO core 1\nO shel -3\nspring\nO 70\n"
CUBE = "cell\n8 8 8 90 90 90\n"


def load(text, index=-1, keywords="single"):
    Path("job.gin").write_text(f"{keywords}\n{text}\n{MODEL}")
    return read("job.gin", index)


@pytest.mark.parametrize("name", [*STRUCTURES, *TERMS])
def test_gulps_energy(name):
    atoms, case = read(DATA / "gulp" / name, 0), {**STRUCTURES, **TERMS}[name]
    assert len(atoms) == (case.get("ions") or len(case["atoms"]["symbols"]))
    assert atoms.get_potential_energy() == approx(case["energy"], abs=1e-5 * len(atoms))
    if "forces" in case:
        assert atoms.get_forces() == approx(np.array(case["forces"]), abs=2e-4)


def test_several_structures():
    path = DATA / "gulp/structures_several.gin"
    assert [atoms.info["name"] for atoms in read(path, ":")] == ["corundum", "periclase", "spinel"]
    assert [len(read(path)), len(read(path, "1")), len(read(path, slice(1, None)))] == [14, 2, 2]
    with pytest.raises(InputError, match="no structure 3.*holds 3"):
        read(path, 3)


def assert_same_sites(atoms, expected):
    gaps = atoms.get_scaled_positions()[:, None] - expected.get_scaled_positions()
    assert len(atoms) == len(expected)
    assert abs(gaps - np.rint(gaps)).max(axis=2).min(axis=0).max() < 1e-6


def in_group(group, cell, more="", site="0.11 0.23 0.37"):
    text = f"cell\n{' '.join(map(str, cell))}\nfrac\nMg core {site}\nspace\n{group}\n{more}"
    return load(text, keywords="nosym full")


def test_every_group_by_number_and_by_symbol():
    cells = {2: (7, 8, 9, 80, 100, 95), 15: (7, 8, 9, 90, 100, 90), 74: (7, 8, 9, 90, 90, 90)}
    cells |= {142: (8, 8, 9, 90, 90, 90), 194: (8, 8, 9, 90, 90, 120), 230: (8, 8, 8, 90, 90, 90)}
    for number in range(1, 231):
        cell = cells[min(last for last in cells if last >= number)]
        expected = crystal("Mg", [(0.11, 0.23, 0.37)], spacegroup=number, cellpar=cell)
        name = number if number % 2 else Spacegroup(number).symbol.upper()
        assert_same_sites(in_group(name, cell), expected)


@pytest.mark.parametrize(
    "group, more, number, setting",
    [
        ("F D 3 M", "origin 2", 227, 2),
        ("227", "origin\n3 3 3", 227, 2),
        ("I 41/A M D", "origin 2", 141, 2),
        ("C M C A", "", 64, 1),
        ("Pa3", "", 205, 1),
    ],
)
def test_origins_and_older_symbols(group, more, number, setting):
    expected = crystal("Mg", [(0.11, 0.23, 0.37)], spacegroup=number, setting=setting, cellpar=8)
    assert_same_sites(in_group(group, (8, 8, 8, 90, 90, 90), more), expected)


def test_other_settings_and_operators():
    cell = (7, 8, 9, 90, 90, 90)
    standard = crystal("Mg", [(0.23, 0.37, 0.11)], spacegroup=62, cellpar=[8, 9, 7, 90, 90, 90])
    standard.set_scaled_positions(standard.get_scaled_positions()[:, [2, 0, 1]])
    assert_same_sites(in_group("P B N M", cell), standard)
    assert (
        in_group("P 21/N", cell)
        .get_scaled_positions()[1:]
        .round(2)
        .tolist()
        .count([0.39, 0.73, 0.13])
        == 1
    )
    screw = "symmetry_operator\n0 -1 0 0\n1 -1 0 0\n0 0 1 0.33333\n"
    screw += "symmetry_operator\n-1 1 0 0\n-1 0 0 0\n0 0 1 0.66667\n"
    hexagonal = (8, 8, 9, 90, 90, 120)
    assert_same_sites(in_group(1, hexagonal, screw), in_group(144, hexagonal))
    by_columns = screw.replace("0 -1 0 0\n1", "0 1 0 0\n-1").replace("-1 1 0 0\n-1", "-1 -1 0 0\n1")
    assert_same_sites(in_group(1, hexagonal, by_columns), in_group(144, hexagonal))


def test_rounded_thirds_are_one_site():
    atoms = in_group(194, (3, 3, 5, 90, 90, 120), site="0.3333 0.6667 0.25")
    assert atoms.get_scaled_positions()[0] == approx([1 / 3, 2 / 3, 0.25]) and len(atoms) == 2


def test_units_scale_masses_and_velocities():
    atoms = load(
        "scale 2\nvectors au\n4 0 0\n0 4 0\n0 0 5\n1 1 1 0 0 0\ncart\nMg 1 0 0\nO 0 1 0\n"
        "velocities angs/ps\n2 0 0 3\nelement\nmass O 18\nend"
    )
    assert atoms.cell.lengths() / units.Bohr == approx([8, 8, 10])
    assert atoms.positions[0] == approx([2, 0, 0])
    assert atoms.get_momenta()[1] == approx([0, 0, 18 * 3e-3 / units.fs])


def test_regions_supercells_of_slabs_and_ditto():
    slab = "svectors\n4 0 0\n0 5 0\nsfrac region 1\nMg 0.5 0.5 2\nsfrac region 2 rigid\nO 0 0 0\n"
    with pytest.warns(UserWarning, match="region 2's own"):
        first, second = load(slab + "ditto\nsupercell 2 3 1", ":")
    assert first.get_tags().tolist() == [1, 2] and first.pbc.tolist() == [True, True, False]
    assert first.positions[0] == approx([2, 2.5, 2])
    assert second.cell.lengths() == approx([8, 15, 0]) and len(second) == 12


def test_structures_may_differ_in_their_charges():
    Path("job.gin").write_text(
        "single\ncart\nFe 0 0 0 2\nO 2 0 0 -2\ncart\nFe 0 0 0 3\nN 2 0 0 -3\n"
    )
    assert [a.calc.force_field.species["Fe"].charge for a in read("job.gin", ":")] == [2, 3]


@pytest.mark.parametrize(
    "text, message",
    [
        (CUBE + "frac\nMg 0 0 0\nspace\n231", "line 6.*no space group"),
        (CUBE + "frac\nMg 0 0 0\nspace\n194", "line 6.*lack this symmetry"),
        (CUBE + "frac\nMg 0 0 0\nspace\n225\norigin 1 2 3", "line 8.*which way"),
        (CUBE + "frac\nMg 0 0 0\nsupercell 999 999 999", "line 6.*limit"),
        (CUBE + "frac\nMg 0 0 0\nsupercell 2 0 2", "line 6.*1 or more"),
        (CUBE + "frac\nMg 0 0 0\nsymmetry_operator\n0 -1 0 0 1 0 0 0 0 0 1 0", "not form a group"),
        (CUBE + "frac\nMg 0 0 0\nmanybody\nMg Mg 0 5", "job.gin.*'manybody' on line 7"),
        ("cell\n8 8 8 90 90\nfrac\nMg 0 0 0", "line 2.*6 numbers"),
        ("cell\n8 8 8 20 20 90\nfrac\nMg 0 0 0", "line 2.*no cell"),
        ("frac\nMg 0 0 0", "line 2.*needs a cell"),
        (CUBE, "no coordinates follow"),
        ("", "holds no coordinates.*ShellModel"),
        ("include job.gin", "include itself"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(MaZeError, match=message):
        load(text)
