"""Figures from other programs. Each file's "about" says where they come from."""

import json
from functools import cache
from pathlib import Path

from ase import Atoms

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
