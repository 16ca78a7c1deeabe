"""Records with named fields that Python and compiled code both read and write in place.

A field is annotated as `int`, `bool`, `float`, `complex`, a vector, another `Struct`, or a
`Pointer` to several of any of those. Compiled code gets a struct as a bare address: numba has no
array to unbox and no reference to count, and the whole station is one argument.
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core.imputils import lower_builtin
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global, signature
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)
from numpy.typing import NDArray

from llrf_emulator.block import aligned as aligned
from llrf_emulator.kernel.jit.vector_types import COMPLEX64X8, COMPLEX128X8, LANES, VectorType

Item = TypeVar("Item")
_ALIGNMENT = 64
_SCALARS = {int: types.int64, bool: types.boolean, float: types.float64, complex: types.complex128}
_BYTE = ir.IntType(8)

if TYPE_CHECKING:

    class Pointer(Generic[Item]):
        """Python assigns an array or a list of structs to it, and reads the same object back."""

        def __getitem__(self, index: Any) -> Item: ...
        def __setitem__(self, index: Any, value: Any) -> None: ...
        def __get__(self, owner: Any, kind: Any = None) -> Self: ...
        def __set__(self, owner: Any, value: Any) -> None: ...
else:

    @dataclass(frozen=True)
    class Pointer:
        item: Any

        def __class_getitem__(cls, item: Any) -> "Pointer":
            return cls(item)


class StructType(types.Type):
    def __init__(self, struct: type["Struct"]) -> None:
        self.struct = struct
        super().__init__(f"{struct.__module__}.{struct.__name__}")


@register_model(StructType)
class _StructModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: StructType) -> None:
        super().__init__(manager, kind, _BYTE.as_pointer())


def tiles(kind: Any, samples: int) -> NDArray:
    """Room for so many samples as vectors, and for the tile that a stage may write past them."""
    return aligned((samples // LANES + 2) * _size(kind), np.uint8)


class _Field:
    def __init__(self, annotation: Any, offset: int) -> None:
        self.annotation, self.offset = annotation, offset
        self.is_inline_struct = _is_struct(annotation)
        self.kind = _numba_type(annotation)

    def __get__(self, owner: Any, _: Any = None) -> Any:
        annotation, word = self.annotation, self.offset // 8
        if annotation is int or annotation is bool:
            return annotation(owner._integers[word])
        if annotation is float:
            return owner._floats[word]
        if annotation is complex:
            return complex(owner._floats[word], owner._floats[word + 1])
        if isinstance(annotation, VectorType):
            lanes = owner._bytes[self.offset : self.offset + _size(annotation)]
            if annotation == COMPLEX128X8:
                return lanes.view(float)[:LANES] + 1j * lanes.view(float)[LANES:]
            return lanes.view(np.complex64 if annotation == COMPLEX64X8 else float)
        return owner._held[self]

    def __set__(self, owner: Any, value: Any) -> None:
        annotation, word = self.annotation, self.offset // 8
        if annotation is int or annotation is bool:
            owner._integers[word] = int(value)
        elif annotation is float:
            owner._floats[word] = float(value)
        elif annotation is complex:
            owner._floats[word], owner._floats[word + 1] = complex(value).real, complex(value).imag
        elif annotation == COMPLEX128X8:
            lanes = owner._bytes[self.offset : self.offset + _size(COMPLEX128X8)].view(float)
            lanes[:LANES], lanes[LANES:] = np.real(value), np.imag(value)
        elif isinstance(annotation, VectorType):
            self.__get__(owner)[:] = value
        else:
            owner._held[self] = value
            first = value[0]._bytes if isinstance(value, Sequence) and value else value
            owner._integers[word] = first.ctypes.data if len(value) else 0


class Struct:
    size_bytes: ClassVar[int]
    fields: ClassVar[dict[str, _Field]]

    def __init_subclass__(cls) -> None:
        cls.fields, offset = {}, 0
        # Vectors and structs go first, so that they are aligned with no padding between.
        annotations = sorted(cls.__annotations__.items(), key=lambda f: _size(f[1]) < _ALIGNMENT)
        for name, annotation in annotations:
            cls.fields[name] = _Field(annotation, offset)
            setattr(cls, name, cls.fields[name])
            offset += _size(annotation)
        cls.size_bytes = -(-offset // _ALIGNMENT) * _ALIGNMENT

    def __init__(self, memory: NDArray[np.uint8] | None = None) -> None:
        self._bytes = aligned(self.size_bytes, np.uint8) if memory is None else memory
        self._floats, self._integers = self._bytes.data.cast("d"), self._bytes.data.cast("q")
        self._held = {
            field: field.annotation(self._bytes[field.offset :][: field.annotation.size_bytes])
            for field in self.fields.values()
            if field.is_inline_struct
        }

    @classmethod
    def several(cls, count: int) -> list[Self]:
        """Structs side by side, for a `Pointer`."""
        memory = aligned(count * cls.size_bytes, np.uint8)
        return [cls(row) for row in memory.reshape(count, cls.size_bytes)]

    @classmethod
    def caster(cls) -> Any:
        """A function with which compiled code takes an integer address for such a struct."""
        return _caster(StructType(cls))

    def saved(self) -> "Saved":
        """A copy of the struct, and of all that it points to."""
        held = {name: self._held[f] for name, f in self.fields.items() if f in self._held}
        return Saved(self._bytes.tobytes(), {name: _saved(value) for name, value in held.items()})

    def load(self, saved: "Saved") -> None:
        """Take the values of a struct that was set up alike, and keep this one's own memory."""
        self._bytes[:] = np.frombuffer(saved.memory, np.uint8)
        self._point(saved)

    def _point(self, saved: "Saved") -> None:
        """Turn the addresses that came with the bytes back to this struct's own arrays."""
        for name, value in saved.held.items():
            if isinstance(value, Saved):
                getattr(self, name)._point(value)
                continue
            own = value.array if isinstance(value, _Shared) else getattr(self, name)
            if isinstance(value, list):
                for struct, each in zip(own, value, strict=True):
                    struct.load(each)
            elif isinstance(value, bytes):
                own[:] = np.frombuffer(value, own.dtype).reshape(own.shape)
            setattr(self, name, own)

    def clear(self) -> None:
        """Zero a struct that holds no other, and let go of the arrays that it points to."""
        self._bytes[:] = 0
        self._held.clear()

    @property
    def address(self) -> int:
        return self._bytes.ctypes.data


@dataclass(frozen=True)
class Saved:
    memory: bytes
    held: dict[str, Any]


@dataclass(frozen=True)
class _Shared:
    """An array that is never written, so a copy of its struct can point to it too."""

    array: NDArray

    def __setstate__(self, state: dict[str, NDArray]) -> None:
        state["array"].flags.writeable = False  # which pickling and copying forget
        vars(self).update(state)


def _saved(held: Any) -> Any:
    if isinstance(held, Struct):
        return held.saved()
    if isinstance(held, list):
        return [struct.saved() for struct in held]
    return held.tobytes() if held.flags.writeable else _Shared(held)


def _caster(kind: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(kind))

    return intrinsic(lambda _, address: (kind(types.int64), lower))


def _is_struct(annotation: Any) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, Struct)


def _size(annotation: Any) -> int:
    if _is_struct(annotation):
        return int(annotation.size_bytes)
    if isinstance(annotation, VectorType):
        return int(annotation.lanes * annotation.element.bitwidth // 8)
    return 16 if annotation is complex else 8


def _numba_type(annotation: Any) -> Any:
    if isinstance(annotation, Pointer):
        item = annotation.item  # type: ignore[attr-defined]
        return StructType(item) if _is_struct(item) else types.CPointer(_numba_type(item))
    if _is_struct(annotation):
        return StructType(annotation)
    if isinstance(annotation, VectorType):
        return annotation
    return _SCALARS.get(annotation) or from_dtype(np.dtype(annotation))


def pointer_caster(item: Any) -> Any:
    """A function with which compiled code takes an integer address for a `Pointer[item]`."""
    return _caster(types.CPointer(_numba_type(item)))


@infer_getattr
class _FieldTyping(AttributeTemplate):
    key = StructType

    def generic_resolve(self, kind: StructType, name: str) -> Any:
        return kind.struct.fields[name].kind if name in kind.struct.fields else None


def _slot(context: Any, builder: Any, struct: Any, field: _Field) -> Any:
    address = builder.gep(struct, [ir.IntType(64)(field.offset)], inbounds=True)
    if field.is_inline_struct:
        return address
    return builder.bitcast(address, context.get_data_type(field.kind).as_pointer())


@lower_getattr_generic(StructType)
def _get(context: Any, builder: Any, kind: StructType, struct: Any, name: str) -> Any:
    field = kind.struct.fields[name]
    slot = _slot(context, builder, struct, field)
    return slot if field.is_inline_struct else context.unpack_value(builder, field.kind, slot)


@lower_setattr_generic(StructType)
def _set(context: Any, builder: Any, sig: Any, arguments: Any, name: str) -> None:
    field = sig.args[0].struct.fields[name]
    value = context.cast(builder, arguments[1], sig.args[1], field.kind)
    context.pack_value(builder, field.kind, value, _slot(context, builder, arguments[0], field))


@infer_global(operator.getitem)
class _IndexTyping(AbstractTemplate):
    def generic(self, kinds: Any, _: Any) -> Any:
        if isinstance(kinds[0], StructType) and isinstance(kinds[1], types.Integer):
            return signature(kinds[0], kinds[0], types.int64)
        return None


@lower_builtin(operator.getitem, StructType, types.Integer)
def _index(_: Any, builder: Any, sig: Any, arguments: Any) -> Any:
    first, index = arguments
    return builder.gep(first, [builder.mul(index, index.type(sig.args[0].struct.size_bytes))])


def _recaster(item: Any) -> Any:
    kind = types.CPointer(item)

    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(kind))

    return intrinsic(lambda _, vectors: (kind(vectors), lower))


# The memory of some tiles, as plain numbers.
doubles, samples_of = _recaster(types.float64), _recaster(types.complex64)


@intrinsic
def call(_: Any, address: Any, argument: Any) -> Any:
    """Call the C function `int64_t f(int64_t)` at an address."""

    def lower(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        word = ir.IntType(64)
        function = builder.inttoptr(arguments[0], ir.FunctionType(word, [word]).as_pointer())
        return builder.call(function, arguments[1:])

    return types.int64(types.int64, types.int64), lower


@intrinsic
def call_plugin(_: Any, address: Any, samples: Any, drive: Any, memory: Any) -> Any:
    """Call the C function `int32_t f(void *, void *, void *)` at an address."""

    def lower(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(32), [_BYTE.as_pointer()] * 3)
        pointers = [builder.inttoptr(argument, _BYTE.as_pointer()) for argument in arguments[1:]]
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), pointers)

    return types.int32(types.int64, types.int64, types.int64, types.int64), lower


@intrinsic
def advanced(_: Any, pointer: Any, items: Any) -> Any:
    """A pointer to a later item."""
    return pointer(pointer, types.int64), lambda _, builder, __, to: builder.gep(to[0], to[1:])
