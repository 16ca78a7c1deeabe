"""Dates, times of day and epoch times, as seconds from the first row."""

import re
from collections.abc import Sequence
from datetime import date

import numpy as np
from numpy.typing import NDArray

DATE = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)")
CLOCK = re.compile(
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r"(?: ?(?P<half>[AP]M))?(?: ?(?:Z|UTC|GMT)?(?P<zone>[-+]\d\d(?::?\d\d)?)?)",
    re.I,
)
TIMESTAMP = re.compile(rf"(?:(?P<date>{DATE.pattern})(?:T|,? +|_))?{CLOCK.pattern}", re.I)
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,9})?(Z|[-+]\d\d:?\d\d)?")
_DAY_NS = 86_400 * 10**9
# A time beyond this is a date: it is three years.
EPOCH_FROM_S = 1e8
_EPOCH_UNITS = {"s": 1e0, "ms": 1e3, "us": 1e6, "ns": 1e9}


class Timestamps:
    """Collects a column's cells a piece at a time."""

    def __init__(self) -> None:
        self._day_first_ns: list[NDArray] = []
        self._month_first_ns: list[NDArray] = []
        self._has_dates = True

    def add(self, cells: Sequence[str]) -> None:
        """Raises ValueError with the index of a cell that is not a time."""
        if (iso_ns := _iso_ns(cells)) is not None:
            self._day_first_ns.append(iso_ns)
            self._month_first_ns.append(iso_ns)
            return
        parsed = np.empty((len(cells), 2), np.int64)
        days: dict[str | None, tuple[int, int]] = {None: (0, 0)}
        for index, cell in enumerate(cells):
            if not (match := TIMESTAMP.fullmatch(cell)):
                raise ValueError(index)
            if match["date"] not in days:
                days[match["date"]] = _days(match["date"])
            if max(days[match["date"]]) < 0:
                raise ValueError(index)
            self._has_dates &= bool(match["date"])
            clock_ns = _clock_ns(match)
            parsed[index] = [-1 if d < 0 else d * _DAY_NS + clock_ns for d in days[match["date"]]]
        self._day_first_ns.append(parsed[:, 0])
        self._month_first_ns.append(parsed[:, 1])

    def seconds(self) -> NDArray:
        """Raises ValueError if it matters whether the day or the month is first, and is unclear."""
        readings = [np.concatenate(each) for each in (self._day_first_ns, self._month_first_ns)]
        readings = [each - each[0] for each in readings if not (each == -1).any()]
        if not readings or not np.array_equal(readings[0], readings[-1]):
            raise ValueError
        elapsed_ns = readings[0]
        if not self._has_dates:
            elapsed_ns[1:] += _DAY_NS * np.cumsum(np.diff(elapsed_ns) < -_DAY_NS // 2)
        return elapsed_ns / 1e9


def epoch_unit(first: float) -> str:
    """The unit in which a number is a date of these decades, from 1904, 1970 or 1990. Or none."""
    return next((unit for unit, per_s in _EPOCH_UNITS.items() if 6e8 < first / per_s < 43e8), "")


def from_first_row(times: NDArray) -> NDArray:
    """Epoch times less the first, without the digits that are only the rounding of a float."""
    elapsed = times - times[0]
    if times.dtype.kind == "f":
        elapsed = np.round(elapsed, -int(np.ceil(np.log10(2 * np.spacing(abs(times[0]))))))
    return elapsed.astype(float)


def _iso_ns(cells: Sequence[str]) -> NDArray | None:
    """The quick way, for ISO times of one zone."""
    if not cells or not (match := _ISO.fullmatch(cells[0])):
        return None
    zone = match[1] or ""
    local = [cell.removesuffix(zone) for cell in cells] if zone else cells
    joined = "".join(local)
    if "+" in joined or "Z" in joined or joined.count("-") != 2 * len(cells):
        return None
    try:
        return np.array(local, "datetime64[ns]").view(np.int64) - 10**9 * _zone_s(zone.strip("Z"))
    except ValueError:
        return None


def _days(text: str) -> tuple[int, int]:
    """Days since 1970 if the day is first, and if the month is. An impossible date gives −1."""
    first, second, third = map(int, re.split("[-/.]", text))
    if first > 31:
        return (_day(first, second, third),) * 2
    year = third + 2000 * (third < 100)
    day_first = _day(year, second, first)
    return day_first, day_first if "." in text else _day(year, first, second)


def _day(year: int, month: int, day: int) -> int:
    try:
        return (date(year, month, day) - date(1970, 1, 1)).days if 1970 <= year < 2200 else -1
    except ValueError:
        return -1


def _clock_ns(match: re.Match[str]) -> int:
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].upper() == "PM")
    seconds = 3600 * hour + 60 * int(match["minute"]) + int(match["second"] or 0)
    fraction_ns = int((match["fraction"] or "").ljust(9, "0")[:9])
    return 10**9 * (seconds - _zone_s(match["zone"] or "")) + fraction_ns


def _zone_s(zone: str) -> int:
    digits = zone[1:].replace(":", "").ljust(4, "0")
    return (3600 * int(digits[:2]) + 60 * int(digits[2:])) * (-1 if zone[:1] == "-" else 1)
