"""Marks how far a run's trajectory and log had come, and cuts them back to that on resuming."""

import os
import zlib
from pathlib import Path
from typing import Any

from ase.io import ulm

from ase_maze.errors import FileFormatError

# Appending to an ASE trajectory changes only the count and the index's address in this header,
# and slots of the index beyond that count. So the old header and size restore the old file.
_HEADER_SIZE = 48


def path_of(target: Any) -> Path | None:
    """The file behind a path, an open file or a trajectory writer, if there is one."""
    if hasattr(target, "write"):
        target = getattr(target, "filename", None) or getattr(target, "name", None)
    if not isinstance(target, str | os.PathLike) or str(target) == "-" or str(target)[0] == "<":
        return None
    return Path(target).absolute()


def _last_frame_digest(path: Path, frames: int) -> int:
    with ulm.open(path, index=frames - 1) as frame:
        return zlib.crc32(frame.positions.tobytes())


def _tail_digest(path: Path, size: int) -> int:
    with open(path, "rb") as file:
        file.seek(max(size - 256, 0))
        return zlib.crc32(file.read(min(size, 256)))


def mark(path: Path | None, folder: Path, trajectory: bool) -> dict[str, Any] | None:
    """Flush the file to the disk, and describe it. Its path is relative to `folder`."""
    if path is None or (path.exists() and not path.is_file()):
        return None
    description: dict[str, Any] = {"path": os.path.relpath(path, folder), "size": 0}
    if path.exists() and (size := path.stat().st_size):
        with open(path, "r+b") as file:
            os.fsync(file.fileno())
            header = file.read(_HEADER_SIZE)
        if trajectory:
            with ulm.open(path) as reader:
                frames = len(reader)
            digest = _last_frame_digest(path, frames)
            description.update(size=size, header=header.hex(), frames=frames, digest=digest)
        else:
            description.update(size=size, digest=_tail_digest(path, size))
    return description


def verify(path: Path, description: dict[str, Any], option: str) -> None:
    """Make sure that the file begins as the checkpoint knew it."""
    size = description["size"]
    try:
        if not size:
            return
        if path.stat().st_size >= size:
            if "frames" in description:
                digest = _last_frame_digest(path, description["frames"])
            else:
                digest = _tail_digest(path, size)
            if digest == description["digest"]:
                return
    except (OSError, ValueError, IndexError, AttributeError, AssertionError):
        pass
    raise FileFormatError(
        f"{path} is missing, or is not the file that the checkpoint was written beside. Nothing "
        f"was changed. Put it back, or pass {option}='new name' or {option}=None."
    )


def cut_back(path: Path, description: dict[str, Any]) -> None:
    if not description["size"]:
        path.unlink(missing_ok=True)
        return
    with open(path, "r+b") as file:
        # The header goes first, so that the file is whole whenever this is interrupted.
        file.write(bytes.fromhex(description.get("header", "")))
        file.flush()
        file.truncate(description["size"])
