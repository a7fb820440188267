"""Relax random cells of six formula units of magnesia. The lowest is rock salt, Fm-3m."""

import numpy as np
from ase import Atoms
from ase.spacegroup.symmetrize import check_symmetry

from ase_maze import MaZeError, ShellModel, relax

rng, found = np.random.default_rng(0), []
for _ in range(12):
    cell = 5.1 * (np.eye(3) + rng.uniform(-0.2, 0.2, (3, 3)))
    atoms = Atoms("Mg6O6", cell=cell, pbc=True, calculator=ShellModel("MgO-GULP"))
    for ion in range(1, len(atoms)):
        while atoms.get_distances(ion, range(ion), mic=True).min() < 1.7:
            atoms.positions[ion] = rng.uniform(size=3) @ cell
    try:
        found.append((relax(atoms).energy / 6, check_symmetry(atoms, 0.01).international))
    except MaZeError as error:
        print("One start failed:", error)

for energy, group in sorted(found):
    print(f"{energy:10.4f} eV per formula unit   {group}")
print(f"The lowest is {min(found)[1]}, at {min(found)[0]:.4f} eV.")
