"""Times ase_maze for compare.py."""

import resource

import systems
from ase import units
from ase.md.verlet import VelocityVerlet

from ase_maze import FluctuatingCharges, MaZeDynamics, ShellModel

WARM_UP = 30
CLOUDS = {"Na": {"chi": -2.0, "J": 11.0, "sigma": 0.9}, "Cl": {"chi": 5.0, "J": 13.0, "sigma": 0.7}}


def calculator_for(variant):
    if variant == "paper":
        return ShellModel("NaCl-Girardier2021", **systems.TAPER)
    if variant == "charges":
        pairs = systems.reference()["force_field"]["pairs"]
        pairs = [{**pair, "sites": [site[:2] for site in pair["sites"]]} for pair in pairs]
        return FluctuatingCharges(CLOUDS, pairs=pairs, accuracy=1e-4)
    return ShellModel("NaCl-MitchellFincham1993", accuracy=1e-4)


def measure(repeat, steps, variant=""):
    atoms = systems.melt(repeat, "paper_melt" if variant == "paper" else "lammps_melt")
    atoms.calc = calculator = calculator_for(variant)
    error = None
    if variant not in ("paper", "charges"):
        error = systems.force_error(atoms.get_forces(), repeat)
    if variant == "verlet":
        dynamics = VelocityVerlet(atoms, 2 * units.fs)
    else:
        field = systems.FIELD_T if variant in ("field", "paper") else None
        step = (1 if variant == "paper" else 2) * units.fs
        dynamics = MaZeDynamics(atoms, step, magnetic_field_T=field, progress=False)
    dynamics.run(WARM_UP)
    residuals = []
    dynamics.attach(lambda: residuals.append(calculator.convergence.residuals[-1]))
    plan = calculator.coulomb_plan
    return {
        "ms": systems.time_steps(dynamics.run, steps),
        "error": error,
        "residual": max(residuals),
        "settings": f"{plan.method}, {plan.cutoff:.1f} Å",
        "GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
    }


if __name__ == "__main__":
    systems.serve(measure)
