"""The user's choice of solver, and the proof that a solution is a minimum."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ase_maze import arguments
from ase_maze.errors import InputError
from ase_maze.solvers.equations import Convergence, Equations, Outcome
from ase_maze.solvers.newton import newton, stride
from ase_maze.solvers.shake import shake

SOLVERS = ("newton", "shake")
_MAX_ESCAPES = 8
_PROBE_DEPTH = 1e-5


@dataclass(frozen=True, eq=False)
class Solver:
    method: str
    tolerance: float
    eta: np.ndarray | None
    kappa: float

    @classmethod
    def from_options(
        cls, solver: Any, tolerance: Any, eta: Any, kappa: Any = None, axes: bool = False
    ) -> "Solver":
        """With `axes`, eta may be three numbers."""
        arguments.choice("solver", solver, SOLVERS)
        for name, value in (("eta", eta), ("kappa", kappa)):
            if value is not None and solver != "shake":
                raise InputError(f"{name} belongs to solver='shake'. Drop it, or use that solver.")
        if eta is not None:
            several = axes and np.ndim(eta) > 0
            eta = (
                arguments.vector("eta", eta)
                if several
                else np.array([arguments.number("eta", eta)])
            )
            if not ((eta > 0) & (eta < 2)).all():
                raise InputError(f"eta must lie between 0 and 2, not {eta.tolist()}.")
        kappa = 1.0 if kappa is None else arguments.positive("kappa", kappa)
        return cls(solver, arguments.positive("tolerance", tolerance), eta, kappa)

    def follow(self, equations: Equations, start: np.ndarray) -> Outcome:
        """The root near `start`, as along a trajectory."""
        if self.method == "shake":
            return shake(equations, start, self.tolerance, self.eta, self.kappa)
        return newton(equations, start, self.tolerance)

    def minimize(self, equations: Equations, start: np.ndarray) -> Outcome:
        """The minimum downhill of `start`.

        Symmetry can hold any iteration on a saddle point. A linear solve with a random right side
        has no symmetry, and cannot finish without meeting the negative curvature.
        """
        outcome = self.follow(equations, start)
        if not outcome.converged and self.method == "shake":
            # SHAKE cannot tell an energy with no minimum from slow progress.
            check = newton(equations, start, self.tolerance)
            return check if check.unbounded else outcome
        noise = np.random.default_rng(0).standard_normal(len(start))
        noise[len(start) - equations.multiplier_count :] = 0.0
        for _ in range(_MAX_ESCAPES):
            if not outcome.converged:
                return outcome
            _, products, downhill = equations.jacobian().solve(noise, _PROBE_DEPTH)
            path = outcome.convergence.then(Convergence((), products))
            if downhill is None:
                return outcome._replace(convergence=path)
            if equations.linear:
                break
            pushed = outcome.unknowns + stride(equations, outcome.unknowns, downhill)
            outcome = newton(equations, pushed, self.tolerance)
            outcome = outcome._replace(convergence=path.then(outcome.convergence))
        return outcome._replace(converged=False, unbounded=True)
