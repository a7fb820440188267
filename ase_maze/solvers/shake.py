"""The paper's SHAKE iteration.

Each constraint σ_a has a multiplier γ_a that moves the unknowns along that constraint's
gradient G_a. A sweep visits the constraints in turn, and changes each multiplier by
−eta σ_a / (∂σ_a/∂γ_a): Newton's method with the diagonal of the Jacobian. Within a sweep the
constraints follow their linearization, and after it they are evaluated afresh.
"""

import numpy as np

from ase_maze.compiled.kernels import kernel
from ase_maze.compiled.vectors import add_multiple, dot
from ase_maze.errors import InputError
from ase_maze.solvers.equations import Convergence, Equations, Outcome

MAX_SWEEPS = 20_000
MAX_UNKNOWNS = 9000  # the gradients are a dense matrix
_PATIENCE = 200  # sweeps without a new lowest residual


@kernel
def _sweep(
    rows: np.ndarray,
    gradients: np.ndarray,
    eta: np.ndarray,
    diagonal: np.ndarray,
    constraints: np.ndarray,
    step: np.ndarray,
) -> None:
    for a in range(len(constraints)):
        if diagonal[a]:
            multiplier = -eta[a] * (constraints[a] + dot(rows[a], step)) / diagonal[a]
            add_multiple(step, multiplier, gradients[a])


def shake(
    equations: Equations,
    start: np.ndarray,
    tolerance: float,
    eta: np.ndarray | None = None,
    kappa: float = 1.0,
) -> Outcome:
    """`eta` repeats over the constraints; `kappa` scales the motion of Lagrange multipliers."""
    if len(start) > MAX_UNKNOWNS:
        raise InputError(
            f"solver='shake' keeps a dense matrix, and takes at most {MAX_UNKNOWNS} unknowns, not "
            f"{len(start)}. Use solver='newton'."
        )
    unknowns, residual = start, equations.residual(start, True)
    errors, best, stale, travelled = [equations.error(residual)], 0, True, 0.0
    while tolerance < errors[-1] < 1e6 * errors[0] and len(errors) <= MAX_SWEEPS:
        if stale:
            rows = equations.components(equations.jacobian().matrix())
            gradients, default_eta = equations.shake_rule(rows)
            if equations.multiplier_count:
                gradients = gradients.copy()
                gradients[:, -equations.multiplier_count :] *= kappa
            diagonal = np.einsum("ab,ab->a", rows, gradients)
            relaxation = np.resize(default_eta if eta is None else eta, len(rows))
        step = np.zeros_like(unknowns)
        _sweep(rows, gradients, relaxation, diagonal, equations.components(residual), step)
        reach = equations.reach(step)
        if reach > equations.max_step:
            step *= equations.max_step / reach
        unknowns, travelled = unknowns + step, travelled + reach
        stale = travelled > 10 * equations.linear_range
        travelled *= not stale
        residual = equations.residual(unknowns, stale)
        errors.append(equations.error(residual))
        if errors[-1] < 0.999 * errors[best]:
            best = len(errors) - 1
        elif len(errors) - best > _PATIENCE:
            if not equations.smooth():
                break
            best = len(errors) - 1
    return Outcome(unknowns, residual, Convergence(tuple(errors)), errors[-1] <= tolerance)
