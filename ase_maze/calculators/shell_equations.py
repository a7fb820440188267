"""The constraint on the shells, ∂V/∂d − f − d × w = 0, as equations for a solver.

f is a force that does not depend on the displacements d. In a magnetic field the shell's
velocity depends on its new position, which gives the term in w = 2 q B / h.
"""

from typing import NamedTuple

import numpy as np

from ase_maze.calculators.collapse import CollapseGuard
from ase_maze.compiled.kernels import inline, kernel, subroutine
from ase_maze.compiled.lanes import at
from ase_maze.compiled.threads import Team, fan_out, for_light_work, share
from ase_maze.compiled.vectors import largest
from ase_maze.frames import field_frame
from ase_maze.solvers.equations import Equations, Jacobian
from ase_maze.solvers.krylov import LinearStep
from ase_maze.terms.interactions import Evaluation, Interactions

_PAPER_ETA = 0.33  # across the field
_MAX_STIFFNESS_RATIO = 4.0  # spring over |w|; beyond it the paper's velocity gradients fail


class Drive(NamedTuple):
    """What acts on the shells beside the potential: w is the shell charge times `gyration`."""

    force: np.ndarray
    gyration: np.ndarray


@inline
def _cross(u: tuple, v: tuple) -> tuple:
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


@inline
def _w(drive: Drive, charge: float) -> tuple:
    return charge * drive.gyration[0], charge * drive.gyration[1], charge * drive.gyration[2]


@kernel
def _balance(
    gradients: np.ndarray, d: np.ndarray, charges: np.ndarray, drive: Drive, out: np.ndarray
) -> None:
    for i in range(len(d)):
        lorentz = _cross((d[i, 0], d[i, 1], d[i, 2]), _w(drive, charges[i, 1]))
        for axis in range(3):
            out[3 * i + axis] = gradients[i, axis] - drive.force[i, axis] - lorentz[axis]


@kernel
def _balance_springs(
    surroundings: np.ndarray, springs: np.ndarray, charges: np.ndarray, drive: Drive, d: np.ndarray
) -> None:
    """Solve k d − d × w = f − surroundings, ion by ion."""
    for i in range(len(springs)):
        k, w = springs[i], _w(drive, charges[i, 1])
        f = (
            drive.force[i, 0] - surroundings[3 * i],
            drive.force[i, 1] - surroundings[3 * i + 1],
            drive.force[i, 2] - surroundings[3 * i + 2],
        )
        turned, along = _cross(f, w), f[0] * w[0] + f[1] * w[1] + f[2] * w[2]
        scale = 1 / (k * (k * k + w[0] * w[0] + w[1] * w[1] + w[2] * w[2])) if k else 0.0
        for axis in range(3):
            d[3 * i + axis] = scale * (k * k * f[axis] + k * turned[axis] + along * w[axis])


@kernel
def _own_blocks(
    blocks: np.ndarray,
    springs: np.ndarray,
    charges: np.ndarray,
    drive: Drive,
    self_coupling: float,
    own: np.ndarray,
    inverse: np.ndarray,
) -> None:
    """Each shell's 3×3 block of the Jacobian, and its inverse for the preconditioner."""
    for i in range(len(springs)):
        rigid = 0.0 if springs[i] else 1.0
        xx, yy, zz = blocks[i, 0] + rigid, blocks[i, 1] + rigid, blocks[i, 2] + rigid
        yz, xz, xy = blocks[i, 3], blocks[i, 4], blocks[i, 5]
        wx, wy, wz = _w(drive, charges[i, 1])
        rows = (xx, xy - wz, xz + wy), (xy + wz, yy, yz - wx), (xz - wy, yz + wx, zz)
        for a in range(3):
            own[i, a, 0], own[i, a, 1], own[i, a, 2] = rows[a]
        shift = self_coupling * charges[i, 1] * charges[i, 1]
        xx, yy, zz = xx + shift, yy + shift, zz + shift
        volume = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
        if not (xx > 0 and xx * yy > xy * xy and volume > 1e-3 * springs[i] ** 3):
            xx, yy, zz, yz, xz, xy = springs[i], springs[i], springs[i], 0.0, 0.0, 0.0
        rows = (xx, xy - wz, xz + wy), (xy + wz, yy, yz - wx), (xz - wy, yz + wx, zz)
        columns = _cross(rows[1], rows[2]), _cross(rows[2], rows[0]), _cross(rows[0], rows[1])
        scale = 1 / (xx * columns[0][0] + rows[0][1] * columns[0][1] + rows[0][2] * columns[0][2])
        for a in range(3):
            for b in range(3):
                inverse[i, a, b] = scale * columns[b][a]


@subroutine
def _block_product_chunk(
    chunk: int, chunks: int, blocks: np.ndarray, vector: np.ndarray, out: np.ndarray, add: bool
) -> None:
    start, stop = share(len(blocks), chunk, chunks)
    for i in range(start, stop):
        x, y, z = at(vector, 3 * i), at(vector, 3 * i + 1), at(vector, 3 * i + 2)
        for a in range(3):
            row = 9 * i + 3 * a
            value = at(blocks, row) * x + at(blocks, row + 1) * y + at(blocks, row + 2) * z
            out[np.uint64(3 * i + a)] = value + at(out, 3 * i + a) if add else value


@kernel
def _block_product(
    team: Team, blocks: np.ndarray, vector: np.ndarray, out: np.ndarray, add: bool
) -> None:
    fan_out(_block_product_chunk, for_light_work(team, len(blocks)), (blocks, vector, out, add))


class _ShellJacobian(Jacobian):
    def __init__(self, ions: Interactions, drive: Drive):
        self._ions, self.size = ions, 3 * len(ions.springs)
        self.symmetric = not any(drive.gyration.tolist())
        self._own = np.empty((len(ions.springs), 3, 3))
        self._inverse = np.empty_like(self._own)
        model = ions.springs, ions.charges, drive, ions.self_coupling()
        _own_blocks(ions.blocks, *model, self._own, self._inverse)

    def apply(self, vector: np.ndarray) -> np.ndarray:
        vector = np.ascontiguousarray(vector)
        product = self._ions.couple(vector)
        _block_product(self._ions.team, self._own, vector, product, True)
        return product

    def precondition(self, residual: np.ndarray) -> np.ndarray:
        step = np.empty(self.size)
        _block_product(self._ions.team, self._inverse, np.ascontiguousarray(residual), step, False)
        return step

    def solve(self, right_side: np.ndarray, target: float) -> LinearStep:
        smooth = super().solve(right_side, target)
        jumps = self._ions.jumps(smooth.step) if smooth.downhill is None else None
        if jumps is None or largest(jumps) < target / 2:
            return smooth
        step, products, downhill = super().solve(-jumps, target / 2)
        return LinearStep(smooth.step + step, smooth.products + products, downhill)

    def matrix(self) -> np.ndarray:
        matrix, index = self._ions.coupling_matrix(), np.arange(len(self._own))
        matrix.reshape(len(index), 3, len(index), 3)[index, :, index, :] += self._own
        return matrix


class ShellEquations(Equations):
    max_step = 0.1  # Å; too short to hop over a barrier
    linear_range = 2e-4  # Å

    def __init__(self, ions: Interactions, guard: CollapseGuard, drive: Drive):
        self._ions, self._guard, self._drive = ions, guard, drive
        self._jacobian: _ShellJacobian | None = None
        self._held = False

    def predict(self, surroundings: np.ndarray) -> np.ndarray:
        """The displacements at which the springs balance the given rest of the gradient."""
        start = np.empty_like(surroundings)
        _balance_springs(surroundings, self._ions.springs, self._ions.charges, self._drive, start)
        return start

    def surroundings(self) -> np.ndarray:
        """The latest gradient without the springs: smooth in time even where shells gyrate."""
        springs = self._ions.springs[:, None] * self._displacements
        return (self._evaluation.shell_gradients - springs).reshape(-1)

    def residual(self, unknowns: np.ndarray, linearize: bool) -> np.ndarray:
        ions, self._displacements = self._ions, unknowns.reshape(-1, 3)
        self._partial = linearize and ions.polarizable
        self._evaluation = ions.evaluate(self._displacements, self._partial)
        self._guard.check(self._evaluation, self._displacements)
        if linearize:
            self._jacobian = None
        residual, gradients = np.empty_like(unknowns), self._evaluation.shell_gradients
        _balance(gradients, self._displacements, ions.charges, self._drive, residual)
        return residual

    def evaluation(self) -> Evaluation:
        """The energy and all of its derivatives at the latest point."""
        if self._partial:
            self.residual(self._displacements.reshape(-1), False)
        return self._evaluation

    def jacobian(self) -> Jacobian:
        if not self._ions.linearized:  # the neighbour list was rebuilt since
            self.residual(self._displacements.reshape(-1), True)
        if self._jacobian is None:
            self._jacobian = _ShellJacobian(self._ions, self._drive)
        return self._jacobian

    def smooth(self) -> bool:
        """With a shell right on a plain cut-off, neither side of the jump may hold a root."""
        if self._held:
            return False
        self._ions.hold_cutoffs()
        self._held = True
        return True

    def components(self, rows: np.ndarray) -> np.ndarray:
        if not self._drive.gyration.any():
            return rows
        by_ion = rows.reshape(len(rows) // 3, 3, -1)
        return (field_frame(self._drive.gyration) @ by_ion).reshape(rows.shape)

    def shake_rule(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """Across the field, the paper moves a shell along ∂σ/∂ṡ, and along it along ∂σ/∂s."""
        ions, gyration = self._ions, self._drive.gyration
        shells = np.flatnonzero(ions.springs)
        with np.errstate(divide="ignore"):
            ratio = (ions.springs[shells] / abs(ions.charges[shells, 1])).max()
        if not ratio < _MAX_STIFFNESS_RATIO * np.linalg.norm(gyration):
            return rows, 1.0
        across = np.cross(field_frame(gyration)[:2], gyration)
        gradients = rows.copy()
        by_ion = gradients.reshape(len(ions.springs), 3, -1, 3)
        by_ion[shells, :2] = 0.0
        by_ion[shells, :2, shells] = across
        eta = min(_PAPER_ETA, 1.2 / (1 + ratio / np.linalg.norm(gyration)))
        return gradients, np.array([eta, eta, 1.0])
