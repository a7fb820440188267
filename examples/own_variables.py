"""MaZe with your own auxiliary variables, under a nonlinear condition.

Each atom of a cluster carries a massless dipole of fixed length, which always points where the
energy is lowest. The condition for each is |m|² = 1.
"""

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import Calculator, all_changes
from ase.calculators.lj import LennardJones
from ase.md.velocitydistribution import thermalize_momenta

from ase_maze import ConstraintSolver, MaZeDynamics

STRENGTH = 0.5  # eV Å³
FIELD = np.array([0.0, 0.0, 0.2])  # eV


class FixedLengthDipoles(Calculator):
    implemented_properties = ["energy", "forces"]

    def __init__(self):
        super().__init__()
        self.solver = ConstraintSolver(tolerance=1e-9)
        self.cores = LennardJones(epsilon=0.05, sigma=3.0, rc=30.0)

    def calculate(self, atoms=None, properties=None, system_changes=all_changes):
        super().calculate(atoms)
        count = len(atoms)
        vectors = atoms.positions[:, None] - atoms.positions
        r = np.linalg.norm(vectors, axis=-1, keepdims=True)
        r[np.diag_indices(count)] = np.inf
        n = vectors / r

        def along(m):
            """[i, j]: the component of dipole j along the line from j to i."""
            return (n * m).sum(axis=-1, keepdims=True)

        def gradient(m):
            return STRENGTH * ((m - 3 * along(m) * n) / r**3).sum(axis=1) - FIELD

        solution = self.solver.solve(
            gradient,
            guess=np.tile([0.0, 0.0, 1.0], (count, 1)),
            conditions=lambda m: (m**2).sum(axis=1) - 1,
            condition_gradients=lambda m: 2 * np.eye(count)[:, :, None] * m,
        )
        self.dipoles = m = solution.variables

        # At the minimum, the dipoles' response adds nothing to the forces.
        theirs = along(m)
        own = (n * m[:, None]).sum(axis=-1, keepdims=True)
        pull = ((m @ m.T)[..., None] - 5 * own * theirs) * n + theirs * m[:, None] + own * m
        self.results = {
            "energy": np.vdot(m, gradient(m) - FIELD) / 2 + self.cores.get_potential_energy(atoms),
            "forces": 3 * STRENGTH * (pull / r**4).sum(axis=1) + self.cores.get_forces(atoms),
        }


atoms = Atoms("Ar4", [(0, 0, 0), (3.4, 0, 0.5), (1.7, 2.9, -0.4), (1.7, 1.0, 2.8)])
atoms.calc = FixedLengthDipoles()
thermalize_momenta(atoms, temperature_K=50, rng=np.random.default_rng(0))
dynamics = MaZeDynamics(atoms, 5 * units.fs)
energies = [(atoms.get_total_energy(), atoms.get_potential_energy()) for _ in dynamics.irun(300)]
total, potential = np.std(energies, axis=0)
worst = abs((atoms.calc.dipoles**2).sum(axis=1) - 1).max()
print(f"std(E)/std(V) = {total / potential:.1e}; the conditions hold to {worst:.0e}")
