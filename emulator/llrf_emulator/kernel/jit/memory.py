"""Vectors to and from plain arrays."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from llrf_emulator.kernel.jit.simd import alternating
from llrf_emulator.kernel.jit.vector_types import (
    COMPLEX64X8,
    COMPLEX128X8,
    I32,
    LANES,
    Emitter,
    lowering,
)


@intrinsic
def load_complex64(_: Any, pointer: Any, index: Any) -> Any:
    """Eight complex64 from any position."""

    def emit(e: Emitter) -> list[Any]:
        return [e.builder.load(_address(e, ir.VectorType(ir.FloatType(), 16)), align=4)]

    return COMPLEX64X8(pointer, types.int64), lowering(emit)


@intrinsic
def load_complex128(_: Any, pointer: Any, index: Any) -> Any:
    """Eight complex128 from any position."""

    def emit(e: Emitter) -> list[Any]:
        both = e.builder.load(_address(e, ir.VectorType(ir.DoubleType(), 16)), align=8)
        return [e.shuffle(both, both, range(start, 16, 2)) for start in (0, 1)]

    return COMPLEX128X8(pointer, types.int64), lowering(emit)


@intrinsic
def look_up(_: Any, table: Any, position: Any) -> Any:
    """The rows of a complex64 table of two columns at each sample's position, and what is left."""

    def lower(context: Any, builder: Any, sig: Any, arguments: Any) -> Any:
        e, at = Emitter(context, builder, sig, arguments), arguments[1]
        whole = builder.fptosi(at, ir.VectorType(I32, 16))
        entries = builder.bitcast(e.raw[0], ir.VectorType(ir.FloatType(), 4).as_pointer())
        # Whole rows and a transposition, since gather instructions are slow on many processors.
        rows = []
        for sample in range(LANES):
            row = builder.zext(builder.extract_element(whole, I32(2 * sample)), ir.IntType(64))
            rows.append(builder.load(builder.gep(entries, [row]), align=4))
        while len(rows) > 2:
            order = range(2 * rows[0].type.count)
            rows = [e.shuffle(rows[n], rows[n + 1], order) for n in range(0, len(rows), 2)]
        orders = [[4 * row + n for row in range(LANES) for n in pair] for pair in ((0, 1), (2, 3))]
        columns = [e.shuffle(rows[0], rows[1], order) for order in orders]
        left = builder.fsub(at, builder.sitofp(whole, at.type))
        return context.make_tuple(builder, sig.return_type, [*columns, left])

    return types.UniTuple(COMPLEX64X8, 3)(table, position), lower


@intrinsic
def acquire(_: Any, pointer: Any) -> Any:
    """Read a 32-bit word that another process releases, and so all that it wrote before."""
    return types.int32(pointer), lambda _, builder, __, at: builder.load_atomic(at[0], "acquire", 4)


@intrinsic
def release(_: Any, pointer: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        builder.store_atomic(arguments[1], arguments[0], "release", 4)
        return context.get_dummy_value()

    return types.void(pointer, types.int32), lower


@intrinsic
def align_stack(_: Any) -> Any:
    """Or whether the vectors that the caller spills straddle cache lines is left to chance."""

    def lower(context: Any, builder: Any, *_: Any) -> Any:
        builder.function.attributes.alignstack = 64
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return types.void(), lower


@intrinsic
def prefetch(_: Any, pointer: Any, index: Any) -> Any:
    """Announce a write. The address need not be valid."""

    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        byte = builder.bitcast(
            builder.gep(*arguments[:1], arguments[1:]), ir.IntType(8).as_pointer()
        )
        declared = ir.FunctionType(ir.VoidType(), [byte.type, I32, I32, I32])
        function = cgutils.get_or_insert_function(builder.module, declared, "llvm.prefetch.p0")
        builder.call(function, [byte, I32(1), I32(3), I32(1)])
        return context.get_dummy_value()

    return types.void(pointer, types.int64), lower


@intrinsic
def store(_: Any, pointer: Any, index: Any, vector: Any, first: Any, stop: Any) -> Any:
    """Write samples `first` to `stop` of a tile as numpy holds them, with sample 0 at `index`."""

    def lower(context: Any, builder: Any, sig: Any, arguments: Any) -> Any:
        e = Emitter(context, builder, sig, arguments)
        parts = e.parts(2)
        value = (
            e.shuffle(parts[0], parts[-1], alternating(0, 8, 8)) if vector.is_complex else parts[0]
        )
        address, count = _address(e, value.type), value.type.count
        low, high = arguments[3:]
        is_whole = builder.and_(
            builder.icmp_signed("<=", low, low.type(0)),
            builder.icmp_signed(">=", high, high.type(LANES)),
        )
        with builder.if_else(is_whole, likely=True) as (whole, partial):
            with whole:
                builder.store(value, address, align=4)
            # One by one, since a masked store takes tens of cycles on many processors.
            with partial:
                copy = cgutils.alloca_once(builder, value.type)
                builder.store(value, copy)
                one = ir.VectorType(value.type.element, count // LANES).as_pointer()
                source, target = builder.bitcast(copy, one), builder.bitcast(address, one)
                zero, lanes = low.type(0), high.type(LANES)
                start = builder.select(builder.icmp_signed(">", low, zero), low, zero)
                end = builder.select(builder.icmp_signed("<", high, lanes), high, lanes)
                with cgutils.for_range_slice(builder, start, end, low.type(1)) as (at, _):
                    sample = builder.load(builder.gep(source, [at]), align=4)
                    builder.store(sample, builder.gep(target, [at]), align=4)
        return context.get_dummy_value()

    return types.void(pointer, types.int64, vector, types.int64, types.int64), lower


def _address(e: Emitter, kind: Any) -> Any:
    return e.builder.bitcast(e.builder.gep(e.raw[0], [e.raw[1]]), kind.as_pointer())
