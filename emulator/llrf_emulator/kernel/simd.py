"""Vectors as numba values, so that a stage is vectorised as written and not at LLVM's choice.

`Reals` and `Phasors` are the eight samples of a tile. `Singles` are the same tile as measured:
float32, with I and Q alternating. A scalar operand applies to every lane. LLVM splits the vectors
where the processor's are narrower.
"""

import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_builtin
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, models, register_model

LANES = 8
_I32 = ir.IntType(32)


class VectorType(types.Type):
    def __init__(self, element: types.Type, lanes: int) -> None:
        self.element, self.lanes = element, lanes
        super().__init__(f"{element}x{lanes}")

    @property
    def is_complex(self) -> bool:
        return isinstance(self.element, types.Complex)

    @property
    def part(self) -> "VectorType":
        return VectorType(types.float64, self.lanes) if self.is_complex else self


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        vector = ir.VectorType(manager.lookup(kind.part.element).get_value_type(), kind.lanes)
        layout = ir.LiteralStructType([vector, vector]) if kind.is_complex else vector
        super().__init__(manager, kind, layout)


REALS = VectorType(types.float64, LANES)
PHASORS = VectorType(types.complex128, LANES)
SINGLES = VectorType(types.float32, 2 * LANES)
WORDS = VectorType(types.uint32, 2 * LANES)

if TYPE_CHECKING:
    Reals = Phasors = Singles = Words = Any
else:
    Reals, Phasors, Singles, Words = REALS, PHASORS, SINGLES, WORDS


class _Emitter:
    """Writes the instructions of one operation. A value is a list of one part, or two if complex."""

    def __init__(self, context: Any, builder: Any, sig: Any, arguments: Any) -> None:
        self.context, self.builder, self.sig, self.raw = context, builder, sig, arguments
        self.kind = next(t for t in (*sig.args, sig.return_type) if isinstance(t, VectorType))

    def parts(self, position: int) -> list[Any]:
        kind, value = self.sig.args[position], self.raw[position]
        if isinstance(kind, VectorType):
            return cgutils.unpack_tuple(self.builder, value, 2) if kind.is_complex else [value]
        if isinstance(kind, types.Complex):
            value = self.context.cast(self.builder, value, kind, types.complex128)
            return [self.splat(part) for part in cgutils.unpack_tuple(self.builder, value, 2)]
        return [self.splat(self.context.cast(self.builder, value, kind, self.kind.part.element))]

    def splat(self, scalar: Any) -> Any:
        empty = ir.Constant(ir.VectorType(scalar.type, self.kind.lanes), ir.Undefined)
        first = self.builder.insert_element(empty, scalar, _I32(0))
        return self.shuffle(first, empty, [0] * self.kind.lanes)

    def shuffle(self, low: Any, high: Any, order: Any) -> Any:
        mask = ir.Constant(ir.VectorType(_I32, len(order)), list(order))
        return self.builder.shuffle_vector(low, high, mask)

    def llvm(self, name: str, *operands: Any) -> Any:
        kind = operands[0].type
        suffix = f"v{kind.count}{kind.element.intrinsic_name}"
        declared = ir.FunctionType(kind, [kind] * len(operands))
        function = cgutils.get_or_insert_function(self.builder.module, declared, f"{name}.{suffix}")
        return self.builder.call(function, operands)

    def multiply_add(self, a: list[Any], b: list[Any], c: list[Any]) -> list[Any]:
        if len(a) < len(b):
            a, b = b, a
        terms = [[(part, b[0])] for part in a]
        if len(b) == 2:
            terms[0].append((self.builder.fneg(a[1]), b[1]))
            terms[1].append((a[0], b[1]))
        totals: list[Any] = [*c, *[None] * (len(terms) - len(c))]
        for index, products in enumerate(terms):
            for x, y in products:
                total = totals[index]
                totals[index] = (
                    self.builder.fmul(x, y)
                    if total is None
                    else self.llvm("llvm.fmuladd", x, y, total)
                )
        return totals

    def pack(self, parts: list[Any]) -> Any:
        return parts[0] if len(parts) == 1 else cgutils.pack_struct(self.builder, parts)


def _lowering(emit: Callable[[_Emitter], list[Any]]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, sig: Any, arguments: Any) -> Any:
        emitter = _Emitter(context, builder, sig, arguments)
        return emitter.pack(emit(emitter))

    return lower


def _widest(*kinds: Any) -> Any:
    vectors = [kind for kind in kinds if isinstance(kind, VectorType)]
    if not vectors or not all(isinstance(kind, VectorType | types.Number) for kind in kinds):
        return None
    is_complex = PHASORS in vectors or any(isinstance(kind, types.Complex) for kind in kinds)
    return PHASORS if is_complex else vectors[0]


def _define_operator(operation: Any, for_floats: str, for_words: str) -> None:
    @infer_global(operation)
    class Typing(AbstractTemplate):
        def generic(self, kinds: Any, _: Any) -> Any:
            result = _widest(*kinds)
            return result and signature(result, *map(types.unliteral, kinds))

    def emit(e: _Emitter) -> list[Any]:
        a, b = e.parts(0), e.parts(1)
        if e.kind == WORDS:
            return [getattr(e.builder, for_words)(a[0], b[0])]
        if for_floats == "fmul":
            return e.multiply_add(a, b, [])
        if for_floats == "fdiv":
            return [e.builder.fdiv(part, *b) for part in a]
        zero = ir.Constant(a[0].type, None)
        pairs = list(zip([*a, zero], [*b, zero], strict=False))[: max(len(a), len(b))]
        return [getattr(e.builder, for_floats)(x, y) for x, y in pairs]

    for kinds in [(VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType)]:
        lower_builtin(operation, *kinds)(_lowering(emit))


_define_operator(operator.add, "fadd", "add")
_define_operator(operator.sub, "fsub", "sub")
_define_operator(operator.mul, "fmul", "mul")
_define_operator(operator.truediv, "fdiv", "udiv")
_define_operator(operator.xor, "", "xor")
_define_operator(operator.and_, "", "and_")
_define_operator(operator.or_, "", "or_")
_define_operator(operator.rshift, "", "lshr")
_define_operator(operator.lshift, "", "shl")


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c."""
    emit = _lowering(lambda e: e.multiply_add(e.parts(0), e.parts(1), e.parts(2)))
    return _widest(a, b, c)(a, b, c), emit


@intrinsic
def phasors(_: Any, real: Any, imaginary: Any) -> Any:
    return PHASORS(real, imaginary), _lowering(lambda e: e.parts(0) + e.parts(1))


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """The same number in every lane."""
    result = PHASORS if isinstance(value, types.Complex) else REALS
    return result(value), _lowering(lambda e: e.parts(0))


@intrinsic
def real(_: Any, z: Any) -> Any:
    return REALS(z), _lowering(lambda e: e.parts(0)[:1])


@intrinsic
def imag(_: Any, z: Any) -> Any:
    return REALS(z), _lowering(lambda e: e.parts(0)[1:])


@intrinsic
def conjugate(_: Any, z: Any) -> Any:
    return z(z), _lowering(lambda e: [e.parts(0)[0], e.builder.fneg(e.parts(0)[1])])


@intrinsic
def power(_: Any, z: Any) -> Any:
    """|z|²."""

    def emit(e: _Emitter) -> list[Any]:
        x, y = e.parts(0)
        return e.multiply_add([x], [x], [e.builder.fmul(y, y)])

    return REALS(z), _lowering(emit)


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    return x(x), _lowering(lambda e: [e.llvm("llvm.sqrt", *e.parts(0))])


@intrinsic
def rint(_: Any, x: Any) -> Any:
    return x(x), _lowering(lambda e: [e.llvm("llvm.rint", *e.parts(0))])


def _choice(comparison: str) -> Any:
    def emit(e: _Emitter) -> list[Any]:
        (x,), (y,) = e.parts(0), e.parts(1)
        return [e.builder.select(e.builder.fcmp_ordered(comparison, x, y), x, y)]

    return intrinsic(lambda _, a, b: (a(a, b), _lowering(emit)))


minimum, maximum = _choice("<"), _choice(">")


@intrinsic
def any_above(_: Any, x: Any, limit: Any) -> Any:
    def emit(e: _Emitter) -> list[Any]:
        above = e.builder.fcmp_ordered(">", *e.parts(0), *e.parts(1))
        bits = e.builder.bitcast(above, ir.IntType(x.lanes))
        return [e.builder.icmp_unsigned("!=", bits, bits.type(0))]

    return types.boolean(x, limit), _lowering(emit)


@intrinsic
def where_above(_: Any, x: Any, limit: Any, chosen: Any, otherwise: Any) -> Any:
    def emit(e: _Emitter) -> list[Any]:
        above = e.builder.fcmp_ordered(">", *e.parts(0), *e.parts(1))
        return [e.builder.select(above, *pair) for pair in zip(e.parts(2), e.parts(3), strict=True)]

    return chosen(x, limit, chosen, otherwise), _lowering(emit)


@intrinsic
def lane(_: Any, vector: Any, index: Any) -> Any:
    emit = _lowering(lambda e: [e.builder.extract_element(p, e.raw[1]) for p in e.parts(0)])
    return vector.element(vector, types.int64), emit


@intrinsic
def total(_: Any, x: Any) -> Any:
    """The sum of the lanes."""

    def emit(e: _Emitter) -> list[Any]:
        (sums,) = e.parts(0)
        for half in (4, 2, 1):
            halves = [e.shuffle(sums, sums, range(start, start + half)) for start in (0, half)]
            sums = e.builder.fadd(*halves)
        return [e.builder.extract_element(sums, _I32(0))]

    return types.float64(x), _lowering(emit)


@intrinsic
def lane_numbers(_: Any) -> Any:
    return REALS(), _lowering(lambda e: [ir.VectorType(ir.DoubleType(), 8)(list(range(8)))])


@intrinsic
def counting_words(_: Any, first: Any) -> Any:
    steps = ir.VectorType(_I32, 16)(list(range(16)))
    return WORDS(first), _lowering(lambda e: [e.builder.add(*e.parts(0), steps)])


@intrinsic(prefer_literal=True)
def delayed(_: Any, vector: Any, before: Any, lanes: Any) -> Any:
    """The lanes moved up by a constant. Those that enter are the last of `before`."""
    order = range(LANES - lanes.literal_value, 2 * LANES - lanes.literal_value)

    def emit(e: _Emitter) -> list[Any]:
        return [e.shuffle(old, new, order) for new, old in zip(e.parts(0), e.parts(1), strict=True)]

    return vector(vector, before, lanes), _lowering(emit)


def _alternating(first: int, other: int, count: int) -> list[int]:
    return [start + index for index in range(count) for start in (first, other)]


@intrinsic
def to_singles(_: Any, z: Any) -> Any:
    def emit(e: _Emitter) -> list[Any]:
        x, y = (e.builder.fptrunc(part, ir.VectorType(ir.FloatType(), 8)) for part in e.parts(0))
        return [e.shuffle(x, y, _alternating(0, 8, 8))]

    return SINGLES(z), _lowering(emit)


@intrinsic
def to_phasors(_: Any, singles: Any) -> Any:
    def emit(e: _Emitter) -> list[Any]:
        parts = (e.shuffle(e.raw[0], e.raw[0], range(start, 16, 2)) for start in (0, 1))
        return [e.builder.fpext(part, ir.VectorType(ir.DoubleType(), 8)) for part in parts]

    return PHASORS(singles), _lowering(emit)


@intrinsic(prefer_literal=True)
def interleaved(_: Any, x: Any, y: Any, half: Any) -> Any:
    """One tile of `Singles` from the first (0) or second (1) half of 16 Is and 16 Qs."""
    order = _alternating(8 * half.literal_value, 16 + 8 * half.literal_value, 8)
    return SINGLES(x, y, half), _lowering(lambda e: [e.shuffle(e.raw[0], e.raw[1], order)])


def _conversion(result: VectorType, instruction: str) -> Any:
    def emit(e: _Emitter) -> list[Any]:
        return [getattr(e.builder, instruction)(e.raw[0], e.context.get_value_type(result))]

    return intrinsic(lambda _, x: (result(x), _lowering(emit)))


bits_as_singles = _conversion(SINGLES, "bitcast")
singles_as_bits = _conversion(WORDS, "bitcast")
signed_to_singles = _conversion(SINGLES, "sitofp")


@intrinsic
def load_reals(_: Any, pointer: Any, index: Any) -> Any:
    """Eight doubles from any position."""

    def emit(e: _Emitter) -> list[Any]:
        return [e.builder.load(_address(e, ir.VectorType(ir.DoubleType(), 8)), align=8)]

    return REALS(pointer, types.int64), _lowering(emit)


@intrinsic
def load_phasors(_: Any, pointer: Any, index: Any) -> Any:
    """Eight complex128 from any position."""

    def emit(e: _Emitter) -> list[Any]:
        both = e.builder.load(_address(e, ir.VectorType(ir.DoubleType(), 16)), align=8)
        return [e.shuffle(both, both, range(start, 16, 2)) for start in (0, 1)]

    return PHASORS(pointer, types.int64), _lowering(emit)


@intrinsic
def interpolate(_: Any, table: Any, position: Any) -> Any:
    """Linear interpolation in a complex table whose entries alternate: value, rise to the next."""

    def emit(e: _Emitter) -> list[Any]:
        builder, at = e.builder, e.raw[1]
        whole = builder.fptosi(at, ir.VectorType(_I32, 8))
        entries = builder.bitcast(e.raw[0], ir.VectorType(ir.DoubleType(), 4).as_pointer())
        # Whole entries and a transposition, since gather instructions are slow on many processors.
        rows = [
            builder.load(builder.gep(entries, [builder.extract_element(whole, _I32(n))]), align=8)
            for n in range(8)
        ]
        while len(rows) > 1:
            order = range(2 * rows[0].type.count)
            rows = [e.shuffle(*rows[n : n + 2], order) for n in range(0, len(rows), 2)]
        columns = [e.shuffle(rows[0], rows[0], range(start, 32, 4)) for start in range(4)]
        fraction = builder.fsub(at, builder.sitofp(whole, at.type))
        return e.multiply_add(columns[2:], [fraction], columns[:2])

    return PHASORS(table, position), _lowering(emit)


@intrinsic
def store(_: Any, pointer: Any, index: Any, vector: Any, first: Any, stop: Any) -> Any:
    """Write samples `first` to `stop` of a tile as numpy holds them, with sample 0 at `index`."""

    def lower(context: Any, builder: Any, sig: Any, arguments: Any) -> Any:
        e = _Emitter(context, builder, sig, arguments)
        parts = e.parts(2)
        value = e.shuffle(*parts, _alternating(0, 8, 8)) if vector.is_complex else parts[0]
        address, count = _address(e, value.type), value.type.count
        low, high = arguments[3:]
        is_whole = builder.and_(
            builder.icmp_signed("<=", low, low.type(0)),
            builder.icmp_signed(">=", high, high.type(LANES)),
        )
        with builder.if_else(is_whole, likely=True) as (whole, partial):
            with whole:
                builder.store(value, address, align=4)
            with partial:
                e.kind = VectorType(types.int32, count)
                numbers = ir.VectorType(_I32, count)([n * LANES // count for n in range(count)])
                mask = builder.and_(
                    builder.icmp_signed(">=", numbers, e.splat(builder.trunc(low, _I32))),
                    builder.icmp_signed("<", numbers, e.splat(builder.trunc(high, _I32))),
                )
                operands = [value, address, _I32(4), mask]
                declared = ir.FunctionType(ir.VoidType(), [operand.type for operand in operands])
                name = f"llvm.masked.store.v{count}{value.type.element.intrinsic_name}.p0"
                builder.call(
                    cgutils.get_or_insert_function(builder.module, declared, name), operands
                )
        return context.get_dummy_value()

    return types.void(pointer, types.int64, vector, types.int64, types.int64), lower


def _address(e: _Emitter, kind: Any) -> Any:
    return e.builder.bitcast(e.builder.gep(e.raw[0], [e.raw[1]]), kind.as_pointer())
