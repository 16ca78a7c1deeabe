"""What a file says beside its columns: a sample rate, a start time, and units in comments."""

import math
import re
from dataclasses import dataclass, field

from llrf_emulator.config import units
from llrf_emulator.config.readers import labels
from llrf_emulator.errors import InputError, shown

_KEYS = {
    "rate": r"(?:sampl(?:e|ing) ?|data ?|acquisition ?)?rate|sampl(?:e|ing) ?freq(?:uency)?"
    r"|f ?s(?:amp(?:le)?)?|srate|sampled(?: at)?",
    "interval": r"sampl(?:e|ing) ?(?:interval|period|time)|time ?(?:step|interval|increment)"
    r"|[xt] ?(?:inc|increment|interval)|increment|interval|delta ?[xt]|d ?t|ts|signal ?resolution",
    "start": r"x ?(?:org|origin|start|zero)|t ?0|t ?start",
    "axis_unit": r"(?:horizontal|x|time|t) ?units?",
    "value_unit": r"(?:vertical|y) ?units?",
    "units": r"units?|egu",
}
_SETTING = re.compile(
    r"(?:^|(?<=[,;\t|.]))[\s\"]*(?:{})".format(
        "|".join(f"(?P<{kind}>{key})" for kind, key in _KEYS.items()).replace(" ?", "[ _]?")
    )
    + r"(?:[ _]?[(\[](?P<bracketed>[^)\]]*)[)\]]|_(?P<suffix>[kmgnu]?(?:hz|s)))?"
    + r"(?:[\s\"]*[:=,;\t|]| (?=\d))[\s\":=,;|]*",
    re.I,
)
_VALUE = re.compile(r"([-+]?[\d.]+(?:(?: \d{3})+|,\d+)?(?:e[-+]?\d+)?) ?([^\s,;:|\"()]*)", re.I)
_STATED_UNIT = re.compile(r"(?:\bin |[(\[/=:] ?)([sVW])(?![\w/])")
_LONGEST_NOTE = 2000


@dataclass(frozen=True)
class Remark:
    """A unit that a comment mentions, as in "detuning in kHz"."""

    subject: frozenset[str]  # the words ahead of it
    unit: str
    line: str


@dataclass
class Notes:
    axis_unit: str = ""  # an oscilloscope's horizontal unit
    value_units: list[str] = field(default_factory=list)  # its vertical units
    listed_units: list[str] = field(default_factory=list)  # one for each column
    remarks: list[Remark] = field(default_factory=list)
    _numbers: dict[str, list[tuple[str, str]]] = field(default_factory=dict)

    def add(self, line: str) -> bool:
        """Takes in a line of a preamble. Returns whether it is a setting, and so not a header."""
        line = line[:_LONGEST_NOTE].strip().lstrip("#%!/;* \t")
        matches = list(_SETTING.finditer(line))
        ends = [match.start() for match in matches[1:]] + [len(line)]
        taken = [self._take(m, line[m.end() : end]) for m, end in zip(matches, ends, strict=False)]
        if not any(taken):
            self._take_remarks(line)
        elif matches[0].start():
            self._take_remarks(line[: matches[0].start()])
        return any(taken)

    @property
    def rate_hz(self) -> float | None:
        """The sample rate that the file states, directly or as an interval.

        Raises:
            InputError: The statement is unclear, or there are several that disagree.
        """
        steps_s = self._converted("interval", "s")
        rates = self._converted("rate", "Hz") + [1 / step for step in steps_s if step > 0]
        rates = [rate for rate in rates if 0 < rate < math.inf]
        if rates and max(rates) > 1.001 * min(rates):
            raise InputError(f"It states sample rates of {min(rates):g} and {max(rates):g} Hz.")
        return rates[0] if rates else None

    @property
    def start_s(self) -> float:
        """The time of the first sample, where the file has no column of times."""
        starts = self._converted("start", "s")
        return starts[0] if starts and abs(starts[0]) < 1e8 else 0.0

    def _converted(self, kind: str, to: str) -> list[float]:
        numbers = []
        for digits, unit in self._numbers.get(kind, ()):
            if parts := units.split(digits):
                stated = unit or (self.axis_unit if to == "s" else "") or to
                numbers.append(float(units.convert(parts[0], labels.spelled(stated), to)))
        return numbers

    def _take(self, key: re.Match[str], rest: str) -> bool:
        kind = next(kind for kind in _KEYS if key[kind])
        if "unit" in kind:
            return self._take_units(kind, rest, key.string)
        value = _VALUE.match(rest)
        # A date or a time of day is not the start of the time axis.
        if not value or re.match(r"\d+[-/:]\d|\d+\.\d+\.", rest):
            return False
        digits, unit = value[1], value[2].rstrip(".")
        if "," in key[0]:  # Here commas separate cells.
            digits = digits.partition(",")[0]
        if not unit and (beside := re.match(r"[\s,;\"(\[]+([^\s,;\")\]]+)", rest[value.end() :])):
            unit = beside[1] if labels.is_unit(beside[1]) or "/s" in beside[1] else ""
        unit = unit or key["bracketed"] or key["suffix"] or ""
        self._numbers.setdefault(kind, []).append((digits, unit))
        return True

    def _take_units(self, kind: str, rest: str, line: str) -> bool:
        cells = [cell.strip(' "') for cell in re.split(r"[,;\t|]", rest.rstrip(",;\t|: "))]
        if kind == "units" and len(cells) == 1 and all(map(labels.is_unit, cells[0].split())):
            cells = cells[0].split()
        stated = [labels.spelled(labels.bare(cell)) for cell in cells]
        if not any(stated) or any(re.search("[ =:]", unit) for unit in stated):
            return False
        if kind == "axis_unit":
            self.axis_unit = stated[0]
        elif kind == "value_unit":
            self.value_units += [unit for unit in stated if unit and not unit[0].isdigit()]
        elif len(stated) > 1:
            self.listed_units = stated
        elif stated[0].lower() != "si":
            self.remarks.append(Remark(frozenset({"units"}), stated[0], shown(line)))
        return True

    def _take_remarks(self, line: str) -> None:
        found = [(m.start(), m.end(), m[0]) for m in labels.UNIT_WORD.finditer(line)]
        for match in _STATED_UNIT.finditer(line):
            if not any(start <= match.start(1) < end for start, end, _ in found):
                found.append((match.start(1), match.end(1), match[1]))
        after = 0
        for start, end, unit in sorted(found):
            before, after = line[after:start], end
            # With a number on either side, it is the unit of that number.
            has_number = re.search(r"(?<!column )(?<!col )(?<!\w)[\d.]+ ?$", before, re.I)
            if not has_number and not re.match(
                r"[)\]\"]* ?[:=,;\t][\s\"]*[-+.]*\d+(?![\d:])", line[end:]
            ):
                subject = labels.words(re.split(r"[,;.] (?=\w+\W)", before)[-1])
                self.remarks.append(Remark(frozenset(subject), labels.spelled(unit), shown(line)))
