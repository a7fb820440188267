"""What happens inside one ion: its spring, and the part of Ewald's sum that it must not feel.

The reciprocal sum includes each site's energy with itself, and that of a core with its own
shell. Adding P(d²), the smooth part of the real-space law, cancels both.
"""

import numpy as np

from ase_maze.compiled.kernels import kernel, subroutine
from ase_maze.compiled.lanes import WIDTH, add_records, lanes, load, load_records, total
from ase_maze.compiled.threads import Team, fan_out, for_light_work, share
from ase_maze.geometry.neighbours import NeighbourList
from ase_maze.geometry.sites import ENERGY, Sums
from ase_maze.longrange.coulomb_law import CoulombLaw, smooth_part


@subroutine
def _add_chunk(
    chunk: int,
    chunks: int,
    sites: np.ndarray,
    rows: np.ndarray,
    constants: np.ndarray,
    law: CoulombLaw,
    sums: Sums,
    linearize: bool,
) -> None:
    energy = zero = lanes(0.0)
    centre = law.constant * smooth_part(law, zero, np.bool_(False))[0]
    start, stop = share(len(rows) // WIDTH, chunk, chunks)
    for first in range(start * WIDTH, stop * WIDTH, WIDTH):
        x, y, z, core, shell = load_records(sites, rows, first)[3:]
        k2, k4 = load(constants, first), load(constants, len(rows) + first)
        square, charges = x * x + y * y + z * z, law.constant * core * shell
        value, slope, bend = smooth_part(law, square, linearize)
        energy += square * (0.5 * k2 + k4 * square * (1 / 24))
        energy += charges * value + 0.5 * centre * (core * core + shell * shell)
        f, h = k2 + k4 * square * (1 / 6) + charges * slope, k4 * (1 / 3) + charges * bend
        gradient = zero, zero, zero, f * x, f * y, f * z, centre * core
        add_records(sums.gradients[chunk], rows, first, gradient)
        if linearize:
            block = f + h * x * x, f + h * y * y, f + h * z * z, h * y * z, h * x * z, h * x * y
            add_records(sums.blocks[chunk], rows, first, block)
    sums.totals[chunk, ENERGY] += total(energy)


@kernel
def _add(team: Team, arguments: tuple) -> None:
    fan_out(_add_chunk, for_light_work(team, len(arguments[0])), arguments)


class Springs:
    """`stiffness` holds k2 and k4 by species, and `law` is the screened law or else the plain."""

    def __init__(self, stiffness: np.ndarray, neighbours: NeighbourList, law: CoulombLaw):
        species = neighbours.pairs.species
        padding = -len(species) % WIDTH
        self._team, self._law = neighbours.team, law
        self._rows = np.minimum(np.arange(len(species) + padding), len(species)).astype(np.int32)
        self._constants = np.zeros((2, len(self._rows)))
        self._constants[:, : len(species)] = stiffness.take(species, 0).T

    def add(self, sites: np.ndarray, sums: Sums, linearize: bool) -> None:
        _add(self._team, (sites, self._rows, self._constants, self._law, sums, linearize))

    def add_product(self, probe: np.ndarray, sums: Sums) -> None:
        """A spring couples no two shells: all of its Hessian is in the blocks."""
