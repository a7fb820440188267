"""Replicas on MPI ranks: mpiexec -n 3 python -m mpi4py.futures replica_job.py FOLDER"""

import os
import sys
import tempfile
from pathlib import Path

from ase import units
from ase.io import read
from checks import warm_salt

from ase_maze import MaZeDynamics
from ase_maze.analysis import RDFObserver, TransportObserver, run_replicas


def salt(rng):
    with tempfile.TemporaryDirectory() as folder:
        # ASE's files are what would hang, if the ranks acted collectively.
        path = Path(folder, "run.traj")
        options = {"magnetic_field_T": (0, 0, 8e6), "temperature_K": 900, "rng": rng}
        dynamics = MaZeDynamics(warm_salt(), units.fs, trajectory=path, loginterval=20, **options)
        transport = TransportObserver(dynamics, window=(5 * units.fs, 10 * units.fs))
        rdf = RDFObserver(dynamics, 10)
        dynamics.run(40)
        return {"transport": transport.result(), "rdf": rdf.result(), "last": read(path).positions}


def fragile(rng):
    """Files in the working folder tell a replica, known by its first draw, to fail."""
    draw = int(rng.integers(10**9))
    Path(f"ran-{draw}").touch()
    if Path(f"raise-{draw}").exists():
        raise RuntimeError("on purpose")
    if Path(f"die-{draw}").exists():
        os._exit(1)
    return draw


if __name__ == "__main__":
    from mpi4py.futures import MPIPoolExecutor

    with MPIPoolExecutor() as executor:
        run_replicas(salt, 3, sys.argv[1], seed=5, executor=executor)
        print("workers:", executor.num_workers)
