"""Reads the variables of MATLAB, HDF5 and numpy files. Sizes are checked before any is loaded."""

import contextlib
import functools
import math
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.config.readers import labels
from llrf_emulator.config.readers.columns import (
    MOST_ROWS,
    Column,
    Content,
    DataFile,
    Rows,
    check_length,
)
from llrf_emulator.config.readers.notes import Notes
from llrf_emulator.errors import InputError

_HDF5 = b"\x89HDF"
_LARGEST_VARIABLE_BYTES = 256 << 20
_MOST_COLUMNS = 4096
_UNIT_ATTRIBUTES = ("unit", "units", "egu")
_MATLAB_COMPRESSED = 15
_MATLAB_COMPLEX_FLAG = 0x800
_MATLAB_CONTAINERS = ("struct", "cell", "char", "object")


@dataclass(frozen=True)
class _Variable:
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], NDArray]
    unit: str = ""


def open_arrays(path: Path, start: bytes) -> DataFile | None:
    """None if the file, which starts with these bytes, is of none of these formats."""
    if _HDF5 in (start[:4], start[512:516]):
        kind, variables = "HDF5", _hdf5
    elif start.startswith((b"\x93NUMPY", b"PK\3\4")):
        kind, variables = "numpy", _numpy
    elif start.startswith(b"MATLAB 5") or (path.suffix.lower() == ".mat" and b"\0" in start):
        kind, variables = "MATLAB", _matlab
    else:
        return None
    notes = Notes()
    guard = functools.partial(_readable, path, kind)
    with guard():
        return _file_of(str(path), list(variables(path, notes)), notes, guard)


def from_arrays(name: str, arrays: Mapping[str, NDArray]) -> DataFile:
    """Arrays in memory, as if they were the variables of a file."""
    notes = Notes()
    variables = [each for key, array in arrays.items() for each in _loaded(key, array, notes)]
    return _file_of(name, variables, notes, contextlib.nullcontext)


@contextlib.contextmanager
def _readable(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # The libraries raise errors of many kinds on a damaged file.
        cause = str(error) or type(error).__name__
        raise InputError(f"{path} is not a readable {kind} file: {cause}") from None


def _file_of(name: str, variables: list[_Variable], notes: Notes, guard: Any) -> DataFile:
    columns: list[Column] = []
    sources: dict[int, tuple[_Variable, bool, int]] = {}
    lengths = {max(each.shape) for each in variables if math.prod(each.shape) == max(each.shape)}
    for variable in variables:
        shape = [size for size in variable.shape if size != 1]
        if len(shape) not in (1, 2) or 0 in shape:
            continue
        is_turned = _has_series_in_rows(shape, lengths)
        rows, width = [*shape, 1][:2][:: -1 if is_turned else 1]
        content = Content.TIMESTAMPS if variable.dtype.kind == "M" else Content.NUMBERS
        unit = variable.unit or labels.split(variable.name.rpartition(".")[2])[1]
        for index in range(min(width, _MOST_COLUMNS)):
            label = variable.name + f"[{index + 1}]" * (width > 1 and bool(variable.name))
            number, is_complex = len(columns) + 1, variable.dtype.kind == "c"
            columns.append(Column(number, label, unit, content, variable.name, rows, is_complex))
            sources[number] = variable, is_turned, index
    if not columns:
        raise InputError(f"{name} has no vectors or matrices of numbers.")
    check_length(name, min(column.length or 0 for column in columns))

    def load(wanted: Sequence[Column]) -> Rows:
        values, loaded = [], {}
        for column in wanted:
            variable, is_turned, index = sources[column.number]
            _check_bytes(name, variable.name, math.prod(variable.shape) * variable.dtype.itemsize)
            if variable.name not in loaded:
                with guard():
                    loaded[variable.name] = np.squeeze(variable.load())
            array = loaded[variable.name]
            matrix = (array.T if is_turned else array).reshape(column.length or 0, -1)
            values.append(_numbers(matrix[:, index]))
        return Rows(values, range(1, len(values[0]) + 1))

    return DataFile(name, columns, notes, load, len({c.variable for c in columns}) == 1)


def _has_series_in_rows(shape: list[int], vector_lengths: set[int]) -> bool:
    if len(shape) == 1 or shape[0] in vector_lengths:
        return False
    rows, width = shape
    return width in vector_lengths or rows <= 3 < width or width > 4 * rows


def _numbers(column: NDArray) -> NDArray:
    if column.dtype.kind == "M":
        return (column - column[0]) / np.timedelta64(1, "s")
    # Epoch nanoseconds have more digits than a double holds.
    is_long = column.dtype.kind in "iu" and abs(int(column[0])) > 2**53
    return column.astype(np.longdouble if is_long else np.result_type(column, float))


def _check_bytes(file: str, variable: str, size: int) -> None:
    if size > _LARGEST_VARIABLE_BYTES:
        raise InputError(
            f"{file}: {variable or 'its array'} takes {size >> 20:,} MiB. The limits are "
            f"{_LARGEST_VARIABLE_BYTES >> 20} MiB a variable and {MOST_ROWS:,} rows. "
            "Cut it or decimate it."
        )


def _note(notes: Notes, name: str, value: Any) -> None:
    """A scalar or a text may state a rate or a unit, as a line of a preamble would."""
    array = np.asarray(value)
    if array.dtype.kind in "iufSUO" and 0 < array.size <= (1 if array.dtype.kind in "iuf" else 16):
        notes.add(f"{name.rpartition('.')[2]} = {_text(array)}" * (len(_text(array)) < 500))


def _text(value: Any) -> str:
    items = np.asarray(value).flat
    decoded = (x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in items)
    return "; ".join(text.strip() for text in decoded)


def _loaded(name: str, value: Any, notes: Notes) -> Iterator[_Variable]:
    """The variables in something that is in memory: an array, a record array or a struct."""
    prefix = f"{name}." * bool(name)
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _loaded(prefix + key, item, notes)
    elif isinstance(value, list):  # an array of structs
        for number, item in enumerate(value[:_MOST_COLUMNS], 1):
            yield from _loaded(f"{name}({number})", item, notes)
    elif not isinstance(value, np.ndarray):
        _note(notes, name, value)
    elif value.dtype.names:
        for key in value.dtype.names:
            yield from _loaded(prefix + key, value[key], notes)
    elif value.size > 1 and value.dtype.kind in "biufcM":
        yield _Variable(name, value.shape, value.dtype, lambda: value)
    else:
        _note(notes, name, value)


def _numpy(path: Path, notes: Notes) -> Iterator[_Variable]:
    if not zipfile.is_zipfile(path):
        yield from _loaded("", np.load(path, mmap_mode="r", allow_pickle=False), notes)
        return
    with zipfile.ZipFile(path) as archive:
        _check_bytes(str(path), "its content", sum(part.file_size for part in archive.infolist()))
    with np.load(path, allow_pickle=False) as arrays:
        yield from _loaded("", dict(arrays), notes)


def _matlab(path: Path, notes: Notes) -> Iterator[_Variable]:
    from scipy.io import loadmat, whosmat

    def load(name: str, size: int) -> Any:
        _check_bytes(str(path), name, size)
        return loadmat(path, appendmat=False, variable_names=[name], simplify_cells=True)[name]

    listed = whosmat(path, appendmat=False)
    headers = list(_matlab_headers(path)) or [(path.stat().st_size, False)] * len(listed)
    for (name, shape, kind), (size, is_complex) in zip(listed, headers, strict=False):
        if kind in ("sparse", "function", "opaque") or name.startswith("__"):
            continue
        if kind in _MATLAB_CONTAINERS or math.prod(shape) == 1:
            yield from _loaded(name, load(name, size), notes)
        else:
            dtype = np.dtype(complex if is_complex else float)
            yield _Variable(name, shape, dtype, functools.partial(load, name, size))


def _matlab_headers(path: Path) -> Iterator[tuple[int, bool]]:
    """Each variable's unpacked size, and whether it is complex. scipy tells neither."""
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:])
        while order and len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            end, start = file.tell() + size, file.read(min(size, 4096))
            header = (
                zlib.decompressobj().decompress(start, 24)
                if kind == _MATLAB_COMPRESSED
                else tag + start
            )
            _, unpacked, _, _, flags = struct.unpack(f"{order}5I", header[:20].ljust(20, b"\0"))
            yield unpacked, bool(flags & _MATLAB_COMPLEX_FLAG)
            file.seek(end)


def _hdf5(path: Path, notes: Notes) -> Iterator[_Variable]:
    import h5py

    def load(place: str, member: str | None) -> NDArray:
        with h5py.File(path, "r") as file:
            dataset = file[place]
            array = dataset.fields(member)[()] if member else dataset[()]
            group = dataset.parent.attrs
            if array.dtype.kind == "i" and "YInc" in group:  # Keysight saves the ADC's codes.
                return array * group["YInc"] + group.get("YOrg", 0)
            array = array["real"] + 1j * array["imag"] if array.dtype.names else array
            return array.T if is_matlab else array

    with path.open("rb") as raw:
        is_matlab = raw.read(6) == b"MATLAB"  # which stores columns first
    with h5py.File(path, "r") as file:
        places = ["/"]
        file.visit(places.append)
        for place in (place for place in places if not place.startswith("#")):
            item, name = file[place], place.replace("/", ".")
            attributes = _attributes(item)
            unit = next((attributes.pop(key) for key in _UNIT_ATTRIBUTES if key in attributes), "")
            unit = labels.spelled(labels.bare(_text(unit)))
            for key, value in attributes.items():
                _note(notes, key, value)
            if not isinstance(item, h5py.Dataset) or not item.size:
                continue
            if attributes.get("matlab_class") == b"char":
                _note(notes, name, "".join(map(chr, item[()].flat)) if item.size < 500 else "")
            elif item.size == 1:
                _note(notes, name, item[()])
            else:
                shape = item.shape[::-1] if is_matlab else item.shape
                for member, dtype in _members(item.dtype).items():
                    label = f"{name}.{member}" if member else name
                    yield _Variable(
                        label, shape, dtype, functools.partial(load, place, member), unit
                    )


def _attributes(item: Any) -> dict[str, Any]:
    attributes = {}
    for key in item.attrs:
        with contextlib.suppress(OSError, TypeError):  # of a type that h5py cannot read
            attributes[key.lower()] = item.attrs[key]
    return attributes


def _members(dtype: np.dtype) -> dict[str | None, np.dtype]:
    """The numbers in each element of a dataset, by their names if it is a record."""
    if dtype.names == ("real", "imag"):
        return {None: np.dtype(complex)}
    members = ((name, dtype[name] if name else dtype) for name in dtype.names or [None])
    return {name: each for name, each in members if each.kind in "biufc"}
