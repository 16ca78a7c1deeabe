"""The kinds of PV that a profile can declare, and how each is read from its TOML table."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from llrf_emulator.config.setting import Kind, Setting
from llrf_emulator.errors import InputError, shown, suggestion
from llrf_ioc.pvs import Pv

_MOST_STATES, _LONGEST_STATE = 16, 25
# One of our PVs, and the values of it that mean a state. The first is the one that is written.
Condition = tuple[str, tuple[Any, ...]]


class MistakeError(InputError):
    """Something wrong in an entry. `word` is the text by which its line is found."""

    def __init__(self, word: object, message: str) -> None:
        super().__init__(message)
        self.word = str(word)


@dataclass(frozen=True)
class Entry:
    description: str = ""
    unit: str | None = None
    precision: int | None = None
    is_read_only: bool = False
    is_request: bool = False
    minimum: float | str = -math.inf  # a number, or the name of another entry
    maximum: float | str = math.inf


@dataclass(frozen=True)
class Mapped(Entry):
    """One of our PVs. The site's value is `scale` times ours, plus `offset`."""

    pv: str = ""
    scale: float = 1.0
    offset: float = 0.0
    is_inverted: bool = False
    time_format: str = ""


@dataclass(frozen=True)
class States(Entry):
    """An enum that shows the first state whose conditions all hold. One with none never does."""

    states: dict[str, tuple[Condition, ...]] = field(default_factory=dict)


@dataclass(frozen=True)
class Stored(Entry):
    """A value that the IOC only keeps. A constant is one that cannot be written."""

    value: Any = 0.0
    choices: tuple[str, ...] = ()
    length: int = 0  # of a text that is served as an array of characters


@dataclass(frozen=True)
class Taken:
    """The value of another entry, times `scale` plus `offset`."""

    name: str
    scale: float
    offset: float


@dataclass(frozen=True)
class Following(Mapped):
    """Like `Mapped`, but `pv` names another entry, and it cannot be written."""


@dataclass(frozen=True)
class Command(Entry):
    writes: dict[str, Any] = field(default_factory=dict)  # to our PVs: a value, or a Taken
    copies: dict[str, str] = field(default_factory=dict)  # to a stored entry, from any entry
    acts_on_zero: bool = False


Find = Callable[[Any], Pv]
_TYPES: dict[str, tuple[Any, str]] = {
    **dict.fromkeys(("description", "unit", "pv", "time_format"), (str, "text")),
    **dict.fromkeys(("from", "follows"), (str, "a PV's name")),
    **dict.fromkeys(("read_only", "request", "invert", "on_zero"), (bool, "true or false")),
    **dict.fromkeys(("scale", "offset"), (int | float, "a finite number")),
    **dict.fromkeys(("precision", "length"), (int, "a whole number from 0 to 10000")),
    **dict.fromkeys(("minimum", "maximum"), (int | float | str, "a number or a PV's name")),
    **dict.fromkeys(("value", "constant"), (int | float | str, "a number or text")),
    **dict.fromkeys(("writes", "copies"), (dict, "a table")),
    "states": (dict | list, "a table, or a list for a stored PV"),
}
_OF_NUMBERS = ("unit", "precision", "minimum", "maximum")


def entry_of(given: Any, find: Find) -> Entry:
    """`find` gives one of our PVs by the name that a profile uses for it."""
    table = {"pv": given} if isinstance(given, str) else given
    if not isinstance(table, dict):
        raise MistakeError("", f"give a PV's name in quotes, or a table, not {shown(given)}.")
    _check_types(table)
    if table.keys() & {"writes", "copies"}:
        return _command(table, find)
    if table.keys() & {"value", "constant"}:
        return _stored(table)
    if "states" in table:
        return _states(table, find)
    if "pv" in table:
        return _mapped(table, find)
    if "follows" in table:
        allowed = ("follows", "scale", "offset", "unit", "precision")
        common = _common(table, "a PV that follows another", *allowed)
        common["is_read_only"] = True
        scale, offset = table.get("scale", 1.0), table.get("offset", 0.0)
        return Following(**common, pv=table["follows"], scale=scale, offset=offset)
    raise MistakeError("", "give one of pv, follows, states, value, constant, writes or copies.")


def _check_types(table: Mapping[str, Any]) -> None:
    for key, value in table.items():
        if key not in _TYPES:
            raise MistakeError(key, f"there is no key {shown(key)}.{suggestion(key, _TYPES)}")
        wanted, words = _TYPES[key]
        is_good = isinstance(value, wanted) and isinstance(value, bool) == (wanted is bool)
        if is_good and isinstance(value, int | float):
            is_good = 0 <= value <= 10_000 if wanted is int else abs(value) < 1e300
        if not is_good:
            raise MistakeError(key, f"{key} must be {words}, not {shown(value)}.")
    if table.get("scale") == 0:
        raise MistakeError("scale", "scale cannot be zero.")


def _common(table: Mapping[str, Any], what: str, *allowed: str) -> dict[str, Any]:
    for key in table:
        if key not in ("description", *allowed):
            raise MistakeError(key, f"{key} has no meaning for {what}.")
    return {
        "description": table.get("description", ""),
        "unit": table.get("unit"),
        "precision": table.get("precision"),
        "is_read_only": table.get("read_only", "constant" in table),
        "is_request": table.get("request", False),
        "minimum": table.get("minimum", -math.inf),
        "maximum": table.get("maximum", math.inf),
    }


def _mapped(table: dict[str, Any], find: Find) -> Mapped:
    pv = find(table["pv"])
    is_settable = pv.is_writable and not table.get("read_only")
    allowed = ["pv", "read_only", *["request"] * is_settable]
    what = f"{table['pv']}, which is a {'writable' if is_settable else 'read-only'} {pv.kind} PV"
    if "time_format" in table and pv.kind == "number" and not pv.is_writable:
        allowed, what = ["pv", "time_format"], "a time"
        try:
            time.strftime(table["time_format"])
        except ValueError as error:
            raise MistakeError("time_format", f"time_format is not valid: {error}.") from None
    elif pv.kind in ("number", "waveform"):
        allowed += ["scale", "offset", "unit", "precision"]
        allowed += ["minimum", "maximum"] * (is_settable and pv.kind == "number")
    elif pv.source.kind == Kind.SWITCH:
        allowed.append("invert")
    return Mapped(
        **_common(table, what, *allowed),
        pv=pv.name,
        scale=table.get("scale", 1.0),
        offset=table.get("offset", 0.0),
        is_inverted=table.get("invert", False),
        time_format=table.get("time_format", ""),
    )


def _states(table: dict[str, Any], find: Find) -> States:
    common = _common(table, "a PV with states", "pv", "states", "read_only", "request")
    if not isinstance(table["states"], dict):
        raise MistakeError("states", 'say what each state means, as in states = { On = "On" }.')
    _check_labels(list(table["states"]))
    states = {}
    for label, meaning in table["states"].items():
        if not isinstance(meaning, dict) and meaning != []:
            if "pv" not in table:
                raise MistakeError(label, f"the state {label} needs pv, or a table of PVs.")
            meaning = {table["pv"]: meaning}
        states[label] = tuple(_condition(find(name), meaning[name]) for name in meaning)
    if not any(states.values()):
        raise MistakeError("states", "none of the states has a meaning.")
    names = [name for conditions in states.values() for name, _ in conditions]
    common["is_read_only"] |= not all(find(name).is_writable for name in names)
    if common["is_request"] and common["is_read_only"]:
        raise MistakeError("request", "request has no meaning for a PV that cannot be written.")
    return States(**common, states=states)


def _condition(pv: Pv, meant: Any) -> Condition:
    if meant == []:
        raise MistakeError(pv.source.pv, f"give at least one value of {pv.name}.")
    values = meant if isinstance(meant, list) else [meant]
    return pv.name, tuple(_value_for(pv, value) for value in values)


def _value_for(pv: Pv, value: Any) -> Any:
    """A value as the PV's record holds it."""
    source = pv.source
    known = pv.choices if isinstance(source, Setting) else pv.choices or source.states
    for index, choice in enumerate(known):
        is_named = isinstance(value, str) and value.lower() == choice.lower()
        if is_named or (pv.choices and value == index):
            return index if pv.choices else choice
    if known:
        raise MistakeError(value, f"{pv.name} is one of {', '.join(known)}, not {shown(value)}.")
    if pv.kind == "text" and isinstance(value, str):
        return value
    if pv.kind != "number" or isinstance(value, bool) or not isinstance(value, int | float):
        raise MistakeError(value, f"{pv.name} is a {pv.kind} PV, and is never {shown(value)}.")
    try:
        return float(source.validate(value, pv.name) if isinstance(source, Setting) else value)
    except InputError as error:
        raise MistakeError(value, str(error)) from None


def _check_labels(labels: list[Any]) -> None:
    if not 0 < len(labels) <= _MOST_STATES:
        raise MistakeError("states", f"an enum has from 1 to {_MOST_STATES} states.")
    for index, label in enumerate(labels):
        if not (isinstance(label, str) and label.isascii() and len(label) <= _LONGEST_STATE):
            raise MistakeError(
                label,
                f"a state is text of at most {_LONGEST_STATE} ASCII characters, not "
                f"{shown(label)}.",
            )
        if label.lower() in (each.lower() for each in labels[:index]):
            raise MistakeError(label, f"the state {shown(label)} is given twice.")


def _stored(table: dict[str, Any]) -> Stored:
    key = "constant" if "constant" in table else "value"
    value = table[key]
    if "states" in table:
        common, labels = _common(table, "a stored enum", key, "states"), table["states"]
        if not isinstance(labels, list):
            raise MistakeError("states", 'list the states, as in states = ["Off", "On"].')
        _check_labels(labels)
        if value not in labels:
            raise MistakeError(key, f"{key} must be one of the states, not {shown(value)}.")
        return Stored(**common, value=labels.index(value), choices=tuple(labels))
    if isinstance(value, str):
        common = _common(table, "stored text", key, "length")
        return Stored(**common, value=value, length=table.get("length", 0))
    allowed = _OF_NUMBERS if key == "value" else _OF_NUMBERS[:2]
    return Stored(**_common(table, f"a {key}", key, *allowed), value=float(value))


def _command(table: dict[str, Any], find: Find) -> Command:
    common, writes = _common(table, "a command", "writes", "copies", "on_zero"), {}
    for name, value in table.get("writes", {}).items():
        pv = find(name)
        if not pv.is_writable:
            raise MistakeError(name, f"{name} cannot be written.")
        if isinstance(value, dict):
            _check_types(value)
            if "from" not in value or value.keys() - {"from", "scale", "offset"}:
                raise MistakeError(name, f"the value for {name} takes from, scale and offset.")
            if pv.kind != "number":
                raise MistakeError(name, f"from needs a number PV, and {name} is none.")
            writes[pv.name] = Taken(value["from"], value.get("scale", 1), value.get("offset", 0))
        else:
            writes[pv.name] = _value_for(pv, value)
    copies = table.get("copies", {})
    return Command(**common, writes=writes, copies=copies, acts_on_zero=table.get("on_zero", False))
