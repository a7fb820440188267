"""The Schottky and oxygen Frenkel energies of urania, at infinite dilution."""

import numpy as np
from ase import Atoms
from ase.build import bulk

from ase_maze import ShellModel, relax
from ase_maze.analysis import compute_defect

crystal = bulk("UO2", "fluorite", a=5.47)
crystal.calc = ShellModel("UO2-Meis2005")
lattice_energy = relax(crystal).energy

hole = crystal.cell.array.sum(axis=0) / 2 + crystal.positions[0]  # the empty cube of oxygens
changes = {"remove": [0]}, {"remove": [1]}, {"add": Atoms("O", [hole])}
defects = [compute_defect(crystal, **change) for change in changes]
print(*defects, sep="\n\n")

energies, errors = np.transpose([(d.energy.value, d.energy.error) for d in defects])
# A Schottky trio's ions go from infinity to the surface, where they add one formula unit.
for name, counts, added in (("Schottky trio", [1, 2, 0], 1), ("Frenkel pair", [0, 1, 1], 0)):
    total = energies @ counts + added * lattice_energy
    print(f"{name}: {total:.2f} ± {errors @ counts:.2f} eV")
