"""The real-space Hessian between the shells of different ions, stored by neighbour-list slot.

A pair's block is −(f + h r⊗r). Single precision halves the memory that each product streams.
"""

import numpy as np

from ase_maze.compiled.kernels import inline, kernel, subroutine
from ase_maze.compiled.lanes import WIDTH, add_records, lanes, load, load_records, store
from ase_maze.compiled.threads import Team, fan_out, share
from ase_maze.geometry.neighbours import Pairs
from ase_maze.geometry.sites import SHELL, add_totals, plus

NUMBERS_PER_PAIR = 5


@inline
def store_couplings(couplings: np.ndarray, entry: int, f_h_x_y_z: tuple) -> None:
    for index in range(NUMBERS_PER_PAIR):
        store(couplings, NUMBERS_PER_PAIR * entry + index * WIDTH, f_h_x_y_z[index])


@subroutine
def _product_chunk(
    chunk: int,
    chunks: int,
    probe: np.ndarray,
    pairs: Pairs,
    polarizable: np.ndarray,
    couplings: np.ndarray,
    copies: np.ndarray,
) -> None:
    gradients, zero = copies[chunk], lanes(0.0)
    start, stop = share(len(pairs.species), chunk, chunks)
    for i in range(start, stop):
        if not polarizable[pairs.species[i]]:
            continue
        u, v, w = probe[i, SHELL], probe[i, SHELL + 1], probe[i, SHELL + 2]
        near = zero, zero, zero
        for other in range(len(polarizable)):
            if not polarizable[other]:
                continue
            for entry in range(pairs.spans[i, other, 0], pairs.spans[i, other, 1], WIDTH):
                offset = NUMBERS_PER_PAIR * entry
                f, h = load(couplings, offset), load(couplings, offset + WIDTH)
                x, y = load(couplings, offset + 2 * WIDTH), load(couplings, offset + 3 * WIDTH)
                z = load(couplings, offset + 4 * WIDTH)
                _, _, _, du, dv, dw, _, _ = load_records(probe, pairs.partners, entry)
                along = h * (x * du + y * dv + z * dw)
                near = plus(
                    near, -1.0, (f * du + along * x, f * dv + along * y, f * dw + along * z)
                )
                along = h * (x * -u - y * v - z * w)
                far = zero, zero, zero, along * x - f * u, along * y - f * v, along * z - f * w
                add_records(gradients, pairs.partners, entry, far)
        add_totals(gradients, i, SHELL, near)


@kernel
def apply_couplings(team: Team, arguments: tuple) -> None:
    fan_out(_product_chunk, team, arguments)


@kernel
def fill_matrix(
    pairs: Pairs,
    polarizable: np.ndarray,
    couplings: np.ndarray,
    order: np.ndarray,
    dense: np.ndarray,
) -> None:
    for i in range(len(order)):
        for other in range(len(polarizable)):
            if not (polarizable[pairs.species[i]] and polarizable[other]):
                continue
            for slot in range(pairs.spans[i, other, 0], pairs.spans[i, other, 1]):
                if pairs.partners[slot] == len(order):
                    continue
                first, second = 3 * order[i], 3 * order[pairs.partners[slot]]
                offset = NUMBERS_PER_PAIR * (slot - slot % WIDTH) + slot % WIDTH
                for a in range(3):
                    arm = couplings[offset + WIDTH] * couplings[offset + (2 + a) * WIDTH]
                    for b in range(3):
                        value = arm * couplings[offset + (2 + b) * WIDTH]
                        value += couplings[offset] * (a == b)
                        dense[first + a, second + b] -= value
                        dense[second + b, first + a] -= value
