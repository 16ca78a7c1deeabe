"""How a setting is declared, and the one validator that every way of setting it goes through."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import StrEnum
from numbers import Real
from typing import Any, Protocol

import numpy as np

from llrf_emulator.config import units
from llrf_emulator.errors import InputError, shown, suggestion

_LONGEST_TEXT = 2000
_PLAIN_NUMBER = re.compile(r"[0-9.eE+-]+")
_SWITCH_WORDS = {"true": True, "on": True, "1": True, "false": False, "off": False, "0": False}


class Kind(StrEnum):
    NUMBER = "number"
    INTEGER = "integer"
    SWITCH = "switch"
    CHOICE = "choice"
    TEXT = "text"
    NUMBERS = "numbers"
    RECORDS = "records"
    TABLE = "table"
    ACTION = "action"  # happens once when 1 is written, and always reads 0


class Values(Protocol):
    """Other settings as one cavity has them. A station-wide setting sees the cavities' mean."""

    def __getitem__(self, key: str) -> Any: ...


@dataclass(frozen=True)
class Form:
    """Another way to state the quantity that is stored under `key`."""

    key: str
    to_stored: Callable[[float, Values], float]
    from_stored: Callable[[Values], float]


@dataclass(frozen=True)
class Setting:
    key: str
    description: str
    default: Any = 0.0  # a function of Values if it is derived, None if the key is required
    unit: str = ""
    limits: tuple[float, float] = (-math.inf, math.inf)
    pv: str = ""  # after the prefix, and after CAVn: if it is per cavity
    kind: Kind = Kind.NUMBER
    live: bool = False  # can change while the station runs
    per_cavity: bool = False
    imperfection: bool = False  # an ideal station has the default
    choices: tuple[str, ...] = ()
    fields: tuple["Setting", ...] = ()  # of each record
    most_items: int = 0
    form: Form | None = None
    precision: int = 3

    @property
    def stored_key(self) -> str:
        return self.form.key if self.form else self.key

    @property
    def is_list(self) -> bool:
        return self.kind in (Kind.NUMBERS, Kind.RECORDS)

    def key_for(self, cavity: int | None) -> str:
        """The key that addresses one cavity, counted from zero, or all of them."""
        if cavity is None:
            return self.key
        section, _, name = self.key.partition(".")
        return f"{section}.{cavity + 1}.{name}"

    def validate(self, value: Any, name: str) -> Any:
        """The value as it is stored. `name` is what the user called the setting."""
        if isinstance(value, np.generic | np.ndarray):
            value = value.tolist()
        match self.kind:
            case Kind.NUMBER | Kind.INTEGER:
                return self._number(value, name)
            case Kind.SWITCH | Kind.ACTION:
                return _switch(value, name)
            case Kind.CHOICE:
                return self._choice(value, name)
            case Kind.NUMBERS:
                return tuple(self._number(item, name) for item in self._items(value, name))
            case Kind.RECORDS:
                items = enumerate(self._items(value, name), start=1)
                return tuple(self.validate_record(item, f"{name}[{n}]") for n, item in items)
            case Kind.TEXT if not isinstance(value, str) or len(value) > _LONGEST_TEXT:
                raise InputError(
                    f"{name} must be text of at most {_LONGEST_TEXT} characters, "
                    f"not {shown(value)}."
                )
        return value

    def _number(self, value: Any, name: str) -> float:
        if isinstance(value, str):
            value = self._with_unit(value, name)
        if isinstance(value, bool) or not isinstance(value, Real):
            raise InputError(f"{name} must be a number, not {shown(value)}.")
        number: Any = value
        if not isinstance(number, int) and not math.isfinite(number):
            raise InputError(f"{name} must be a finite number, not {number}.")
        low, high = self.limits
        if not low <= number <= high:
            span = f"{low:g} to {high:g} {self.unit}".strip()
            hint = f' It is in {self.unit}, unless it has a unit, as in "1.3 GHz" or "2 us".'
            raise InputError(
                f"{name} must be from {span}, not {shown(number)}.{hint * self._is_scaled(number)}"
            )
        if self.kind is not Kind.INTEGER:
            return float(number)
        if number != int(number):
            raise InputError(f"{name} must be a whole number, not {number}.")
        return int(number)

    def _is_scaled(self, number: float) -> bool:
        """Whether a number beyond the limits may be meant in another multiple of the unit."""
        return number > 0 and self.unit in ("Hz", "s", "MV", "kW", "mA", "m", "MV/m")

    def _with_unit(self, text: str, name: str) -> float | str:
        """Text such as `1.3 GHz` as a number in the setting's unit. Other text is left as it is."""
        try:
            number, unit = units.split(text) or (0.0, None)
            if unit is None:
                return text
            if unit or not _PLAIN_NUMBER.fullmatch(text):
                # Rounded, so that "2.3 us" gives the same bits as 2.3e-6.
                return float(f"{units.convert(number, unit or self.unit, self.unit):.15g}")
        except InputError as error:
            raise InputError(f"{name} cannot be {shown(text)}. {error}") from None
        raise InputError(
            f"{name} must be a number, not the text {shown(text)}. "
            f"Write {number:.15g} without quotes{', or add its unit' * bool(self.unit)}."
        )

    def _choice(self, value: Any, name: str) -> str:
        for choice in self.choices:
            if isinstance(value, str) and value.strip().lower() == choice.lower():
                return choice
        raise InputError(f"{name} must be one of {', '.join(self.choices)}, not {shown(value)}.")

    def _items(self, value: Any, name: str) -> list[Any] | tuple[Any, ...]:
        if not isinstance(value, list | tuple):
            raise InputError(f"{name} must be a list in square brackets, not {shown(value)}.")
        if len(value) > self.most_items:
            raise InputError(f"{name} has {len(value)} entries. The limit is {self.most_items}.")
        return value

    def validate_record(self, value: Any, name: str) -> dict[str, Any]:
        fields = {field.key: field for field in self.fields}
        if not isinstance(value, Mapping):
            raise InputError(f"{name} must be a table of {', '.join(fields)}, not {shown(value)}.")
        for key in value:
            if key not in fields:
                raise InputError(f"{name} has no key {shown(key)}.{suggestion(str(key), fields)}")
        record = {}
        for key, field in fields.items():
            if key not in value and field.default is None:
                raise InputError(f"{name} needs a value for {key}.")
            record[key] = field.validate(value.get(key, field.default), f"{name}.{key}")
        return record


def _switch(value: Any, name: str) -> bool:
    if isinstance(value, str) and value.strip().lower() in _SWITCH_WORDS:
        return _SWITCH_WORDS[value.strip().lower()]
    if isinstance(value, int | float) and value in (0, 1):
        return bool(value)
    raise InputError(f"{name} must be true or false (1 or 0), not {shown(value)}.")
