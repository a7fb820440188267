"""Figures from other programs. Each file's "about" says where they come from."""

import json
from functools import cache
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import molecule

from ase_maze import ShellModel

DATA = Path(__file__).parent / "data"
PAPER_FIELD = (0, 0, 8.11e6)
PAPER = {"coulomb": "taper", "cutoff": 9.935}
TIGHT = {"accuracy": 1e-10, "tolerance": 1e-10}
BUILT_IN = {"alumina": "Al2O3-Bush1994", "magnesia": "MgO-GULP", "quartz": "SiO2-Sanders1984"}


@cache
def reference(name):
    if name in BUILT_IN:
        return reference("gulp_crystals")["crystals"][name]
    return json.loads((DATA / f"{name}.json").read_text())


def structure(name):
    stored = reference(name)["atoms"]
    atoms = Atoms(stored["symbols"], stored["positions"], cell=stored["cell"], pbc=True)
    if "velocities" in stored:
        atoms.set_velocities(stored["velocities"])
    return atoms


def with_model(name, **options):
    """The reference structure, with the force field and the options that go with it."""
    model = reference("paper_melt" if name == "paper_collapse" else name)
    atoms = structure(name)
    atoms.calc = ShellModel(model["force_field"], **{**model.get("options", {}), **options})
    return atoms


def gulp_case(name):
    """The cores of an input in data/gulp, and what GULP computes for it."""
    expected = reference("gulp/expected")[f"{name}.gin"]
    atoms = Atoms(**expected["atoms"])
    if "ion_type" in expected:
        atoms.set_array("ion_type", np.array(expected["ion_type"]))
    return atoms, expected


# Test parameters in the style of de Leeuw and Parker's water, with no jump at any cut-off.
WATER = {
    "species": {
        "O": {"core_charge": 1.25, "shell_charge": -2.05, "k2": 209.45},
        "H": {"core_charge": 0.4},
    },
    "molecules": {"radii": {"O": 0.73, "H": 0.37}, "exclude_coulomb": "molecule"},
    "pairs": [
        {"form": "morse", "sites": ["O.shell", "H.core"], "scope": "bonded"}
        | {"D": 6.2037, "a": 2.22, "r0": 0.9238},
        {"form": "lennard-jones", "sites": ["O.shell", "O.shell"], "A": 39344.98, "B": 42.15}
        | {"scope": "inter", "cutoff": 7.0, "taper": True},
        {"form": "buckingham", "sites": ["H.core", "O.shell"], "A": 396.27, "rho": 0.25}
        | {"scope": "inter", "cutoff": 7.0, "taper": True},
    ],
    "angles": [
        {"form": "harmonic", "sites": ["H.core", "O.shell", "H.core"], "scope": "bonded"}
        | {"k": 4.1998, "theta0": 108.69}
    ],
}


def water(**options):
    """Four molecules in a small cell, some of which cross its faces."""
    atoms, rng = (
        Atoms(cell=[[5.2, 0, 0], [0.4, 5.2, 0], [0, -0.3, 5.2]], pbc=True),
        np.random.default_rng(0),
    )
    for corner in ((0, 0, 0), (0, 2.6, 2.6), (2.6, 0, 2.6), (2.6, 2.6, 0)):
        one = molecule("H2O")
        one.euler_rotate(*rng.uniform(0, 360, 3))
        one.translate(corner)
        atoms += one
    atoms.wrap()
    atoms.calc = ShellModel(WATER, **options)
    return atoms
