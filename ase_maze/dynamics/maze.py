"""MaZeDynamics: the loop of a run, with its thermostat, outputs and checkpoints."""

import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np
from ase import Atoms, units
from ase.md.logger import MDLogger
from ase.md.md import MolecularDynamics
from tqdm import tqdm

from ase_maze import arguments
from ase_maze.dynamics import checkpoint as packing
from ase_maze.dynamics import outputs, thermostats
from ase_maze.dynamics.integrator import Integrator
from ase_maze.dynamics.signals import DeferredSignals
from ase_maze.errors import CollapseError, FileFormatError, InputError
from ase_maze.frames import TESLA
from ase_maze.storage import read_archive, write_archive

_ASE_OPTIONS = ("append_trajectory", "master", "comm")
_OWN_OPTIONS = (
    *("magnetic_field_T", "temperature_K", "thermostat", "taut", "rng", "progress", "checkpoint"),
    *("checkpoint_interval", "trajectory", "logfile", "loginterval"),
)
PathLike = str | os.PathLike


class MaZeDynamics(MolecularDynamics):
    """Mass-Zero dynamics: exact adiabatic motion of ions, with or without a magnetic field.

    Parameters
    ----------
    atoms
        The ions. With a calculator that has no shells they are point charges: the calculator's
        at the start of the run, or else the initial charges.
    timestep
        In ASE's units, as in 1 * units.fs.
    magnetic_field_T
        A uniform field in any direction, in tesla.
    temperature_K
        The thermostat's target. None keeps the energy constant.
    thermostat
        "bussi" is canonical. "rescale" is the paper's: it resets a temperature that is 10% off.
    taut
        The time constant of "bussi", in ASE's units.
    rng
        A seed or a NumPy generator, for "bussi".
    progress
        Whether to show a progress bar. By default it shows on a terminal only.
    checkpoint, checkpoint_interval
        A file to save the run to: at its start, at its end, every so many steps, and on Ctrl-C
        or SIGTERM.
    trajectory, logfile, loginterval, append_trajectory, master, comm
        As for ASE's integrators.
    """

    def __init__(
        self,
        atoms: Atoms,
        timestep: float,
        *,
        magnetic_field_T: Any = None,
        temperature_K: float | None = None,
        thermostat: str = "bussi",
        taut: float = 100 * units.fs,
        rng: Any = None,
        progress: bool | None = None,
        checkpoint: PathLike | None = None,
        checkpoint_interval: int = 1000,
        trajectory: Any = None,
        logfile: Any = None,
        loginterval: int = 1,
        **ase_options: Any,
    ):
        # All checks come first, because ASE's constructor deletes an old trajectory.
        arguments.refuse_unknown("MaZeDynamics", ase_options, _OWN_OPTIONS + _ASE_OPTIONS)
        timestep = arguments.positive("timestep", timestep)
        field = (0, 0, 0) if magnetic_field_T is None else magnetic_field_T
        self._field_T = arguments.vector("magnetic_field_T", field)
        self._integrator = Integrator(atoms, self._field_T * TESLA)
        self._integrator.check()
        self.temperature_K = temperature_K
        self.thermostat = arguments.choice("thermostat", thermostat, thermostats.THERMOSTATS)
        self.taut = arguments.positive("taut", taut)
        self.rng = packing.as_rng(rng)
        self.progress = progress
        self.checkpoint = None if checkpoint is None else Path(checkpoint).absolute()
        self.checkpoint_interval = arguments.count("checkpoint_interval", checkpoint_interval)
        self._loginterval = arguments.count("loginterval", loginterval)
        self._paths = {
            "trajectory": outputs.path_of(trajectory),
            "logfile": outputs.path_of(logfile),
        }
        paths = [path for path in (self.checkpoint, *self._paths.values()) if path]
        for path in paths:
            if not path.parent.is_dir() or path.is_dir() or paths.count(path) > 1:
                raise InputError(
                    f"Cannot write to {path}. Each output needs a file name of its own, in a "
                    "folder that exists."
                )
        self._heat = 0.0  # what the thermostat has put in, eV
        self._observed = False  # whether the observers have seen step 0
        self._log_to_screen = isinstance(logfile, str) and logfile == "-"
        super().__init__(atoms, timestep, trajectory, logfile, loginterval, **ase_options)

    @property
    def magnetic_field_T(self) -> np.ndarray:
        """Read-only: for another field, make a new MaZeDynamics."""
        return self._field_T.copy()

    @property
    def temperature_K(self) -> float | None:
        """Set it between runs to change the target, or to None to go on at constant energy."""
        return self._temperature_K

    @temperature_K.setter
    def temperature_K(self, value: float | None) -> None:
        if value is not None and arguments.number("temperature_K", value) < 0:
            raise InputError(f"temperature_K must not be negative, and is {value!r}.")
        self._temperature_K = None if value is None else float(value)

    def todict(self) -> dict[str, Any]:
        return {**super().todict(), **self._physics()}

    def _physics(self) -> dict[str, Any]:
        return {
            "magnetic_field_T": self._field_T.tolist(),
            "temperature_K": self.temperature_K,
            "thermostat": self.thermostat,
            "taut": self.taut,
        }

    def get_conserved_energy(self) -> float:
        """The cores' kinetic energy, plus the potential energy, less the thermostat's work, eV."""
        self._integrator.prepare()
        return self.atoms.get_total_energy() - self._heat

    def reverse(self) -> Self:
        """Reverse the field and all velocities, the shells' too, so that the run retraces."""
        self._integrator.reverse()
        self._field_T = -self._field_T
        return self

    def step(self) -> np.ndarray:
        self._integrator.prepare()
        try:
            forces = self._integrator.step(self.dt)
        except CollapseError as error:
            error.step = self.nsteps + 1
            raise
        if self.temperature_K is not None:
            self._apply_thermostat(self.temperature_K)
        self._integrator.settle()
        return forces

    def _apply_thermostat(self, temperature_K: float) -> None:
        """Only the cores are scaled: a massless shell's velocity follows from its position."""
        momenta = self.atoms.get_momenta()
        kinetic = float(np.einsum("ij,ij,i->", momenta, momenta, 0.5 / self.atoms.get_masses()))
        if kinetic == 0:
            return
        freedoms = self.atoms.get_number_of_degrees_of_freedom()
        target = freedoms * units.kB * temperature_K / 2
        if self.thermostat == "bussi":
            decay = math.exp(-self.dt / self.taut)
            factor = thermostats.bussi(kinetic, target, freedoms, decay, self.rng)
        else:
            factor = thermostats.rescale(kinetic, target)
        self.atoms.set_momenta(factor * momenta, apply_constraint=False)
        self._heat += (factor**2 - 1) * kinetic

    def irun(self, steps: int = 50) -> Iterator[bool]:
        """Run as a generator, which yields at the start and after each step."""
        self.max_steps = self.nsteps + arguments.count("steps", steps, 0)
        # To tqdm, None means: show the bar on a terminal only.
        hidden = (self._log_to_screen or None) if self.progress is None else not self.progress
        bar = tqdm(total=self.max_steps - self.nsteps, unit="step", disable=hidden)
        with bar, DeferredSignals(self.checkpoint is not None) as signals:
            self._integrator.prepare()
            if self.nsteps == 0 and not self._observed:
                self._save()  # a kill during the first frame must find something to resume
                self._observed = True
                self.atoms.get_forces()
                self.call_observers()
            self._save()
            yield self.nsteps == self.max_steps
            while self.nsteps < self.max_steps:
                self.step()
                self.nsteps += 1
                self.call_observers()
                bar.update()
                stopping = signals.pending is not None
                due = self.nsteps % self.checkpoint_interval == 0 or self.nsteps == self.max_steps
                if stopping or due:
                    self._save()
                if stopping:
                    signals.deliver()
                yield self.nsteps == self.max_steps

    def _save(self) -> None:
        if self.checkpoint is not None:
            self.write_checkpoint(self.checkpoint)

    def write_checkpoint(self, path: PathLike) -> None:
        """Save all that the run needs. An earlier file is replaced only by a whole new one."""
        self._integrator.prepare()
        if self.comm.rank != 0:
            return
        folder = Path(path).absolute().parent
        content = {
            "atoms": packing.pack_atoms(self.atoms),
            "calculator": packing.pack_calculator(self.atoms.calc),
            "shells": self._integrator.export_state(),
            "rng": packing.pack_rng(self.rng),
            "timestep": self.dt,
            "options": {
                **self._physics(),
                "checkpoint_interval": self.checkpoint_interval,
                "loginterval": self._loginterval,
            },
            "saves_itself": self.checkpoint is not None,
            "steps": self.nsteps,
            "heat": self._heat,
            "observed": self._observed,
            "outputs": {
                name: outputs.mark(file, folder, name == "trajectory")
                for name, file in self._paths.items()
            },
        }
        write_archive(path, packing.KIND, packing.VERSION, content)

    @classmethod
    def from_checkpoint(cls, path: PathLike, *, calc: Any = None, **changes: Any) -> Self:
        """Resume a run. Its atoms are `.atoms`, and `.nsteps` counts the steps already made.

        The run's trajectory and log are cut back to the checkpoint, and then appended to. Any
        argument of the constructor can be changed; a new trajectory is appended to as well.
        `calc` replaces the calculator, and is needed if that was not one of ase_maze's.
        """
        stored = read_archive(path, packing.KIND, packing.VERSION)
        try:
            atoms = packing.unpack_atoms(stored["atoms"])
            atoms.calc = packing.unpack_calculator(stored["calculator"], atoms, calc)
            options = {
                **stored["options"],
                "timestep": stored["timestep"],
                "rng": packing.unpack_rng(stored["rng"]),
                "checkpoint": path if stored["saves_itself"] else None,
                "append_trajectory": True,
            }
            marks = {name: mark for name, mark in stored["outputs"].items() if mark}
        except (KeyError, AttributeError) as error:
            raise FileFormatError(f"{path} is damaged: it lacks {error}.") from None
        continued = {}
        for name, mark in marks.items():
            file = Path(os.path.normpath(Path(path).absolute().parent / mark["path"]))
            options[name] = changes.get(name, file)
            target = outputs.path_of(options[name])
            if (
                target
                and target.resolve() == file.resolve()
                and not hasattr(options[name], "write")
            ):
                outputs.verify(file, mark, name)
                continued[name] = file, mark
        options.update(changes)
        logfile = options.pop("logfile", None)
        dynamics = cls(atoms, **options)
        for file, mark in continued.values() if dynamics.comm.rank == 0 else ():
            outputs.cut_back(file, mark)
        if logfile:
            dynamics._append_log(logfile)
        dynamics.nsteps, dynamics._heat = stored["steps"], stored["heat"]
        dynamics._observed = stored["observed"]
        same_field = dynamics._field_T.tolist() == stored["options"]["magnetic_field_T"]
        if same_field and packing.same_model(stored["calculator"], atoms.calc):
            dynamics._integrator.import_state(stored["shells"])
        return dynamics

    def _append_log(self, logfile: Any) -> None:
        """Log as the constructor would, but without a second header."""
        self._paths["logfile"] = file = outputs.path_of(logfile)
        self._log_to_screen = isinstance(logfile, str) and logfile == "-"
        header = not (file and file.exists() and file.stat().st_size)
        logger = MDLogger(self, self.atoms, logfile, header=header, comm=self.comm)
        self.attach(self.closelater(logger), self._loginterval)
