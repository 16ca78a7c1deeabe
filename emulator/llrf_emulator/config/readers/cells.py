"""Splits a line of text into cells, and tells a number from a word."""

import csv
import re
from collections import Counter
from collections.abc import Sequence

from llrf_emulator.config.readers import times

# A spreadsheet's mark of an error, such as #N/A, starts no comment.
COMMENT = re.compile(r'\s*"?(%|!|//|#(?!N/A|[A-Z]+(/0)?[!?]))')
BLANK = ' \t,;|"\x1a\n\xa0'
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf(inity)?)", re.I | re.ASCII)
_COMPLEX = re.compile(r"\(?[-+]?[\d.]+(e[-+]?\d+)? ?[-+] ?[\d.]+(e[-+]?\d+)?[ij]\)?", re.I)
# Between spaces, a date keeps its time of day and a name keeps its unit.
_SPACED_CELL = re.compile(
    rf"\"([^\"]*)\"|((?:{times.DATE.pattern}) +\d\d?:\S+(?: [AP]M)?"
    r"|\S+(?: +[(\[][^)\]]*[)\]](?<!j\))| in \S+| / \S+)?)"
)
_SPACED_DECIMAL_COMMAS = re.compile(r"([^\s,]+(,\d[^\s,]*)?\s+)+[^\s,]+(,\d\S*)?")
_STARTS_WITH_NUMBER = re.compile(r"[\s\",;|(]*[-+−]?\.?\d")


def find_delimiter(lines: Sequence[str]) -> str | None:
    """The mark between the cells of most rows of numbers. None stands for any spaces."""
    numeric = [line for line in lines if _STARTS_WITH_NUMBER.match(line)]
    marks = Counter(_delimiter(line) for line in (numeric if len(numeric) > 1 else lines)[-50:])
    return marks.most_common(1)[0][0]


def split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [quoted or plain for quoted, plain in _SPACED_CELL.findall(line)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def filled(cells: list[str]) -> list[str]:
    """Without the empty cells at the end."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def number(cell: str) -> str | None:
    """The cell as Python spells a number, or None if it is not one."""
    plain = cell.replace("−", "-").replace(",", ".")
    if _NUMBER.fullmatch(plain):
        return plain
    if _COMPLEX.fullmatch(plain):
        return plain.lower().replace(" ", "").replace("i", "j").strip("()")
    return None


def is_value(cell: str) -> bool:
    return bool(number(cell) or times.TIMESTAMP.fullmatch(cell) or times.DATE.fullmatch(cell))


def _delimiter(line: str) -> str | None:
    line = re.sub(r'"[^"]*"', "0", line)
    for mark in ";\t|":
        if mark in line.strip():
            return mark
    if "," not in line:
        return None
    has_date = times.DATE.search(line) and line.count(" ") <= 2 and line.count(",") == 1
    is_spaced = (
        "." not in line and len(line) < 500 and _SPACED_DECIMAL_COMMAS.fullmatch(line.strip())
    )
    return None if is_spaced and not has_date else ","
