"""Vectors as numba values, so that a stage is vectorised as written and not at LLVM's choice.

`Float64x8` and `Complex128x8` are the eight samples of a tile. `Complex64x8` is a tile in float32,
with I and Q alternating, for what needs no more than seven digits. A scalar applies to every lane.
LLVM splits the vectors where the processor's are narrower.
"""

import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_builtin
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import models, register_model

LANES = 8
I32 = ir.IntType(32)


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


FLOAT64X8 = VectorType(types.float64, LANES)
COMPLEX128X8 = VectorType(types.complex128, LANES)
COMPLEX64X8 = VectorType(types.float32, 2 * LANES)
WORDS = VectorType(types.uint32, 2 * LANES)

if TYPE_CHECKING:
    Float64x8 = Any
    Complex128x8 = Any
    Complex64x8 = Any
else:
    Float64x8, Complex128x8, Complex64x8 = FLOAT64X8, COMPLEX128X8, COMPLEX64X8


class Emitter:
    """Writes the instructions of one operation.

    A value is a list of one part, or two if complex.
    """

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
        first = self.builder.insert_element(empty, scalar, I32(0))
        return self.shuffle(first, empty, [0] * self.kind.lanes)

    def shuffle(self, low: Any, high: Any, order: Any) -> Any:
        mask = ir.Constant(ir.VectorType(I32, len(order)), list(order))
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


def lowering(emit: Callable[[Emitter], list[Any]]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, sig: Any, arguments: Any) -> Any:
        emitter = Emitter(context, builder, sig, arguments)
        return emitter.pack(emit(emitter))

    return lower


def widest(*kinds: Any) -> Any:
    vectors = [kind for kind in kinds if isinstance(kind, VectorType)]
    if not vectors or not all(isinstance(kind, VectorType | types.Number) for kind in kinds):
        return None
    is_complex = COMPLEX128X8 in vectors or any(isinstance(kind, types.Complex) for kind in kinds)
    return COMPLEX128X8 if is_complex else vectors[0]


def _define_operator(operation: Any, for_floats: str, for_words: str) -> None:
    @infer_global(operation)
    class Typing(AbstractTemplate):
        def generic(self, kinds: Any, _: Any) -> Any:
            result = widest(*kinds)
            return result and signature(result, *map(types.unliteral, kinds))

    def emit(e: Emitter) -> list[Any]:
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
        lower_builtin(operation, *kinds)(lowering(emit))


_define_operator(operator.add, "fadd", "add")
_define_operator(operator.sub, "fsub", "sub")
_define_operator(operator.mul, "fmul", "mul")
_define_operator(operator.truediv, "fdiv", "udiv")
_define_operator(operator.xor, "", "xor")
_define_operator(operator.and_, "", "and_")
_define_operator(operator.or_, "", "or_")
_define_operator(operator.rshift, "", "lshr")
_define_operator(operator.lshift, "", "shl")
