"""Harmonic angle terms, E = k (θ − θ0)²/2, between any cores and shells."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ase_maze.compiled.kernels import inline, kernel, subroutine
from ase_maze.compiled.threads import Team, fan_out, share
from ase_maze.forcefield.schema import Angle, split_site
from ase_maze.geometry.neighbours import NeighbourList
from ase_maze.geometry.sites import ENERGY, SHELL, Sums, add_virial
from ase_maze.terms.pairs import Gauge


class _Triplets(NamedTuple):
    ions: np.ndarray  # [triplet]: end, centre, end
    images: np.ndarray  # [triplet, the same three]: periodic image, seen from the centre
    on_shell: np.ndarray  # the same three: 1.0 for a shell
    parameters: np.ndarray  # k, θ0, and the three cut-offs
    slopes: np.ndarray  # [triplet, the same three]: √k ∂θ/∂d, kept for products


@inline
def _dot(u: tuple, v: tuple) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@inline
def _mix(a: float, u: tuple, b: float, v: tuple) -> tuple:
    return a * u[0] + b * v[0], a * u[1] + b * v[1], a * u[2] + b * v[2]


@inline
def _three(table: np.ndarray, row: int, column: int) -> tuple:
    return table[row, column], table[row, column + 1], table[row, column + 2]


@subroutine
def _arm(sites: np.ndarray, cell: np.ndarray, triplets: _Triplets, t: int, end: int) -> tuple:
    """From the centre to an end: between the cores, and between the sites of the term."""
    ion, centre, origin = triplets.ions[t, end], triplets.ions[t, 1], np.int64(0)
    cores = _mix(1.0, _three(sites, ion, origin), -1.0, _three(sites, centre, origin))
    for axis in range(3):
        cores = _mix(1.0, cores, triplets.images[t, end, axis], _three(cell, axis, origin))
    shell = np.int64(SHELL)
    arm = _mix(1.0, cores, triplets.on_shell[end], _three(sites, ion, shell))
    return cores, _mix(1.0, arm, -triplets.on_shell[1], _three(sites, centre, shell))


@subroutine
def _add_chunk(
    chunk: int,
    chunks: int,
    sites: np.ndarray,
    cell: np.ndarray,
    gauge: Gauge,
    triplets: _Triplets,
    sums: Sums,
    linearize: bool,
) -> None:
    k, theta0, limits = triplets.parameters[0], triplets.parameters[1], triplets.parameters[2:]
    first, last = np.int64(0), np.int64(2)
    start, stop = share(len(triplets.ions), chunk, chunks)
    for t in range(start, stop):
        cores_u, u = _arm(sites, cell, triplets, t, first)
        cores_v, v = _arm(sites, cell, triplets, t, last)
        p = _arm(gauge.sites, gauge.cell, triplets, t, first)[1] if gauge.held else u
        q = _arm(gauge.sites, gauge.cell, triplets, t, last)[1] if gauge.held else v
        pp, qq = _dot(p, p), _dot(q, q)
        inside = pp < limits[0] * limits[0] and qq < limits[1] * limits[1]
        if not inside and limits[3]:  # the ends are alike, so either may be the first
            inside = qq < limits[0] * limits[0] and pp < limits[1] * limits[1]
        inside = inside and pp + qq - 2 * _dot(p, q) < limits[2] * limits[2]
        bend, slope_u, slope_v = 0.0, (0.0, 0.0, 0.0), (0.0, 0.0, 0.0)
        if inside:
            uu, vv, uv = _dot(u, u), _dot(v, v), _dot(u, v)
            across_u, across_v = _mix(uv / uu, u, -1.0, v), _mix(uv / vv, v, -1.0, u)
            area = math.sqrt(uu * _dot(across_u, across_u))
            bend = math.atan2(area, uv) - theta0
            if area > 1e-12:  # a straight angle has no direction to bend in
                slope_u, slope_v = (
                    _mix(1 / area, across_u, 0.0, u),
                    _mix(1 / area, across_v, 0.0, v),
                )
            sums.totals[chunk, ENERGY] += 0.5 * k * bend * bend
            add_virial(sums.totals, chunk, cores_u, _mix(k * bend, slope_u, 0.0, u))
            add_virial(sums.totals, chunk, cores_v, _mix(k * bend, slope_v, 0.0, v))
        slopes = slope_u, _mix(-1.0, slope_u, -1.0, slope_v), slope_v
        for place in range(3):
            ion, on_shell = triplets.ions[t, place], triplets.on_shell[place]
            for axis in range(3):
                slope = slopes[place][axis]
                sums.gradients[chunk, ion, axis] += k * bend * slope
                sums.gradients[chunk, ion, SHELL + axis] += on_shell * k * bend * slope
                if linearize:
                    triplets.slopes[t, place, axis] = on_shell * math.sqrt(k) * slope


@kernel
def _add(team: Team, arguments: tuple) -> None:
    fan_out(_add_chunk, team, arguments)


@kernel
def _add_product(triplets: _Triplets, probe: np.ndarray, gradients: np.ndarray) -> None:
    """Apply k ∇θ ⊗ ∇θ. The rest of the Hessian carries θ − θ0, and is small beside a spring."""
    for t in range(len(triplets.ions)):
        change = 0.0
        for place in range(3):
            for axis in range(3):
                ion = triplets.ions[t, place]
                change += triplets.slopes[t, place, axis] * probe[ion, SHELL + axis]
        for place in range(3):
            for axis in range(3):
                ion = triplets.ions[t, place]
                gradients[ion, SHELL + axis] += change * triplets.slopes[t, place, axis]


class Angles:
    """All angle terms, over the triplets that can come within range while `neighbours` holds."""

    cell: np.ndarray
    gauge: Gauge

    def __init__(self, angles: Sequence[Angle], labels: Sequence[str], neighbours: NeighbourList):
        # Beside the skin for motion, there is one for a compression of the cell.
        reach = max(max(angle.cutoffs[:2]) for angle in angles) + 4 * neighbours.margin
        first, second, images, _ = neighbours.separations(reach)
        centres, ends = np.concatenate([first, second]), np.concatenate([second, first])
        order = np.argsort(centres, kind="stable")
        bonds = centres[order], ends[order], np.concatenate([images, -images])[order]
        self._team = neighbours.team
        self._terms = [_find(angle, labels, neighbours.pairs.species, *bonds) for angle in angles]

    def add(self, sites: np.ndarray, sums: Sums, linearize: bool) -> None:
        for triplets in self._terms:
            _add(self._team, (sites, self.cell, self.gauge, triplets, sums, linearize))

    def add_product(self, probe: np.ndarray, sums: Sums) -> None:
        for triplets in self._terms:
            _add_product(triplets, probe, sums.gradients[0])


def _find(
    angle: Angle,
    labels: Sequence[str],
    species: np.ndarray,
    centres: np.ndarray,
    ends: np.ndarray,
    images: np.ndarray,
) -> _Triplets:
    """Pair up the bonds, sorted by centre, that fit the two arms of an angle."""
    names, on_shell = zip(*map(split_site, angle.sites), strict=True)
    left_kind, centre_kind, right_kind = map(labels.index, names)
    fits = species[centres] == centre_kind
    left = np.flatnonzero(fits & (species[ends] == left_kind))
    right = np.flatnonzero(fits & (species[ends] == right_kind))
    starts = np.searchsorted(centres[right], centres[left])
    counts = np.searchsorted(centres[right], centres[left], side="right") - starts
    right = right[np.arange(counts.sum()) + np.repeat(starts - counts.cumsum() + counts, counts)]
    left = np.repeat(left, counts)
    alike = angle.sites[0] == angle.sites[2]
    keep = left < right if alike else left != right
    left, right = left[keep], right[keep]
    return _Triplets(
        np.column_stack([ends[left], centres[left], ends[right]]),
        np.stack([images[left], np.zeros((len(left), 3)), images[right]], axis=1),
        np.array(on_shell, dtype=float),
        np.array([angle.k, np.radians(angle.theta0), *angle.cutoffs, alike]),
        np.zeros((len(left), 3, 3)),
    )
