"""Reads delimited text a piece at a time, so that only the wanted columns take memory."""

import csv
import io
import itertools
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TextIO

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.config.readers import cells, times
from llrf_emulator.config.readers.columns import (
    MOST_ROWS,
    Column,
    Content,
    DataFile,
    Rows,
    check_length,
)
from llrf_emulator.config.readers.layout import Layout, find_layout
from llrf_emulator.config.readers.notes import Notes
from llrf_emulator.config.text_files import decode, encoding_of, read_bytes
from llrf_emulator.errors import InputError, shown

_LARGEST_FILE_BYTES = 1 << 30
_PIECE_CHARACTERS = 1 << 20
_LONGEST_LINE = 1 << 17
_OPENING_LINES = 1000
_GROUPED_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def open_text_file(path: Path) -> DataFile:
    """R&S saves a waveform as NAME.Wfm.csv, with its settings in NAME.csv. Either may be named."""
    notes = Notes()
    stem = re.sub(r"(?i)\.wfm$", "", path.stem)
    settings, waveform = path.with_stem(stem or path.stem), path.with_stem(f"{stem}.Wfm")
    waveform = waveform if settings == path else path
    if waveform.is_file() and settings.is_file() and settings.stat().st_size < _PIECE_CHARACTERS:
        lines = decode(read_bytes(settings, _PIECE_CHARACTERS), str(settings)).splitlines()
        if stated := [line for line in lines if line.startswith(("SignalResolution:", "XStart:"))]:
            notes.add(";".join(stated))
            path = waveform
    if path.stat().st_size > _LARGEST_FILE_BYTES:
        raise InputError(
            f"{path} is larger than the limit of {_LARGEST_FILE_BYTES >> 20} MiB and "
            f"{MOST_ROWS:,} rows. Cut it or decimate it."
        )
    return open_text(str(path), path, notes)


def open_text(name: str, source: Path | bytes, notes: Notes | None = None) -> DataFile:
    text = _Text(name, source)
    opening = next(text.pieces(1), (1, []))[1][:_OPENING_LINES]
    try:
        layout = find_layout(opening, name, notes or Notes())
    except csv.Error as error:
        raise InputError(f"{name} is not a table: {error}.") from None
    text.check_length(layout.first_row)
    return DataFile(
        name, layout.columns, layout.notes, lambda columns: _Loader(text, layout, columns).load()
    )


class _Text:
    def __init__(self, name: str, source: Path | bytes) -> None:
        self.name, self._source = name, source

    def pieces(self, first_row: int) -> Iterator[tuple[int, list[str]]]:
        """Runs of whole lines from that row on, each with the row that it starts at."""
        row = 1
        with self._open() as file:
            while piece := file.read(_PIECE_CHARACTERS):
                rest = file.readline(_LONGEST_LINE)
                lines = (piece + rest).removesuffix("\n").split("\n")
                if max(map(len, lines)) >= _LONGEST_LINE:
                    raise InputError(
                        f"{self.name} has a line of more than {_LONGEST_LINE:,} characters. "
                        "Save it with one row for each sample."
                    )
                skipped = max(first_row - row, 0)
                if skipped < len(lines):
                    yield row + skipped, lines[skipped:]
                row += len(lines)

    def check_length(self, first_row: int) -> None:
        lines, piece = 0, ""
        with self._open() as file:
            for piece in iter(lambda: file.read(_PIECE_CHARACTERS), ""):
                lines += piece.count("\n")
        if lines + (not piece.endswith("\n")) - (first_row - 1) <= MOST_ROWS:
            return
        # Empty rows and comments do not count.
        counts = (sum(map(_is_content, lines)) for _, lines in self.pieces(first_row))
        for rows in itertools.accumulate(counts):
            check_length(self.name, rows, is_exact=False)

    def _open(self) -> TextIO:
        source = self._source
        raw = io.BytesIO(source) if isinstance(source, bytes) else source.open("rb")
        try:
            encoding = encoding_of(raw.read(_PIECE_CHARACTERS), self.name)
        except InputError:
            raw.close()
            raise InputError(
                f"{self.name} is not text, a spreadsheet, or a MATLAB, HDF5 or numpy file. "
                "Export it as CSV."
            ) from None
        raw.seek(0)
        return io.TextIOWrapper(raw, encoding, errors="replace")


def _is_content(line: str) -> bool:
    return line[:1].isdigit() or (bool(line.strip(cells.BLANK)) and not cells.COMMENT.match(line))


class _Loader:
    """Regular pieces go through numpy's parser. Others are read cell by cell, to name the fault."""

    def __init__(self, text: _Text, layout: Layout, columns: Sequence[Column]) -> None:
        self._text, self._layout, self._columns = text, layout, columns
        self._places = [column.number - 1 for column in columns]
        self._types = [self._type_of(column) for column in columns]
        self._clocks = [times.Timestamps() for _ in columns]
        self._pieces: list[list[NDArray]] = [[] for _ in columns]
        self._rows: list[NDArray] = []
        self._gap: str | None = None  # A row without its values is a fault only between others.
        self._left_out: list[int] = []
        self._first_comma: tuple[int, str] | None = None
        self._has_points = self._has_decimal_comma = False

    def load(self) -> Rows:
        for first_row, lines in self._text.pieces(self._layout.first_row):
            if not self._add_regular(first_row, lines):
                self._add_cell_by_cell(first_row, lines)
        if not self._rows:
            raise InputError(self._gap or f"{self._text.name} has no rows of numbers.")
        if self._first_comma and (self._has_points or not self._has_decimal_comma):
            raise InputError(
                f"{self._at(self._first_comma[0])}: the comma in {shown(self._first_comma[1])} may "
                "mark decimals or thousands. Use one decimal mark throughout, and no thousands "
                "separator."
            )
        if self._left_out:
            warnings.warn(
                f"{self._at(self._left_out[0])}: rows without values at the start or the end are "
                f"left out, {len(self._left_out)} in all.",
                stacklevel=2,
            )
        return Rows(
            [self._joined(n) for n in range(len(self._columns))], np.concatenate(self._rows)
        )

    def _type_of(self, column: Column) -> type | str:
        if column.content is Content.TIMESTAMPS:
            return "U48"
        if column.is_complex:
            return complex
        first = "".join(self._layout.first_cells[column.number - 1 : column.number])
        return np.longdouble if float(cells.number(first) or 0) >= times.EPOCH_FROM_S else float

    def _at(self, row: int) -> str:
        return f"{self._text.name}, row {row}"

    def _add_regular(self, first_row: int, lines: list[str]) -> bool:
        delimiter, layout = self._layout.delimiter, self._layout
        has_dates = any(times.DATE.search(cell) for cell in layout.first_cells)
        has_split_dates = any(times.DATE.fullmatch(cell) for cell in layout.first_cells)
        if self._gap or has_split_dates or (has_dates and not delimiter):
            return False
        rows = np.arange(first_row, first_row + len(lines), dtype=np.int32)
        if "" in lines:
            rows, lines = rows[np.array(list(map(bool, lines)))], list(filter(None, lines))
        joined = "\n".join(lines)
        if delimiter:
            widths = {
                count + 1 for count in set(map(str.count, lines, itertools.repeat(delimiter)))
            }
        else:
            widths = set(map(len, map(str.split, lines)))
        if widths != {len(layout.first_cells)} or any(mark in joined for mark in "#%!"):
            return False
        has_commas = delimiter != "," and "," in joined
        if has_commas:
            # The first piece is read cell by cell, to learn what its commas are.
            if not self._has_decimal_comma or ("." in joined and not has_dates):
                return False
            lines = joined.replace(",", ".").split("\n")
        types = [(f"c{n}", kind) for n, kind in enumerate(self._types)]
        try:
            table = np.loadtxt(
                lines, types, None, delimiter, usecols=self._places, ndmin=1, quotechar='"'
            )
        except ValueError:
            return False
        if len(table) != len(lines):
            return False
        self._has_points |= not has_commas and not has_dates and "." in joined
        self._add(rows, [table[name] for name, _ in types])
        return True

    def _add_cell_by_cell(self, first_row: int, lines: list[str]) -> None:
        rows: list[int] = []
        table = []
        for row, line in enumerate(lines, first_row):
            if not _is_content(line):
                continue
            values = self._values(row, cells.split(line, self._layout.delimiter))
            if values is None:
                self._left_out.append(row)
                continue
            if self._gap and (rows or self._rows):
                raise InputError(self._gap)
            self._gap = None
            rows.append(row)
            table.append(values)
        if rows:
            parts = zip(zip(*table, strict=True), self._types, strict=True)
            self._add(
                np.array(rows, np.int32), [np.array(part).astype(kind) for part, kind in parts]
            )

    def _values(self, row: int, parts: list[str]) -> list[str] | None:
        """The wanted cells of a row, or None if it is a footer or one of them is empty."""
        layout = self._layout
        wanted = [parts[place] if place < len(parts) else "" for place in self._places]
        is_short = len(parts) < layout.least_cells
        is_long = any(map(cells.number, parts[len(layout.columns) :]))
        if not any(map(cells.is_value, parts)) and not re.match(r"#|[-+.]*\d", "".join(parts)):
            self._gap = self._gap or f"{self._at(row)}: {shown(parts[0])} is not a number."
            return None
        if is_short or (is_long and not any(c.content is Content.TEXT for c in layout.columns)):
            raise InputError(
                f"{self._at(row)}: found {len(cells.filled(parts))} columns, where the other rows "
                f"have {layout.least_cells}."
            )
        values = [self._value(row, parts, n) for n, cell in enumerate(wanted) if cell]
        if len(values) < len(wanted):
            empty = self._places[wanted.index("")] + 1
            self._gap = self._gap or f"{self._at(row)}: column {empty} is empty."
            return None
        return values

    def _value(self, row: int, parts: list[str], index: int) -> str:
        place = self._places[index]
        cell = parts[place]
        if self._columns[index].content is Content.TIMESTAMPS:
            has_date_beside = place and times.DATE.fullmatch(parts[place - 1])
            return f"{parts[place - 1]} {cell}" if has_date_beside else cell
        number = cells.number(cell)
        if number is None or (number.endswith("j") and not self._columns[index].is_complex):
            raise InputError(
                f"{self._at(row)}: {shown(cell)} in column {place + 1} is not a number."
            )
        self._has_points |= "." in cell
        if "," in cell:
            self._first_comma = self._first_comma or (row, cell)
            self._has_decimal_comma |= not _GROUPED_THOUSANDS.fullmatch(cell)
        return number

    def _add(self, rows: NDArray, values: list[NDArray]) -> None:
        self._rows.append(rows)
        for index, (column, piece) in enumerate(zip(self._columns, values, strict=True)):
            if column.content is not Content.TIMESTAMPS:
                self._pieces[index].append(piece.copy())
                continue
            texts = np.char.strip(piece).tolist()
            try:
                self._clocks[index].add(texts)
            except ValueError as error:
                (bad,) = error.args
                raise InputError(
                    f"{self._at(rows[bad])}: {shown(texts[bad])} in column {column.number} is not "
                    "a time such as 2025-06-15T12:00:00.002."
                ) from None

    def _joined(self, index: int) -> NDArray:
        if self._columns[index].content is not Content.TIMESTAMPS:
            pieces, self._pieces[index] = self._pieces[index], []
            return np.concatenate(pieces)
        try:
            return self._clocks[index].seconds()
        except ValueError:
            raise InputError(
                f"{self._text.name}: the dates in column {self._columns[index].number} do not show "
                "whether the day or the month comes first. Write them as 2025-06-15."
            ) from None
