"""Python threads, forks and a faulty cache of compiled code, each in a new interpreter."""

import os
import sys
from pathlib import Path

import pytest
from checks import python

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and resource limits")

SALT = """
import multiprocessing, time
from concurrent.futures import ThreadPoolExecutor
import numba, numpy as np
from ase.build import bulk
from ase_maze import ShellModel

def salt(seed=0):
    atoms = bulk("NaCl", "rocksalt", a=5.7, cubic=True) * 3  # enough for two threads
    atoms.rattle(0.05, seed=seed)
    atoms.calc = ShellModel("NaCl-Girardier2021-wall")
    return atoms
"""
THREADS = """
def walk(seed):
    atoms = salt(seed)
    for step in range(20):
        atoms.rattle(0.001, seed=step)
        energy = atoms.get_potential_energy()
    return energy

expected = [walk(0), walk(1)]
with ThreadPoolExecutor(2) as pool:
    assert list(pool.map(walk, [0, 1])) == expected
time.sleep(0.5)  # the workers fall asleep
assert walk(0) == expected[0]
"""
FORK = """
@numba.njit(parallel=True)
def own_kernel():
    total = 0.0
    for i in numba.prange(1000):
        total += i
    return total

def shell_model():
    salt().get_forces()

{parent}()
worker = multiprocessing.get_context("fork").Process(target={child})
worker.start()
worker.join(200)
status = worker.exitcode
worker.kill()
assert status == 0, status
"""
SMALL_SOLVE = """
from ase_maze import ConstraintSolver
assert abs(ConstraintSolver().solve(lambda s: s - 1, [0.0, 0.0]).variables - 1).max() < 1e-5
"""


def run(script, **environment):
    python("-c", script, env={**os.environ, **environment})


def test_python_threads_give_the_serial_results():
    run(SALT + THREADS, NUMBA_THREADING_LAYER="workqueue")


@linux_only
@pytest.mark.parametrize(
    "parent, child", [("own_kernel", "shell_model"), ("shell_model", "own_kernel")]
)
def test_a_forked_worker_survives_threads_in_its_parent(parent, child):
    run(SALT + FORK.format(parent=parent, child=child))


def test_a_damaged_cache_is_compiled_again_and_mended():
    run(SMALL_SOLVE, NUMBA_CACHE_DIR="cache")
    whole = {path: path.read_bytes() for path in Path("cache").rglob("*.nbc")}
    for index, (path, code) in enumerate(whole.items()):
        half = len(code) // 2
        path.write_bytes(code[:half] + (bytes(len(code) - half) if index % 2 else b""))
    damaged = {path: path.read_bytes() for path in whole}
    run(SMALL_SOLVE, NUMBA_CACHE_DIR="cache")
    assert len(whole) > 1 and all(path.read_bytes() != damaged[path] for path in whole)


@linux_only
def test_a_cache_that_cannot_be_written_is_passed_over():
    limit = "import resource\nresource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))\n"
    run(limit + SMALL_SOLVE, NUMBA_CACHE_DIR="cache")
    assert not [path for path in Path("cache").rglob("*") if path.is_file()]
