"""The jumps in the shells' gradient where a small step carries pairs across a plain cut-off.

In a large system some pair crosses at almost every solve. Foreseeing that spares an evaluation.
"""

import numpy as np

from ase_maze.compiled.kernels import kernel
from ase_maze.compiled.lanes import add_records, lanes, load_records
from ase_maze.geometry.neighbours import Pairs
from ase_maze.geometry.sites import SHELL, add_totals, plus
from ase_maze.terms.pairs.kernel import between, separation
from ase_maze.terms.pairs.table import PairTable, curve_at


@kernel
def add_jumps(
    sites: np.ndarray,
    probe: np.ndarray,
    cell: np.ndarray,
    pairs: Pairs,
    table: PairTable,
    edges: np.ndarray,
    gradients: np.ndarray,
) -> None:
    """The probe holds the step, and `edges` the blocks of pairs that lie near a cut-off."""
    zero, one = lanes(0.0), lanes(1.0)
    nothing = zero, zero, zero
    for noted in edges:
        for i, entry, link, curve in noted[1 : noted[0, 0] + 1]:
            a, b = table.on_shell[link, 0], table.on_shell[link, 1]
            x, y, z, before = between(sites, i, separation(sites, cell, pairs, i, entry), a, b)
            _, _, _, u, v, w, _, _ = load_records(probe, pairs.partners, entry)
            x, y, z, after = between(probe, i, (x, y, z, u, v, w), a, b)
            f = curve_at(table, curve, one, after, after)[1]
            f -= curve_at(table, curve, one, after, before)[1]
            add_totals(gradients, i, SHELL, plus(nothing, -a * f, (x, y, z)))
            add_records(gradients, pairs.partners, entry, nothing + plus(nothing, b * f, (x, y, z)))
