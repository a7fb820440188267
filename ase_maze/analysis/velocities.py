"""Accumulates velocity correlations frame by frame, in memory that does not grow."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import PropertyNotImplementedError
from scipy import fft

from ase_maze import arguments
from ase_maze.analysis.statistics import Block, BlockCollector, each_frame, rounded
from ase_maze.analysis.transport import CURRENT, TEMPERATURE, VOLUME, Transport
from ase_maze.errors import InputError
from ase_maze.limits import require_memory

WINDOW = (500 * units.fs, 1000 * units.fs)
_IONS_AT_ONCE = 256


def _correlate(series: np.ndarray, origins: int, lags: int) -> np.ndarray:
    """Σ over origins t and ions of v_a(t + lag) v_b(t), from [frame, ion, 3] to [lag, 3, 3]."""
    size, spectrum = fft.next_fast_len(len(series), real=True), 0.0
    for first in range(0, series.shape[1], _IONS_AT_ONCE):
        some = series[:, first : first + _IONS_AT_ONCE]
        later, earlier = fft.rfft(some, size, axis=0), fft.rfft(some[:origins], size, axis=0)
        spectrum += later.transpose(0, 2, 1) @ earlier.conj()
    return fft.irfft(spectrum, size, axis=0)[: lags + 1]


def _charges_of(atoms: Atoms, given: Mapping[str, float] | None) -> np.ndarray:
    symbols = atoms.get_chemical_symbols()
    if given is not None:
        if not isinstance(given, Mapping) or not set(symbols) <= set(given):
            raise InputError(
                f"charges must be a dict with a value for each of {', '.join(sorted(set(symbols)))}"
                f", not {given!r}."
            )
        return np.array([arguments.number(f"The charge of {s}", given[s]) for s in symbols])
    try:
        return np.asarray(atoms.calc.get_property("charges", atoms), dtype=float)
    except (AttributeError, PropertyNotImplementedError):
        return atoms.get_initial_charges()


class _Correlator:
    def __init__(
        self,
        interval: float,
        magnetic_field_T: Any,
        charges: Mapping[str, float] | None,
        window: Any,
        temperature_K: float | None,
    ):
        interval = arguments.positive("interval", interval)
        if np.shape(window) != (2,) or not 0 <= window[0] <= window[1] < np.inf:
            raise InputError(f"window must be two times, (start, end), not {window!r}.")
        first, self._lags = (round(time / interval) for time in window)
        if self._lags < 4:
            raise InputError(
                f"Frames {interval / units.fs:g} fs apart are too sparse for a window that ends at "
                f"{window[1] / units.fs:g} fs. Times are in ASE's units, as in 2 * units.fs."
            )
        field = (0, 0, 0) if magnetic_field_T is None else magnetic_field_T
        self._settings: dict[str, Any] = {
            "interval": rounded(interval),
            "window": [first, self._lags],
            "magnetic_field_T": arguments.vector("magnetic_field_T", field).tolist(),
            "temperature_K": temperature_K and arguments.positive("temperature_K", temperature_K),
        }
        self._given_charges, self._collector = charges, BlockCollector()
        self._origins = self._lags // 2  # in one block
        self._frames = self._filled = 0

    def _begin(self, atoms: Atoms) -> None:
        self._numbers, symbols = atoms.numbers.copy(), np.array(atoms.get_chemical_symbols())
        self._members = {str(s): np.flatnonzero(symbols == s) for s in sorted(set(symbols))}
        self._charges = _charges_of(atoms, self._given_charges)
        squares = {s: rounded((self._charges[i] ** 2).sum()) for s, i in self._members.items()}
        self._settings["composition"] = {s: len(i) for s, i in self._members.items()}
        self._settings["squared_charges"] = squares if self._charges.any() else None
        length = self._origins + self._lags
        purpose = f"Keeping {length} frames for the window"
        require_memory(48.0 * length * len(atoms), purpose, "Sample less often, or shorten it.")
        self._velocities, self._scalars = np.empty((length, len(atoms), 3)), np.empty((length, 2))

    def add(self, atoms: Atoms) -> None:
        if not atoms.has("momenta"):
            raise InputError(
                f"Frame {self._frames} has no velocities. Write the run in a format that keeps "
                "momenta, such as .traj or extxyz."
            )
        if not self._frames:
            self._begin(atoms)
        if not np.array_equal(atoms.numbers, self._numbers):
            raise InputError(
                f"Frame {self._frames} has other ions than the first, or another order."
            )
        self._velocities[self._filled] = velocities = atoms.get_velocities()
        if not np.isfinite(velocities.sum()):
            raise InputError(f"Frame {self._frames} has a velocity that is not finite.")
        self._scalars[self._filled] = atoms.get_temperature(), atoms.cell.volume
        self._frames, self._filled = self._frames + 1, self._filled + 1
        if self._filled == len(self._velocities):
            self._collector.add(self._block())
            for history in (self._velocities, self._scalars):
                history[: self._lags] = history[self._origins :]
            self._filled = self._lags

    def _block(self) -> Block:
        """The sums over every origin in the buffer that has all of its lags."""
        velocities, origins = self._velocities[: self._filled], self._filled - self._lags
        sums = {
            symbol: _correlate(velocities[:, members], origins, self._lags) / len(members)
            for symbol, members in self._members.items()
        }
        current = np.einsum("i,tia->ta", self._charges, velocities)
        sums[CURRENT] = _correlate(current[:, None], origins, self._lags)
        sums[TEMPERATURE], sums[VOLUME] = self._scalars[:origins].sum(axis=0)
        return Block(sums, origins)

    def result(self) -> Transport:
        needed = self._lags + 2 * self._origins
        if self._frames < needed:
            step = self._settings["interval"] / units.fs
            raise InputError(
                f"The run is too short for the window: it has {self._frames} frames, and a window "
                f"that ends at {self._lags * step:g} fs needs at least {needed} ({needed * step:g} "
                "fs). Run for longer, or pass a shorter window."
            )
        rest = [self._block()] if self._filled > self._lags else []
        blocks = self._collector.blocks + rest
        if not any(block.sums[TEMPERATURE] for block in blocks):
            raise InputError("All velocities in the frames are zero.")
        return Transport(dict(self._settings), blocks)


def compute_transport(
    frames: Iterable[Atoms] | str | os.PathLike,
    interval: float,
    magnetic_field_T: Any = None,
    charges: Mapping[str, float] | None = None,
    *,
    window: tuple[float, float] = WINDOW,
    temperature_K: float | None = None,
) -> Transport:
    """Diffusion, conductivity and Hall mobility from a trajectory, with standard errors.

    Parameters
    ----------
    frames
        A trajectory, its path, or any iterable of `Atoms` with momenta.
    interval
        The time between frames, in ASE's units.
    magnetic_field_T
        The field of the run.
    charges
        By symbol. By default the first frame's: its calculator's, or else its initial charges.
    window
        The times between which the running integrals are averaged. It should start after the
        correlations have died down.
    temperature_K
        For the conductivity. By default, the mean kinetic temperature.
    """
    correlator = _Correlator(interval, magnetic_field_T, charges, window, temperature_K)
    for atoms in each_frame(frames):
        correlator.add(atoms)
    return correlator.result()


class TransportObserver:
    """`compute_transport` during a run. It attaches itself, and samples `every` so many steps."""

    def __init__(
        self,
        dynamics: Any,
        every: int = 1,
        *,
        charges: Mapping[str, float] | None = None,
        window: tuple[float, float] = WINDOW,
        temperature_K: float | None = None,
    ):
        interval = dynamics.dt * arguments.count("every", every)
        field = getattr(dynamics, "magnetic_field_T", None)
        self._correlator = _Correlator(interval, field, charges, window, temperature_K)
        dynamics.attach(self._correlator.add, every, dynamics.atoms)

    def result(self) -> Transport:
        """The result so far. The run can go on afterwards."""
        return self._correlator.result()
