"""Thermostats. Langevin's acts in the middle of a step; the others scale all momenta after it."""

import math
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.constraints import FixSymmetry

from ase_maze.errors import InputError

THERMOSTATS = ("bussi", "rescale", "langevin")
_RESCALE_BAND = 0.1


class Bath(NamedTuple):
    """`friction` is Langevin's, on the ions. It is zero under the other thermostats."""

    kT: float
    friction: float
    rng: Any


def kinetic_energy(momenta: np.ndarray, masses: np.ndarray) -> float:
    return float(np.einsum("ij,ij,i->", momenta, momenta, 0.5 / masses))


def langevin(momenta: np.ndarray, masses: np.ndarray, bath: Bath, h: float) -> None:
    """The exact effect of friction and noise alone over a time h."""
    decay = math.exp(-abs(h) * bath.friction)
    spreads = np.sqrt((1 - decay**2) * bath.kT * masses)
    momenta *= decay
    momenta += spreads[:, None] * bath.rng.standard_normal(momenta.shape)


def degrees_of_freedom(atoms: Atoms) -> int:
    """As ASE counts them, and also under FixSymmetry, where ASE cannot."""
    removed, symmetric = 0, []
    for constraint in atoms.constraints:
        try:
            removed += constraint.get_removed_dof(atoms)
        except (NotImplementedError, AttributeError):
            if not isinstance(constraint, FixSymmetry):
                raise InputError(
                    f"There is no temperature under the constraint {type(constraint).__name__}, "
                    "which does not say how many degrees of freedom it removes. Give it the method "
                    "get_removed_dof(atoms), or run with no thermostat and no logfile."
                ) from None
            symmetric.append(constraint)
    if not symmetric:
        return 3 * len(atoms) - removed
    if removed or len(symmetric) > 1:
        raise InputError(
            "There is no temperature under FixSymmetry and another constraint, since both may "
            "remove the same motion. Keep one of them, or run with no thermostat and no logfile."
        )
    # The trace of the projector onto symmetric motions: an operation counts the ions it leaves.
    unmoved = (np.array(symmetric[0].symm_map) == np.arange(len(atoms))).sum(axis=1)
    return round(np.mean(unmoved * np.trace(symmetric[0].rotations, axis1=1, axis2=2)))


def bussi(kinetic: float, target: float, freedoms: int, decay: float, rng: Any) -> float:
    """Canonical velocity rescaling (Bussi, Donadio and Parrinello 2007); decay is exp(−h/τ)."""
    share = (1 - decay) * target / freedoms
    along = math.sqrt(decay * kinetic) + math.sqrt(share) * rng.standard_normal()
    across = share * rng.chisquare(freedoms - 1) if freedoms > 1 else 0.0
    return math.copysign(math.sqrt((along**2 + across) / kinetic), along)


def rescale(kinetic: float, target: float) -> float:
    """The paper's rule: jump to the target whenever the temperature is over 10% off."""
    return math.sqrt(target / kinetic) if abs(kinetic - target) > _RESCALE_BAND * target else 1.0
