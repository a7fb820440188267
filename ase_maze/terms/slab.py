"""Turns the sum over a stack of slabs, with wide gaps, into that of one slab.

E = 2πk/V (M² − Q Σ q z² − Q² L²/12), where M = Σ q z and Q = Σ q. This is Yeh and Berkowitz's
dipole correction, with Ballenegger, Arnold and Cerdà's terms for a net charge.
"""

import numpy as np

from ase_maze.geometry.sites import CORE_CHARGE, ENERGY, POTENTIAL, SHELL, VIRIAL, VOIGT, Sums


class SlabCorrection:
    def __init__(self, normal: np.ndarray, area: float, height: float, constant: float):
        self._normal, self._height = normal, height
        self._strength = 2 * np.pi * constant / (area * height)

    def _along_normal(self, vectors: np.ndarray) -> np.ndarray:
        return np.einsum("ij,j->i", vectors, self._normal)

    def _potential(self, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The charges, the potential and its slope, each [ion, core or shell]."""
        charges, cores = sites[:-1, CORE_CHARGE:], self._along_normal(sites[:-1, :3])
        cores -= cores.mean()
        z = np.column_stack([cores, cores + self._along_normal(sites[:-1, SHELL : SHELL + 3])])
        net, dipole, spread = charges.sum(), (charges * z).sum(), (charges * z**2).sum()
        potential = 2 * dipole * z - spread - net * (z**2 + self._height**2 / 6)
        return charges, self._strength * potential, 2 * self._strength * (dipole - net * z)

    def add(self, sites: np.ndarray, sums: Sums, linearize: bool) -> None:
        charges, potential, slope = self._potential(sites)
        energy, pull = (charges * potential).sum() / 2, charges * slope
        gradients = sums.gradients[0, :-1]
        gradients[:, :3] += np.outer(pull.sum(axis=1), self._normal)
        gradients[:, SHELL : SHELL + 3] += np.outer(pull[:, 1], self._normal)
        gradients[:, POTENTIAL] += potential[:, 0]
        arm = np.einsum("i,ij->j", pull[:, 1], sites[:-1, SHELL : SHELL + 3])
        virial = np.outer(2 * energy * self._normal - arm, self._normal) - energy * np.eye(3)
        sums.totals[0, ENERGY] += energy
        sums.totals[0, VIRIAL + VOIGT] += (virial + virial.T) / 2

    def add_product(self, probe: np.ndarray, sums: Sums) -> None:
        charges = probe[:-1, CORE_CHARGE + 1]
        dipole = (charges * self._along_normal(probe[:-1, SHELL : SHELL + 3])).sum()
        pull = 2 * self._strength * dipole * charges
        sums.gradients[0, :-1, SHELL : SHELL + 3] += np.outer(pull, self._normal)

    def add_potential(self, sites: np.ndarray, sums: Sums, exact: bool) -> None:
        sums.gradients[0, :-1, POTENTIAL] += self._potential(sites)[1][:, 0]
