"""The barrier for a magnesium ion to hop into a vacancy, with ASE's nudged elastic band."""

import warnings

from ase.build import bulk
from ase.mep import NEB
from ase.optimize import BFGS, FIRE

from ase_maze import ShellModel

# The vacancy charges the cell. The background's energy is the same in every image, and cancels.
warnings.filterwarnings("ignore", "The periodic cell has a net charge")

start = bulk("MgO", "rocksalt", a=4.212, cubic=True) * 3
vacancy = start.positions[0].copy()
del start[0]
end = start.copy()
end.positions[1] = vacancy  # a neighbouring magnesium ion
for atoms in (start, end):
    atoms.calc = ShellModel("MgO-GULP")
    BFGS(atoms, logfile=None).run(fmax=0.01)

images = [start, *(start.copy() for _ in range(3)), end]
for image in images[1:-1]:
    image.calc = ShellModel("MgO-GULP")
band = NEB(images, climb=True, method="improvedtangent")
band.interpolate()
FIRE(band, logfile=None).run(fmax=0.02)

energies = [image.get_potential_energy() - start.get_potential_energy() for image in images]
print("Energies along the path (eV):", *(f"{energy:.3f}" for energy in energies))
print(f"Barrier: {max(energies):.2f} eV")
