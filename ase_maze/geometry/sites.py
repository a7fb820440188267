"""The records that all terms share.

Ions are sorted by place, and each has a record of eight doubles, one cache line:

    sites      x y z (core)    dx dy dz (shell minus core)   core charge   shell charge
    probe      x y z (shell)   a trial change of d (3)       and of R      shell charge
    gradients  ∂E/∂x (3)       ∂E/∂d (3)                     ∂E/∂R         ∂E/∂(core charge)
    blocks     ∂²E/∂d², as xx yy zz yz xz xy                 ∂²E/∂R²       unused

R is a breathing shell's radius. ∂E/∂x moves core and shell together, and the virial ∂E/∂strain
holds the displacements d fixed. A last, extra record stands far away with no charge; it fills
the unused lanes of a vector.
"""

from typing import NamedTuple

import numpy as np

from ase_maze.compiled.kernels import inline, kernel, subroutine
from ase_maze.compiled.lanes import WIDTH, aligned_zeros, lanes, load, store, total
from ase_maze.compiled.threads import Team, fan_out, for_light_work, share

SHELL, CORE_CHARGE, SHELL_CHARGE = 3, 6, 7  # columns of the sites
RADIUS, POTENTIAL = 6, 7  # columns of the gradients
ENERGY, VIRIAL = 0, 1  # columns of the totals; the virial is in Voigt order
FAR = 1e12  # Å
VOIGT = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])
UNIT_STRAINS = np.array([np.equal(VOIGT, k) / (1 if k < 3 else 2) for k in range(6)])


class Sums(NamedTuple):
    """What the terms add to. The first axis gives each chunk its own copy."""

    gradients: np.ndarray
    blocks: np.ndarray
    totals: np.ndarray


class Gauge(NamedTuple):
    """If `held`, these sites and this cell decide what lies inside a plain cut-off."""

    held: bool
    sites: np.ndarray
    cell: np.ndarray


def new_sites(ion_count: int) -> np.ndarray:
    sites = aligned_zeros((ion_count + 1, WIDTH))
    sites[-1, 0] = FAR
    return sites


def new_sums(ion_count: int, chunks: int) -> Sums:
    shape = (chunks, ion_count + 1, WIDTH)
    return Sums(aligned_zeros(shape), aligned_zeros(shape), aligned_zeros((chunks, WIDTH)))


@inline
def plus(sums: tuple, weight: float, values: tuple) -> tuple:
    """sums + weight × values, for two vectors."""
    return sums[0] + weight * values[0], sums[1] + weight * values[1], sums[2] + weight * values[2]


@inline
def add_totals(table: np.ndarray, row: int, column: int, values: tuple) -> None:
    """Add a vector of lanes, summed over the lanes, to three columns."""
    for axis in range(3):
        table[row, column + axis] += total(values[axis])


@inline
def add_virial(totals: np.ndarray, chunk: int, arm: tuple, gradient: tuple) -> None:
    """Add the symmetric part of arm ⊗ gradient."""
    totals[chunk, VIRIAL] += arm[0] * gradient[0]
    totals[chunk, VIRIAL + 1] += arm[1] * gradient[1]
    totals[chunk, VIRIAL + 2] += arm[2] * gradient[2]
    totals[chunk, VIRIAL + 3] += 0.5 * (arm[1] * gradient[2] + arm[2] * gradient[1])
    totals[chunk, VIRIAL + 4] += 0.5 * (arm[0] * gradient[2] + arm[2] * gradient[0])
    totals[chunk, VIRIAL + 5] += 0.5 * (arm[0] * gradient[1] + arm[1] * gradient[0])


@subroutine
def _collect_chunk(
    chunk: int, chunks: int, copies: np.ndarray, order: np.ndarray, first: int, out: np.ndarray
) -> None:
    start, stop = share(len(order), chunk, chunks)
    for i in range(start, stop):
        record = lanes(0.0)
        for copy in range(len(copies)):
            offset = (copy * copies.shape[1] + i) * WIDTH
            record += load(copies, offset)
            store(copies, offset, lanes(0.0))
        store(copies, i * WIDTH, record)
        for column in range(out.shape[1]):
            out[order[i], column] = copies[0, i, first + column]
        store(copies, i * WIDTH, lanes(0.0))


@kernel
def collect(team: Team, copies: np.ndarray, order: np.ndarray, first: int, out: np.ndarray) -> None:
    """Sum the chunks' records into `out`, from column `first`, in the user's order; clear them."""
    fan_out(_collect_chunk, for_light_work(team, len(order)), (copies, order, first, out))


@subroutine
def _probe_chunk(
    chunk: int,
    chunks: int,
    sites: np.ndarray,
    order: np.ndarray,
    trial: np.ndarray,
    probe: np.ndarray,
) -> None:
    start, stop = share(len(order), chunk, chunks)
    for i in range(start, stop):
        for axis in range(3):
            probe[i, axis] = sites[i, axis] + sites[i, SHELL + axis]
            probe[i, SHELL + axis] = trial[3 * order[i] + axis]
        probe[i, SHELL_CHARGE] = sites[i, SHELL_CHARGE]
        if len(trial) > 3 * len(order):
            probe[i, RADIUS] = trial[3 * len(order) + order[i]]


@kernel
def fill_probe(
    team: Team, sites: np.ndarray, order: np.ndarray, trial: np.ndarray, probe: np.ndarray
) -> None:
    fan_out(_probe_chunk, for_light_work(team, len(order)), (sites, order, trial, probe))
