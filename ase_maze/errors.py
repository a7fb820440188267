"""The errors that ase_maze raises."""

from ase import Atoms
from ase.calculators.calculator import CalculationFailed


class MaZeError(Exception):
    """Base of every error that ase_maze raises."""


class InputError(MaZeError, ValueError):
    """An argument or a structure cannot be used."""


class UnknownArgumentError(InputError, TypeError):
    """A keyword does not exist. It is a TypeError too, as Python's own would be."""


class ForceFieldError(MaZeError, ValueError):
    """A force field is invalid, or does not cover the structure."""


class FileFormatError(MaZeError, ValueError):
    """A checkpoint or a saved result is damaged, foreign or too new."""


class ConvergenceError(MaZeError, CalculationFailed):
    """A solve failed. `ion` is the worst ion, if there are ions, and `residual` its residual."""

    def __init__(self, message: str, ion: int | None = None, residual: float | None = None):
        super().__init__(message)
        self.ion = ion
        self.residual = residual


class CollapseError(MaZeError, CalculationFailed):
    """A shell left its core, two cores fell into each other, or a barostat's cell ran away.

    `ions` and `species` say who, and `distance` is in Å. In a run, `step` is the step that
    failed and `atoms` a copy of the structure that it could not handle.
    """

    def __init__(
        self,
        message: str,
        ions: tuple[int, ...] = (),
        species: tuple[str, ...] = (),
        distance: float = float("nan"),
    ):
        super().__init__(message)
        self.ions = ions
        self.species = species
        self.distance = distance
        self.step: int | None = None
        self.atoms: Atoms | None = None

    def __str__(self) -> str:
        message = super().__str__()
        return message if self.step is None else f"At step {self.step}: {message}"
