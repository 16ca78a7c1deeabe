"""The operations on vectors that the stages are written in."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from llrf_emulator.kernel.jit.vector_types import (
    COMPLEX64X8,
    COMPLEX128X8,
    FLOAT64X8,
    I32,
    LANES,
    WORDS,
    Emitter,
    VectorType,
    lowering,
    widest,
)

_PAIR = ir.VectorType(ir.DoubleType(), 2)


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c."""
    emit = lowering(lambda e: e.multiply_add(e.parts(0), e.parts(1), e.parts(2)))
    return widest(a, b, c)(a, b, c), emit


@intrinsic
def complex_fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c for three complex numbers, in half the operations of plain arithmetic."""

    def lower(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        (ar, ai), (br, bi), (cr, ci) = (cgutils.unpack_tuple(builder, z, 2) for z in arguments)
        kind = ir.FunctionType(ar.type, [ar.type] * 3)
        fused = cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.f64")
        real = builder.call(fused, [builder.fneg(ai), bi, builder.call(fused, [ar, br, cr])])
        imag = builder.call(fused, [ai, br, builder.call(fused, [ar, bi, ci])])
        return cgutils.pack_struct(builder, [real, imag])

    return types.complex128(*[types.complex128] * 3), lower


@intrinsic
def phasors(_: Any, real: Any, imaginary: Any) -> Any:
    return COMPLEX128X8(real, imaginary), lowering(lambda e: e.parts(0) + e.parts(1))


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """The same number in every lane."""
    result = COMPLEX128X8 if isinstance(value, types.Complex) else FLOAT64X8
    return result(value), lowering(lambda e: e.parts(0))


@intrinsic
def conjugate(_: Any, z: Any) -> Any:
    return z(z), lowering(lambda e: [e.parts(0)[0], e.builder.fneg(e.parts(0)[1])])


@intrinsic
def swapped(_: Any, z: Any) -> Any:
    """I and Q change places."""
    order = [n ^ 1 for n in range(16)]
    return COMPLEX64X8(z), lowering(lambda e: [e.shuffle(e.raw[0], e.raw[0], order)])


@intrinsic(prefer_literal=True)
def mixed(_: Any, first: Any, first_part: Any, second: Any, second_part: Any) -> Any:
    """I is the I (0) or Q (1) of `first`, and Q is that of `second`."""
    starts = (first_part.literal_value, 16 + second_part.literal_value)
    order = [start + n for n in range(0, 16, 2) for start in starts]
    emit = lowering(lambda e: [e.shuffle(e.raw[0], e.raw[2], order)])
    return COMPLEX64X8(first, first_part, second, second_part), emit


@intrinsic(prefer_literal=True)
def shifted(_: Any, z: Any, samples: Any) -> Any:
    """A tile moved up by a constant number of samples. Zeros enter."""
    order = _moved_up(z, samples.literal_value)
    emit = lowering(lambda e: [e.shuffle(ir.Constant(p.type, None), p, order) for p in e.parts(0)])
    return z(z, samples), emit


@intrinsic
def last_sample(_: Any, z: Any) -> Any:
    """The last of some `Complex64x8`, in every sample."""
    return COMPLEX64X8(z), lowering(lambda e: [e.shuffle(e.raw[0], e.raw[0], [14, 15] * LANES)])


def _moved_up(kind: VectorType, samples: int) -> range:
    numbers = samples * kind.lanes // LANES
    return range(kind.lanes - numbers, 2 * kind.lanes - numbers)


def _pair(e: Emitter, number: Any) -> Any:
    pair = ir.Constant(_PAIR, ir.Undefined)
    for index, part in enumerate(cgutils.unpack_tuple(e.builder, number, 2)):
        pair = e.builder.insert_element(pair, part, I32(index))
    return pair


@intrinsic
def singles(_: Any, value: Any) -> Any:
    """The same complex number in every sample."""

    def emit(e: Emitter) -> list[Any]:
        pair = e.builder.fptrunc(_pair(e, e.raw[0]), ir.VectorType(ir.FloatType(), 2))
        return [e.shuffle(pair, pair, [0, 1] * LANES)]

    return COMPLEX64X8(types.complex128), lowering(emit)


@intrinsic
def sample_numbers(_: Any) -> Any:
    numbers = ir.VectorType(ir.FloatType(), 16)([n // 2 for n in range(16)])
    return COMPLEX64X8(), lowering(lambda e: [numbers])


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    return x(x), lowering(lambda e: [e.llvm("llvm.sqrt", *e.parts(0))])


@intrinsic
def rint(_: Any, x: Any) -> Any:
    return x(x), lowering(lambda e: [e.llvm("llvm.rint", *e.parts(0))])


def _choice(comparison: str) -> Any:
    def emit(e: Emitter) -> list[Any]:
        (x,), (y,) = e.parts(0), e.parts(1)
        return [e.builder.select(e.builder.fcmp_ordered(comparison, x, y), x, y)]

    return intrinsic(lambda _, a, b: (a(a, b), lowering(emit)))


minimum, maximum = _choice("<"), _choice(">")


@intrinsic
def any_above(_: Any, x: Any, limit: Any) -> Any:
    def emit(e: Emitter) -> list[Any]:
        above = e.builder.fcmp_ordered(">", *e.parts(0), *e.parts(1))
        bits = e.builder.bitcast(above, ir.IntType(x.lanes))
        return [e.builder.icmp_unsigned("!=", bits, bits.type(0))]

    return types.boolean(x, limit), lowering(emit)


@intrinsic
def seldom(_: Any, condition: Any) -> Any:
    """Keeps a branch. The compiler might compute both ways and choose, and wait for the slower."""

    def lower(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        bit = arguments[0].type
        kind = ir.FunctionType(bit, [bit, bit])
        expect = cgutils.get_or_insert_function(builder.module, kind, "llvm.expect.i1")
        return builder.call(expect, [arguments[0], bit(0)])

    return types.boolean(types.boolean), lower


@intrinsic
def where_above(_: Any, x: Any, limit: Any, chosen: Any, otherwise: Any) -> Any:
    def emit(e: Emitter) -> list[Any]:
        above = e.builder.fcmp_ordered(">", *e.parts(0), *e.parts(1))
        return [e.builder.select(above, *pair) for pair in zip(e.parts(2), e.parts(3), strict=True)]

    return chosen(x, limit, chosen, otherwise), lowering(emit)


@intrinsic
def lane(_: Any, vector: Any, index: Any) -> Any:
    emit = lowering(lambda e: [e.builder.extract_element(p, e.raw[1]) for p in e.parts(0)])
    return vector.element(vector, types.int64), emit


@intrinsic
def total(_: Any, x: Any) -> Any:
    """The sum of the lanes."""

    def emit(e: Emitter) -> list[Any]:
        (sums,) = e.parts(0)
        for half in (4, 2, 1):
            halves = [e.shuffle(sums, sums, range(start, start + half)) for start in (0, half)]
            sums = e.builder.fadd(*halves)
        return [e.builder.extract_element(sums, I32(0))]

    return types.float64(x), lowering(emit)


@intrinsic
def lane_numbers(_: Any) -> Any:
    return FLOAT64X8(), lowering(lambda e: [ir.VectorType(ir.DoubleType(), 8)(list(range(8)))])


@intrinsic
def counting_words(_: Any, first: Any) -> Any:
    steps = ir.VectorType(I32, 16)(list(range(16)))
    return WORDS(first), lowering(lambda e: [e.builder.add(*e.parts(0), steps)])


@intrinsic(prefer_literal=True)
def delayed(_: Any, vector: Any, before: Any, lanes: Any) -> Any:
    """The samples moved up by a constant. Those that enter are the last of `before`."""
    order = _moved_up(vector, lanes.literal_value)

    def emit(e: Emitter) -> list[Any]:
        return [e.shuffle(old, new, order) for new, old in zip(e.parts(0), e.parts(1), strict=True)]

    return vector(vector, before, lanes), lowering(emit)


def alternating(first: int, other: int, count: int) -> list[int]:
    return [start + index for index in range(count) for start in (first, other)]


@intrinsic
def to_complex64(_: Any, z: Any) -> Any:
    def emit(e: Emitter) -> list[Any]:
        x, y = (e.builder.fptrunc(part, ir.VectorType(ir.FloatType(), 8)) for part in e.parts(0))
        return [e.shuffle(x, y, alternating(0, 8, 8))]

    return COMPLEX64X8(z), lowering(emit)


@intrinsic
def to_complex128(_: Any, singles: Any) -> Any:
    def emit(e: Emitter) -> list[Any]:
        parts = (e.shuffle(e.raw[0], e.raw[0], range(start, 16, 2)) for start in (0, 1))
        return [e.builder.fpext(part, ir.VectorType(ir.DoubleType(), 8)) for part in parts]

    return COMPLEX128X8(singles), lowering(emit)


def _conversion(result: VectorType, instruction: str) -> Any:
    def emit(e: Emitter) -> list[Any]:
        return [getattr(e.builder, instruction)(e.raw[0], e.context.get_value_type(result))]

    return intrinsic(lambda _, x: (result(x), lowering(emit)))


bits_as_singles = _conversion(COMPLEX64X8, "bitcast")
singles_as_bits = _conversion(WORDS, "bitcast")
signed_to_singles = _conversion(COMPLEX64X8, "sitofp")
