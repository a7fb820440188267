"""Runs the chunks of a loop on Numba's threads.

A `parallel=True` copy of each kernel would take several times as long to compile. So there is
one parallel loop, which calls any kernel through a pointer. Work is split by chunk number alone,
which makes results repeat for a given thread count.
"""

import os
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ase_maze.compiled.kernels import inline

_WORD = ir.IntType(64)
_THREE_WORDS = ir.FunctionType(ir.VoidType(), [_WORD] * 3)
_IONS_PER_THREAD = 100  # with fewer, waking a thread costs more than it saves
_IONS_FOR_LIGHT_WORK = 1000
_IMPORTING_PROCESS = os.getpid()


class Team(NamedTuple):
    """The number of chunks, and the address of the parallel loop (zero for a single chunk)."""

    chunks: int
    launcher: int


ALONE = Team(1, 0)


def team_for(ion_count: int) -> Team:
    chunks = ion_count // _IONS_PER_THREAD
    # GNU OpenMP aborts when a forked child uses the threads of its parent.
    if chunks > 1 and os.getpid() == _IMPORTING_PROCESS:
        chunks = min(chunks, numba.get_num_threads())
        if chunks > 1:
            return Team(chunks, _launcher().address)
    return ALONE


@inline
def for_light_work(team: Team, ion_count: int) -> Team:
    """The team for a loop that spends only a few nanoseconds on each ion."""
    return team if ion_count >= _IONS_FOR_LIGHT_WORK else Team(np.int64(1), np.int64(0))


@inline
def share(size: int, chunk: int, chunks: int) -> tuple[int, int]:
    """The part of range(size) that belongs to a chunk."""
    return size * chunk // chunks, size * (chunk + 1) // chunks


@intrinsic
def _call(typing: Any, address: Any, payload: Any, chunk: Any, chunks: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.call(builder.inttoptr(values[0], _THREE_WORDS.as_pointer()), values[1:])

    return types.none(*[types.int64] * 4), generate


def _launch(address: int, payload: int, chunks: int) -> None:
    for chunk in numba.prange(chunks):
        _call(address, payload, chunk, chunks)


@cache
def _launcher() -> Any:
    signature = types.none(*[types.int64] * 3)
    try:
        return numba.cfunc(signature, parallel=True, cache=True)(_launch)
    except RuntimeError:  # nowhere to write the cache
        return numba.cfunc(signature, parallel=True)(_launch)


@intrinsic
def fan_out(typing: Any, function: Any, team: Any, arguments: Any) -> Any:
    """Call the subroutine `function(chunk, chunks, *arguments)` for every chunk, and wait."""
    callee = typing.resolve_function_type(function, (types.int64, types.int64, *arguments), {})

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        compiled = function.dispatcher.overloads[callee.args]
        context.add_linking_libs([compiled.library])
        payload = cgutils.alloca_once_value(builder, values[2])

        entry = ir.Function(builder.module, _THREE_WORDS, builder.module.get_unique_name("chunk"))
        entry.linkage = "internal"
        body = ir.IRBuilder(entry.append_basic_block())
        unpacked = cgutils.unpack_tuple(
            body, body.load(body.inttoptr(entry.args[0], payload.type)), len(arguments)
        )
        target = context.declare_function(builder.module, compiled.fndesc)
        context.call_conv.call_function(
            body, target, callee.return_type, callee.args, [*entry.args[1:], *unpacked]
        )
        body.ret_void()

        chunks, launcher = cgutils.unpack_tuple(builder, values[1], 2)
        handle = builder.ptrtoint(payload, _WORD)
        with builder.if_else(builder.icmp_signed("==", launcher, _WORD(0))) as (alone, together):
            with alone:
                builder.call(entry, [handle, _WORD(0), _WORD(1)])
            with together:
                loop = builder.inttoptr(launcher, _THREE_WORDS.as_pointer())
                builder.call(loop, [builder.ptrtoint(entry, _WORD), handle, chunks])

    return types.none(function, team, arguments), generate
