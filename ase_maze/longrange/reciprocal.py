"""The reciprocal half of Ewald's sum, exact or by smooth particle mesh, with tin-foil boundary."""

from typing import NamedTuple

import numpy as np

from ase_maze.compiled.kernels import kernel, subroutine
from ase_maze.compiled.lanes import aligned_zeros, padded
from ase_maze.compiled.threads import Team, fan_out
from ase_maze.geometry.sites import Sums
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

    def __init__(self, resolution: Resolution, alpha: float, constant: float, team: Team):
        self._highest, mesh = resolution
        self._alpha, self._constant, self._team = alpha, constant, team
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

    def set_cell(self, cell: np.ndarray) -> None:
        inverse = np.linalg.inv(cell)
        scale = self._mesh if self._mesh[0] else 2 * np.pi
        self._grid = Grid(self._values, self._mesh, np.array(inverse * scale), self._windows)
        reciprocal = np.ascontiguousarray(2 * np.pi * inverse.T)
        weights = np.zeros((self._highest[1] + 1, self._highest[0] + 1, 4, self._z_modes()))
        self._influence = Influence(weights, reciprocal, 1 / (4 * self._alpha**2))
        strength = 4 * np.pi * self._constant / abs(np.linalg.det(cell))
        _fill_weights(self._influence, self._highest[2], strength)

    def _z_modes(self) -> int:
        return self._transform.planes.shape[2] // 2

    def apply(
        self, sites: np.ndarray, sums: Sums, dipoles: bool, measure: bool, linearize: bool
    ) -> None:
        tables = self._grid, self._transform, self._influence
        _apply(self._team, *tables, sites, sums, dipoles, measure, linearize)


@kernel
def _fill_weights(influence: Influence, highest_z: int, strength: float) -> None:
    weights, k, width = influence
    for b in range(weights.shape[0]):
        for a in range(weights.shape[1]):
            for c in range(highest_z + 1):
                # Each wave stands for its opposite too, but a zero index has only one sign.
                count = 2.0 / ((1 + (a == 0)) * (1 + (b == 0)) * (1 + (c == 0)))
                for signs in range(4):
                    sy, sz = 1.0 - (signs & 2), 1.0 - 2 * (signs & 1)
                    square = 0.0
                    for axis in range(3):
                        component = a * k[0, axis] + sy * b * k[1, axis] + sz * c * k[2, axis]
                        square += component * component
                    # What is left at k = 0 is the energy of a neutralizing background.
                    green = np.exp(-min(width * square, 200.0)) / square if square else -width
                    weights[b, a, signs, c] = count * strength * green


class ReciprocalSum:
    """The term. Products use a coarser resolution, which the solver can afford."""

    def __init__(
        self, fine: Resolution, coarse: Resolution, alpha: float, constant: float, team: Team
    ):
        self._fine = ModeSum(fine, alpha, constant, team)
        self._coarse = ModeSum(coarse, alpha, constant, team)

    def set_cell(self, cell: np.ndarray) -> None:
        self._fine.set_cell(cell)
        self._coarse.set_cell(cell)

    def add(self, sites: np.ndarray, sums: Sums, linearize: bool) -> None:
        self._fine.apply(sites, sums, False, not linearize, linearize)

    def add_product(self, probe: np.ndarray, sums: Sums) -> None:
        self._coarse.apply(probe, sums, True, False, False)

    def add_potential(self, sites: np.ndarray, sums: Sums, exact: bool) -> None:
        (self._fine if exact else self._coarse).apply(sites, sums, False, False, False)
