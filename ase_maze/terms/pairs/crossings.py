"""The jumps in the shells' gradient where a small step carries pairs across a plain cut-off.

In a large system some pair crosses at almost every solve. Foreseeing that spares an evaluation.
"""

import numpy as np

from ase_maze.compiled.kernels import kernel
from ase_maze.compiled.lanes import add_quads, lanes, load_quads, widened
from ase_maze.geometry.neighbours import Pairs
from ase_maze.geometry.sites import add_totals, plus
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
    products: np.ndarray,
) -> None:
    """The probe holds the step, and `edges` the blocks of pairs that lie near a cut-off."""
    zero, one = lanes(0.0), lanes(1.0)
    nothing = zero, zero, zero
    for noted in edges:
        for i, entry, link, curve in noted[1 : noted[0, 0] + 1]:
            a, b = table.on_shell[link, 0], table.on_shell[link, 1]
            x, y, z, before = between(sites, i, separation(sites, cell, pairs, i, entry), a, b)
            u, v, w = load_quads(probe, pairs.partners, entry)
            x += b * widened(u) - a * probe[i, 0]
            y += b * widened(v) - a * probe[i, 1]
            z += b * widened(w) - a * probe[i, 2]
            after = x * x + y * y + z * z
            f = curve_at(table, curve, one, after, after)[1]
            f -= curve_at(table, curve, one, after, before)[1]
            add_totals(products, i, 0, plus(nothing, -a * f, (x, y, z)))
            add_quads(products, pairs.partners, entry, plus(nothing, b * f, (x, y, z)))
