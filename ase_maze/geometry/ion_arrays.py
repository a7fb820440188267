"""Per-ion arrays that define the model, and their copy in `info`, which a .traj file keeps.

ASE slices and sorts arrays with the ions, but not `info`. So the copy carries what is needed to
recognize its ions, and moves back into `arrays` when it is first asked for.
"""

import base64
import zlib
from typing import Any

import numpy as np
from ase import Atoms
from ase.cell import Cell

from ase_maze.errors import InputError

MODEL_ARRAYS = ("ion_type", "bonded_to")
INFO_KEY = "ase_maze_ion_arrays"
_SAME_SITE = 0.5  # Å; two ions that traded places have moved by more


def ion_array(atoms: Atoms, name: str) -> np.ndarray | None:
    """The live array `name`, if the atoms have one in `arrays` or in `info`."""
    array = atoms.arrays.get(name)
    if array is None and INFO_KEY in atoms.info:
        _restore(atoms, name)
        return atoms.arrays.get(name)
    return array


def info_with_ion_arrays(atoms: Atoms) -> dict[str, Any]:
    """The `info` for a trajectory's frame of these atoms."""
    arrays = {
        name: (array.astype(str) if array.dtype.kind in "SO" else array).tolist()
        for name in MODEL_ARRAYS
        if (array := ion_array(atoms, name)) is not None
    }
    info = {key: value for key, value in atoms.info.items() if key != INFO_KEY}
    if arrays:
        info[INFO_KEY] = {
            "arrays": arrays,
            "numbers": _checksum(atoms.numbers, "<i8"),
            "momenta": _checksum(atoms.get_momenta(), "<f8"),
            "positions": base64.b64encode(atoms.positions.astype("<f4").tobytes()).decode(),
            "cell": atoms.cell.array.tolist(),
        }
    return info


def _checksum(values: np.ndarray, dtype: str) -> int:
    return zlib.crc32(values.astype(dtype).tobytes())


def _restore(atoms: Atoms, name: str) -> None:
    stored = atoms.info[INFO_KEY]
    try:
        if name not in stored["arrays"]:
            return
        repeats = _repeats(atoms, stored)
    except (KeyError, TypeError, ValueError):
        repeats = 0
    if not repeats:
        raise InputError(
            f"These atoms come from a trajectory that keeps their {name!r} in "
            f"info[{INFO_KEY!r}], but they were sliced, sorted or otherwise changed since, and it "
            "no longer fits them. Ask ase_maze's calculator for the frame's energy before you "
            f"change it, which restores the array. Or call atoms.set_array({name!r}, ...), or "
            "delete that entry of info."
        )
    for key, values in stored["arrays"].items():
        atoms.arrays.setdefault(key, np.concatenate([np.asarray(values)] * repeats))
    del atoms.info[INFO_KEY]


def _repeats(atoms: Atoms, stored: dict[str, Any]) -> int:
    """How many times the atoms hold the stored ions, in their order. It is 0 if they do not."""
    sites = np.frombuffer(base64.b64decode(stored["positions"]), "<f4").reshape(-1, 3)
    repeats, rest = divmod(len(atoms), len(sites))
    if rest or not repeats:
        return 0
    if any(_checksum(z, "<i8") != stored["numbers"] for z in np.split(atoms.numbers, repeats)):
        return 0
    # Momenta tell ions apart however they were moved, and positions however they were heated.
    momenta = np.split(atoms.get_momenta(), repeats)
    if len(np.unique(momenta[0], axis=0)) == len(sites) and all(
        _checksum(part, "<f8") == stored["momenta"] for part in momenta
    ):
        return repeats
    cell = Cell(np.array(stored["cell"], dtype=float)).complete()
    layouts = [atoms.positions]
    if repeats == 1:  # the cell may have been strained, and the ions with it
        layouts.append(atoms.get_scaled_positions(wrap=False) @ cell)
    for positions in layouts:
        moves = positions.reshape(repeats, -1, 3) - sites
        # A shift of the whole is no change, unless it is in truth a renumbering of a crystal.
        shift = moves[0, 0] if not _lands_on_another(sites, moves[0, 0], cell, atoms.pbc) else 0
        if _lengths(moves - shift, cell, atoms.pbc).max() < _SAME_SITE:
            return repeats
    return 0


def _lands_on_another(sites: np.ndarray, move: np.ndarray, cell: Cell, pbc: np.ndarray) -> bool:
    return bool((_lengths(sites[0] + move - sites[1:], cell, pbc) < _SAME_SITE).any())


def _lengths(moves: np.ndarray, cell: Cell, pbc: np.ndarray) -> np.ndarray:
    """The lengths of short moves, once whole cell vectors are taken out."""
    fractional = cell.scaled_positions(moves.reshape(-1, 3))
    return np.linalg.norm((fractional - np.round(fractional) * pbc) @ cell, axis=1)
