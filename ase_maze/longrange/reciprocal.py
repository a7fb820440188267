"""The reciprocal half of Ewald's sum, exact or by smooth particle mesh.

E = Σ green(k²) |Σ q exp(i k·r)|² / 2V, over the reciprocal lattice.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ase_maze.compiled.kernels import kernel, subroutine
from ase_maze.compiled.lanes import aligned_zeros, padded
from ase_maze.compiled.threads import Team, fan_out
from ase_maze.geometry.sites import Sums
from ase_maze.longrange.green import Green
from ase_maze.longrange.transform import Influence, Transform, convolve, transform_planes
from ase_maze.longrange.windows import ORDER, Grid, gather, spread

MIN_MODE = 3  # the matrix products work on at least eight rows


class Resolution(NamedTuple):
    """The highest mode along each cell vector, and the mesh, or None for the exact sum."""

    modes: tuple[int, ...]
    mesh: tuple[int, ...] | None


@subroutine
def _spread_chunk(
    chunk: int, chunks: int, grid: Grid, transform: Transform, sites: np.ndarray, dipoles: bool
) -> None:
    spread(chunk, chunks, grid, sites, dipoles)
    if grid.mesh[0]:
        transform_planes(chunk, chunks, grid.values, transform, np.bool_(True))


@kernel
def _apply(
    team: Team,
    grid: Grid,
    transform: Transform,
    influence: Influence,
    sites: np.ndarray,
    sums: Sums,
    dipoles: bool,
    measure: bool,
    linearize: bool,
) -> None:
    on_mesh = grid.mesh[0] > 0
    fan_out(_spread_chunk, team, (grid, transform, sites, dipoles))
    fan_out(convolve, team, (transform, influence, on_mesh, sums.totals, measure))
    if on_mesh:
        fan_out(transform_planes, team, (grid.values, transform, np.bool_(False)))
    fan_out(gather, team, (grid, sites, sums, dipoles, linearize))


def _basis(highest: int, size: int, shape: tuple[int, int]) -> np.ndarray:
    """[mode, mesh point]: the weights that turn B-spline windows into cosines and sines."""
    fractions = np.arange(highest + 1)[:, None] / size
    aliases = np.sinc(fractions + np.arange(-4, 5)) ** (2 * ORDER)
    gain = np.sinc(fractions) ** ORDER / aliases.sum(axis=1, keepdims=True)  # least squares
    phases = 2 * np.pi * fractions * (np.arange(shape[1]) - (ORDER // 2 - 1))
    basis = aligned_zeros(shape)
    basis[0 : 2 * highest + 2 : 2] = gain * np.cos(phases)
    basis[1 : 2 * highest + 2 : 2] = gain * np.sin(phases)
    return basis


def _aligned(array: np.ndarray) -> np.ndarray:
    copy = aligned_zeros(array.shape)
    copy[...] = array
    return copy


class ModeSum:
    """The sum at one resolution. Call `set_cell` first."""

    def __init__(self, resolution: Resolution, team: Team):
        self._highest, mesh = resolution
        self._team = team
        x, y, z = (2 * highest + 2 for highest in self._highest)
        modes = x, y, padded(z)
        if mesh is None:
            self._values = planes = aligned_zeros(modes)
            bases, window = [np.zeros((1, 1))] * 3, padded(max(modes))
        else:
            points = mesh[0], mesh[1] + ORDER - 1, padded(mesh[2] + ORDER - 1)
            self._values, planes = aligned_zeros(points), aligned_zeros((mesh[0], *modes[1:]))
            shapes = zip(modes, points, strict=True)
            bases, window = list(map(_basis, self._highest, mesh, shapes)), ORDER
        self._mesh = np.array(mesh or (0, 0, 0), dtype=np.int64)
        self._windows = aligned_zeros((team.chunks, 3, 3, window))
        scratch = aligned_zeros((team.chunks, max(self._values.shape[1], 2 * x) * modes[2]))
        backward = tuple(_aligned(basis.T) for basis in bases)
        self._transform = Transform(tuple(bases), backward, planes, scratch)
        self._z_modes = modes[2] // 2

    def set_cell(self, cell: np.ndarray, green: Green, factor: Callable | None = None) -> None:
        """`factor(waves, decays)` multiplies the weights, if given."""
        inverse = np.linalg.inv(cell)
        scale = self._mesh if self._mesh[0] else 2 * np.pi
        self._grid = Grid(self._values, self._mesh, np.array(inverse * scale), self._windows)
        reciprocal = np.ascontiguousarray(2 * np.pi * inverse.T)
        b, a, signs, c = np.ogrid[
            : self._highest[1] + 1, : self._highest[0] + 1, :4, : self._z_modes
        ]
        indices = a, b * (1 - (signs & 2)), c * (1 - 2 * (signs & 1))
        waves: list[Any] = [sum(map(np.multiply, indices, column)) for column in reciprocal.T]
        weights, slopes, _ = green.at(waves[0] ** 2 + waves[1] ** 2 + waves[2] ** 2, order=1)
        decays = -2 * slopes / weights
        # Each wave stands for its opposite too, but a zero index has only one sign.
        count = 2.0 / ((1 + (a == 0)) * (1 + (b == 0)) * (1 + (c == 0))) * (c <= self._highest[2])
        weights *= count / abs(np.linalg.det(cell)) * (factor(waves, decays) if factor else 1.0)
        self._influence = Influence(weights, decays, reciprocal)

    def apply(
        self, sites: np.ndarray, sums: Sums, dipoles: bool, measure: bool, linearize: bool
    ) -> None:
        tables = self._grid, self._transform, self._influence
        _apply(self._team, *tables, sites, sums, dipoles, measure, linearize)
