"""From a grid of charge to a grid of potential, through cosine and sine modes.

The transforms are small matrix products. Unlike an FFT library they run on Numba's own threads,
take any mesh size, compute only the modes that count, and absorb the mesh's wrap-around and the
B-splines' deconvolution for free. Along each axis, mode m has its cosine at 2m and sine at 2m+1.
"""

from typing import NamedTuple

import numpy as np

from ase_maze.compiled.kernels import inline, subroutine
from ase_maze.compiled.lanes import FITS_A_REGISTER, WIDTH, at, lanes, load, store
from ase_maze.compiled.threads import share
from ase_maze.terms.sites import ENERGY, VIRIAL, add_virial

_TILE = 8 if FITS_A_REGISTER else 4  # rows whose sums the registers can hold at once


class Transform(NamedTuple):
    forward: tuple  # by axis: mesh points to modes
    backward: tuple
    planes: np.ndarray  # [x, y mode, z mode]: transformed along y and z only
    scratch: np.ndarray  # [chunk, :]


class Influence(NamedTuple):
    weights: np.ndarray  # [y mode, x mode, z mode, the four signs of y and z]
    reciprocal: np.ndarray  # the reciprocal vectors, with their 2π, as rows
    width: float  # 1/(4α²)


@subroutine
def _multiply(left: tuple, right: tuple, out: tuple, rows: int, inner: int, columns: int) -> None:
    """out = left @ right. A matrix is (array, offset, row stride); columns come in eights."""
    a, a_start, a_stride = left
    b, b_start, b_stride = right
    c, c_start, c_stride = out
    for column in range(0, columns, WIDTH):
        for top in range(0, rows, _TILE):
            row = min(top, rows - _TILE)  # the last tile overlaps the one before
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = lanes(0.0)
            for k in range(inner):
                line, i = load(b, b_start + k * b_stride + column), a_start + row * a_stride + k
                s0 += at(a, i) * line
                s1 += at(a, i + a_stride) * line
                s2 += at(a, i + 2 * a_stride) * line
                s3 += at(a, i + 3 * a_stride) * line
                if _TILE == 8:
                    s4 += at(a, i + 4 * a_stride) * line
                    s5 += at(a, i + 5 * a_stride) * line
                    s6 += at(a, i + 6 * a_stride) * line
                    s7 += at(a, i + 7 * a_stride) * line
            for k, line in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
                if k < _TILE:
                    store(c, c_start + (row + k) * c_stride + column, line)


@inline
def _whole(matrix: np.ndarray) -> tuple:
    return matrix.reshape(matrix.size), np.int64(0), matrix.shape[1]


@inline
def _plane(array: np.ndarray, index: int) -> tuple:
    return array.reshape(array.size), index * array.shape[1] * array.shape[2], array.shape[2]


@subroutine
def transform_planes(
    chunk: int, chunks: int, values: np.ndarray, transform: Transform, forward: bool
) -> None:
    """Transform this chunk's planes along y and z, from the mesh or back to it."""
    _, rows, columns = values.shape
    _, y_modes, z_modes = transform.planes.shape
    between = transform.scratch[chunk], np.int64(0), z_modes
    start, stop = share(len(values), chunk, chunks)
    for x in range(start, stop):
        mesh, modes = _plane(values, x), _plane(transform.planes, x)
        if forward:
            _multiply(mesh, _whole(transform.backward[2]), between, rows, columns, z_modes)
            _multiply(_whole(transform.forward[1]), between, modes, y_modes, rows, z_modes)
        else:
            _multiply(_whole(transform.backward[1]), modes, between, rows, y_modes, z_modes)
            _multiply(between, _whole(transform.forward[2]), mesh, rows, z_modes, columns)


@subroutine
def _weigh(
    modes: tuple, b: int, influence: Influence, totals: np.ndarray, chunk: int, measure: bool
) -> None:
    """Turn the structure factors of one y mode into potentials, in place."""
    array, start, stride = modes
    _, x_count, z_count, _ = influence.weights.shape
    half, k = 2 * z_count, influence.reciprocal
    for a in range(x_count):
        for c in range(z_count):
            i = np.uint64(start + 2 * a * stride + 2 * c)
            j, m, n = i + np.uint64(half), i + np.uint64(stride), i + np.uint64(stride + half)
            one = np.uint64(1)
            ccc, ccs, csc, css = array[i], array[i + one], array[j], array[j + one]
            scc, scs, ssc, sss = array[m], array[m + one], array[n], array[n + one]
            re0 = re_y = re_z = re_yz = im0 = im_y = im_z = im_yz = 0.0
            for signs in range(4):
                sy, sz = 1.0 - (signs & 2), 1.0 - 2 * (signs & 1)
                weight = at(influence.weights, ((b * x_count + a) * z_count + c) * 4 + signs)
                real = ccc - sy * ssc - sz * scs - sy * sz * css
                imaginary = scc + sy * csc + sz * ccs - sy * sz * sss
                re, im = weight * real, weight * imaginary
                re0, re_y, re_z, re_yz = (
                    re0 + re,
                    re_y - sy * re,
                    re_z - sz * re,
                    re_yz - sy * sz * re,
                )
                im0, im_y, im_z, im_yz = (
                    im0 + im,
                    im_y + sy * im,
                    im_z + sz * im,
                    im_yz - sy * sz * im,
                )
                if measure and weight:
                    energy = 0.5 * (re * real + im * imaginary)
                    x = a * k[0, 0] + sy * b * k[1, 0] + sz * c * k[2, 0]
                    y = a * k[0, 1] + sy * b * k[1, 1] + sz * c * k[2, 1]
                    z = a * k[0, 2] + sy * b * k[1, 2] + sz * c * k[2, 2]
                    scale = 2 * energy * (influence.width + 1 / max(x * x + y * y + z * z, 1e-100))
                    add_virial(totals, chunk, (x, y, z), (scale * x, scale * y, scale * z))
                    totals[chunk, ENERGY] += energy
                    for axis in range(3):
                        totals[chunk, VIRIAL + axis] -= energy
            array[i], array[i + one], array[j], array[j + one] = re0, im_z, im_y, re_yz
            array[m], array[m + one], array[n], array[n + one] = im0, re_z, re_y, im_yz


@subroutine
def convolve(
    chunk: int,
    chunks: int,
    transform: Transform,
    influence: Influence,
    on_mesh: bool,
    totals: np.ndarray,
    measure: bool,
) -> None:
    """For this chunk's y modes: transform along x, weigh, and transform back."""
    planes = transform.planes
    size, y_modes, z_modes = planes.shape
    x_modes = len(transform.forward[0])
    start, stop = share(y_modes // 2, chunk, chunks)
    for b in range(start, stop):
        strip = planes.reshape(planes.size), 2 * b * z_modes, y_modes * z_modes
        if on_mesh:
            modes = transform.scratch[chunk], np.int64(0), 2 * z_modes
            _multiply(_whole(transform.forward[0]), strip, modes, x_modes, size, 2 * z_modes)
            _weigh(modes, b, influence, totals, chunk, measure)
            _multiply(_whole(transform.backward[0]), modes, strip, size, x_modes, 2 * z_modes)
        else:
            _weigh(strip, b, influence, totals, chunk, measure)
