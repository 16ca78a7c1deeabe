"""A station's settings with every value resolved, and how they are resolved from what is given."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from llrf_emulator.config.consistency import check_consistency
from llrf_emulator.config.declaration import SETTINGS, find
from llrf_emulator.config.setting import Kind, Setting, Values
from llrf_emulator.config.tables import Table
from llrf_emulator.errors import InputError

_STORED = [s for s in SETTINGS.values() if s.form is None and s.kind is not Kind.ACTION]


@dataclass(frozen=True)
class Given:
    """A value that somebody gave, for one cavity or for all."""

    setting: Setting
    cavity: int | None
    values: tuple[Any, ...]  # validated: one, or one for each cavity
    is_preset: bool = False
    reason: str = ""  # why the loader chose it, if nobody wrote it

    @classmethod
    def of(cls, key: str, value: Any, is_preset: bool = False) -> "Given":
        setting, cavity = find(key)
        if isinstance(value, np.ndarray):
            value = value.tolist()
        several = setting.per_cavity and cavity is None and _is_list_of_values(setting, value)
        values = tuple(setting.validate(item, key) for item in (value if several else [value]))
        return cls(setting, cavity, values, is_preset)

    @property
    def key(self) -> str:
        return self.setting.key_for(self.cavity)

    def check_count(self, count: int) -> None:
        check_cavity(self.key, self.cavity, count)
        # A preset's lists repeat, so that its count can be overridden.
        if len(self.values) not in (1, count) and not self.is_preset:
            raise InputError(
                f"{self.key} has {len(self.values)} values, but cavity.count is {count}. "
                "Give one value, or one for each cavity."
            )

    def stored_value(self, cavity: int, others: Values) -> Any:
        value = self.values[cavity % len(self.values)]
        form = self.setting.form
        if form is None:
            return value
        name = f"{form.key}, as {self.key} gives it,"
        return SETTINGS[form.key].validate(form.to_stored(value, others), name)


def check_cavity(key: str, cavity: int | None, count: int) -> None:
    if cavity is not None and not 0 <= cavity < count:
        raise InputError(f"{key}: the cavities are numbered from 1 to {count}.")


def _is_list_of_values(setting: Setting, value: Any) -> bool:
    if not isinstance(value, list | tuple) or not value:
        return False
    return not setting.is_list or isinstance(value[0], list | tuple)


Layers = dict[str, list[Given]]  # for each stored key, what was given; the last wins


class Draft:
    """Settings that are resolved as they are read, and not checked against each other."""

    def __init__(self, given: Mapping[str, list[Given]], known: Mapping[str, Any] = {}) -> None:
        self._given = given
        self._stored = dict(known)
        self._means: dict[str, Any] = {}

    @property
    def count(self) -> int:
        return int(self.stored("cavity.count"))

    def __getitem__(self, key: str) -> Any:
        if key not in self._means:
            value = self.stored(key)
            self._means[key] = _mean(value) if SETTINGS[key].per_cavity else value
        return self._means[key]

    def of_cavity(self, index: int) -> Values:
        return _CavityValues(self, index)

    def stored(self, key: str) -> Any:
        """The value, or a tuple of one for each cavity if the setting is per cavity."""
        if key not in self._stored:
            self._stored[key] = self._resolve(SETTINGS[key])
        return self._stored[key]

    def _resolve(self, setting: Setting) -> Any:
        if not setting.per_cavity:
            return self._resolve_one(setting, 0, self)
        for given in self._given.get(setting.key, ()):
            given.check_count(self.count)
        return tuple(self._resolve_one(setting, n, self.of_cavity(n)) for n in range(self.count))

    def _resolve_one(self, setting: Setting, cavity: int, others: Values) -> Any:
        for given in reversed(self._given.get(setting.key, ())):
            if given.cavity in (None, cavity):
                return given.stored_value(cavity, others)
        if setting.default is None:
            forms = [s.key for s in SETTINGS.values() if s.stored_key == setting.key]
            raise InputError(f'The station needs {" or ".join(forms)}, or a preset = "NAME".')
        if not callable(setting.default):
            return setting.default
        return setting.validate(setting.default(others), f"{setting.key}, as it is derived,")


class StationConfig(Draft):
    """Never changes: `changed` gives a new one. Indexing gives the mean over the cavities."""

    def __init__(self, given: Mapping[str, list[Given]], known: Mapping[str, Any] = {}) -> None:
        super().__init__(given, known)
        if len(self._stored) < len(_STORED):
            for setting in _STORED:
                self.stored(setting.key)
        check_consistency(self, [self.of_cavity(index) for index in range(self.count)])

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "StationConfig":
        """The inverse of `to_dict`."""
        given = {}
        for key, value in values.items():
            if find(key)[0].kind is Kind.TABLE and value:
                value = Table.from_dict(value)
            given[key] = [Given.of(key, value)]
        return cls(given)

    def to_dict(self) -> dict[str, Any]:
        """Every value, tables too, in types that JSON has."""
        values = {setting.key: self.get(setting.key) for setting in _STORED}
        tables = {k: v.to_dict() for k, v in self._stored.items() if isinstance(v, Table)}
        return values | tables

    def reasons(self) -> dict[str, str]:
        """For each key whose value the loader chose, a sentence that says why."""
        chosen = (given for layers in self._given.values() for given in layers)
        return {given.key: given.reason for given in chosen if given.reason}

    def is_used(self, key: str) -> bool:
        """Whether the setting is other than zero or empty, for any cavity."""
        return any(self.stored(key)) if SETTINGS[key].per_cavity else bool(self.stored(key))

    def get(self, key: str) -> Any:
        """As a user would write it: one value, or a list where the cavities differ."""
        setting, cavity = find(key)
        check_cavity(key, cavity, self.count)
        if not setting.per_cavity:
            return _read(setting, self)
        cavities = range(self.count) if cavity is None else [cavity]
        values = [_read(setting, self.of_cavity(index)) for index in cavities]
        return values[0] if all(value == values[0] for value in values) else values

    def changed(self, given: Given) -> "StationConfig":
        """With one value changed. What was derived from the old value stays as it is."""
        setting = given.setting
        if not setting.live:
            raise InputError(
                f"{given.key} cannot change while the station runs. "
                "Set it in the station file or with --set, and start again."
            )
        given.check_count(self.count)
        if setting.kind is Kind.ACTION:
            return self
        key = setting.stored_key
        if setting.per_cavity:
            value: Any = tuple(
                given.stored_value(index, self.of_cavity(index))
                if given.cavity in (None, index)
                else old
                for index, old in enumerate(self._stored[key])
            )
        else:
            value = given.stored_value(0, self)
        return self.with_stored({key: value})

    def with_stored(self, values: Mapping[str, Any]) -> "StationConfig":
        """With these stored values replaced, live or not, and nothing derived again."""
        return StationConfig({}, self._stored | dict(values))

    def differences(self, other: "StationConfig") -> list[str]:
        """The keys that have another value there."""
        return [s.key for s in _STORED if not is_same(self.stored(s.key), other.stored(s.key))]

    def written_keys(self) -> set[str]:
        """The keys that a user's file or overrides gave, and not a preset."""
        return {key for key, layers in self._given.items() if not all(g.is_preset for g in layers)}

    def __reduce__(self) -> tuple[Any, ...]:
        return StationConfig, ({}, self._stored)

    def started_cold(self) -> "StationConfig":
        return self.with_stored({"start": "cold", "fault.schedule": ()})


def is_same(first: Any, second: Any) -> bool:
    """Whether two stored values are equal. Tables are compared by their rows."""
    if first is second:
        return True
    if isinstance(first, Table) and isinstance(second, Table):
        return np.array_equal(first.x, second.x) and np.array_equal(first.y, second.y)
    return type(first) is not Table and type(second) is not Table and bool(first == second)


class _CavityValues:
    def __init__(self, config: Draft, index: int) -> None:
        self._config = config
        self._index = index

    def __getitem__(self, key: str) -> Any:
        value = self._config.stored(key)
        return value[self._index] if SETTINGS[key].per_cavity else value


def _mean(values: tuple[Any, ...]) -> Any:
    """Lists cannot be averaged, so the first cavity's stands for all."""
    if not isinstance(values[0], int | float) or all(value == values[0] for value in values):
        return values[0]
    return sum(values) / len(values)


def _read(setting: Setting, values: Values) -> Any:
    if setting.kind is Kind.ACTION:
        return False
    if setting.form:
        return setting.form.from_stored(values)
    value = values[setting.key]
    if isinstance(value, Table):
        return value.name
    if setting.is_list:
        return [dict(item) if isinstance(item, dict) else item for item in value]
    return value
