"""A salt whose charges flow from ion to ion as it moves. The parameters are only illustrative."""

import numpy as np
from ase import units
from ase.build import bulk
from ase.md.velocitydistribution import thermalize_momenta

from ase_maze import FluctuatingCharges, MaZeDynamics

species = {"Na": {"chi": -4, "J": 11, "sigma": 0.9}, "Cl": {"chi": 8.5, "J": 13, "sigma": 0.7}}
repulsion = [
    {"form": "buckingham", "sites": sites, "A": a, "rho": 0.317, "cutoff": 8, "taper": True}
    for sites, a in ((["Na", "Na"], 424), (["Na", "Cl"], 1254), (["Cl", "Cl"], 3483))
]
atoms = bulk("NaCl", "rocksalt", a=5.9, cubic=True) * 3
atoms.calc = FluctuatingCharges(species, total_charge=0, pairs=repulsion)
thermalize_momenta(atoms, temperature_K=1200, rng=np.random.default_rng(0))

dynamics = MaZeDynamics(atoms, 2 * units.fs)
for _ in range(5):
    dynamics.run(100)
    charges = atoms.get_charges()
    sodium = charges[atoms.symbols == "Na"]
    print(
        f"step {dynamics.nsteps}: E = {atoms.get_total_energy():.3f} eV, "
        f"q(Na) = {sodium.mean():.3f} ± {sodium.std():.3f} e, total charge {charges.sum():.0e}"
    )
