"""Finds the header, the units and the first row of numbers in the opening lines of a text file."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from llrf_emulator.config.readers import cells, labels, times
from llrf_emulator.config.readers.columns import Column, Content
from llrf_emulator.config.readers.notes import Notes
from llrf_emulator.errors import InputError, shown

_ONE_DECIMAL_COMMA = re.compile(r"\s*(?P<whole>[-+−]?\d+)(,\d+)?(e[-+]?\d+)?\s*", re.I)


@dataclass(frozen=True)
class Layout:
    delimiter: str | None
    first_row: int  # the line of the file, from 1
    least_cells: int  # that each row must have
    columns: list[Column]
    first_cells: list[str]  # of the first whole row
    notes: Notes


@dataclass(frozen=True)
class _Line:
    row: int
    text: str
    cells: list[str]
    values: frozenset[int]  # the places of the cells that are numbers or times

    @classmethod
    def of(cls, row: int, text: str, delimiter: str | None) -> "_Line":
        parts = cells.split(text, delimiter)
        values = frozenset(place for place, cell in enumerate(parts) if cells.is_value(cell))
        return cls(row, text, parts, values)

    def cell(self, place: int) -> str:
        return self.cells[place] if place < len(self.cells) else ""


def find_layout(opening: Sequence[str], name: str, notes: Notes) -> Layout:
    texts = {row: text for row, text in enumerate(opening, 1) if text.strip(cells.BLANK)}
    content = {row: text for row, text in texts.items() if not cells.COMMENT.match(text)}
    delimiter = _delimiter(list(content.values())) if content else None
    lines = [_Line.of(row, text, delimiter) for row, text in content.items()]
    usual = _usual_places(lines)
    if not usual:
        raise InputError(f"{name} has no rows of numbers.")
    whole = next(n for n, line in enumerate(lines) if usual <= line.values and not _is_key(line))
    start = whole
    while start and _is_spoilt_data(lines[start - 1], usual):
        start -= 1
    data = lines[start:]
    above = [(row, text) for row, text in texts.items() if row < data[0].row]
    beside = _settings_beside(data, usual, notes)
    names, units = _header(above, delimiter, lines[whole], usual, notes, name)
    width = max(len(names), max(usual) + 1)
    columns = []
    for place in range(width):
        label = names[place] if place < len(names) else beside.get(place, "")
        content_of = Content.TEXT if beside and place not in usual else _content(data, place)
        unit = labels.split(label)[1] or (units[place] if place < len(units) else "")
        is_complex = any((cells.number(x.cell(place)) or "").endswith("j") for x in data[:200])
        columns.append(Column(place + 1, label, unit, content_of, is_complex=is_complex))
    return Layout(delimiter, data[0].row, max(usual) + 1, columns, lines[whole].cells, notes)


def _delimiter(lines: list[str]) -> str | None:
    """As most rows have it, unless the file is one column with decimal commas."""
    matches = [match for match in map(_ONE_DECIMAL_COMMA.fullmatch, lines) if match]
    numeric = [match.string for match in matches]
    titles = [line for line in lines if line not in set(numeric[:1]) and "," in line]
    is_one_column = len(numeric) >= max(2, len(lines) - 1) and set(titles) <= set(numeric)
    if is_one_column:
        wholes = [float(match["whole"].replace("−", "-")) for match in matches]
        bare = sum("," not in line for line in numeric)
        if wholes != sorted(set(wholes)) and (bare or len(numeric) < len(lines)):
            return None
    return cells.find_delimiter(lines)


def _usual_places(lines: list[_Line]) -> frozenset[int]:
    """Which cells hold values in a row of data. A preamble's rows start with a word."""

    def starts_with_value(line: _Line) -> bool:
        return not any(line.cells[: min(line.values)])

    candidates = [line for line in lines if line.values and not _is_key(line)]
    counts = Counter((line.values, starts_with_value(line)) for line in candidates)
    ranked = [((plain and n > 1, n, plain, len(at)), at) for (at, plain), n in counts.items()]
    if not ranked:
        return frozenset()
    (is_plain, *_), usual = max(ranked, key=lambda each: each[0])
    # Settings beside the data put numbers in some rows only.
    shared = usual.intersection(*(line.values for line in candidates if max(usual) in line.values))
    return shared if not is_plain and len(shared) > 1 else usual


def _is_key(line: _Line) -> bool:
    return line.cells[0].endswith((":", "=")) if line.cells else False


def _is_spoilt_data(line: _Line, usual: frozenset[int]) -> bool:
    """Whether a row with a bad or empty cell is data, so that it is never skipped as a title."""
    first = min(usual)
    if len(usual) == 1:
        return bool(re.fullmatch(r"[-+.]*\d\S*|#\S+|n/?a", line.cell(first), re.I))
    if first in line.values:
        return len(line.cells) > first + 1
    has_other_values = usual - {first} <= line.values
    word = line.cell(first)
    is_heading = word.lower() in labels.KNOWN | labels.INDEX | {"x"} or labels.split(word)[1]
    is_like_number = len(word) < 5 or not word[0].isalpha() or word[-1].isdigit()
    return has_other_values and is_like_number and not is_heading and not Notes().add(line.text)


def _content(data: list[_Line], place: int) -> Content:
    written = [line.cell(place) for line in data[:200] if line.cell(place)]
    if not written:
        return Content.NOTHING
    if any(map(cells.number, written)):
        return Content.NUMBERS
    return Content.TIMESTAMPS if any(map(times.TIMESTAMP.fullmatch, written)) else Content.TEXT


def _settings_beside(data: list[_Line], usual: frozenset[int], notes: Notes) -> dict[int, str]:
    """Tektronix writes a key, a value and a unit to the left of each channel's time and value.

    Returns:
        Labels for those two columns, by their places.
    """
    names: dict[int, str] = {}
    for key in (place - 3 for place in sorted(usual) if place >= 3 and place + 1 in usual):
        has_gaps = data[0].cell(key) and not all(line.cell(key) for line in data)
        if {key, key + 2} & usual or not (has_gaps or data[0].cell(key) == "Record Length"):
            continue
        settings = {line.cell(key).lower(): line.cells[key : key + 3] for line in data[:50]}
        for setting in settings.values():
            notes.add(";".join(setting))
        names |= {key + 3: "time", key + 4: settings.get("source", ["", ""])[1]}
    return names


def _header(
    above: list[tuple[int, str]],
    delimiter: str | None,
    first: _Line,
    usual: frozenset[int],
    notes: Notes,
    name: str,
) -> tuple[list[str], list[str]]:
    """The names and the units. Every other line above the numbers goes to `notes`."""
    texts = _without_overhang(above, delimiter, len(cells.filled(first.cells)), notes)
    fitting = {
        row: parts
        for row, text in texts.items()
        if not Notes().add(text) and (parts := _fitted(text, delimiter, first, usual))
    }
    rows = list(fitting)
    named = [row for row in rows if _has_known_words(fitting[row])]
    plain = [row for row in texts if not cells.COMMENT.match(texts[row])]
    # A comment that happens to fit does not hide a header, and a distant title is not one.
    near = [row for row in rows if row in plain[-2:] or row not in plain]
    last = max([row for row in near if row in named] or near or [0])
    if last in plain[-2:-1] and plain[-1] in fitting and not _is_units(fitting[last]):
        last = plain[-1]
    names, units, used = fitting.get(last, []), [], {last}
    if last and rows.index(last) and _is_units(names):
        before = rows[rows.index(last) - 1]
        names, units = fitting[before], [labels.spelled(labels.bare(cell)) for cell in names]
        used.add(before)
    for row, text in texts.items():
        if row not in used and not notes.add(text) and row == max(texts) and row in plain:
            _refuse_misfit(row, text, delimiter, first, name)
    return names, units


def _without_overhang(
    above: list[tuple[int, str]], delimiter: str | None, width: int, notes: Notes
) -> dict[int, str]:
    """Rigol writes the start and the interval to the right of the header. They go to `notes`."""
    texts = dict(above)
    if delimiter and above:
        rows = [row for row, _ in above[-2:]]
        parts = [cells.filled(cells.split(texts[row], delimiter)) for row in rows]
        keys, values = parts[0][width:], parts[-1][width:]
        if len(rows) == 2 and keys and len(keys) == len(values) and all(map(cells.number, values)):
            settings = [f"x {key} = {value}" for key, value in zip(keys, values, strict=True)]
        else:
            settings, rows, parts = [cell for cell in values if "=" in cell], rows[-1:], parts[-1:]
        if sum(notes.add(setting) for setting in settings):
            texts |= {r: delimiter.join(p[:width]) for r, p in zip(rows, parts, strict=True)}
    return texts


def _fitted(
    text: str, delimiter: str | None, first: _Line, usual: frozenset[int]
) -> list[str] | None:
    """The cells of a line, if they could be the names or the units of the columns."""
    is_comment = cells.COMMENT.match(text)
    text = re.sub(r"(?i)^\s*[#%!/]+\s*(?:columns?\s*[:=]\s*)?", "", text)
    ways = [cells.split(text, delimiter)]
    if delimiter is None or is_comment:
        ways = [cells.split(text, mark) for mark in ",;\t" if mark in text] + ways
        ways += [re.split(r"\s{2,}", text.strip()), cells.split(text, None)]
    if max(usual) == 0:
        ways.append([text.strip(cells.BLANK)])
    for parts in ways:
        names = cells.filled(parts)
        has_room = max(usual) < len(parts) and len(names) <= max(len(first.cells), 1)
        # Keysight heads its channels with their numbers.
        has_values = any(cells.is_value(cell) and not re.fullmatch(r"\d", cell) for cell in names)
        is_title = sum(map(bool, names)) < min(2, len(usual)) and not _is_units(names)
        if has_room and names and not has_values and not is_title:
            return names
    return None


def _has_known_words(names: list[str]) -> bool:
    return any(
        labels.split(label)[1] or labels.words(label) & (labels.KNOWN - {"in"}) for label in names
    )


def _is_units(parts: list[str]) -> bool:
    stated = [labels.bare(cell) for cell in parts]
    has_names = any(labels.split(unit)[0].lower() in labels.KNOWN for unit in stated)
    return any(map(labels.is_unit, stated)) and not has_names


def _refuse_misfit(row: int, text: str, delimiter: str | None, first: _Line, name: str) -> None:
    """A header that does not fit may mean that cells are missing, or are split at a comma."""
    parts, width = cells.filled(cells.split(text, delimiter)), len(cells.filled(first.cells))
    is_header = len(parts) > 1 and len(parts) != width and _has_known_words(parts)
    if delimiter and is_header and not any(map(cells.is_value, parts)):
        raise InputError(
            f"{name}, row {row}: {shown(text.strip())} does not fit the {width} columns of "
            "numbers. Give each column one name, and every row all its values."
        )
