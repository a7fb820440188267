"""Refuses work that would exhaust the machine, before any of it starts."""

import os
from functools import cache

from ase_maze.errors import InputError

MIN_VOLUME_PER_ION = 1.5  # Å³; diamond has 5.7
MAX_NEIGHBOURS_PER_ION = 200_000
_ASSUMED_MEMORY = 16e9  # bytes, where the system does not say


@cache
def _physical_memory() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_MEMORY


def require_memory(size: float, purpose: str, remedy: str) -> None:
    """No single table may take more than half of the machine's memory."""
    if size > _physical_memory() / 2:
        raise InputError(
            f"{purpose} would need {size / 1e9:.3g} GB, over half of the memory here. {remedy}"
        )
