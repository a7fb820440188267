"""Eight doubles as one Numba value, with ordinary arithmetic.

LLVM maps the type to the vector registers that the processor has. Stating the vectors outright
lets a kernel branch, loop and gather, which would all defeat the automatic vectorizer.
Offsets count elements from the start of a C-contiguous array and are not checked.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_model,
    type_callable,
)

WIDTH = 8
Lanes = Any  # in annotations
_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
FITS_A_REGISTER = "+avx512f" in _FEATURES

_INT32 = ir.IntType(32)
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_FUSE = ("contract",)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any):
        super().__init__(manager, numba_type, _DOUBLES)


def aligned_zeros(shape: int | tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    """Zeros that start on a cache line, so that a vector never straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, dtype=np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def padded(size: int) -> int:
    return -(-size // WIDTH) * WIDTH


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT32, WIDTH), picks))


def _broadcast(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, WIDTH), ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, scalar, _INT32(0)), empty, [0] * WIDTH)


def _as_lanes(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    return [
        value
        if kind == _lanes
        else _broadcast(builder, context.cast(builder, value, kind, types.float64))
        for kind, value in zip(signature.args, values, strict=True)
    ]


def _define_operator(operation: Callable, instruction: str) -> None:
    @type_callable(operation)
    def typing(context: Any) -> Callable:
        def result(left: Any, right: Any) -> Any:
            numeric = all(isinstance(side, _LanesType | types.Number) for side in (left, right))
            return _lanes if numeric and _lanes in (left, right) else None

        return result

    @lower_builtin(operation, _LanesType, _LanesType)
    @lower_builtin(operation, _LanesType, types.Number)
    @lower_builtin(operation, types.Number, _LanesType)
    def lowering(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = _as_lanes(context, builder, signature, values)
        return getattr(builder, instruction)(*operands, flags=_FUSE)


for _name, _instruction in dict(add="fadd", sub="fsub", mul="fmul", truediv="fdiv").items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, "i" + _name), _instruction)


def _emit(build: Callable) -> Callable:
    """A code generator that hands `build` the builder and every argument as lanes."""
    return lambda context, builder, signature, values: build(
        builder, *_as_lanes(context, builder, signature, values)
    )


def _smaller(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", first, second), first, second)


@intrinsic
def lanes(typing: Any, value: Any) -> Any:
    """The same number in every lane."""
    return _lanes(value), _emit(lambda builder, value: value)


@intrinsic
def minimum(typing: Any, first: Any, second: Any) -> Any:
    return _lanes(first, second), _emit(_smaller)


@intrinsic
def maximum(typing: Any, first: Any, second: Any) -> Any:
    def build(builder: Any, first: Any, second: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", first, second), first, second)

    return _lanes(first, second), _emit(build)


@intrinsic
def if_less(typing: Any, left: Any, right: Any, value: Any) -> Any:
    """`value` in the lanes where left < right, and zero in the others."""

    def build(builder: Any, left: Any, right: Any, value: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", left, right), value, _DOUBLES(None))

    return _lanes(left, right, value), _emit(build)


@intrinsic
def any_less(typing: Any, left: Any, right: Any) -> Any:
    def build(builder: Any, left: Any, right: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", left, right), ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(left, right), _emit(build)


@intrinsic
def swap_pairs(typing: Any, value: Any) -> Any:
    """Lanes 1, 0, 3, 2, and so on."""
    picks = [i ^ 1 for i in range(WIDTH)]
    return _lanes(value), _emit(lambda builder, value: _shuffle(builder, value, value, picks))


def _fold(builder: Any, value: Any, combine: Callable) -> Any:
    for distance in (4, 2, 1):
        value = combine(value, _shuffle(builder, value, value, [i ^ distance for i in range(8)]))
    return builder.extract_element(value, _INT32(0))


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum over the lanes."""
    return types.float64(value), _emit(lambda builder, value: _fold(builder, value, builder.fadd))


@intrinsic
def least(typing: Any, value: Any) -> Any:
    """The smallest lane."""

    def build(builder: Any, value: Any) -> Any:
        return _fold(builder, value, lambda first, second: _smaller(builder, first, second))

    return types.float64(value), _emit(build)


def _constant(value: float) -> Any:
    return _DOUBLES([float(value)] * WIDTH)


def _multiply_add(builder: Any, first: Any, second: Any, addend: Any) -> Any:
    return builder.fadd(builder.fmul(first, second, flags=_FUSE), addend, flags=_FUSE)


@intrinsic
def inverse_sqrt(typing: Any, value: Any) -> Any:
    """A single-precision estimate and one cubic correction: full precision, a third the time."""

    def build(builder: Any, value: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        sqrt = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f32")
        root = builder.call(sqrt, [builder.fptrunc(value, _FLOATS)])
        guess = builder.fpext(builder.fdiv(_FLOATS([1.0] * WIDTH), root), _DOUBLES)
        excess = _multiply_add(builder, builder.fmul(value, guess), guess, _constant(-1))
        series = _multiply_add(builder, excess, _constant(0.375), _constant(-0.5))
        return _multiply_add(builder, builder.fmul(guess, excess), series, guess)

    return _lanes(value), _emit(build)


@intrinsic
def exp(typing: Any, value: Any) -> Any:
    def build(builder: Any, value: Any) -> Any:
        # Below -200 the result is negligible, and its products would be slow subnormals.
        floor = _constant(-200)
        value = builder.select(builder.fcmp_ordered("<", value, floor), floor, value)
        value = _smaller(builder, value, _constant(700))
        # Adding 1.5 * 2**52 rounds to an integer and leaves it in the low bits.
        rounder = _constant(1.5 * 2**52 + 1023)
        biased = _multiply_add(builder, value, _constant(1 / math.log(2)), rounder)
        rest = _multiply_add(builder, builder.fsub(biased, rounder), _constant(-math.log(2)), value)
        square = builder.fmul(rest, rest)
        even, odd = (_constant(1 / math.factorial(order)) for order in (12, 13))
        for order in range(10, -1, -2):
            even = _multiply_add(builder, even, square, _constant(1 / math.factorial(order)))
            odd = _multiply_add(builder, odd, square, _constant(1 / math.factorial(order + 1)))
        integers = ir.VectorType(ir.IntType(64), WIDTH)
        power = builder.shl(builder.bitcast(biased, integers), integers([52] * WIDTH))
        series = _multiply_add(builder, odd, rest, even)
        return builder.fmul(series, builder.bitcast(power, _DOUBLES))

    return _lanes(value), _emit(build)


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [offset])


def _vector_at(builder: Any, address: Any) -> Any:
    return builder.bitcast(address, ir.VectorType(address.type.pointee, WIDTH).as_pointer())


@intrinsic
def at(typing: Any, array: Any, offset: Any) -> Any:
    """One element, without the test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values))

    return array.dtype(array, types.intp), generate


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """Eight consecutive doubles or floats."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, *values)
        value = builder.load(_vector_at(builder, address), align=4)
        return value if array.dtype == types.float64 else builder.fpext(value, _DOUBLES)

    return _lanes(array, types.intp), generate


@intrinsic
def load_doubled(typing: Any, array: Any, offset: Any) -> Any:
    """Four consecutive doubles, each in two lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        half = ir.VectorType(ir.DoubleType(), WIDTH // 2).as_pointer()
        address = builder.bitcast(_address(context, builder, array, *values), half)
        value = builder.load(address, align=8)
        return _shuffle(builder, value, value, [i // 2 for i in range(WIDTH)])

    return _lanes(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, array, *values[:2])
        value = values[2] if array.dtype == types.float64 else builder.fptrunc(values[2], _FLOATS)
        builder.store(value, _vector_at(builder, address), align=4)

    return types.none(array, types.intp, _lanes), generate


@intrinsic
def load_bits(typing: Any, array: Any, offset: Any, first_bit: Any, mask: Any) -> Any:
    """(x >> first_bit) & mask for eight consecutive 32-bit integers x."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, *values[:2])
        shift, keep = (_broadcast(builder, value) for value in values[2:])
        packed = builder.load(_vector_at(builder, address), align=4)
        return builder.sitofp(builder.and_(builder.lshr(packed, shift), keep), _DOUBLES)

    return _lanes(array, types.intp, types.int32, types.int32), generate


def _transpose(builder: Any, rows: list[Any]) -> list[Any]:
    for bit in (1, 2, 4):
        low = [WIDTH + (i ^ bit) if i & bit else i for i in range(WIDTH)]
        high = [WIDTH + i if i & bit else i ^ bit for i in range(WIDTH)]
        rows = [
            _shuffle(builder, rows[i & ~bit], rows[i | bit], high if i & bit else low)
            for i in range(WIDTH)
        ]
    return rows


def _record_addresses(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    first = _address(context, builder, signature.args[1], values[1], values[2])
    addresses = []
    for lane in range(WIDTH):
        row = builder.zext(builder.load(builder.gep(first, [_INT32(lane)])), values[2].type)
        offset = builder.mul(row, row.type(WIDTH))
        address = _address(context, builder, signature.args[0], values[0], offset)
        addresses.append(_vector_at(builder, address))
    return addresses


@intrinsic
def load_records(typing: Any, table: Any, rows: Any, offset: Any) -> Any:
    """The eight columns of table[rows[offset : offset + 8]], where `table` is n x 8."""
    columns = types.UniTuple(_lanes, WIDTH)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = _record_addresses(context, builder, signature, values)
        records = [builder.load(address, align=8) for address in addresses]
        return context.make_tuple(builder, columns, _transpose(builder, records))

    return columns(table, rows, types.intp), generate


@intrinsic
def load_interval(typing: Any, table: Any, origin: Any, value: Any, shift: Any) -> Any:
    """The eight columns of the rows that the values' leading bits pick, then the rounded values.

    A row is the bits of `value` shifted down, plus the low bits of `origin`.
    """
    columns = types.UniTuple(_lanes, WIDTH + 1)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words, places = ir.VectorType(values[3].type, WIDTH), _broadcast(builder, values[3])
        leading = builder.lshr(builder.bitcast(values[2], words), places)
        rows = builder.add(leading, builder.bitcast(values[1], words))
        rows = builder.trunc(rows, ir.VectorType(_INT32, WIDTH))
        records = []
        for lane in range(WIDTH):
            row = builder.zext(builder.extract_element(rows, _INT32(lane)), values[3].type)
            address = _address(context, builder, table, values[0], builder.mul(row, row.type(8)))
            records.append(builder.load(_vector_at(builder, address), align=8))
        rounded = builder.bitcast(builder.shl(leading, places), _DOUBLES)
        return context.make_tuple(builder, columns, [*_transpose(builder, records), rounded])

    return columns(table, _lanes, _lanes, types.int64), generate


@intrinsic
def add_records(typing: Any, table: Any, rows: Any, offset: Any, columns: Any) -> Any:
    """Add to the leading columns of table[rows[offset : offset + 8]]. Rows may repeat."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        given = cgutils.unpack_tuple(builder, values[3])
        records = _transpose(builder, given + [_DOUBLES(None)] * (WIDTH - len(given)))
        addresses = _record_addresses(context, builder, signature, values)
        for address, record in zip(addresses, records, strict=True):
            builder.store(builder.fadd(builder.load(address, align=8), record), address, align=8)

    return types.none(table, rows, types.intp, columns), generate
