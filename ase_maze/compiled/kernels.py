"""Decorators that compile a function. None of the three may allocate an array."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

# Without reference counts, threads do not contend for the counters of shared arrays.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "fastmath": {"contract"}}

# Numba watches only the file that holds a kernel. These files are compiled into those of others.
_SHARED_SOURCES = (
    "compiled/kernels.py",
    "compiled/lanes.py",
    "compiled/threads.py",
    "compiled/vectors.py",
    "longrange/coulomb_law.py",
    "terms/couplings.py",
    "geometry/neighbours.py",
    "terms/pair_forms.py",
    "terms/pairs.py",
    "geometry/sites.py",
    "longrange/transform.py",
    "longrange/windows.py",
)
_PACKAGE = Path(__file__).parents[1]
_SHARED_DIGEST = hashlib.sha256(
    b"".join((_PACKAGE / name).read_bytes() for name in _SHARED_SOURCES)
).hexdigest()


class _Cache(FunctionCache):
    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return (*super()._index_key(signature, codegen), _SHARED_DIGEST)


def kernel(function: Callable) -> Any:
    """A function that Python calls. It is cached on disk, if there is anywhere to write."""
    compiled = njit(no_cfunc_wrapper=True, **_OPTIONS)(function)
    try:
        compiled._cache = _Cache(function)
    except RuntimeError:  # a read-only installation with no home folder
        return compiled
    return compiled


def subroutine(function: Callable) -> Any:
    """A function that only kernels call, directly or through `fan_out`."""
    return njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def inline(function: Callable) -> Any:
    """A small function that is merged into its callers. Python can still call it."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)
