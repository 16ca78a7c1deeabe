"""Finds the header and the numbers in delimited text, as spreadsheets and instruments write it."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.errors import InputError, shown

# A spreadsheet's mark of an error, such as #N/A, starts no comment.
_COMMENT = re.compile(r"\s*(%|!|//|#(?!N/A|[A-Z]+(/0)?[!?]))")
_SCALED_UNIT = re.compile(r"(?<![^\W_])([mnuµμ]s|khz|dbm?)(?![^\W_])", re.I)
_GROUPED_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf(inity)?)", re.I | re.ASCII)


@dataclass(frozen=True)
class Columns:
    header: list[str]  # empty if the file has none
    values: NDArray
    rows: Sequence[int]  # the line of the file that each row of values came from


def parse_delimited(text: str, name: str) -> Columns:
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;"\x1a')]
    content = [(n, line) for n, line in lines if not _COMMENT.match(line)]
    if not content:
        raise InputError(f"{name} has no rows of numbers.")
    delimiter = _delimiter(content[len(content) // 2][1])
    rows = [(n, _cells(line, delimiter, f"{name}, row {n}")) for n, line in content]
    # A row that starts with a number is data, so that a bad cell in it is never taken for a title.
    start = next((index for index, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if start is None:
        raise InputError(f"{name} has no rows of numbers.")
    data = rows[start:]
    width = len(data[0][1])
    _refuse_unclear_commas(data, name)
    values = np.array([_numbers(cells, width, f"{name}, row {n}") for n, cells in data])
    if start:
        _refuse_spoilt_first_row(*rows[start - 1], width, name)
    above = [(n, line) for n, line in lines if n < data[0][0]]
    return Columns(_header(above, delimiter, width, name), values, [n for n, _ in data])


def _delimiter(line: str) -> str | None:
    for mark in ";\t|":
        if mark in line.strip():
            return mark
    spaced_decimal_commas = re.fullmatch(r"\s*([^\s,]+(,\d[^\s,]*)?\s+)+[^\s,]+(,\d\S*)?\s*", line)
    return "," if "," in line and not spaced_decimal_commas else None


def _cells(line: str, delimiter: str | None, where: str) -> list[str]:
    if delimiter is None:
        return re.findall(r"\S+(?:\s+[(\[][^)\]]*[)\]])?", line)
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"{where}: {error}.") from None
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _plain(cell: str) -> str:
    return cell.replace("−", "-").replace(",", ".")


def _is_data(cells: list[str]) -> bool:
    numbers = [bool(_NUMBER.fullmatch(_plain(cell))) for cell in cells]
    # The second is a first cell that is mistyped, as O for 0, where no title would be so short.
    is_mistyped = (
        len(cells) > 1
        and all(numbers[1:])
        and (cells[0][:1].isdigit() or len(cells[0].strip("0123456789.,-")) < 2)
    )
    return len(cells) > 1 and (numbers[0] or is_mistyped)


def _refuse_spoilt_first_row(row: int, cells: list[str], width: int, name: str) -> None:
    has_values = len(cells) == width and all(_NUMBER.fullmatch(_plain(c)) for c in cells[1:])
    if has_values and "time" not in cells[0].lower():
        raise InputError(
            f"{name}, row {row}: {shown(cells[0])} in column 1 is not a number. If the row is a "
            "title, put a header below it."
        )


def _refuse_unclear_commas(data: list[tuple[int, list[str]]], name: str) -> None:
    with_comma = [(n, cell) for n, cells in data for cell in cells if "," in cell]
    has_points = with_comma and any("." in cell for _, cells in data for cell in cells)
    if with_comma and (has_points or all(_GROUPED_THOUSANDS.fullmatch(c) for _, c in with_comma)):
        row, cell = with_comma[0]
        raise InputError(
            f"{name}, row {row}: the comma in {shown(cell)} may mark decimals or thousands. "
            "Use one decimal mark throughout, and no thousands separator."
        )


def _numbers(cells: list[str], width: int, where: str) -> list[float]:
    if len(cells) != width:
        raise InputError(f"{where}: found {len(cells)} columns, where the first row has {width}.")
    for column, cell in enumerate(cells, start=1):
        if not _NUMBER.fullmatch(_plain(cell)):
            raise InputError(f"{where}: {shown(cell)} in column {column} is not a number.")
    return [float(_plain(cell)) for cell in cells]


def _header(
    above: list[tuple[int, str]], delimiter: str | None, width: int, name: str
) -> list[str]:
    """The last line above the numbers that fits them, with the one before if units follow names."""
    lines = [_cells(line.lstrip("#%!/ "), delimiter, name) for _, line in above]
    fitting = [cells for cells in lines if len(cells) == width]
    if above and not fitting:
        row, line = above[-1]
        is_wider = delimiter and len(lines[-1]) > width and not _COMMENT.match(line)
        if is_wider or _SCALED_UNIT.search(line):
            raise InputError(
                f"{name}, row {row}: {shown(line.strip())} does not fit the {width} columns of "
                "numbers. Give each column one name, and every row all its values."
            )
    if len(fitting) > 1 and all(len(cell.strip("()[]")) <= 4 for cell in fitting[-1]):
        return [f"{label} {unit}" for label, unit in zip(*fitting[-2:], strict=True)]
    return fitting[-1] if fitting else []
