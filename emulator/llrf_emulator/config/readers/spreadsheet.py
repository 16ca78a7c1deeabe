"""Reads a sheet of an Excel or OpenDocument workbook, as the text that it would be exported as."""

import datetime
import re
import zipfile
from pathlib import Path
from typing import Any

from llrf_emulator.config.readers.columns import DataFile
from llrf_emulator.config.readers.text import open_text
from llrf_emulator.errors import InputError, shown

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_LARGEST_UNPACKED_BYTES = 256 << 20
_MOST_CELLS = 10_000_000


def is_spreadsheet(path: Path, start: bytes) -> bool:
    is_zip = start.startswith(b"PK\3\4") and b".npy" not in start[:300]
    return start.startswith(_OLD_EXCEL) or (is_zip and path.suffix.lower() != ".npz")


def open_sheet(path: Path, sheet: str | int | None) -> DataFile:
    """The sheet that is named, or the only one that has rows of numbers."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        _check_size(path)
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            names = book.sheet_names if sheet is None else [_named(book.sheet_names, sheet, path)]
            texts = {name: _as_text(book.get_sheet_by_name(name)) for name in names}
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is not a readable spreadsheet: {error}") from None
    tables = [name for name, (_, numeric_rows) in texts.items() if numeric_rows > 1] or names[:1]
    if len(tables) != 1:
        raise InputError(
            f"{path} has numbers on the sheets {', '.join(map(shown, tables))}. "
            f'Choose one, as with sheet = "{"".join(tables[:1])}".'
        )
    return open_text(f"{path}, sheet {shown(tables[0])}", texts[tables[0]][0])


def _check_size(path: Path) -> None:
    """A sheet is loaded whole, as a rectangle that reaches its farthest cell."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        is_large = sum(part.file_size for part in archive.infolist()) > _LARGEST_UNPACKED_BYTES
        for name in (name for name in archive.namelist() if "worksheets/" in name):
            with archive.open(name) as part:
                corner = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', part.read(4096))
            if corner:
                width = sum((code - 64) * 26**n for n, code in enumerate(reversed(corner[1])))
                is_large |= width * int(corner[2]) > _MOST_CELLS
    if is_large:
        raise InputError(
            f"{path} is beyond a spreadsheet's limits of {_MOST_CELLS:,} cells a sheet and "
            f"{_LARGEST_UNPACKED_BYTES >> 20} MiB unpacked. Export the sheet as CSV."
        )


def _named(names: list[str], sheet: str | int, path: Path) -> str:
    by_name = [name for name in names if name.strip().lower() == str(sheet).strip().lower()]
    by_number = [name for number, name in enumerate(names, 1) if str(number) == str(sheet)]
    if found := (by_name + by_number if isinstance(sheet, str) else by_number + by_name):
        return found[0]
    raise InputError(
        f"{path} has no sheet {shown(sheet)}. Its sheets are {', '.join(map(shown, names))}."
    )


def _as_text(sheet: Any) -> tuple[bytes, int]:
    """With semicolons between the cells, and the count of the rows that have a number."""
    rows = sheet.to_python(skip_empty_area=False)
    lines = [";".join(map(_cell, row)) for row in rows]
    return "\n".join(lines).encode(), sum(bool(re.search(r"(^|;)-?\d", line)) for line in lines)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, datetime.timedelta):
        return repr(value.total_seconds())
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return " ".join(re.sub('[;"]', " ", str(value)).split())
