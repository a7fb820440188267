"""The barostat and the dielectric analysis, against exact results. Usage: ensembles.py NAME..."""

import sys

import numpy as np
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.idealgas import IdealGas
from ase.md.nose_hoover_chain import IsotropicMTKNPT
from ase.md.velocitydistribution import thermalize_momenta
from scipy import stats

from ase_maze import MaZeDynamics, ShellModel
from ase_maze.analysis import PolarizationObserver, compute_response

FS, LANGEVIN = units.fs, {"thermostat": "langevin", "rng": 0}


def with_error(samples, function=np.mean):
    """From ten stretches of the run."""
    parts = [function(part) for part in np.array_split(np.array(samples), 10)]
    return function(np.array(samples)), np.std(parts, axis=0) / 3


def magnesia(repeat):
    atoms = bulk("MgO", "rocksalt", a=4.212, cubic=True) * repeat
    atoms.calc = ShellModel("MgO-GULP", accuracy=1e-3)
    return atoms


def gas():
    for thermostat in ("bussi", "langevin"):
        atoms = Atoms("Ar4", cell=[10] * 3, pbc=True, calculator=IdealGas())
        thermalize_momenta(atoms, 300, rng=np.random.default_rng(0))
        options = {"thermostat": thermostat, "taut": 5 * FS, "taup": 20 * FS, "rng": 0}
        pressure = units.kB * 300 / 200
        dynamics = MaZeDynamics(atoms, FS, temperature_K=300, pressure_au=pressure, **options)
        volumes = [atoms.get_volume() / 200 for _ in dynamics.irun(40_000)]
        mean, variance = (np.round(with_error(volumes, f), 2) for f in (np.mean, np.var))
        chance = stats.kstest(volumes[::20], stats.gamma(5).cdf).pvalue
        print(f"PV/kT of 4 atoms, {thermostat}: {mean=}, {variance=}, exactly 5; p = {chance:.2f}")


def elastic():
    atoms = magnesia(1)
    cell, exact = atoms.cell.array.copy(), compute_response(atoms).elastic / units.GPa
    options = {"pressure_au": 0, "barostat": "flexible", "taup": 80 * FS, **LANGEVIN}
    dynamics = MaZeDynamics(atoms, 2 * FS, temperature_K=10, **options)
    stretches = np.array([np.linalg.solve(cell, atoms.cell) for _ in dynamics.irun(25_000)])
    strains = stretches[500:, [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]] * [1, 1, 1, 2, 2, 2]

    def constants(some):
        c = np.linalg.inv(np.cov(some.T)) * 10 * units.kB / np.linalg.det(cell) / units.GPa
        return np.diag(c)[:3].mean(), c[[0, 0, 1], [1, 2, 2]].mean(), np.diag(c)[3:].mean()

    print("C11, C12, C44 and their errors:", *np.round(with_error(strains, constants)), end="; ")
    print("compute_response:", exact[[0, 0, 3], [0, 1, 3]].round())


def volume():
    options = {"temperature_K": 300, "pressure_au": 10 * units.GPa}
    for name in ("ours", "MTK"):
        atoms = magnesia(2)
        thermalize_momenta(atoms, 600, rng=np.random.default_rng(0))
        dynamics = (
            MaZeDynamics(atoms, 2 * FS, taup=200 * FS, rng=0, **options)
            if name == "ours"
            else IsotropicMTKNPT(atoms, 2 * FS, tdamp=100 * FS, pdamp=500 * FS, **options)
        )
        volumes = [atoms.get_volume() for _ in dynamics.irun(5000)][1500:]
        print(f"Volume of 64 ions at 10 GPa, {name}:", *np.round(with_error(volumes), 2))


def dielectric():
    atoms = magnesia(1)
    response = compute_response(atoms)
    dynamics = MaZeDynamics(atoms, 2 * FS, temperature_K=10, taut=300 * FS, **LANGEVIN)
    dynamics.run(1000)
    observer = PolarizationObserver(dynamics, 4)
    dynamics.run(30_000)
    print(observer.result())
    charges = response.born_charges[:, 0, 0] / np.sqrt(atoms.get_masses())
    polar = np.argmax(
        np.linalg.norm(np.einsum("i,mia->ma", charges, response.gamma_eigenvectors), axis=1)
    )
    wavenumber = response.gamma_frequencies[polar] / units.invcm
    print(f"compute_response: {response.static_dielectric[0, 0]:.2f}, TO at {wavenumber:.0f} /cm")


if __name__ == "__main__":
    checks = {check.__name__: check for check in (gas, elastic, volume, dielectric)}
    for choice in sys.argv[1:] or checks:
        checks[choice]()
