"""Frames that a known model labels, for the tests of fitting."""

import copy
import warnings

import numpy as np
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator

from ase_maze import ShellModel
from ase_maze.analysis import compute_response

END = {"cutoff": 5.0, "taper": True}
MAGNESIA = {
    "name": "magnesia",
    "species": {
        "Mg": {"core_charge": 1.8},
        "O": {"core_charge": 0.9, "shell_charge": -2.7, "k2": 60.0},
    },
    "pairs": [
        {"form": "buckingham", "sites": ["Mg.core", "O.shell"], "A": 1100.0, "rho": 0.3, **END},
        {"form": "buckingham", "sites": ["O.shell", "O.shell"], "C": 25.0, **END},
    ],
}


def changed(model=MAGNESIA, **changes):
    """A copy with new entries for a species, as O={...}, or for a pair, as pair0={...}."""
    model = copy.deepcopy(model)
    for name, entries in changes.items():
        table = model["pairs"][int(name[4:])] if name.startswith("pair") else model["species"][name]
        table.update(entries)
    return model


def label(atoms, model, kinds=("energy", "forces", "stress"), response=False, **options):
    atoms.calc = ShellModel(model, **options)
    results = {kind: atoms.calc.get_property(kind, atoms) for kind in kinds}
    if "energy" in results:
        results["energy"] -= 123.4 * atoms.numbers.sum()  # as DFT's zero would
    if response:
        with warnings.catch_warnings(action="ignore"):  # a rattled frame is no minimum
            found = compute_response(atoms)
        atoms.arrays["born_charges"] = found.born_charges
        atoms.info["high_frequency_dielectric"] = found.high_frequency_dielectric
    atoms.calc = SinglePointCalculator(atoms, **results)
    return atoms


def magnesia_frames(count, seed=0, model=MAGNESIA, repeat=1, **options):
    frames = []
    for index in range(count):
        atoms = bulk("MgO", "rocksalt", a=4.2 + 0.05 * (index % 2), cubic=True) * repeat
        atoms.rattle(0.08, seed=1000 * seed + index)
        frames.append(label(atoms, model, **options))
    return frames


def force_error(force_field, frames):
    """By the calculator, as a check on the fit's own report."""
    misses = [ShellModel(force_field).get_forces(atoms) - atoms.get_forces() for atoms in frames]
    return np.sqrt(np.mean(np.square(misses)))
