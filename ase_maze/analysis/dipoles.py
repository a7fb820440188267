"""Follows the cell's dipole along a run.

It is kept in fractional coordinates, where neither wrapping nor a strain of the cell changes it.
"""

from contextlib import suppress
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import PropertyNotImplementedError
from ase.calculators.singlepoint import SinglePointCalculator

from ase_maze import arguments
from ase_maze.analysis.inversion import centrosymmetric_twin
from ase_maze.analysis.observing import EvenObserver
from ase_maze.analysis.polarization import RESOLUTION, Polarization, Series
from ase_maze.analysis.statistics import rounded
from ase_maze.analysis.trajectories import Frames, Stamp, evenly_spaced
from ase_maze.analysis.unwrapping import Unwrapper
from ase_maze.calculators.geometry import Geometry
from ase_maze.calculators.shell_model import ShellModel
from ase_maze.dynamics.electric_field import field_of
from ase_maze.dynamics.thermostats import degrees_of_freedom, kinetic_energy
from ase_maze.errors import InputError, MaZeError
from ase_maze.forcefield.model import COULOMB_CONSTANT

_PROBE_FIELD = 5e-3  # V/Å
_FIRST_PROBES = (0, 100)  # frames; after that, whenever the run has doubled


def _stored(atoms: Atoms, calculator: Any, name: str) -> tuple[Any, np.ndarray]:
    """A property or None, and the positions that it is for, which may since have been wrapped."""
    if isinstance(calculator, SinglePointCalculator):
        then = Geometry.view(calculator.atoms)
        if then._replace(ion_type=None, bonded_to=None).equivalent(
            Geometry.view(atoms)._replace(ion_type=None, bonded_to=None)
        ):
            return calculator.results.get(name), then.positions
    with suppress(AttributeError, PropertyNotImplementedError):
        return calculator.get_property(name, atoms), atoms.positions
    return None, atoms.positions


def _charges_and_induced(atoms: Atoms, calculator: Any) -> tuple[np.ndarray, np.ndarray]:
    """The ions' charges, and the part of the dipole that those do not account for."""
    charges = _stored(atoms, calculator, "charges")[0]
    charges = atoms.get_initial_charges() if charges is None else np.asarray(charges, dtype=float)
    if not charges.any():
        raise InputError(
            "The polarization needs charges, and the frames have none. Pass the model of the run "
            "as calculator=, or frames that hold their results, as those of a trajectory do."
        )
    dipole, positions = _stored(atoms, calculator, "dipole")
    if dipole is None:
        return charges, atoms.arrays.get("induced_dipoles", np.zeros((1, 3))).sum(axis=0)
    return charges, dipole - np.einsum("i,ia->a", charges, positions)


def _shell_model(calculator: Any) -> ShellModel | None:
    """The calculator itself, or the one that a trajectory's frame describes."""
    if isinstance(calculator, SinglePointCalculator) and calculator.name == "shellmodel":
        with suppress(MaZeError, TypeError):  # a frame holds only the checksum of a long table
            return ShellModel(**calculator.parameters)
    return calculator if isinstance(calculator, ShellModel) else None


def _high_frequency_dielectric(atoms: Atoms, model: ShellModel) -> np.ndarray:
    field, probe = field_of(model.parameters), model.at_rest()
    dipoles = [probe.get_dipole_moment(atoms)]
    for change in _PROBE_FIELD * np.eye(3):
        probe.set(electric_field=field + change)
        dipoles.append(probe.get_dipole_moment(atoms))
    response = (np.array(dipoles[1:]) - dipoles[0]) / (_PROBE_FIELD * atoms.get_volume())
    return np.eye(3) + 2 * np.pi * COULOMB_CONSTANT * (response + response.T)


def _temperatures(atoms: Atoms, charges: np.ndarray) -> list[float]:
    """Of all motion, and of the electric current along each axis. Zero is unknown."""
    masses, momenta = atoms.get_masses(), atoms.get_momenta()
    kinetic = kinetic_energy(momenta, masses)
    if atoms.constraints or len(atoms) == 1:
        return [2 * kinetic / (max(degrees_of_freedom(atoms), 1) * units.kB), 0, 0, 0]
    kinetic -= (momenta.sum(axis=0) ** 2).sum() / (2 * masses.sum())
    current = np.einsum("i,ia->a", charges / masses, momenta)
    of_current = current**2 / (charges**2 / masses).sum()
    return [2 * kinetic / (3 * (len(atoms) - 1) * units.kB), *of_current / units.kB]


class _Recorder:
    def __init__(
        self,
        interval: float,
        calculator: Any,
        reference: Atoms | None,
        temperature_K: float | None,
        high_frequency_dielectric: Any,
        resolution: float,
    ):
        self._settings: dict[str, Any] = {
            "interval": rounded(arguments.positive("interval", interval)),
            "temperature_K": temperature_K and arguments.positive("temperature_K", temperature_K),
            "resolution": arguments.positive("resolution", resolution),
        }
        self._calculator, self._reference = calculator, reference
        self._given = _checked_tensor(high_frequency_dielectric)
        self._unwrapper, self._next_probes = Unwrapper(), _FIRST_PROBES
        self._stretches: list[list[np.ndarray]] = [[]]
        self._electronic: list[np.ndarray] = []
        self._speeds = np.zeros(2)  # summed squares: from frame to frame, and the true ones
        self._rigid, self._zero = True, ""

    def _begin(self, atoms: Atoms, charges: np.ndarray) -> None:
        if abs(charges.sum()) > 1e-4:
            raise InputError(
                f"The ions' charges add up to {charges.sum():+.4g} e, and the dipole of a charged "
                "cell depends on the origin. Make it neutral. If these are the charges of cores "
                "alone, pass the model as calculator=."
            )
        symbols = atoms.get_chemical_symbols()
        self._settings["composition"] = {s: symbols.count(s) for s in sorted(set(symbols))}
        self._charges, self._start = charges, self._unwrapper.fractional
        self._zero, self._origin = self._find_origin(atoms)

    def _find_origin(self, atoms: Atoms) -> tuple[str, np.ndarray]:
        if (reference := self._reference) is None:
            kinds = np.unique(self._charges.round(6), return_inverse=True)[1]
            twin = centrosymmetric_twin(atoms, kinds)
            if twin is None:
                return "the first frame's positions", self._start
            return "the nearest structure with a centre of inversion", twin
        if not isinstance(reference, Atoms) or list(reference.numbers) != list(atoms.numbers):
            raise InputError("reference must be an Atoms with the frames' ions, in their order.")
        steps = reference.get_scaled_positions() - self._start
        steps -= steps[0]
        return "the reference's positions", self._start + steps - np.rint(steps)

    def add(self, atoms: Atoms, stamp: Stamp) -> None:
        if isinstance(atoms, Atoms) and not atoms.pbc.all():
            raise InputError("The polarization needs frames that are periodic in all directions.")
        unwrapper, index = self._unwrapper, self._unwrapper.count
        unwrapper.add(atoms)
        calculator = self._calculator or atoms.calc
        charges, induced = _charges_and_induced(atoms, calculator)
        if not index:
            self._begin(atoms, charges)
        if abs(charges - self._charges).max() > 1e-6:
            raise InputError(
                f"The charges of frame {index} differ from the first's. Where charge flows between "
                "ions, positions do not tell the dipole of a periodic cell."
            )
        dipole = np.einsum("i,ia->a", charges, unwrapper.fractional - self._origin)
        dipole += np.linalg.solve(unwrapper.cell.T, induced)
        row = np.concatenate([dipole, unwrapper.cell.ravel(), _temperatures(atoms, charges)])
        if not np.isfinite(row).all():
            raise InputError(f"Frame {index} has a dipole or a velocity that is not finite.")
        self._stretches[-1].append(row)
        self._rigid &= bool(abs(induced).max() < 1e-4)
        if index:
            mean_velocities = unwrapper.moves / self._settings["interval"]
            self._speeds += (mean_velocities**2).sum(), (atoms.get_velocities() ** 2).sum()
        if index == self._next_probes[0] and self._given is None:
            self._next_probes = self._next_probes[1], 2 * self._next_probes[1]
            if model := _shell_model(calculator):
                self._electronic.append(_high_frequency_dielectric(atoms, model))

    def interrupt(self) -> None:
        self._stretches.append([])

    def result(self) -> Polarization:
        if not self._unwrapper.count:
            raise InputError("There are no frames to follow the polarization in.")
        # The first frame is often a perfect crystal, and so not typical.
        electronic = self._electronic[1:] or self._electronic or [np.eye(3)] * self._rigid
        travel = (self._unwrapper.fractional - self._start) @ self._unwrapper.cell
        travel = np.linalg.norm(travel - np.median(travel, axis=0), axis=1)
        about = (
            np.reshape(electronic if self._given is None else self._given, (-1, 3, 3)),
            float(travel[self._charges != 0].max()),
            float(self._speeds[0] / self._speeds[1]) if self._speeds[1] else 1.0,
            self._zero,
        )
        tables = [np.array(rows) for rows in self._stretches if rows]
        runs = [Series(t[:, :3], t[:, 3:12].reshape(-1, 3, 3), t[:, 12:], *about) for t in tables]
        return Polarization(dict(self._settings), runs)


def _checked_tensor(value: Any) -> np.ndarray | None:
    if value is None:
        return None
    if np.shape(value) == (3, 3):
        return np.array([arguments.vector("high_frequency_dielectric", row) for row in value])
    return arguments.positive("high_frequency_dielectric", value) * np.eye(3)


def compute_polarization(
    frames: Frames,
    interval: float,
    *,
    calculator: Any = None,
    reference: Atoms | None = None,
    temperature_K: float | None = None,
    high_frequency_dielectric: Any = None,
    resolution: float = RESOLUTION,
) -> Polarization:
    """The polarization along a run, with the static dielectric tensor and the infrared spectrum.

    Parameters
    ----------
    frames
        A trajectory, its path, or any iterable of `Atoms`. They may be wrapped.
    interval
        The time between frames, in ASE's units.
    calculator
        The model, for frames that do not hold their dipole and charges, or do not describe it.
    reference
        The same ions where they have no polarization. By default that is the nearest structure
        with a centre of inversion, or if there is none, the first frame.
    temperature_K
        By default, the mean kinetic temperature.
    high_frequency_dielectric
        A number or 3×3. By default it is measured on a few frames, with their `ShellModel`.
    resolution
        Of the spectrum, in 1/cm. A short run gets a coarser one.
    """
    options = calculator, reference, temperature_K, high_frequency_dielectric, resolution
    recorder = _Recorder(interval, *options)
    for atoms, stamp in evenly_spaced(frames, interval):
        recorder.add(atoms, stamp)
    return recorder.result()


class PolarizationObserver(EvenObserver[Polarization]):
    """`compute_polarization` during a run. It attaches itself, to sample `every` so many steps."""

    def __init__(
        self,
        dynamics: Any,
        every: int = 1,
        *,
        reference: Atoms | None = None,
        temperature_K: float | None = None,
        high_frequency_dielectric: Any = None,
        resolution: float = RESOLUTION,
    ):
        options = None, reference, temperature_K, high_frequency_dielectric, resolution
        super().__init__(dynamics, every, lambda interval: _Recorder(interval, *options))
