"""The electrostatic potential of Gaussian charges, as a linear map of those charges."""

import numpy as np

from ase_maze.compiled.kernels import kernel, subroutine
from ase_maze.compiled.lanes import (
    WIDTH,
    add_records,
    aligned_zeros,
    any_less,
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
from ase_maze.geometry.neighbours import Pairs
from ase_maze.geometry.sites import CORE_CHARGE, FAR, POTENTIAL
from ase_maze.longrange.coulomb_law import CoulombLaw, coulomb, smooth_at_zero
from ase_maze.terms.interactions import Interactions
from ase_maze.terms.pair_forms import gaussian
from ase_maze.terms.pair_table import Clouds
from ase_maze.terms.pairs import separation


@subroutine
def _elements_chunk(
    chunk: int,
    chunks: int,
    sites: np.ndarray,
    cell: np.ndarray,
    pairs: Pairs,
    law: CoulombLaw,
    beta: np.ndarray,
    extent: float,
    elements: np.ndarray,
    nearest: np.ndarray,
) -> None:
    start, stop = share(len(pairs.species), chunk, chunks)
    for i in range(start, stop):
        for other in range(len(beta)):
            sharpness, closest = beta[pairs.species[i], other], lanes(FAR)
            reach = (extent / sharpness) * (extent / sharpness)
            for entry in range(pairs.spans[i, other, 0], pairs.spans[i, other, 1], WIDTH):
                x, y, z = separation(sites, cell, pairs, i, entry)[:3]
                square = x * x + y * y + z * z
                inverse, closest = inverse_sqrt(square), minimum(closest, square)
                element = coulomb(law, lanes(1.0), square, inverse, np.bool_(False))[0]
                if any_less(square, reach):
                    overlap = gaussian(square * inverse, inverse, law.constant, sharpness)[0]
                    element += if_less(square, reach, overlap)
                store(elements, entry, element)
            nearest[i, other] = least(closest)


@kernel
def _elements(team: Team, arguments: tuple) -> None:
    fan_out(_elements_chunk, team, arguments)


@subroutine
def _potential_chunk(
    chunk: int,
    chunks: int,
    sites: np.ndarray,
    pairs: Pairs,
    elements: np.ndarray,
    copies: np.ndarray,
) -> None:
    gradients, zero = copies[chunk], lanes(0.0)
    start, stop = share(len(pairs.species), chunk, chunks)
    for i in range(start, stop):
        potential, charge = zero, sites[i, CORE_CHARGE]
        for entry in range(pairs.spans[i, 0, 0], pairs.spans[i, -1, 1], WIDTH):
            element = load(elements, entry)
            potential += element * load_records(sites, pairs.partners, entry)[CORE_CHARGE]
            far = zero, zero, zero, zero, zero, zero, charge * element
            add_records(gradients, pairs.partners, entry, far)
        gradients[i, POTENTIAL] += total(potential)


@kernel
def _potential(team: Team, arguments: tuple) -> None:
    fan_out(_potential_chunk, team, arguments)


class CloudPotential:
    """Call `update` after each `place`. `nearest` is the least distance by pair of species."""

    def __init__(self, ions: Interactions, clouds: Clouds):
        self._ions, self._beta, self._extent = ions, clouds.beta(), clouds.extent
        self._elements = aligned_zeros(0)
        self.at_cores = np.zeros((len(ions.species), 3))

    def update(self) -> None:
        ions = self._ions
        ions.fill_sites(self.at_cores)
        neighbours = ions.pairs.neighbours
        pairs = neighbours.pairs
        if len(self._elements) != len(pairs.partners):
            self._elements = aligned_zeros(len(pairs.partners))
        nearest = np.empty(pairs.spans.shape[:2])
        law = ions.pairs.law, self._beta, self._extent
        _elements(
            neighbours.team,
            (ions.sites, ions.lattice.vectors, pairs, *law, self._elements, nearest),
        )
        kinds = range(len(self._beta))
        self.nearest = np.sqrt([nearest[pairs.species == kind].min(axis=0) for kind in kinds])
        self._own = smooth_at_zero(ions.own_law, 0)

    def __call__(self, charges: np.ndarray, exact: bool) -> np.ndarray:
        """The potential at each ion from all others, and from its own periodic images, in V."""
        ions, neighbours = self._ions, self._ions.pairs.neighbours
        ions.sites[:-1, CORE_CHARGE] = charges.take(neighbours.order)
        ions.begin()
        gradients = ions.pair_sums.gradients
        _potential(ions.pairs.team, (ions.sites, neighbours.pairs, self._elements, gradients))
        for term in ions.long_range:
            term.add_potential(ions.sites, ions.sums, exact)
        return ions.finish(POTENTIAL, 1).reshape(-1) + self._own * charges
