"""`relax` on rough starts, and against ASE's optimizers. Usage: relaxation.py NAME..."""

import sys
import time
import warnings

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS, LBFGS

from ase_maze import MaZeError, ShellModel, relax

# Each has 10 to 12 ions, and the crystal's volume for them in Å³.
OXIDES = {
    "Al2O3-Bush1994": ("Al4O6", 85),
    "SiO2-Sanders1984": ("Si4O8", 145),
    "ZrO2-Khan1998": ("Zr4O8", 131),
    "BaTiO3-Vielma2013": ("Ba2Ti2O6", 126),
    "BaSrTiO3-Sepliarsky2005": ("Sr2Ti2O6", 118),
    "CeO2-Balducci2000": ("Ce4O8", 160),
    "UO2-Meis2005": ("U4O8", 164),
    "UO2-Catlow1977": ("U4O8", 162),
    "MgO-Lewis1985": ("Mg6O6", 113),
    "MgO-GULP": ("Mg6O6", 112),
    "NaCaSiO-Tilocca2006-SM1": ("Ca2Si2O6", 133),
}


def random_start(formula, volume, rng):
    """A sheared cell, 20% larger than the crystal's, with no two ions within 1.7 Å."""
    cell = np.eye(3) + rng.uniform(-0.2, 0.2, (3, 3))
    atoms = Atoms(formula, cell=cell * (1.2 * volume / np.linalg.det(cell)) ** (1 / 3), pbc=True)
    for ion in range(1, len(atoms)):
        while atoms.get_distances(ion, range(ion), mic=True).min() < 1.7:
            atoms.positions[ion] = rng.uniform(size=3) @ atoms.cell
    return atoms


def starts(models=OXIDES):
    for model in models:
        rng, results, begun = np.random.default_rng(0), [], time.process_time()
        for _ in range(25):
            atoms = random_start(*OXIDES[model], rng)
            atoms.calc = ShellModel(model)
            try:
                results.append(relax(atoms, progress=False))
            except MaZeError as error:
                print(f"  {type(error).__name__}: {str(error)[:100]}")
        shaken = sum(result.shakes > 0 for result in results)
        evaluations = np.median([result.evaluations for result in results])
        print(
            f"{model}: {len(results)} of 25, {shaken} after shaking; {evaluations:.0f} evaluations "
            f"and {(time.process_time() - begun) / 25:.2f} s each",
            flush=True,
        )


def _race(name, structures, model, optimizer):
    """Each goes first for half of the structures, so that neither alone fills the caches."""

    def by_ase(atoms):
        with warnings.catch_warnings(action="ignore"):
            return optimizer(FrechetCellFilter(atoms), logfile=None).run(fmax=1e-3, steps=2000)

    times = []
    for index, structure in enumerate(structures):
        row = {}
        for method in (relax, by_ase)[:: 1 if index % 2 else -1]:
            atoms = structure.copy()
            atoms.calc, begun = ShellModel(model), time.process_time()
            try:
                method(atoms)
                row[method] = time.process_time() - begun
            except MaZeError:
                break
        else:
            times.append((row[relax], row[by_ase]))
    ours, theirs = np.sum(times[1:], axis=0) / len(times[1:])  # the first loads compiled code
    print(f"{name}: relax {ours:.3f} s, {optimizer.__name__} {theirs:.3f} s, {ours / theirs:.2f}")


def large():
    for model, crystal in (
        ("MgO-GULP", bulk("MgO", "rocksalt", a=4.25, cubic=True) * 5),
        ("CeO2-Balducci2000", bulk("CeO2", "fluorite", a=5.47, cubic=True) * (4, 4, 5)),
    ):
        structures = [crystal.copy() for _ in range(3)]
        for seed, atoms in enumerate(structures):
            atoms.rattle(0.08, seed=seed)
        _race(f"{len(crystal)} rattled ions, {model}", structures, model, LBFGS)


def small():
    rng = np.random.default_rng(0)
    structures = [random_start("Mg8O8", 150, rng) for _ in range(11)]
    _race("A random cell of 16 ions, MgO-GULP", structures, "MgO-GULP", BFGS)


if __name__ == "__main__":
    checks = {check.__name__: check for check in (starts, large, small)}
    for choice in sys.argv[1:] or checks:
        checks[choice]()
