"""A run's log, in the format of ASE's MDLogger. A barostat adds the pressure and the cell."""

import io
import sys
import weakref
import zlib
from pathlib import Path
from typing import Any

from ase import units
from ase.md.logger import MDLogger

from ase_maze.dynamics.outputs import Mark, Output, size_of
from ase_maze.dynamics.thermostats import degrees_of_freedom
from ase_maze.errors import FileFormatError

_TITLE = b"Time[ps]"  # how a header begins
_CELL_COLUMNS = ("P[GPa]", "V[A^3]", "a[A]", "b[A]", "c[A]", "alpha", "beta", "gamma")
_COMPRESSED = (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")  # gzip, bzip2, xz, zstd


class LogOutput(Output):
    option = "logfile"

    def __init__(self, target: Any, dynamics: Any, comm: Any, resumed: bool):
        super().__init__(target)
        self.to_screen = isinstance(target, str) and target == "-"
        if self.to_screen:
            self.path = None
        self._dynamics, self._comm, self._begun = weakref.proxy(dynamics), comm, resumed
        layout = MDLogger(dynamics, dynamics.atoms, io.StringIO(), comm=comm)
        self._header, self._format = layout.hdr + "\n", layout.fmt
        self._with_cell = dynamics._logs_cell
        if self._with_cell:
            self._header = layout.hdr + "".join(f" {name:>11}" for name in _CELL_COLUMNS) + "\n"
            self._format = layout.fmt.rstrip() + " %11.4f" * len(_CELL_COLUMNS) + "\n"
        self._file: Any = None

    def open(self) -> None:
        if self._comm.rank != 0 or not (self._file is None or getattr(self._file, "closed", False)):
            return
        super().open()
        if self.is_open or self.to_screen:
            file = self.target if self.is_open else sys.stdout
        else:
            file = self._dynamics.openfile(self.path, self._comm, "a")
            weakref.finalize(self, file.close)  # for a run that is never closed
        if not (self._begun and self.path and size_of(self.path)):
            file.write(self._header)
            file.flush()
        self._file, self._begun = file, True

    def __call__(self) -> None:
        line = self.line()  # on every rank, since a calculator may need them all
        self.open()
        if self._file is not None:
            self._file.write(line)
            self._file.flush()

    def line(self) -> str:
        atoms, time = self._dynamics.atoms, self._dynamics.get_time() / (1000 * units.fs)
        potential, kinetic = atoms.get_potential_energy(), atoms.get_kinetic_energy()
        temperature = 2 * kinetic / (max(degrees_of_freedom(atoms), 1) * units.kB)
        columns = [time, potential + kinetic, potential, kinetic, temperature]
        if self._with_cell:
            pressure = -atoms.get_stress(include_ideal_gas=True)[:3].mean() / units.GPa
            columns += [pressure, atoms.get_volume(), *atoms.cell.cellpar()]
        return self._format % tuple(columns)

    def _describe(self, path: Path) -> Mark:
        if self._file is not None and not getattr(self._file, "closed", False):
            self._file.flush()
        size = size_of(path)
        return {"size": size, "digest": _tail_digest(path, size) if size else 0}

    def _continues(self, path: Path, mark: Mark) -> bool:
        size = mark["size"]
        if not size_of(path):
            return True
        with open(path, "rb") as file:
            if file.read(8).startswith(_COMPRESSED):
                raise FileFormatError(
                    f"The log {path} is compressed, so it cannot be cut back to the checkpoint. "
                    "Nothing was changed. Pass logfile='new name', an open file or None."
                )
            file.seek(size)
            if not size and not file.readline().startswith(_TITLE):
                return False
            # All headers are alike, so a log with no line yet is known by the line that was due.
            first = file.readline()
            if (
                first.endswith(b"\n")
                and first.split() != mark.get("next", first.decode()).encode().split()
            ):
                return False
            if first.startswith(_TITLE) or any(line.startswith(_TITLE) for line in file):
                return False
        return not size or _tail_digest(path, size) == mark["digest"]


def _tail_digest(path: Path, size: int) -> int:
    with open(path, "rb") as file:
        file.seek(max(size - 256, 0))
        return zlib.crc32(file.read(min(size, 256)))
