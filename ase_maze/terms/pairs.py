"""The real-space sum: pair terms and the short-range Coulomb law, eight ion pairs at a time."""

from typing import NamedTuple

import numpy as np

from ase_maze.compiled.kernels import inline, kernel, subroutine
from ase_maze.compiled.lanes import (
    WIDTH,
    Lanes,
    add_records,
    aligned_zeros,
    any_less,
    at,
    if_less,
    inverse_sqrt,
    lanes,
    least,
    load,
    load_records,
    minimum,
    store,
    total,
)
from ase_maze.compiled.threads import Team, fan_out, share
from ase_maze.terms.coulomb_law import CoulombLaw, coulomb
from ase_maze.terms.neighbours import NeighbourList, Pairs, image_shift
from ase_maze.terms.pair_forms import GAUSSIAN, curve
from ase_maze.terms.pair_table import CUTOFF, RMIN_SQUARED, TAPER, TERM_COLUMNS, PairTable
from ase_maze.terms.sites import CORE_CHARGE, ENERGY, FAR, SHELL, SHELL_CHARGE, VIRIAL, Sums

_COUPLING = 5  # numbers that describe the Hessian block between two shells: f, h, x, y, z


class Gauge(NamedTuple):
    """If `held`, these sites and this cell decide which pairs lie inside a plain cut-off."""

    held: bool
    sites: np.ndarray
    cell: np.ndarray


@inline
def separation(sites: np.ndarray, cell: np.ndarray, pairs: Pairs, i: int, entry: int) -> tuple:
    """The records of eight partners, with their cores measured from the core of ion i."""
    x, y, z, dx, dy, dz, core, shell = load_records(sites, pairs.partners, entry)
    shift_x, shift_y, shift_z = image_shift(pairs.images, entry, cell)
    x = x - at(sites, WIDTH * i) + shift_x
    y = y - at(sites, WIDTH * i + 1) + shift_y
    z = z - at(sites, WIDTH * i + 2) + shift_z
    return x, y, z, dx, dy, dz, core, shell


@inline
def _between(sites: np.ndarray, i: int, partner: tuple, a: float, b: float) -> tuple:
    """From a site of ion i to a site of each partner; a and b are 1 for a shell, 0 for a core."""
    x = partner[0] + b * partner[3] - a * at(sites, WIDTH * i + SHELL)
    y = partner[1] + b * partner[4] - a * at(sites, WIDTH * i + SHELL + 1)
    z = partner[2] + b * partner[5] - a * at(sites, WIDTH * i + SHELL + 2)
    return x, y, z, x * x + y * y + z * z


@inline
def _pair_term(
    table: PairTable, term: int, charges: Lanes, square: Lanes, inverse: Lanes, gauged: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """The energy, f and h, as `coulomb` gives them."""
    p, row, form = table.terms, term * TERM_COLUMNS, at(table.forms, term)
    r, cutoff = square * inverse, at(p, row + CUTOFF)
    value, slope, bend = curve(
        form, r, inverse, at(p, row), at(p, row + 1), at(p, row + 2), at(p, row + 3)
    )
    beyond, taper = r - cutoff, row + TAPER
    value -= at(p, taper) + beyond * (at(p, taper + 1) + 0.5 * at(p, taper + 2) * beyond)
    slope -= at(p, taper + 1) + at(p, taper + 2) * beyond
    bend -= at(p, taper + 2)
    weight = charges if form == GAUSSIAN else lanes(1.0)
    weight = if_less(at(p, row + RMIN_SQUARED), gauged, if_less(gauged, cutoff * cutoff, weight))
    slope *= inverse
    return weight * value, weight * slope, weight * (bend - slope) * inverse * inverse


@inline
def _plus3(sums: tuple, weight: float, values: tuple) -> tuple:
    return sums[0] + weight * values[0], sums[1] + weight * values[1], sums[2] + weight * values[2]


@inline
def _deposit(table: np.ndarray, i: int, column: int, values: tuple) -> None:
    for axis in range(3):
        table[i, column + axis] += total(values[axis])


@inline
def _add_rows(
    chunk: int,
    chunks: int,
    sites: np.ndarray,
    cell: np.ndarray,
    pairs: Pairs,
    law: CoulombLaw,
    table: PairTable,
    gauge: Gauge,
    sums: Sums,
    couplings: np.ndarray,
    nearest: np.ndarray,
    linearize: bool,
) -> None:
    gradients, blocks = sums.gradients[chunk], sums.blocks[chunk]
    energy = zero = lanes(0.0)
    stretch = shear = nothing = (zero, zero, zero)
    start, stop = share(len(pairs.species), chunk, chunks)
    for i in range(start, stop):
        own = pairs.species[i]
        on_ion = on_shell = diagonal = off_diagonal = nothing
        for other in range(pairs.spans.shape[1]):
            closest = lanes(FAR)
            for entry in range(pairs.spans[i, other, 0], pairs.spans[i, other, 1], WIDTH):
                partner = separation(sites, cell, pairs, i, entry)
                x, y, z = partner[:3]
                closest = minimum(closest, x * x + y * y + z * z)
                pull = far_shell = far_diagonal = far_off_diagonal = nothing
                for link in range(table.links[own, other, 0], table.links[own, other, 1]):
                    a, b = at(table.on_shell, 2 * link), at(table.on_shell, 2 * link + 1)
                    rx, ry, rz, square = _between(sites, i, partner, a, b)
                    inverse = inverse_sqrt(square)
                    charges = partner[SHELL_CHARGE] if b else partner[CORE_CHARGE]
                    charges *= at(sites, WIDTH * i + (SHELL_CHARGE if a else CORE_CHARGE))
                    e, f, h = coulomb(law, charges, square, inverse, linearize)
                    for term in range(at(table.first_term, link), at(table.first_term, link + 1)):
                        gauged = square
                        if gauge.held:
                            anchor = separation(gauge.sites, gauge.cell, pairs, i, entry)
                            gauged = _between(gauge.sites, i, anchor, a, b)[3]
                        cutoff = at(table.terms, term * TERM_COLUMNS + CUTOFF)
                        if any_less(gauged, cutoff * cutoff):
                            extra = _pair_term(table, term, charges, square, inverse, gauged)
                            e, f, h = e + extra[0], f + extra[1], h + extra[2]
                    energy += e
                    gradient = f * rx, f * ry, f * rz
                    pull = _plus3(pull, 1.0, gradient)
                    on_shell = _plus3(on_shell, -a, gradient)
                    far_shell = _plus3(far_shell, b, gradient)
                    if linearize and a + b:
                        hx, hy = h * rx, h * ry
                        along = f + hx * rx, f + hy * ry, f + h * rz * rz
                        across = hy * rz, hx * rz, hx * ry
                        diagonal = _plus3(diagonal, a, along)
                        off_diagonal = _plus3(off_diagonal, a, across)
                        far_diagonal = _plus3(far_diagonal, b, along)
                        far_off_diagonal = _plus3(far_off_diagonal, b, across)
                        if a * b:
                            _store_coupling(couplings, entry, f, h, rx, ry, rz)
                on_ion = _plus3(on_ion, -1.0, pull)
                stretch = _plus3(stretch, 1.0, (x * pull[0], y * pull[1], z * pull[2]))
                shear = _plus3(shear, 0.5, (y * pull[2], x * pull[2], x * pull[1]))
                shear = _plus3(shear, 0.5, (z * pull[1], z * pull[0], y * pull[0]))
                add_records(gradients, pairs.partners, entry, pull + far_shell)
                if linearize:
                    add_records(blocks, pairs.partners, entry, far_diagonal + far_off_diagonal)
            slot = own * pairs.spans.shape[1] + other
            nearest[chunk, slot] = min(nearest[chunk, slot], least(closest))
        _deposit(gradients, i, 0, on_ion)
        _deposit(gradients, i, SHELL, on_shell)
        if linearize:
            _deposit(blocks, i, 0, diagonal)
            _deposit(blocks, i, 3, off_diagonal)
    sums.totals[chunk, ENERGY] += total(energy)
    _deposit(sums.totals, chunk, VIRIAL, stretch)
    _deposit(sums.totals, chunk, VIRIAL + 3, shear)


@inline
def _store_coupling(
    couplings: np.ndarray, entry: int, f: Lanes, h: Lanes, x: Lanes, y: Lanes, z: Lanes
) -> None:
    offset = _COUPLING * entry
    store(couplings, offset, f)
    store(couplings, offset + WIDTH, h)
    store(couplings, offset + 2 * WIDTH, x)
    store(couplings, offset + 3 * WIDTH, y)
    store(couplings, offset + 4 * WIDTH, z)


@subroutine
def _add_chunk(chunk: int, chunks: int, arguments: tuple, linearize: bool) -> None:
    if linearize:  # two copies of the loop, each with the switch folded away
        _add_rows(chunk, chunks, *arguments, np.bool_(True))
    else:
        _add_rows(chunk, chunks, *arguments, np.bool_(False))


@kernel
def _add(team: Team, arguments: tuple, linearize: bool) -> None:
    fan_out(_add_chunk, team, (arguments, linearize))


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
                offset = _COUPLING * entry
                f, h = load(couplings, offset), load(couplings, offset + WIDTH)
                x, y = load(couplings, offset + 2 * WIDTH), load(couplings, offset + 3 * WIDTH)
                z = load(couplings, offset + 4 * WIDTH)
                _, _, _, du, dv, dw, _, _ = load_records(probe, pairs.partners, entry)
                along = h * (x * du + y * dv + z * dw)
                near = _plus3(
                    near, -1.0, (f * du + along * x, f * dv + along * y, f * dw + along * z)
                )
                along = h * (x * -u - y * v - z * w)
                far = zero, zero, zero, along * x - f * u, along * y - f * v, along * z - f * w
                add_records(gradients, pairs.partners, entry, far)
        _deposit(gradients, i, SHELL, near)


@kernel
def _product(team: Team, arguments: tuple) -> None:
    fan_out(_product_chunk, team, arguments)


class PairSum:
    """The term over a neighbour list. `nearest` is the least core distance by species pair."""

    neighbours: NeighbourList
    law: CoulombLaw
    cell: np.ndarray
    gauge: Gauge

    def __init__(self, table: PairTable, polarizable: np.ndarray):
        self._table, self._polarizable = table, polarizable
        self._couplings = aligned_zeros(0, np.float32)
        self.nearest = np.empty((0, 0))

    def add(self, sites: np.ndarray, sums: Sums, linearize: bool) -> None:
        pairs, team = self.neighbours.pairs, self.neighbours.team
        if linearize and len(self._couplings) != _COUPLING * len(pairs.partners):
            self._couplings = aligned_zeros(_COUPLING * len(pairs.partners), np.float32)
        kinds = len(self._polarizable)
        nearest = np.full((team.chunks, kinds**2 + WIDTH), FAR)  # a cache line between the chunks
        model = self.law, self._table, self.gauge
        _add(team, (sites, self.cell, pairs, *model, sums, self._couplings, nearest), linearize)
        self.nearest = np.sqrt(nearest.min(axis=0)[: kinds**2]).reshape(kinds, kinds)

    def add_product(self, probe: np.ndarray, sums: Sums) -> None:
        arguments = probe, self.neighbours.pairs, self._polarizable, self._couplings, sums.gradients
        _product(self.neighbours.team, arguments)

    def matrix(self) -> np.ndarray:
        """The matrix that `add_product` applies, dense and in the user's order of ions."""
        order = self.neighbours.order
        dense = np.zeros((3 * len(order), 3 * len(order)))
        _fill_matrix(self.neighbours.pairs, self._polarizable, self._couplings, order, dense)
        return dense


@kernel
def _fill_matrix(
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
                    break
                first, second = 3 * order[i], 3 * order[pairs.partners[slot]]
                offset = _COUPLING * (slot - slot % WIDTH) + slot % WIDTH
                for a in range(3):
                    arm = couplings[offset + WIDTH] * couplings[offset + (2 + a) * WIDTH]
                    for b in range(3):
                        value = arm * couplings[offset + (2 + b) * WIDTH]
                        value += couplings[offset] * (a == b)
                        dense[first + a, second + b] -= value
                        dense[second + b, first + a] -= value
