import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import replica_job
from checks import python
from references import DATA

from ase_maze import InputError
from ase_maze.analysis import ReplicaError, merge, run_replicas


def test_a_process_pool_and_mpi_give_the_same_numbers():
    local = run_replicas(replica_job.salt, 3, "local", seed=5)
    mpiexec = shutil.which(
        "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    )
    printed = python(
        "-m", "mpi4py.futures", replica_job.__file__, "mpi", launcher=(mpiexec, "-n", "3")
    )
    assert "workers: 2" in printed and len(list(Path("mpi").iterdir())) == 3
    remote = run_replicas(replica_job.salt, 3, "mpi", seed=5)
    for ours, theirs in zip(local, remote, strict=True):
        assert (ours["last"] == theirs["last"]).all()
    assert (local[0]["last"] != local[1]["last"]).all()
    assert merge(local)["transport"].hall_mobility == merge(remote)["transport"].hall_mobility


def test_failures_lose_nothing_and_a_second_call_runs_only_the_rest():
    with ThreadPoolExecutor(1) as executor:
        draws = run_replicas(replica_job.fragile, 4, "known", executor=executor)
    traps = [Path(f"raise-{draws[1]}"), Path(f"die-{draws[2]}")]
    for trap in traps:
        trap.touch()
    with pytest.raises(ReplicaError, match=r"Replicas \[1, 2\] failed.*on purpose") as caught:
        run_replicas(replica_job.fragile, 4, "runs")
    assert caught.value.results == {0: draws[0], 3: draws[3]}
    for path in [*traps, *Path().glob("ran-*")]:
        path.unlink()
    assert run_replicas(replica_job.fragile, 4, "runs") == draws
    assert {path.name for path in Path().glob("ran-*")} == {f"ran-{draw}" for draw in draws[1:3]}
    with pytest.raises(InputError, match="seed 0, not 1"):
        run_replicas(replica_job.fragile, 4, "runs", seed=1)


def test_the_version_1_sample_still_loads():
    Path("runs").mkdir()
    shutil.copy(DATA / "formats" / "replica-1.npz", "runs/replica-0000.npz")
    (result,) = run_replicas(replica_job.salt, 1, "runs")
    assert result["last"].shape == (8, 3) and result["transport"].symbols == ["Cl", "Na"]
