"""Mouhat's Trotter splitting for charges in a magnetic field, in ordinary momenta.

Both substeps work in a frame whose z is the field, with ω = Q B / 2m. With ω = 0 they are the
kick and the drift of velocity Verlet. A step is: kick, drift, new forces, kick.
"""

import numpy as np

from ase_maze.compiled.kernels import inline, kernel


@inline
def _into(frame: np.ndarray, vectors: np.ndarray, i: int) -> tuple[float, float, float]:
    x, y, z = vectors[i, 0], vectors[i, 1], vectors[i, 2]
    return (
        frame[0, 0] * x + frame[0, 1] * y + frame[0, 2] * z,
        frame[1, 0] * x + frame[1, 1] * y + frame[1, 2] * z,
        frame[2, 0] * x + frame[2, 1] * y + frame[2, 2] * z,
    )


@inline
def _out_of(frame: np.ndarray, vectors: np.ndarray, i: int, x: float, y: float, z: float) -> None:
    for axis in range(3):
        vectors[i, axis] = frame[0, axis] * x + frame[1, axis] * y + frame[2, axis] * z


@kernel
def kick(
    momenta: np.ndarray, forces: np.ndarray, omega: np.ndarray, frame: np.ndarray, h: float
) -> None:
    """Half a step of the momenta."""
    for i in range(len(omega)):
        px, py, pz = _into(frame, momenta, i)
        fx, fy, fz = _into(frame, forces, i)
        py += h / 4 * (fy - omega[i] * px)
        px += h / 2 * (fx + omega[i] * py)
        py += h / 4 * (fy - omega[i] * px)
        _out_of(frame, momenta, i, px, py, pz + h / 2 * fz)


@kernel
def drift(
    momenta: np.ndarray,
    masses: np.ndarray,
    omega: np.ndarray,
    frame: np.ndarray,
    h: float,
    moves: np.ndarray,
) -> None:
    """A whole step of the positions, written to `moves`. The momenta turn as the ions move."""
    for i in range(len(omega)):
        px, py, pz = _into(frame, momenta, i)
        rate, first_py = h / masses[i], py
        px += h / 2 * omega[i] * py
        x = rate * px
        py -= h * omega[i] * px
        px += h / 2 * omega[i] * py
        _out_of(frame, moves, i, x, rate / 2 * (first_py + py), rate * pz)
        _out_of(frame, momenta, i, px, py, pz)
