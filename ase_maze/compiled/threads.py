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

from ase_maze.compiled.kernels import inline, kernel, subroutine

_WORD = ir.IntType(64)
_THREE_WORDS = ir.FunctionType(ir.VoidType(), [_WORD] * 3)
_IONS_PER_THREAD = 100  # with fewer, waking a thread costs more than it saves
_IONS_FOR_LIGHT_WORK = 1000
_SLOT_WORDS = 256
_IMPORTING_PROCESS = os.getpid()


class Team(NamedTuple):
    """How `fan_out` runs a kernel."""

    chunks: int
    launcher: int  # the address of the parallel loop; zero for a single chunk
    queue: int  # if not zero, the address of a queue that the call joins; see `Queues`


ALONE = Team(1, 0, 0)


def team_for(ion_count: int) -> Team:
    chunks = ion_count // _IONS_PER_THREAD
    # GNU OpenMP aborts when a forked child uses the threads of its parent.
    if chunks > 1 and os.getpid() == _IMPORTING_PROCESS:
        chunks = min(chunks, numba.get_num_threads())
        if chunks > 1:
            return Team(chunks, _launcher().address, 0)
    return ALONE


@inline
def for_light_work(team: Team, ion_count: int) -> Team:
    """The team for a loop that spends only a few nanoseconds on each ion."""
    return team if ion_count >= _IONS_FOR_LIGHT_WORK else ALONE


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

        chunks, launcher, queue = cgutils.unpack_tuple(builder, values[1], 3)
        address, handle = builder.ptrtoint(entry, _WORD), builder.ptrtoint(payload, _WORD)
        with builder.if_then(cgutils.is_true(builder, queue)):
            _enqueue(context, builder, queue, address, values[2])
        with builder.if_then(cgutils.is_true(builder, launcher)):
            loop = builder.inttoptr(launcher, _THREE_WORDS.as_pointer())
            builder.call(loop, [address, handle, chunks])
        with builder.if_then(cgutils.is_false(builder, builder.or_(queue, launcher))):
            builder.call(entry, [handle, _WORD(0), _WORD(1)])

    return types.none(function, team, arguments), generate


def _enqueue(context: Any, builder: Any, queue: Any, address: Any, arguments: Any) -> None:
    """A queue is its count of calls, then a slot for each: the address, and the arguments."""
    assert context.get_abi_sizeof(arguments.type) < 8 * _SLOT_WORDS
    count = builder.inttoptr(queue, _WORD.as_pointer())
    calls = builder.add(builder.load(count), _WORD(1))
    builder.store(calls, count)
    slot = builder.gep(count, [builder.mul(calls, _WORD(_SLOT_WORDS))])
    builder.store(address, slot)
    builder.store(
        arguments, builder.bitcast(builder.gep(slot, [_WORD(1)]), arguments.type.as_pointer())
    )


@subroutine
def _run_queue(chunk: int, chunks: int, queues: np.ndarray) -> None:
    for call in range(1, queues[chunk, 0, 0] + 1):
        slot = queues[chunk, call]
        _call(slot[0], np.int64(slot.ctypes.data) + 8, 0, 1)


@kernel
def _run_queues(team: Team, queues: np.ndarray) -> None:
    fan_out(_run_queue, team, (queues,))


class Queues:
    """Gives each thread whole kernels of its own, where they are too short to be worth splitting.

    `fan_out` with one of the `members` only notes the call, and `run` makes the calls, so their
    arrays must live until then. A queue takes seven calls after each `clear`.
    """

    def __init__(self, team: Team):
        self._team = team
        self._slots = np.zeros((team.chunks, 8, _SLOT_WORDS), dtype=np.int64)
        self.members = [Team(1, 0, queue.ctypes.data) for queue in self._slots]

    def clear(self) -> None:
        self._slots[:, 0, 0] = 0

    def run(self) -> None:
        _run_queues(self._team, self._slots)
