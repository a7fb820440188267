"""Chooses the Coulomb method, cut-off, splitting and mesh from the accuracy and a cost model.

Errors are estimated for randomly placed charges, after Kolafa and Perram. The cell enters only
through sizes rounded to a coarse scale, and the ions only through how crowded they are. So a plan
is the same on every run, and does not change with every small strain.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ase_maze.compiled.lanes import padded
from ase_maze.errors import InputError
from ase_maze.geometry.lattice import Lattice
from ase_maze.limits import require_memory
from ase_maze.longrange.reciprocal import MIN_MODE, Resolution
from ase_maze.longrange.windows import ORDER

SHORT_RANGED = ("taper", "wolf", "dsf")
METHODS = ("auto", "ewald", "pme", *SHORT_RANGED)
MIN_SPLIT_CUTOFF = 4.0  # Å
_SIZE_STEP = 1.04
# How far each estimate may go, over the accuracy. The estimates are pessimistic; with these,
# measured errors on melts, slabs and rattled crystals stay below two thirds of the accuracy.
_REAL_SHARE, _TAIL_SHARE, _MESH_SHARE = 1.0, 5.0, 1.0
_CROWD_BIN = 6.0  # Å
_SMALL_CELL = 200  # ions; below this, errors add up coherently and more accuracy costs nothing
_PRODUCT_WAVES = 5.0  # highest wave number in the solver's products, over α

# Nanoseconds for each use of an ion pair, a mesh site, a mode and a multiply-add, and the number
# of evaluations and of products in a step. Only their ratios matter.
_PAIR, _PAIR_PRODUCT, _SITE, _MODE, _MULTIPLY_ADD = 13.0, 2.5, 170.0, 3.0, 0.035
_EVALUATIONS, _PRODUCTS = 2, 4


class CoulombSettings(NamedTuple):
    method: str
    cutoff: float | None
    accuracy: float
    damping: float | None = None


class Demand(NamedTuple):
    """What the planner must know of the ions."""

    ion_count: int
    site_count: int
    strength: float  # the Coulomb constant times the mean squared effective charge
    pair_range: float


@dataclass(frozen=True)
class CoulombPlan:
    """How the Coulomb sum is done. Lengths are in Å, and `alpha` in 1/Å."""

    method: str  # "direct", "ewald", "pme", "taper", "wolf" or "dsf"
    cutoff: float | None = None
    alpha: float = 0.0
    fine: Resolution | None = None
    coarse: Resolution | None = None
    slab_height: float | None = None  # the period of the stack that stands in for a slab


def _round_up(size: float) -> float:
    # The offset keeps round sizes away from the steps.
    return _SIZE_STEP ** (math.ceil(math.log(size, _SIZE_STEP) - 0.37) + 0.37)


def crowded_density(positions: np.ndarray, lattice: Lattice) -> float:
    """The density around a typical ion, rounded up, if that is well above the mean. Else zero."""
    fractional, periodic = lattice.fractional(positions), lattice.periodic
    fractional = np.where(periodic, fractional % 1, fractional - fractional.min(axis=0))
    extents = np.where(periodic, 1.0, fractional.max(axis=0) + 3.0)
    shape = np.maximum(extents * lattice.heights // _CROWD_BIN, 1).astype(np.int64)
    bins = np.minimum((fractional * (shape / extents)).astype(np.int64), shape - 1)
    counts = np.unique(np.ravel_multi_index(tuple(bins.T), shape), return_counts=True)[1]
    volume = lattice.volume * extents.prod()
    density = (counts * (counts - 1)).sum() / len(positions) * shape.prod() / volume
    if density < 1.3 * len(positions) / volume:
        return 0.0
    return 2.0 ** math.ceil(math.log2(1.4 * density))  # a bin on the surface is partly empty


def plan_coulomb(
    settings: CoulombSettings,
    demand: Demand,
    lattice: Lattice,
    positions: np.ndarray,
    crowded: float,
) -> CoulombPlan:
    """`crowded` is from `crowded_density`."""
    dimensions = int(lattice.periodic.sum())
    if settings.method in SHORT_RANGED:
        return CoulombPlan(settings.method, settings.cutoff, settings.damping or 0.0)
    if dimensions == 0:
        if settings.method != "auto":
            raise InputError(
                f"coulomb={settings.method!r} needs a periodic structure. For a cluster use "
                "coulomb='auto', or set atoms.pbc."
            )
        return CoulombPlan("direct")
    if dimensions == 1:
        raise InputError(
            f"The full Coulomb sum is not available for a wire (pbc={lattice.periodic.tolist()}). "
            "Put it in a wide cell with pbc=True and check that the width does not matter."
        )
    lengths = [_round_up(length) for length in np.linalg.norm(lattice.vectors, axis=1)]
    volume, slab = _round_up(lattice.volume ** (1 / 3)) ** 3, None
    if dimensions == 2:
        axis = int(np.argmin(lattice.periodic))
        extent = np.ptp(np.einsum("ij,j->i", positions, lattice.vectors[axis]))
        lengths[axis] = _round_up(extent + 3.0)  # with room for the shells
        volume *= lengths[axis]
        slab = axis, _round_up(lattice.heights[lattice.periodic].max())
    return _cheapest(
        settings, demand, tuple(lengths), max(demand.ion_count / volume, crowded), slab
    )


def _allowed_error(accuracy: float, ion_count: int, strength: float) -> float:
    """For unit charges and a unit Coulomb constant."""
    smallness = min(1.0, ion_count / _SMALL_CELL) ** 2
    return min(max(accuracy * smallness, min(accuracy, 1e-11)) / max(strength, 1.0), 1e-3)


@lru_cache(maxsize=256)
def _cheapest(
    settings: CoulombSettings,
    demand: Demand,
    lengths: tuple[float, ...],
    density: float,
    slab: tuple[int, float] | None,
) -> CoulombPlan:
    allowed = _allowed_error(settings.accuracy, demand.ion_count, demand.strength)
    allowed *= 0.7 if slab else 1.0  # its ions sit closer than `density` suggests
    allowed *= 0.7 if settings.cutoff else 1.0  # a short one may cut through a shell of a crystal
    crowding = math.sqrt(max(density, 0.01))  # even a few ions may sit close
    spacing = density ** (-1 / 3)
    cutoffs = [max(6.0, spacing) * 1.035**step for step in range(48)]
    cutoffs = [settings.cutoff] if settings.cutoff else [*cutoffs, max(demand.pair_range, 6.0)]
    options = []
    for cutoff in cutoffs:
        # The real-space error is 2 exp(−α²rc²)/√rc, and the nudge at the cut-off doubles it.
        alpha = (
            math.sqrt(
                max(math.log(4 * crowding / math.sqrt(cutoff) / (_REAL_SHARE * allowed)), 4.0)
            )
            / cutoff
        )
        box, height = list(lengths), None
        if slab:
            # Ripples in a slab's field fade as exp(−2π gap/period).
            gap = slab[1] / (2 * math.pi) * math.log(15 / allowed)
            box[slab[0]] = height = box[slab[0]] + max(gap, cutoff)
        pairs = 2 * math.pi / 3 * density * (max(cutoff, demand.pair_range) + 0.9) ** 3
        real_cost = demand.ion_count * pairs * (_EVALUATIONS * _PAIR + _PRODUCTS * _PAIR_PRODUCT)
        for method in ("ewald", "pme") if settings.method == "auto" else (settings.method,):
            fine, coarse = _resolutions(box, alpha, crowding, allowed, method == "pme")
            cost = real_cost + _EVALUATIONS * _cost(fine, demand.site_count)
            cost += _PRODUCTS * _cost(coarse, demand.ion_count)
            options.append((cost, CoulombPlan(method, cutoff, alpha, fine, coarse, height)))
    plan = min(options, key=lambda option: option[0])[1]
    assert plan.fine is not None
    points = math.prod(plan.fine.mesh or [2 * highest for highest in plan.fine.modes])
    require_memory(
        40.0 * points + 16.0 * max(plan.fine.mesh or (0,)) ** 2,
        f"A Coulomb grid of {points:.2g} points, for a cell of {max(lengths):.3g} Å,",
        "Check that the cell is in Å, and leave the cutoff for ase_maze to choose.",
    )
    return plan


def dispersion_alpha(accuracy: float, ion_count: int, strongest: float, reach: float) -> float:
    """The splitting at which the real-space half of `strongest`/r⁶ is negligible at `reach`."""
    allowed, x = _allowed_error(accuracy, ion_count, 1.0), 12.0
    for _ in range(4):  # x is (α reach)², and some fifty pairs lie near the cut-off
        force = 50 * strongest * x**3 / reach**7
        x = max(math.log(force / allowed), 9.0)
    return math.sqrt(x) / reach


def dispersion_height(
    accuracy: float, strongest: float, lattice: Lattice, positions: np.ndarray
) -> float:
    """The period of a stack whose slabs attract each ion by under a hundredth of accuracy × 1 Å."""
    normal = lattice.vectors[np.argmin(lattice.periodic)]
    gap = (300 * strongest * len(positions) / lattice.volume / max(accuracy, 1e-7)) ** 0.25
    return 1.25 ** math.ceil(math.log(np.ptp(positions @ normal) + max(gap, 30.0), 1.25))


def dispersion_resolutions(
    accuracy: float, ion_count: int, strongest: float, alpha: float, cell: np.ndarray
) -> tuple[Resolution, Resolution]:
    """At short waves, C/r⁶ acts as Coulomb's law would with the strength C α⁵."""
    allowed = _allowed_error(accuracy, ion_count, 5 * strongest * alpha**5)
    lengths = tuple(map(_round_up, np.linalg.norm(cell, axis=1)))
    return _dense_resolutions(lengths, alpha, allowed, ion_count)


@lru_cache(maxsize=256)
def _dense_resolutions(
    lengths: tuple[float, ...], alpha: float, allowed: float, ion_count: int
) -> tuple[Resolution, Resolution]:
    options = [_resolutions(list(lengths), alpha, 0.35, allowed, mesh) for mesh in (False, True)]
    return min(options, key=lambda option: _cost(option[0], ion_count))


def _resolutions(
    box: list[float], alpha: float, crowding: float, allowed: float, on_mesh: bool
) -> tuple[Resolution, Resolution]:
    """A fine one for evaluations, and a coarse one for products."""
    highest, rough = 6 * alpha, _PRODUCT_WAVES * alpha
    for _ in range(3):
        tail = math.log(crowding * alpha * math.sqrt(8 / highest) / (_TAIL_SHARE * allowed))
        highest = 2 * alpha * math.sqrt(max(tail, 6.25))
    step = _mesh_step(alpha, highest, crowding, allowed) if on_mesh else None
    coarse_step = step and max(step, 0.9 * math.pi / rough)
    return _resolve(box, highest, step), _resolve(box, rough, coarse_step)


def _mesh_step(alpha: float, highest: float, crowding: float, allowed: float) -> float:
    """The widest mesh spacing whose aliasing, from other ions and an ion itself, is allowed."""
    steps = math.pi / highest * 0.97 ** np.arange(80)[:, None]
    waves = (np.arange(32) + 0.5) * highest / 32
    alias = 2 * np.pi / steps - waves
    leak = (waves / alias) ** ORDER * np.exp(-((waves / alpha) ** 2) / 4) / waves**2
    others = 24 * alpha**2 * highest * np.mean(leak**2 * (alias**2 + waves**2), axis=1)
    itself = 8 * math.sqrt(1.5) * alpha**2 / steps[:, 0] * highest * np.mean(leak, axis=1)
    too_coarse = crowding**2 * others + itself**2 > (_MESH_SHARE * allowed) ** 2
    return float(steps[min(too_coarse.sum(), len(steps) - 1), 0])


def _resolve(lengths: list[float], highest: float, step: float | None) -> Resolution:
    modes = tuple(max(math.ceil(highest * length / (2 * math.pi)), MIN_MODE) for length in lengths)
    if step is None:
        return Resolution(modes, None)
    pairs = zip(lengths, modes, strict=True)
    return Resolution(modes, tuple(max(math.ceil(x / step), 2 * m + 1, ORDER) for x, m in pairs))


def _cost(resolution: Resolution, site_count: int) -> float:
    a, b, c = (2 * highest + 2 for highest in resolution.modes)
    c = padded(c)
    if resolution.mesh is None:
        return site_count * (_SITE + 7 * _MULTIPLY_ADD * a * b * c) + _MODE * a * b * c
    x, y, z = (
        resolution.mesh[0],
        resolution.mesh[1] + ORDER - 1,
        padded(resolution.mesh[2] + ORDER - 1),
    )
    transforms = 2 * _MULTIPLY_ADD * x * c * (padded(y) * z + y * padded(b) + padded(a) * b)
    return site_count * _SITE + transforms + _MODE * a * b * c + x * y * z
