"""What a channel's name may ask for after its field: `$`, a range, and the filters in JSON."""

import json
import math
import re
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from llrf_ioc.records import ALARM, PROPERTY, Properties, Sample, is_beyond

_NAME = re.compile(r"([^.]+)(?:\.(\w*)(\$?)(?:\[([-\d: ]+)\])?(\{.*\})?)?", re.DOTALL)
_BARE_WORD = re.compile(r"""["']?\b([A-Za-z_]\w*)\b["']?""")
_LONGEST_NAME = 500


@dataclass(frozen=True)
class Filters:
    is_long_string: bool = False
    range: tuple[int, int, int] | None = None  # the first index, the step and the last
    deadband: float | None = None
    is_relative: bool = False  # the deadband is in per cent
    every: int = 1
    stamps_now: bool = False

    def properties(self, whole: Properties) -> Properties:
        if self.is_long_string:
            whole = replace(whole, kind="bytes")
        if self.range and whole.kind in ("waveform", "bytes"):
            return replace(whole, capacity=len(range(whole.capacity)[self._slice(whole.capacity)]))
        return whole

    def sample(self, whole: Sample, properties: Properties) -> Sample:
        value = whole.value
        if self.is_long_string:
            value = np.frombuffer(value.encode()[: properties.capacity - 1] + b"\0", np.uint8)
        if self.range and isinstance(value, np.ndarray):
            value = value[self._slice(len(value))]
        return Sample(value, time.time() if self.stamps_now else whole.time_s, *whole[2:])

    def _slice(self, length: int) -> slice:
        first, step, last = self.range or (0, 1, -1)
        first, last = (max(index + length, 0) if index < 0 else index for index in (first, last))
        return slice(first, last + 1, step)


class EventFilter:
    """The memory that one monitor's filters need. Alarms and properties always pass."""

    def __init__(self, filters: Filters, first: Any) -> None:
        self._filters, self._last, self._count = filters, first, 0

    def passes(self, events: int, value: Any) -> bool:
        has_moved, deadband = True, self._filters.deadband
        if deadband is not None and isinstance(value, int | float):
            if self._filters.is_relative:
                deadband *= abs(self._last) / 100 if math.isfinite(self._last) else 0
            if has_moved := is_beyond(value, self._last, deadband):
                self._last = value
        if events & (ALARM | PROPERTY):
            return True
        self._count += has_moved
        return has_moved and self._count % self._filters.every == 0


def parse(name: str) -> tuple[str, str, Filters]:
    """The record, the field and the filters that a name gives.

    Raises:
        ValueError: The name has another form, or a filter that is not served.
    """
    if len(name) > _LONGEST_NAME or not (match := _NAME.fullmatch(name)):
        raise ValueError(name)
    record, field, dollar, indices, text = match.groups("")
    filters = Filters(is_long_string=bool(dollar), range=_range(indices) if indices else None)
    try:
        # JSON5 lets keys go without quotes.
        for kind, options in json.loads(_BARE_WORD.sub(r'"\1"', text or "{}")).items():
            filters = replace(filters, **_filter(kind, **options))
    except (TypeError, OverflowError, RecursionError) as error:
        raise ValueError(name) from error
    if filters.every < 1 or (filters.range and filters.range[1] < 1):
        raise ValueError(name)
    return record, field, filters


def _range(indices: str) -> tuple[int, int, int]:
    match [part.strip() for part in indices.split(":")]:
        case [only]:
            return int(only), 1, int(only)
        case [first, last]:
            return int(first or 0), 1, int(last or -1)
        case [first, step, last]:
            return int(first or 0), int(step or 1), int(last or -1)
    raise ValueError(indices)


def _filter(kind: str, **options: Any) -> dict[str, Any]:
    match kind, sorted(options):
        case "arr", keys if set(keys) <= {"s", "i", "e"}:
            given = {"s": 0, "i": 1, "e": -1} | options
            return {"range": tuple(map(int, given.values()))}
        case "dbnd", ["abs" | "rel" as mode]:
            return {"deadband": float(options[mode]), "is_relative": mode == "rel"}
        case "dbnd", ["d"] | ["d", "m"] if options.get("m", "abs") in ("abs", "rel"):
            return {"deadband": float(options["d"]), "is_relative": options.get("m") == "rel"}
        case "dec", ["n"]:
            return {"every": int(options["n"])}
        case "ts", []:
            return {"stamps_now": True}
    raise ValueError(kind)
