"""The benchmark systems, and the exact forces that every program is held against."""

import json
import sys
import time
from pathlib import Path

import numpy as np
from ase import Atoms

DATA = Path(__file__).parents[1] / "tests" / "data"
FIELD_T = (0, 0, 8.11e6)
TAPER = {"coulomb": "taper", "cutoff": 9.935}


def reference(name="lammps_melt"):
    return json.loads((DATA / f"{name}.json").read_text())


def melt(repeat, name="lammps_melt"):
    """The melt, repeated along each axis. Slightly changed velocities make the copies part."""
    stored = reference(name)["atoms"]
    atoms = Atoms(stored["symbols"], stored["positions"], cell=stored["cell"], pbc=True)
    atoms.set_velocities(stored["velocities"])
    atoms *= repeat
    if repeat > 1:
        noise = np.random.default_rng(0).normal(size=(len(atoms), 3))
        atoms.set_momenta(atoms.get_momenta() * (1 + 0.1 * noise))
    return atoms


def exact(key, repeat):
    return np.tile(reference()["expected"][key], (repeat**3, 1))


def force_error(forces, repeat):
    """RMS over the ions, at the start, in eV/Å."""
    return float(np.sqrt(((forces - exact("forces", repeat)) ** 2).sum(axis=1).mean()))


def time_steps(run, steps):
    """Milliseconds per step."""
    start = time.perf_counter()
    run(steps)
    return 1e3 * (time.perf_counter() - start) / steps


def serve(measure):
    """Take a job as JSON on the command line, and print its result as JSON."""
    result = measure(**json.loads(sys.argv[1]))
    if result is not None:
        print("RESULT", json.dumps(result))
