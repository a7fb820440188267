"""Whole inputs, against the energies and forces that GULP computes for them."""

import json

import numpy as np
import pytest
from ase import Atoms
from pytest import approx
from references import DATA

from ase_maze import ForceFieldError, ShellModel

CASES = json.loads((DATA / "gulp" / "expected.json").read_text())
REFUSED = {
    "reader_minimum.gin": "'keyword minimum_image' on line 3",
    "reader_occupancy.gin": "'partial occupancy' on line 9",
    "reader_zdipole.gin": "'keyword zdipole' on line 3",
}


def with_model(name):
    case = CASES[name]
    atoms = Atoms(**case["atoms"])
    if "ion_type" in case:
        atoms.set_array("ion_type", np.array(case["ion_type"]))
    atoms.calc = ShellModel(DATA / "gulp" / name, accuracy=1e-7, tolerance=1e-8)
    return atoms


@pytest.mark.parametrize("name", [name for name in CASES if name not in REFUSED])
def test_an_input_gives_gulps_energy_and_forces(name):
    atoms, case = with_model(name), CASES[name]
    assert atoms.get_potential_energy() == approx(case["energy"], abs=5e-5)
    if "forces" in case:
        assert atoms.get_forces() == approx(np.array(case["forces"]), abs=2e-4)


@pytest.mark.parametrize("name", REFUSED)
def test_an_input_is_refused_for_its_true_cause(name):
    with pytest.raises(ForceFieldError, match=REFUSED[name]):
        with_model(name).get_potential_energy()
