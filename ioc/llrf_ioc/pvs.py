"""The PVs of a station, from the declaration, and what each shows of a status."""

import math
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from llrf_emulator.config.declaration import SETTINGS
from llrf_emulator.config.declaration.readings import READINGS, Reading
from llrf_emulator.config.setting import Kind, Setting
from llrf_emulator.errors import InputError, shown, suggestion
from llrf_emulator.wire.status import Status, part_of

DEFAULT_PREFIX = "SIM:LLRF:"
MINOR, MAJOR, INVALID = 1, 2, 3
STALE_AFTER_S = 1.5  # of silence from the engine, after which every PV is INVALID
WAIT_KEY = "pulse.wait"
MOST_TABLE_POINTS = 65_536
WARNS_AT = 0.9  # of an interlock's limit
ANSWER_KEY, FINISH_KEY = "drill.answer", "drill.finish"
# The engine's command for each of a drill's buttons.
DRILL_COMMANDS = {
    "drill.start": "begin",
    "drill.hint": "hint",
    FINISH_KEY: "finish",
    "drill.retry": "retry",
}

_NAME = re.compile(r"[A-Za-z0-9_:;+\-\[\]<>{}]{1,60}")
_OF_CAVITY = re.compile(r"CAV([1-9][0-9]{0,3}):(.+)")
# Channel Access has room for seven ASCII characters.
_UNITS = {"√J": "sqrt(J)", "√W": "sqrt(W)", "MV/√J": "MV/rtJ"}
_SYMBOLS = str.maketrans(
    {
        "√": "sqrt ",
        "±": "+-",
        "−": "-",
        "°": " deg",
        "γ": "gamma",
        "π": "pi",
        "α": "alpha",
        "φ": "phi",
        "µ": "u",
        "Ω": "Ohm",
    }
)
_DRILL_INPUTS = (
    Setting(
        ANSWER_KEY,
        "The trainee's answer to a drill's question.",
        "",
        pv="DRILL:ANSWER",
        kind=Kind.TEXT,
    ),
    *(
        Setting(key, description, False, pv=key.upper().replace(".", ":"), kind=Kind.ACTION)
        for key, description in {
            "drill.start": "Starts a drill that waits.",
            "drill.hint": "Buys the next hint, which `DRILL:MESSAGE` then shows.",
            FINISH_KEY: "Ends the drill.",
            "drill.retry": "Sets a finished drill up again, with new hidden errors.",
        }.items()
    ),
)


class LiveTable(NamedTuple):
    key: str
    name: str
    unit: str
    largest: float
    columns: dict[str, str]  # each waveform's name, and what it holds


_IQ = {"I_WF": "I", "Q_WF": "Q"}
TABLES = {
    "CTRL:FF:": LiveTable("controller.feedforward_table", "feed-forward", "√W", 1e6, _IQ),
    "CTRL:SP:": LiveTable("controller.setpoint_table", "setpoint", "", 2, _IQ),
    "PIEZO:TABLE:": LiveTable("piezo.table", "piezo", "V", 1000, {"V_WF": "voltage"}),
}


@dataclass(frozen=True)
class Pv:
    name: str  # after the prefix
    source: Setting | Reading
    cavity: int = 0
    is_held_by_ioc: bool = False  # and so is in no status

    @property
    def is_writable(self) -> bool:
        return isinstance(self.source, Setting)

    @property
    def key(self) -> str:
        source = self.source
        is_of_one = isinstance(source, Setting) and source.per_cavity
        return (
            source.key_for(self.cavity) if isinstance(source, Setting) and is_of_one else source.key
        )

    @property
    def kind(self) -> str:
        """number, waveform, text or enum."""
        kind = str(self.source.kind)
        return (
            "enum" if self.choices else {"integer": "number", "numbers": "waveform"}.get(kind, kind)
        )

    @property
    def choices(self) -> tuple[str, ...]:
        if self.source.kind in (Kind.SWITCH, Kind.ACTION):
            return ("Off", "On")
        return self.source.choices if isinstance(self.source, Setting) else ()

    @property
    def unit(self) -> str:
        return _UNITS.get(self.source.unit, self.source.unit)

    @property
    def precision(self) -> int:
        return 0 if self.source.kind == Kind.INTEGER else self.source.precision

    @property
    def limits(self) -> tuple[float, float]:
        return (
            self.source.limits
            if isinstance(self.source, Setting) and self.kind in ("number", "waveform")
            else (0, 0)
        )

    def alarm_limit(self, status: Status) -> float:
        """Zero if there is none."""
        key = self.source.limit_key if isinstance(self.source, Reading) else ""
        return float(status.settings.get(key) or 0)

    def read(self, status: Status) -> tuple[Any, int]:
        """The value and its severity. An enum's value is its index."""
        source = self.source
        if self.kind == "waveform":
            return self._waveform(status)
        if source in _DRILL_INPUTS:
            return source.default, 0
        value = (status.settings if self.is_writable else status.readings).get(source.key)
        value = value[self.cavity] if isinstance(value, list) else value
        if value is None:
            return {"number": math.nan, "enum": 0, "text": ""}[self.kind], INVALID
        if isinstance(source, Reading):
            limit = self.alarm_limit(status)
            severity = (
                (value > WARNS_AT * limit) + (value > limit)
                if limit
                else dict(source.severities).get(value, source.alarm * bool(value))
            )
        else:
            severity = MINOR * (source.key.startswith("interlocks.bypass") and value)
        if self._is_meaningless(status, source.key):
            severity = INVALID
        if isinstance(source, Setting) and source.form:
            # Less the rounding on the way to the stored form and back.
            value = float(f"{value:.14g}")
        if self.kind == "enum":
            return self.choices.index(value) if isinstance(value, str) else int(value), severity
        return plain(str(value)) if self.kind == "text" else float(value), severity

    def _waveform(self, status: Status) -> tuple[np.ndarray, int]:
        waveform = status.waveforms.get(self.source.key)
        if waveform is None or not isinstance(self.source, Reading):
            return np.array([math.nan]), INVALID
        row = waveform[self.cavity] if self.source.per_cavity else waveform
        if self.source.part == "mv":
            row = np.abs(row) * status.number_of("cavity.alpha_mv_per_sqrt_j", self.cavity)
        elif self.source.part == "kw":
            row = 1e-3 * np.abs(row) ** 2
        is_meaningless = self._is_meaningless(status, f"{self.source.key}.{self.source.part}")
        return part_of(row, self.source.part).astype(float), INVALID * is_meaningless

    def _is_meaningless(self, status: Status, key: str) -> bool:
        return key in status.invalid and status.invalid[key][self.cavity]

    def written(self, value: Any) -> Any:
        """What a client wrote, as the setting takes it."""
        if (
            self.source.kind == Kind.CHOICE
            and not isinstance(value, str)
            and value in range(len(self.choices))
        ):
            return self.choices[int(value)]
        return value


_SOURCES: list[Setting | Reading] = [*SETTINGS.values(), *_DRILL_INPUTS, *READINGS]
DECLARED = {
    (source.pv, source.per_cavity): Pv(source.pv, source) for source in _SOURCES if source.pv
}


def _held_by_ioc() -> Iterator[Setting | Reading]:
    text = "A put of N completes once N more whole pulses, or CW windows, are on the PVs."
    yield Setting(WAIT_KEY, text, 0, limits=(0, 1e6), pv="PULSE:WAIT", kind=Kind.INTEGER)
    for stem, table in TABLES.items():
        name, limits = f"{table.name} table", (-table.largest, table.largest)
        for column, part in table.columns.items():
            text = f"The {part} of the staged {name}."
            staged = Setting("", text, (), table.unit, limits, stem + column, Kind.NUMBERS)
            yield staged
            text = f"The {part} of the {name} in force."
            yield Reading("", f"{stem}ACTIVE:{column}", text, table.unit, "waveform")
        text = f"The times of the {name} in force."
        yield Reading("", f"{stem}ACTIVE:TIME_WF", text, "s", "waveform", 9)
        text = f"The time between the points of the staged {name}."
        yield Setting("", text, 0.0, "s", (0, 100), f"{stem}DT", precision=9)
        text = f"Makes the staged {name} act from the next pulse."
        yield Setting("", text, False, pv=f"{stem}LOAD", kind=Kind.ACTION)
        text = f"Removes the {name} from the next pulse."
        yield Setting("", text, False, pv=f"{stem}CLEAR", kind=Kind.ACTION)


HELD_BY_IOC = {source.pv: Pv(source.pv, source, is_held_by_ioc=True) for source in _held_by_ioc()}


class PvTable:
    """PVs are made when they are asked for, since a thousand cavities have 90,000."""

    def __init__(
        self, prefix: str, cavities: int, aliases: Sequence[Mapping[str, str]] = ()
    ) -> None:
        if not _NAME.fullmatch(prefix) or len(prefix) > 36:
            raise InputError(
                f"The prefix must be 1 to 36 letters, digits or _:;+-[]<>{{}}, not {shown(prefix)}."
            )
        self.prefix, self.cavities = prefix, cavities
        self.aliases: dict[str, Pv] = {}
        for alias in aliases:
            name, target = alias["name"], self.find(alias["pv"])
            if target is None:
                hint = self.hint(alias["pv"])
                raise InputError(f"epics.aliases: there is no PV {shown(alias['pv'])}.{hint}")
            if not _NAME.fullmatch(name) or self.named(name):
                raise InputError(
                    f"epics.aliases: {shown(name)} is taken, or is not a valid PV name."
                )
            self.aliases[name] = target

    def __iter__(self) -> Iterator[Pv]:
        for (name, per_cavity), pv in DECLARED.items():
            if per_cavity:
                yield from (Pv(f"CAV{n + 1}:{name}", pv.source, n) for n in range(self.cavities))
            else:
                yield pv

    def find(self, name: str) -> Pv | None:
        """By its name after the prefix."""
        if not (match := _OF_CAVITY.fullmatch(name)):
            return DECLARED.get((name, False)) or HELD_BY_IOC.get(name)
        pv, cavity = DECLARED.get((match[2], True)), int(match[1]) - 1
        return replace(pv, name=name, cavity=cavity) if pv and cavity < self.cavities else None

    def named(self, whole_name: str) -> Pv | None:
        if whole_name in self.aliases or not whole_name.startswith(self.prefix):
            return self.aliases.get(whole_name)
        return self.find(whole_name.removeprefix(self.prefix))

    def hint(self, name: str) -> str:
        names = (f"cav1:{pv}" if per_cavity else pv for pv, per_cavity in DECLARED)
        hint = suggestion(name, map(str.lower, names))
        return hint[:14] + hint[14:].upper()


def plain(text: str) -> str:
    """As ASCII, which every client shows alike."""
    return (
        unicodedata.normalize("NFKD", text.translate(_SYMBOLS)).encode("ascii", "ignore").decode()
    )
