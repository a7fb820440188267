"""A batch job: it resumes if it finds a checkpoint. Usage: resumable_run.py STEPS INTERVAL"""

import os
import sys

from ase import units
from checks import warm_salt

from ase_maze import MaZeDynamics


def run(steps, interval, announce=lambda: None):
    if os.path.exists("run.npz"):
        dynamics = MaZeDynamics.from_checkpoint("run.npz")
    else:
        dynamics = MaZeDynamics(
            warm_salt((2, 1, 1), temperature_K=2500),
            2 * units.fs,
            magnetic_field_T=(3e6, -5e6, 4e6),
            temperature_K=2500,
            rng=7,
            checkpoint="run.npz",
            checkpoint_interval=interval,
            trajectory="run.traj",
            logfile="run.log",
            loginterval=2,
        )
    with dynamics:
        dynamics.attach(announce, -(dynamics.nsteps + 1))
        dynamics.run(steps - dynamics.nsteps)


if __name__ == "__main__":
    run(int(sys.argv[1]), int(sys.argv[2]), lambda: print("running", flush=True))
