"""Runs scripts in the real LAMMPS. It has a process of its own, since it starts MPI."""

import ctypes
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path

import numpy as np


@cache
def _worker():
    return ProcessPoolExecutor(1, mp_context=get_context("spawn"))


def _run(folder, script):
    for library in Path(sys.prefix, "lib").glob("libmpi.so.12"):  # from the mpich wheel
        ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)
    from lammps import lammps

    os.chdir(folder)
    Path("checked.lmp").write_text(f"{script}\nrun 0 post no\n")
    with lammps(cmdargs=["-screen", "none", "-log", "none"]) as program:
        program.file("checked.lmp")
        count = program.get_natoms()
        order = np.argsort(program.numpy.extract_atom("id")[:count])
        unit = 1.0 if program.extract_global("units") == "metal" else 14.399645 / 332.06371
        return {
            "energy": unit * program.get_thermo("pe"),
            "forces": unit * program.numpy.extract_atom("f")[:count][order],
            "positions": program.numpy.extract_atom("x")[:count][order],
            "types": program.numpy.extract_atom("type")[:count][order],
        }


def run_lammps(script):
    """The energy in eV and, by id, the forces, positions and types that the text sets up."""
    return _worker().submit(_run, os.getcwd(), script).result(timeout=120)
