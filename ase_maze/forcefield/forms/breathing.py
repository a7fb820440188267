"""What holds a breathing shell's radius R near its rest value, `radius`."""

from typing import Any

import numpy as np

from ase_maze.forcefield.forms.base import Form
from ase_maze.forcefield.tables import NotNegative, Positive


class BreathingForm(Form):
    K: Positive
    radius: NotNegative

    def energy(self, swelling: Any) -> Any:
        """In eV, at R = radius + swelling."""
        raise NotImplementedError


class HarmonicBreathing(BreathingForm):
    """K (R − radius)²/2."""

    name = "harmonic"
    example = {"K": 200.0, "radius": 0.2}

    def energy(self, swelling: Any) -> Any:
        return self.K / 2 * swelling**2


class ExponentialBreathing(BreathingForm):
    """2 K cosh(rho (R − radius)), with rho in 1/Å."""

    name = "exponential"
    example = {"K": 10.0, "radius": 0.2, "rho": 3.0}

    rho: Positive

    def energy(self, swelling: Any) -> Any:
        return self.K * (np.exp(self.rho * swelling) + np.exp(-self.rho * swelling))
