"""Thermostats. Each gives the factor that scales all momenta after a step."""

import math
from typing import Any

THERMOSTATS = ("bussi", "rescale")
_RESCALE_BAND = 0.1


def bussi(kinetic: float, target: float, freedoms: int, decay: float, rng: Any) -> float:
    """Canonical velocity rescaling (Bussi, Donadio and Parrinello 2007); decay is exp(−h/τ)."""
    share = (1 - decay) * target / freedoms
    along = math.sqrt(decay * kinetic) + math.sqrt(share) * rng.standard_normal()
    across = share * rng.chisquare(freedoms - 1) if freedoms > 1 else 0.0
    return math.copysign(math.sqrt((along**2 + across) / kinetic), along)


def rescale(kinetic: float, target: float) -> float:
    """The paper's rule: jump to the target whenever the temperature is over 10% off."""
    return math.sqrt(target / kinetic) if abs(kinetic - target) > _RESCALE_BAND * target else 1.0
