"""Times OpenMM's DrudeSCFIntegrator for compare.py, on its CPU platform."""

import numpy as np
import openmm
import systems
from ase import units

KJ_PER_MOL = units.kJ / units.mol  # eV
FORCE = KJ_PER_MOL / 10  # OpenMM's unit of force, in eV/Å
TOLERANCE = 1e-4  # eV/Å. Its minimizer stalls near here, so asking for less only slows it.


def short_range(model, symbols):
    """The Buckingham terms between the shells, which come after the cores."""
    force = openmm.CustomNonbondedForce(
        "A(a1,a2)*exp(-x/rho(a1,a2)) - C(a1,a2)/x^6 - D(a1,a2)/x^8; x=10*r"
    )
    force.addPerParticleParameter("a")
    for name in ("A", "rho", "C", "D"):
        same, mixed, other = (
            t[name] / (1 if name == "rho" else KJ_PER_MOL) for t in model["pairs"]
        )
        force.addTabulatedFunction(
            name, openmm.Discrete2DFunction(2, 2, [same, mixed, mixed, other])
        )
    for symbol in symbols * 2:
        force.addParticle([symbol == "Cl"])
    shells = range(len(symbols), 2 * len(symbols))
    force.addInteractionGroup(shells, shells)
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(1.0)
    return force


def measure(repeat, steps, threads, ewald_tolerance):
    atoms, model, exact, displacements = systems.system("melt", repeat)
    count, symbols = len(atoms), list(atoms.symbols)
    system, coulomb, springs = openmm.System(), openmm.NonbondedForce(), openmm.DrudeForce()
    system.setDefaultPeriodicBoxVectors(*atoms.cell.array / 10)
    coulomb.setNonbondedMethod(coulomb.PME)
    coulomb.setCutoffDistance(1.0)  # the CPU platform wants one cut-off for all forces
    coulomb.setEwaldErrorTolerance(ewald_tolerance)
    pairs = short_range(model, symbols)
    for site in ("core", "shell"):
        for atom in atoms:
            system.addParticle(atom.mass if site == "core" else 0.1)
            coulomb.addParticle(model["species"][atom.symbol][f"{site}_charge"], 1, 0)
    for core, symbol in enumerate(symbols):
        ion = model["species"][symbol]
        volume = units.Hartree * units.Bohr * ion["shell_charge"] ** 2 / ion["k2"] / 1000
        springs.addParticle(count + core, core, -1, -1, -1, ion["shell_charge"], volume, 1, 1)
        coulomb.addException(core, count + core, 0, 1, 0)
        pairs.addExclusion(core, count + core)
    for force in (coulomb, pairs, springs):
        system.addForce(force)

    integrator = openmm.DrudeSCFIntegrator(0.002)
    integrator.setMinimizationErrorTolerance(TOLERANCE / FORCE)
    platform = openmm.Platform.getPlatformByName("CPU")
    context = openmm.Context(system, integrator, platform, {"Threads": str(threads)})
    shells = atoms.positions + displacements
    context.setPositions(np.concatenate([atoms.positions, shells]) / 10)
    context.setVelocities(np.tile(atoms.get_velocities() * 100 * units.fs, (2, 1)))

    def forces():
        found = context.getState(getForces=True).getForces(asNumpy=True)
        return np.array(found).reshape(2, count, 3) * FORCE

    error = systems.rms(forces().sum(axis=0) - exact)
    integrator.step(1)
    ms = systems.time_steps(integrator.step, steps)
    settings = f"pme, 10 Å, tolerance {ewald_tolerance:g}"
    return {"ms": ms, "error": error, "residual": abs(forces()[1]).max(), "settings": settings}


if __name__ == "__main__":
    systems.serve(measure)
