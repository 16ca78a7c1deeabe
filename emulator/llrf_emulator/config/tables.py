"""The one reader for users' tables: a rising first column, and a real or complex value."""

import io
import re
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.config.delimited import Columns, parse_delimited
from llrf_emulator.config.text_files import decode, read_bytes
from llrf_emulator.errors import InputError, shown

_LARGEST_FILE_BYTES = 128 << 20
_MOST_ROWS = 2_000_000
_LARGEST_VALUE = 1e9
FORMS = ("iq", "amplitude-degrees", "amplitude-radians")

_REAL_ONLY = ("microphonics.recording", "piezo.table")
_IN_PHASE = {"i", "re", "real", "inphase"}
_QUADRATURE = {"q", "im", "imag", "imaginary", "quadrature"}
_AMPLITUDE = {"amplitude", "amp", "ampl", "magnitude", "mag", "abs"}
_PHASE = {"phase", "pha", "angle", "arg"}
_AXIS = {"time", "t", "x", "drive", "input"}
_SECONDS = {"ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9, "min": 60.0}
_VALUE_SCALES = {"khz": 1e3}
_UNREAD_UNITS = {
    "db",
    "dbm",
    "w",
    "kw",
    "mw",
    "mv",
    "kv",
    "mhz",
    "h",
    "hours",
    "days",
    "samples",
    "index",
}


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    x: NDArray[np.float64]
    y: NDArray[np.complex128]

    def to_dict(self) -> dict[str, Any]:
        columns = {"x": self.x, "i": self.y.real, "q": self.y.imag}
        return {"name": self.name} | {key: column.tolist() for key, column in columns.items()}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Table":
        y = np.array(stored["i"]) + 1j * np.array(stored["q"])
        return cls(stored["name"], np.array(stored["x"], float), y)


def table_from_setting(key: str, value: Any, folder: Path) -> Table | str:
    """A setting names a file, or is `{file = "...", form = "iq"}`. An empty name is no table."""
    options = dict(value) if isinstance(value, Mapping) else {"file": value}
    file, form = options.pop("file", None), options.pop("form", None)
    if options or not isinstance(file, str | PathLike):
        raise InputError(
            f'{key} must be a file name or {{file = "NAME", form = "iq"}}, not {shown(value)}.'
        )
    if file == "":
        return ""
    try:
        table = read_table(folder / file, form)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    if key in _REAL_ONLY and table.y.imag.any():
        raise InputError(f"{key}: {file} must have two columns, the time and a real value.")
    return table


def read_table(path: str | PathLike[str], form: str | None = None) -> Table:
    """Read delimited text, `.npy` or `.mat`. `form` says what two unnamed value columns are."""
    path = Path(path)
    if form is not None and str(form).lower() not in FORMS:
        raise InputError(
            f"The form of {path} must be one of {', '.join(FORMS)}, not {shown(form)}."
        )
    data = read_bytes(path, _LARGEST_FILE_BYTES)
    if path.suffix.lower() in (".npy", ".mat"):
        columns = _binary_columns(data, path)
    else:
        columns = parse_delimited(decode(data, str(path)), str(path))
    _check_numbers(columns, path)
    x = columns.values[:, 0].real * _unit_scale(columns.header[:1], _SECONDS, path)
    if (falling := np.flatnonzero(np.diff(x) <= 0)).size:
        raise InputError(
            f"{path}, row {columns.rows[falling[0] + 1]}: the first column must rise from row to "
            f"row, but {x[falling[0] + 1]:g} follows {x[falling[0]]:g}."
        )
    return Table(path.name, x, _values(columns, form and form.lower(), path).astype(complex))


def _check_numbers(columns: Columns, path: Path) -> None:
    rows, width = columns.values.shape
    if not 2 <= rows <= _MOST_ROWS:
        raise InputError(f"{path} has {rows} rows of numbers. It needs 2 to {_MOST_ROWS}.")
    if width not in (2, 3):
        raise InputError(
            f"{path}, row {columns.rows[0]}: found {width} columns. It needs the time or the "
            "drive, then one value, or I and Q, or amplitude and phase."
        )
    if (bad := np.argwhere(~(np.abs(columns.values) <= _LARGEST_VALUE))).size:
        row, column = bad[0]
        raise InputError(
            f"{path}, row {columns.rows[row]}: {columns.values[row, column]} in column "
            f"{column + 1} is not a finite number within ±{_LARGEST_VALUE:g}."
        )
    if columns.values[:, 0].imag.any() or (width == 3 and columns.values.imag.any()):
        raise InputError(f"{path}: only the second of two columns may be complex.")


def _words(label: str) -> set[str]:
    return set(re.findall(r"√?[^\W\d_]+|°", label.lower().replace("sqrt_", "√")))


def _unit_scale(labels: list[str], scales: Mapping[str, float], path: Path) -> float:
    words = _words(labels[0]) if labels else set()
    if "sqrt" not in words and (unread := words & _UNREAD_UNITS):
        raise InputError(
            f"{path}: the column {shown(labels[0])} is in {min(unread)}, which is not converted. "
            "Give s, Hz, V, √W or a plain factor."
        )
    return next((scale for unit, scale in scales.items() if unit in words), 1.0)


def _values(columns: Columns, form: str | None, path: Path) -> NDArray:
    scale = _unit_scale(columns.header[1:2], _VALUE_SCALES, path)
    if columns.values.shape[1] == 2:
        return columns.values[:, 1] * scale
    first, second = columns.values[:, 1].real, columns.values[:, 2].real
    labels = [_words(label) for label in columns.header[1:]] or [set(), set()]
    if labels[0] & (_QUADRATURE | _PHASE) and labels[1] & (_IN_PHASE | _AMPLITUDE):
        first, second = second, first
        labels.reverse()
        _unit_scale(columns.header[2:], _VALUE_SCALES, path)
    form = form or _form_of(labels[0], labels[1], path)
    if form == "iq":
        return first + 1j * second
    if (negative := np.flatnonzero(first < 0)).size:
        raise InputError(
            f"{path}, row {columns.rows[negative[0]]}: the amplitude {first[negative[0]]:g} is "
            "negative. Give it as a plain number, not in dB."
        )
    return first * np.exp(1j * (second if form == "amplitude-radians" else np.radians(second)))


def _form_of(first: set[str], second: set[str], path: Path) -> str:
    if first & _IN_PHASE and second & _QUADRATURE:
        return "iq"
    if first & _AMPLITUDE and second & _PHASE:
        in_radians = second & {"rad", "radian", "radians"}
        return "amplitude-radians" if in_radians else "amplitude-degrees"
    raise InputError(
        f"{path} does not say what its last two columns are. Head them 'i, q' or 'amplitude, "
        f'phase_deg\', or give {{file = "{path.name}", form = "iq"}}. The forms are '
        f"{', '.join(FORMS)}."
    )


def _binary_columns(data: bytes, path: Path) -> Columns:
    try:
        arrays = _npy_arrays(data) if path.suffix.lower() == ".npy" else _mat_arrays(data)
    # The readers raise errors of many kinds on a damaged file.
    except Exception as error:
        raise InputError(f"{path} is not a readable {path.suffix} file: {error}") from None
    if not arrays or any(array.dtype.kind not in "iufc" for array in arrays.values()):
        raise InputError(f"{path} must hold numbers alone.")
    if len(arrays) == 1:
        (matrix,) = arrays.values()
        if matrix.ndim != 2:
            raise InputError(f"{path} holds an array of shape {matrix.shape}. It needs columns.")
        header, values = [], matrix.T if matrix.shape[0] <= 3 < matrix.shape[1] else matrix
    else:
        header = sorted(arrays, key=lambda name: not _words(name) & _AXIS)
        if not _words(header[0]) & _AXIS or len({array.size for array in arrays.values()}) > 1:
            raise InputError(
                f"{path} holds {', '.join(arrays)}. It needs one matrix, or vectors of one length "
                "of which one is called time or drive."
            )
        values = np.column_stack([arrays[name].ravel() for name in header])
    return Columns(header, values.astype(np.result_type(values, float)), range(1, len(values) + 1))


def _npy_arrays(data: bytes) -> dict[str, NDArray]:
    array = np.load(io.BytesIO(data), allow_pickle=False)
    return {name: array[name] for name in array.dtype.names} if array.dtype.names else {"": array}


def _mat_arrays(data: bytes) -> dict[str, NDArray]:
    if not data.startswith(b"MATLAB 7.3"):
        from scipy.io import loadmat

        return {k: v for k, v in loadmat(io.BytesIO(data)).items() if not k.startswith("__")}
    import h5py

    arrays = {}
    with h5py.File(io.BytesIO(data)) as file:
        for name, item in file.items():
            if isinstance(item, h5py.Dataset):
                if item.size > 3 * _MOST_ROWS:
                    raise ValueError(f"{name} has more than {_MOST_ROWS} rows")
                array = item[()].T  # MATLAB stores columns first
                arrays[name] = array["real"] + 1j * array["imag"] if array.dtype.names else array
    return arrays
