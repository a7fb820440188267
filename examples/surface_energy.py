"""The energy of magnesia's (100) surface. A slab needs no vacuum: any amount gives the same."""

from ase import units
from ase.build import bulk, surface
from ase.optimize import BFGS

from ase_maze import ShellModel

calculator = ShellModel("MgO-GULP")
magnesia = bulk("MgO", "rocksalt", a=4.212, cubic=True)
energy_per_ion = calculator.get_potential_energy(magnesia) / len(magnesia)

for layers in (2, 4, 6):
    slab = surface(magnesia, (1, 0, 0), layers)
    slab.calc = calculator
    BFGS(slab, logfile=None).run(fmax=1e-4)
    excess = slab.get_potential_energy() - len(slab) * energy_per_ion
    tension = excess / (2 * slab.cell.area(2)) / (units.J / units.m**2)
    print(f"{2 * layers:2} atomic planes: {tension:.4f} J/m²")
