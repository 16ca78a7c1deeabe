"""A station's tables, from files or arrays: a rising axis, and a real or complex value."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.config import table_columns
from llrf_emulator.config.readers import DataFile, open_file
from llrf_emulator.config.readers.arrays import from_arrays
from llrf_emulator.config.table_kinds import ANY, DRIVE, KINDS, TableKind
from llrf_emulator.config.table_reading import FORMS as FORMS
from llrf_emulator.config.table_reading import Options, Reading
from llrf_emulator.errors import InputError, shown, suggestion

ARRAY_NAME = "array"

_OPTIONS = ("file", "columns", "units", "rate_hz", "sheet", "form")
_ARRAYS = ("x", "y", "i", "q")
# A curve whose small-signal gain is this near to one is left as it is.
_UNIT_GAIN_WITHIN = 2e-3


@dataclass(frozen=True, eq=False)
class Table:
    """Rows in the table's own units. Only the name and the rows are stored in a recording."""

    name: str
    x: NDArray[np.float64]
    y: NDArray[np.complex128]
    sources: tuple[tuple[str, str], ...] = ()  # each column that was read, and its unit there
    removed_gain: complex = 1  # the small-signal gain that an amplifier's curve came with

    def to_dict(self) -> dict[str, Any]:
        columns = {"x": self.x, "i": self.y.real, "q": self.y.imag}
        return {"name": self.name} | {key: column.tolist() for key, column in columns.items()}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Table":
        y = np.array(stored["i"]) + 1j * np.array(stored["q"])
        return cls(stored["name"], np.array(stored["x"], float), y)


def table_from_setting(key: str, value: Any, folder: Path | None) -> Table | str:
    """The table that a setting's value describes.

    Args:
        key: The setting, which says what the table holds.
        value: A file's name, or `{file, columns, units, rate_hz, sheet, form}`. Or arrays: rows of
            `[x, y]` or `[x, i, q]`, or `{x or rate_hz, y or i and q}`. An empty value is no table.
        folder: Where a file's path counts from. With None, only arrays are accepted.

    Returns:
        The table, or an empty text for none.

    Raises:
        InputError: The value or the file is refused.
    """
    if isinstance(value, Table):
        return value
    try:
        if isinstance(value, list | tuple | np.ndarray):
            return _from_rows(value, KINDS[key])
        options = dict(value) if isinstance(value, Mapping) else {"file": value}
        if "file" not in options and options.keys() & set(_ARRAYS):
            return _from_arrays(options, KINDS[key])
        _check_keys(options, _OPTIONS)
        file = options.pop("file", None)
        if not isinstance(file, str | PathLike):
            raise InputError(
                'give a file\'s name, { file = "NAME", columns = [...] }, or rows such as '
                f"[[0, 1], [0.001, 2]], not {shown(value)}."
            )
        if file == "":
            return ""
        if folder is None:
            raise InputError("a running station takes a table as arrays, and opens no file.")
        return read_table(folder / file, key=key, **options)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def read_table(
    path: str | PathLike[str],
    form: str | None = None,
    *,
    key: str | None = None,
    columns: Sequence[str | int] | None = None,
    units: Sequence[str] | None = None,
    rate_hz: float | None = None,
    sheet: str | int | None = None,
) -> Table:
    """Reads a table from delimited text, a spreadsheet, or a MATLAB, HDF5 or numpy file.

    Args:
        path: The file.
        form: What two unnamed value columns are: one of `FORMS`.
        key: The setting that the table is for. Without it, any quantity is accepted.
        columns: Names, or numbers from 1, in the order that the table needs.
        units: One for each column. They replace what the file states.
        rate_hz: The sample rate in Hz, for a file with no column of times.
        sheet: The name of a spreadsheet's sheet, or its number from 1.

    Returns:
        The table in s, Hz, V or √W.

    Raises:
        InputError: The file cannot be read, or leaves a doubt about a column or a unit.
    """
    options = Options(columns, units, rate_hz, form).checked()
    return _table(open_file(path, sheet), Path(path).name, KINDS[key] if key else ANY, options)


def _check_keys(options: Mapping[str, Any], known: Sequence[str]) -> None:
    for name in options.keys() - set(known):
        raise InputError(
            f"a table has no option {shown(name)}.{suggestion(str(name), known)} "
            f"The options are {', '.join(known)}."
        )


def _array(value: Any, dimensions: int, wanted: str) -> NDArray:
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "iufc" or array.ndim != dimensions or len(array) < 2:
        raise InputError(f"{wanted}, not {shown(value)}.")
    return array


def _from_rows(rows: Any, kind: TableKind) -> Table | str:
    if not len(np.atleast_1d(rows) if isinstance(rows, np.ndarray) else rows):
        return ""
    wanted = f"give two or more rows of [{kind.axis.name}, {kind.value.name}]"
    wanted += f" or [{kind.axis.name}, I, Q]" * kind.is_complex
    matrix = _array(rows, 2, wanted)
    if matrix.shape[1] not in (2, 3):
        raise InputError(f"{wanted}, not rows of {matrix.shape[1]}.")
    return _from_arrays(dict(zip("xiq", matrix.T, strict=False)), kind)


def _from_arrays(options: dict[str, Any], kind: TableKind) -> Table:
    _check_keys(options, (*_ARRAYS, "rate_hz", "units", "name"))
    names = [name for name in _ARRAYS if name in options]
    if [name for name in names if name != "x"] not in (["y"], ["i"], ["i", "q"]):
        raise InputError("give the values as y, or as i and q.")
    if ("x" in options) == ("rate_hz" in options):
        raise InputError(f"give the {kind.axis.name} as x, or give rate_hz.")
    arrays = {n: _array(options[n], 1, f"{n} must be two or more numbers") for n in names}
    checked = Options(names, options.get("units"), options.get("rate_hz")).checked()
    name = str(options.get("name", ARRAY_NAME))
    return _table(from_arrays("the array", arrays), name, kind, checked)


def _table(file: DataFile, name: str, kind: TableKind, options: Options) -> Table:
    has_rate = options.rate_hz is not None
    if has_rate and not kind.axis.is_time:
        raise InputError(
            f"rate_hz is for a table against time, and this one is against the {kind.axis.name}."
        )
    if options.columns:
        choice = table_columns.named(file, kind, options.columns, has_rate)
    else:
        choice = table_columns.plain(file, kind, has_rate, options.form is not None)
    reading = Reading(file, kind, options, choice)
    x = reading.axis()
    y = reading.values(x)
    if not kind.is_complex and y.imag.any():
        raise InputError(f"{file.name} must have two columns, the time and a real value.")
    table = Table(name, x, y, tuple(reading.sources))
    return _without_gain(table) if kind.axis is DRIVE else table


def _without_gain(curve: Table) -> Table:
    """The drive is the output of a linear amplifier, so a curve starts with a slope of one."""
    gain = _small_signal_gain(curve.x, curve.y)
    if abs(gain - 1) < _UNIT_GAIN_WITHIN:
        return curve
    return replace(curve, x=curve.x * abs(gain), y=curve.y * (abs(gain) / gain), removed_gain=gain)


def _small_signal_gain(drive: NDArray, output: NDArray) -> complex:
    """The slope at the origin, from the rows below a fifth of the largest output, or the first."""
    is_driven = (drive > 0) & (output != 0)
    drive, output = drive[is_driven], output[is_driven]
    if not drive.size:
        return 1
    low = max(int(np.argmax(abs(output) > 0.2 * abs(output).max())), 1)
    x = drive[:low] / drive[low - 1]
    # With rows enough, a cubic term takes up the compression that there is even so.
    terms = np.column_stack([x, x**3] if low >= 6 else [x])
    return complex(np.linalg.lstsq(terms, output[:low])[0][0] / drive[low - 1]) or 1
