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
from ase_maze.geometry.neighbours import NeighbourList, Pairs, image_shift
from ase_maze.geometry.sites import (
    CORE_CHARGE,
    ENERGY,
    FAR,
    SHELL,
    SHELL_CHARGE,
    VIRIAL,
    Sums,
    add_totals,
    plus,
)
from ase_maze.longrange.coulomb_law import CoulombLaw, coulomb
from ase_maze.terms.couplings import NUMBERS_PER_PAIR, apply_couplings, fill_matrix, store_couplings
from ase_maze.terms.pair_forms import GAUSSIAN, curve
from ase_maze.terms.pair_table import CUTOFF, RMIN_SQUARED, TAPER, TERM_COLUMNS, PairTable

# A row goes through short passes over a scratch, which overlap better than one long loop body.
# The scratch holds the core vectors of a batch of blocks, then these fields for each of its links.
_BATCH = 8
_LINK_SLOTS = 3 * _BATCH * WIDTH
_SQUARE, _INVERSE, _CHARGES, _F, _H, _FIELDS = range(3 * WIDTH, 9 * WIDTH, WIDTH)
EDGE = 4e-4  # Å; a linearization notes the pairs that are this near to a cut-off


class Gauge(NamedTuple):
    """If `held`, these sites and this cell decide which pairs lie inside a plain cut-off."""

    held: bool
    sites: np.ndarray
    cell: np.ndarray


class _Work(NamedTuple):
    sites: np.ndarray
    cell: np.ndarray
    pairs: Pairs
    law: CoulombLaw
    table: PairTable
    gauge: Gauge
    sums: Sums
    couplings: np.ndarray
    edges: np.ndarray  # [chunk]: a count, then rows of (ion, entry, link, term); see crossings.py
    nearest: np.ndarray
    scratch: np.ndarray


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
def between(sites: np.ndarray, i: int, partner: tuple, a: float, b: float) -> tuple:
    """From a site of ion i to a site of each partner; a and b are 1 for a shell, 0 for a core."""
    x = partner[0] + b * partner[3] - a * at(sites, WIDTH * i + SHELL)
    y = partner[1] + b * partner[4] - a * at(sites, WIDTH * i + SHELL + 1)
    z = partner[2] + b * partner[5] - a * at(sites, WIDTH * i + SHELL + 2)
    return x, y, z, x * x + y * y + z * z


@inline
def pair_term(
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
def _slot(block: int, link: int, links: int) -> int:
    """Where the scratch keeps one link of one block."""
    return _LINK_SLOTS + (block * links + link) * _FIELDS


@inline
def _measure(
    work: _Work, scratch: np.ndarray, i: int, entry: int, blocks: int, link: int, links: int
) -> Lanes:
    """Find the vectors, distances and charges of all links. Return the least core distance²."""
    sites, on_shell, closest = work.sites, work.table.on_shell, lanes(FAR)
    for block in range(blocks):
        partner = separation(sites, work.cell, work.pairs, i, entry + block * WIDTH)
        x, y, z = partner[:3]
        closest = minimum(closest, x * x + y * y + z * z)
        for axis in range(3):
            store(scratch, (3 * block + axis) * WIDTH, partner[axis])
        for k in range(links):
            a, b = at(on_shell, 2 * (link + k)), at(on_shell, 2 * (link + k) + 1)
            x, y, z, square = between(sites, i, partner, a, b)
            charge = partner[SHELL_CHARGE] if b else partner[CORE_CHARGE]
            charge *= at(sites, WIDTH * i + (SHELL_CHARGE if a else CORE_CHARGE))
            slot = _slot(block, k, links)
            for value in (x, y, z, square, inverse_sqrt(square), charge):
                store(scratch, slot, value)
                slot += WIDTH
    return closest


@inline
def _coulomb_pass(law: CoulombLaw, scratch: np.ndarray, count: int, linearize: bool) -> Lanes:
    energy = lanes(0.0)
    for slot in range(_LINK_SLOTS, _LINK_SLOTS + count * _FIELDS, _FIELDS):
        square, inverse = load(scratch, slot + _SQUARE), load(scratch, slot + _INVERSE)
        e, f, h = coulomb(law, load(scratch, slot + _CHARGES), square, inverse, linearize)
        store(scratch, slot + _F, f)
        if linearize:
            store(scratch, slot + _H, h)
        else:
            energy += e
    return energy


@inline
def _note(edges: np.ndarray, row: tuple) -> None:
    """A row that does not fit is dropped, which costs at most another iteration."""
    if edges[0, 0] + 1 < len(edges):
        edges[0, 0] += 1
        for column in range(4):
            edges[edges[0, 0], column] = row[column]


@inline
def _terms_pass(
    work: _Work,
    chunk: int,
    i: int,
    entry: int,
    blocks: int,
    link: int,
    links: int,
    linearize: bool,
) -> Lanes:
    table, gauge, scratch, energy = work.table, work.gauge, work.scratch[chunk], lanes(0.0)
    for k in range(links):
        for term in range(at(table.first_term, link + k), at(table.first_term, link + k + 1)):
            cutoff = at(table.terms, term * TERM_COLUMNS + CUTOFF)
            for block in range(blocks):
                slot = _slot(block, k, links)
                gauged = square = load(scratch, slot + _SQUARE)
                beyond = square * (0.5 / cutoff) - 0.5 * cutoff
                if linearize and any_less(beyond * beyond, EDGE * EDGE):
                    _note(work.edges[chunk], (i, entry + block * WIDTH, link + k, term))
                if gauge.held:
                    held = separation(gauge.sites, gauge.cell, work.pairs, i, entry + block * WIDTH)
                    a, b = table.on_shell[link + k, 0], table.on_shell[link + k, 1]
                    gauged = between(gauge.sites, i, held, a, b)[3]
                if any_less(gauged, cutoff * cutoff):
                    charges, inverse = (
                        load(scratch, slot + _CHARGES),
                        load(scratch, slot + _INVERSE),
                    )
                    e, f, h = pair_term(table, term, charges, square, inverse, gauged)
                    store(scratch, slot + _F, load(scratch, slot + _F) + f)
                    if linearize:
                        store(scratch, slot + _H, load(scratch, slot + _H) + h)
                    else:
                        energy += e
    return energy


@inline
def _vector(scratch: np.ndarray, offset: int) -> tuple[Lanes, Lanes, Lanes]:
    return load(scratch, offset), load(scratch, offset + WIDTH), load(scratch, offset + 2 * WIDTH)


@inline
def _sum_forces(
    work: _Work, chunk: int, entry: int, blocks: int, link: int, links: int, sums: tuple
) -> tuple:
    """Add to the partners' gradients, and to `sums`: the ion's two gradients and the virial."""
    scratch, zero = work.scratch[chunk], lanes(0.0)
    on_ion, on_shell, stretch, shear = sums
    for block in range(blocks):
        pull = far_shell = zero, zero, zero
        for k in range(links):
            slot, ends = _slot(block, k, links), 2 * (link + k)
            (x, y, z), f = _vector(scratch, slot), load(scratch, slot + _F)
            gradient = f * x, f * y, f * z
            pull = plus(pull, 1.0, gradient)
            on_shell = plus(on_shell, -at(work.table.on_shell, ends), gradient)
            far_shell = plus(far_shell, at(work.table.on_shell, ends + 1), gradient)
        x, y, z = _vector(scratch, 3 * block * WIDTH)
        on_ion = plus(on_ion, -1.0, pull)
        stretch = plus(stretch, 1.0, (x * pull[0], y * pull[1], z * pull[2]))
        shear = plus(
            shear,
            1.0,
            (y * pull[2] + z * pull[1], x * pull[2] + z * pull[0], x * pull[1] + y * pull[0]),
        )
        add_records(
            work.sums.gradients[chunk], work.pairs.partners, entry + block * WIDTH, pull + far_shell
        )
    return on_ion, on_shell, stretch, shear


@inline
def _sum_curvatures(
    work: _Work, chunk: int, entry: int, blocks: int, link: int, links: int, sums: tuple
) -> tuple:
    """Add to the partners' shells, and to `sums`: the own shell's gradient and Hessian block."""
    scratch, zero = work.scratch[chunk], lanes(0.0)
    on_shell, diagonal, off_diagonal = sums
    for block in range(blocks):
        far_shell = far_diagonal = far_off_diagonal = nothing = zero, zero, zero
        here = entry + block * WIDTH
        for k in range(links):
            slot, ends = _slot(block, k, links), 2 * (link + k)
            x, y, z = _vector(scratch, slot)
            f, h = load(scratch, slot + _F), load(scratch, slot + _H)
            a, b = at(work.table.on_shell, ends), at(work.table.on_shell, ends + 1)
            gradient, hx, hy = (f * x, f * y, f * z), h * x, h * y
            along, across = (f + hx * x, f + hy * y, f + h * z * z), (hy * z, hx * z, hx * y)
            if a:
                on_shell, diagonal = plus(on_shell, -1.0, gradient), plus(diagonal, 1.0, along)
                off_diagonal = plus(off_diagonal, 1.0, across)
            if b:
                far_shell, far_diagonal = (
                    plus(far_shell, 1.0, gradient),
                    plus(far_diagonal, 1.0, along),
                )
                far_off_diagonal = plus(far_off_diagonal, 1.0, across)
            if a and b:
                store_couplings(work.couplings, here, (f, h, x, y, z))
        add_records(work.sums.gradients[chunk], work.pairs.partners, here, nothing + far_shell)
        add_records(
            work.sums.blocks[chunk], work.pairs.partners, here, far_diagonal + far_off_diagonal
        )
    return on_shell, diagonal, off_diagonal


@inline
def _add_rows(chunk: int, chunks: int, work: _Work, linearize: bool) -> None:
    pairs, sums, scratch = work.pairs, work.sums, work.scratch[chunk]
    energy = zero = lanes(0.0)
    stretch = shear = nothing = zero, zero, zero
    start, stop = share(len(pairs.species), chunk, chunks)
    for i in range(start, stop):
        own = pairs.species[i]
        on_ion = on_shell = diagonal = off_diagonal = nothing
        for other in range(pairs.spans.shape[1]):
            link = work.table.links[own, other, 0] + linearize  # the first joins the two cores
            links, end = work.table.links[own, other, 1] - link, pairs.spans[i, other, 1]
            for entry in range(pairs.spans[i, other, 0], end, _BATCH * WIDTH):
                batch = entry, min(_BATCH, (end - entry) >> 3), link, links
                closest = _measure(work, scratch, i, *batch)
                kind = own * pairs.spans.shape[1] + other
                work.nearest[chunk, kind] = min(work.nearest[chunk, kind], least(closest))
                energy += _coulomb_pass(work.law, scratch, batch[1] * links, linearize)
                energy += _terms_pass(work, chunk, i, *batch, linearize)
                if linearize:
                    row = _sum_curvatures(work, chunk, *batch, (on_shell, diagonal, off_diagonal))
                    on_shell, diagonal, off_diagonal = row
                else:
                    totals = _sum_forces(work, chunk, *batch, (on_ion, on_shell, stretch, shear))
                    on_ion, on_shell, stretch, shear = totals
        add_totals(sums.gradients[chunk], i, SHELL, on_shell)
        if linearize:
            add_totals(sums.blocks[chunk], i, 0, diagonal)
            add_totals(sums.blocks[chunk], i, 3, off_diagonal)
        else:
            add_totals(sums.gradients[chunk], i, 0, on_ion)
    sums.totals[chunk, ENERGY] += total(energy)
    add_totals(sums.totals, chunk, VIRIAL, stretch)
    add_totals(sums.totals, chunk, VIRIAL + 3, plus(nothing, 0.5, shear))


@subroutine
def _add_chunk(chunk: int, chunks: int, work: _Work, linearize: bool) -> None:
    if linearize:  # two copies of the loop, each with the switch folded away
        work.edges[chunk, 0, 0] = 0
        _add_rows(chunk, chunks, work, np.bool_(True))
    else:
        _add_rows(chunk, chunks, work, np.bool_(False))


@kernel
def _add(team: Team, work: _Work, linearize: bool) -> None:
    work.nearest.fill(FAR)
    fan_out(_add_chunk, team, (work, linearize))


@kernel
def _least_distances(squares: np.ndarray, out: np.ndarray) -> None:
    for kind in range(len(out)):
        square = FAR
        for chunk in range(len(squares)):
            square = min(square, squares[chunk, kind])
        out[kind] = np.sqrt(square)


class PairSum:
    """The term over a neighbour list."""

    team: Team
    neighbours: NeighbourList
    law: CoulombLaw
    cell: np.ndarray
    gauge: Gauge

    def __init__(self, table: PairTable, polarizable: np.ndarray):
        self.table, self._polarizable = table, polarizable
        self._couplings = aligned_zeros(0, np.float32)
        self._nearest = self._scratch = np.empty((0, 0))

    def add(self, sites: np.ndarray, sums: Sums, linearize: bool) -> None:
        pairs, team = self.neighbours.pairs, self.team
        if linearize and len(self._couplings) != NUMBERS_PER_PAIR * len(pairs.partners):
            self._couplings = aligned_zeros(NUMBERS_PER_PAIR * len(pairs.partners), np.float32)
        if len(self._scratch) != team.chunks:
            kinds = len(self._polarizable)
            self._scratch = aligned_zeros((team.chunks, _slot(_BATCH, 0, 4)))
            self._nearest = np.empty((team.chunks, kinds**2 + WIDTH))  # a cache line apart
            self.edges = np.zeros((team.chunks, len(sites) // 8 + 2, 4), dtype=np.int64)
        model, buffers = (self.law, self.table, self.gauge), (self._couplings, self.edges)
        scratch = self._nearest, self._scratch
        _add(team, _Work(sites, self.cell, pairs, *model, sums, *buffers, *scratch), linearize)

    def nearest(self) -> np.ndarray:
        """The least core distance that the last `add` met, by pair of species."""
        distances = np.empty((len(self._polarizable),) * 2)
        _least_distances(self._nearest, distances.reshape(-1))
        return distances

    def add_product(self, probe: np.ndarray, sums: Sums) -> None:
        arguments = probe, self.neighbours.pairs, self._polarizable, self._couplings, sums.gradients
        apply_couplings(self.team, arguments)

    def matrix(self) -> np.ndarray:
        """The matrix that `add_product` applies, dense and in the user's order of ions."""
        order = self.neighbours.order
        dense = np.zeros((3 * len(order), 3 * len(order)))
        fill_matrix(self.neighbours.pairs, self._polarizable, self._couplings, order, dense)
        return dense
