"""Spreads sites onto a grid, and reads the potential back at them.

A site's footprint is a product of three one-dimensional windows. For the mesh they are B-splines
of order eight, so that a row of the footprint is one vector. For Ewald's sum they are the
cosines and sines themselves, and the grid is the table of structure factors.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from ase_maze.compiled.kernels import inline, subroutine
from ase_maze.compiled.lanes import WIDTH, at, lanes, load, store, total
from ase_maze.compiled.threads import share
from ase_maze.terms.sites import CORE_CHARGE, POTENTIAL, SHELL, SHELL_CHARGE, Sums, add_virial

ORDER = WIDTH


def _spline_table() -> np.ndarray:
    """[derivative, falling power of the offset within a mesh cell, mesh point]."""
    table = np.zeros((3, ORDER, ORDER))
    for point in range(ORDER):
        piece = Polynomial([0.0])
        for k in range(ORDER - point):
            shifted = Polynomial([ORDER - 1 - point - k, 1.0]) ** (ORDER - 1)
            piece += (-1) ** k * math.comb(ORDER, k) * shifted
        for derivative in range(3):
            coefficients = piece.deriv(derivative).coef.astype(float) / math.factorial(ORDER - 1)
            table[derivative, ORDER - len(coefficients) :, point] = coefficients[::-1]
    return table


_SPLINE = _spline_table()


class Grid(NamedTuple):
    values: np.ndarray  # on a mesh, the last two axes run on past the cell, to spare a wrap
    mesh: np.ndarray  # points along each cell vector; zeros for Ewald's sum
    inverse: np.ndarray  # position to grid coordinate: mesh cells, or phase
    windows: np.ndarray  # scratch: [chunk, axis, derivative, point]


@inline
def _spline_window(grid: Grid, windows: np.ndarray, axis: int, u: float, curvature: bool) -> int:
    """Write the window and its derivatives, and return its first mesh point."""
    size = grid.mesh[axis]
    u -= size * np.floor(u / size)
    first = max(min(int(u), size - 1), 0)
    offset = u - first
    for derivative in range(3 if curvature else 2):
        weights = lanes(0.0)
        for power in range(ORDER):
            weights = weights * offset + load(_SPLINE, (derivative * ORDER + power) * ORDER)
        store(windows, (3 * axis + derivative) * ORDER, weights)
    return first


@subroutine
def _wave_windows(windows: np.ndarray, phases: tuple) -> None:
    for axis in range(3):
        turn_cos, turn_sin = math.cos(phases[axis]), math.sin(phases[axis])
        cos, sin = 1.0, 0.0
        for mode in range(windows.shape[2] // 2):
            windows[axis, 0, 2 * mode], windows[axis, 0, 2 * mode + 1] = cos, sin
            windows[axis, 1, 2 * mode], windows[axis, 1, 2 * mode + 1] = -mode * sin, mode * cos
            windows[axis, 2, 2 * mode] = -mode * mode * cos
            windows[axis, 2, 2 * mode + 1] = -mode * mode * sin
            cos, sin = cos * turn_cos - sin * turn_sin, sin * turn_cos + cos * turn_sin


@inline
def _to_grid(inverse: np.ndarray, x: float, y: float, z: float) -> tuple[float, float, float]:
    return (
        x * inverse[0, 0] + y * inverse[1, 0] + z * inverse[2, 0],
        x * inverse[0, 1] + y * inverse[1, 1] + z * inverse[2, 1],
        x * inverse[0, 2] + y * inverse[1, 2] + z * inverse[2, 2],
    )


@inline
def _from_grid(inverse: np.ndarray, axis: int, slopes: tuple) -> float:
    """One Cartesian component of a gradient."""
    return (
        inverse[axis, 0] * slopes[0] + inverse[axis, 1] * slopes[1] + inverse[axis, 2] * slopes[2]
    )


@inline
def _locate(grid: Grid, sites: np.ndarray, i: int, along: float) -> tuple[float, float, float]:
    return _to_grid(
        grid.inverse,
        sites[i, 0] + along * sites[i, SHELL],
        sites[i, 1] + along * sites[i, SHELL + 1],
        sites[i, 2] + along * sites[i, SHELL + 2],
    )


@inline
def _deposit(
    values: np.ndarray,
    windows: np.ndarray,
    length: int,
    corner: tuple,
    extent: tuple,
    planes: tuple,
    charge: float,
    dipole: tuple,
) -> None:
    """Add a charge and a dipole to the planes that this chunk owns."""
    plane_count, rows, columns = values.shape
    for a in range(extent[0]):
        plane = corner[0] + a - (plane_count if corner[0] + a >= plane_count else 0)
        if planes[0] <= plane < planes[1]:
            x0, x1 = at(windows, a), at(windows, length + a)
            for c in range(0, extent[2], WIDTH):
                z0, z1 = load(windows, 6 * length + c), load(windows, 7 * length + c)
                level = (charge * x0 + dipole[0] * x1) * z0 + dipole[2] * x0 * z1
                tilt = dipole[1] * x0 * z0
                start = (plane * rows + corner[1]) * columns + corner[2] + c
                for b in range(extent[1]):
                    row = load(values, start + b * columns) + at(windows, 3 * length + b) * level
                    store(values, start + b * columns, row + at(windows, 4 * length + b) * tilt)


@subroutine
def spread(chunk: int, chunks: int, grid: Grid, sites: np.ndarray, dipoles: bool) -> None:
    """Fill this chunk's planes with the sites' charges, or with a probe's `dipoles`."""
    values, windows = grid.values, grid.windows[chunk]
    planes = share(len(values), chunk, chunks)
    plane_size = values.shape[1] * values.shape[2]
    for offset in range(planes[0] * plane_size, planes[1] * plane_size, WIDTH):
        store(values, offset, lanes(0.0))
    flat = np.bool_(False)
    for i in range(len(sites) - 1):
        for column in range(SHELL_CHARGE if dipoles else CORE_CHARGE, SHELL_CHARGE + 1):
            charge, dipole = sites[i, column], (0.0, 0.0, 0.0)
            if charge == 0:
                continue
            u = _locate(grid, sites, i, 0.0 if dipoles or column == CORE_CHARGE else 1.0)
            if dipoles:
                x, y, z = sites[i, SHELL], sites[i, SHELL + 1], sites[i, SHELL + 2]
                charge, dipole = 0.0, _to_grid(grid.inverse, charge * x, charge * y, charge * z)
            if grid.mesh[0]:
                a = _spline_window(grid, windows, np.int64(0), u[0], flat)
                if a + ORDER <= planes[0] or planes[1] <= a <= len(values) + planes[0] - ORDER:
                    continue
                b = _spline_window(grid, windows, np.int64(1), u[1], flat)
                c = _spline_window(grid, windows, np.int64(2), u[2], flat)
                size = np.int64(ORDER)
                _deposit(
                    values, windows, size, (a, b, c), (size, size, size), planes, charge, dipole
                )
            else:
                _wave_windows(windows, u)
                origin, length = (np.int64(0), np.int64(0), np.int64(0)), windows.shape[2]
                _deposit(values, windows, length, origin, values.shape, planes, charge, dipole)


@inline
def _read(
    values: np.ndarray,
    windows: np.ndarray,
    length: int,
    corner: tuple,
    extent: tuple,
    curvature: bool,
) -> tuple:
    """The potential, its gradient and the rows of its Hessian, in grid coordinates."""
    plane_count, rows, columns = values.shape
    level = gx = gy = gz = xx = yy = zz = yz = xz = xy = zero = lanes(0.0)
    for c in range(0, extent[2], WIDTH):
        s00 = s10 = s01 = s20 = s11 = s02 = zero  # by order of derivative along x and y
        for a in range(extent[0]):
            plane = corner[0] + a - (plane_count if corner[0] + a >= plane_count else 0)
            start = (plane * rows + corner[1]) * columns + corner[2] + c
            y0 = y1 = y2 = zero
            for b in range(extent[1]):
                row = load(values, start + b * columns)
                y0 += at(windows, 3 * length + b) * row
                y1 += at(windows, 4 * length + b) * row
                if curvature:
                    y2 += at(windows, 5 * length + b) * row
            x0, x1 = at(windows, a), at(windows, length + a)
            s00, s10, s01 = s00 + x0 * y0, s10 + x1 * y0, s01 + x0 * y1
            if curvature:
                s20, s11, s02 = s20 + at(windows, 2 * length + a) * y0, s11 + x1 * y1, s02 + x0 * y2
        z0, z1 = load(windows, 6 * length + c), load(windows, 7 * length + c)
        level, gx, gy, gz = level + s00 * z0, gx + s10 * z0, gy + s01 * z0, gz + s00 * z1
        if curvature:
            xx, yy, zz = xx + s20 * z0, yy + s02 * z0, zz + s00 * load(windows, 8 * length + c)
            yz, xz, xy = yz + s01 * z1, xz + s10 * z1, xy + s11 * z0
    second = total(xx), total(yy), total(zz), total(yz), total(xz), total(xy)
    return total(level), (total(gx), total(gy), total(gz)), second


@inline
def _add_block(
    blocks: np.ndarray, i: int, inverse: np.ndarray, charge: float, second: tuple
) -> None:
    xx, yy, zz, yz, xz, xy = second
    for a in range(3):
        row = (
            _from_grid(inverse, a, (xx, xy, xz)),
            _from_grid(inverse, a, (xy, yy, yz)),
            _from_grid(inverse, a, (xz, yz, zz)),
        )
        for b in range(a, 3):
            blocks[i, a if a == b else 6 - a - b] += charge * _from_grid(inverse, b, row)


@subroutine
def gather(
    chunk: int,
    chunks: int,
    grid: Grid,
    sites: np.ndarray,
    sums: Sums,
    dipoles: bool,
    linearize: bool,
) -> None:
    """Add the gradients that the potential on the grid gives this chunk's ions."""
    values, windows, gradients = grid.values, grid.windows[chunk], sums.gradients[chunk]
    start, stop = share(len(sites) - 1, chunk, chunks)
    for i in range(start, stop):
        for column in range(SHELL_CHARGE if dipoles else CORE_CHARGE, SHELL_CHARGE + 1):
            charge, on_shell = sites[i, column], column == SHELL_CHARGE
            if on_shell and charge == 0:
                continue
            u = _locate(grid, sites, i, 1.0 if on_shell and not dipoles else 0.0)
            curvature = linearize and on_shell
            if grid.mesh[0]:
                corner = (
                    _spline_window(grid, windows, np.int64(0), u[0], curvature),
                    _spline_window(grid, windows, np.int64(1), u[1], curvature),
                    _spline_window(grid, windows, np.int64(2), u[2], curvature),
                )
                size = np.int64(ORDER)
                if curvature:  # two copies of the loop, each with the switch folded away
                    field = _read(values, windows, size, corner, (size, size, size), curvature)
                else:
                    field = _read(values, windows, size, corner, (size, size, size), curvature)
            else:
                _wave_windows(windows, u)
                corner = np.int64(0), np.int64(0), np.int64(0)
                field = _read(values, windows, windows.shape[2], corner, values.shape, curvature)
            gradient = (
                charge * _from_grid(grid.inverse, np.int64(0), field[1]),
                charge * _from_grid(grid.inverse, np.int64(1), field[1]),
                charge * _from_grid(grid.inverse, np.int64(2), field[1]),
            )
            for axis in range(3):
                gradients[i, axis] += gradient[axis]
                gradients[i, SHELL + axis] += gradient[axis] * on_shell
            if not on_shell:
                gradients[i, POTENTIAL] += field[0]
            elif not dipoles:
                # The modes' virial strains the springs too, which the contract holds fixed.
                arm = -sites[i, SHELL], -sites[i, SHELL + 1], -sites[i, SHELL + 2]
                add_virial(sums.totals, chunk, arm, gradient)
            if curvature:
                _add_block(sums.blocks[chunk], i, grid.inverse, charge, field[2])
