"""The tables that may change while a station runs, and when a change leaves every pulse whole."""

import math
from typing import Any

from llrf_emulator.config import derived
from llrf_emulator.config.consistency import unused_tables
from llrf_emulator.config.declaration import SETTINGS
from llrf_emulator.config.setting import Kind
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.config.tables import Table, table_from_setting
from llrf_emulator.errors import InputError, shown

LIVE_TABLES = tuple(s.key for s in SETTINGS.values() if s.kind is Kind.TABLE and s.live)


def as_plain(key: Any, value: Any) -> Any:
    """A live table in the types that JSON has. Any other value is left as it is."""
    if not (isinstance(key, str) and key in LIVE_TABLES):
        return value
    table = table_from_setting(key, value, None)
    return table.to_dict() if isinstance(table, Table) else table


def table_in_force(config: StationConfig, key: Any) -> Table | None:
    keys = [setting.key for setting in SETTINGS.values() if setting.kind is Kind.TABLE]
    if key not in keys:
        raise InputError(f"{shown(key)} is not a table. The tables are {', '.join(keys)}.")
    return config[key] or None


def check_is_used(key: str, changed: StationConfig) -> None:
    cavities = [changed.of_cavity(index) for index in range(changed.count)]
    if reason := unused_tables(changed, cavities).get(key):
        raise InputError(f"{key} would have no effect, since {reason}.")


def gap_for(
    key: str, before: StationConfig, after: StationConfig, sample: int, starts: tuple[int, int]
) -> tuple[int, int]:
    """The first and last sample of the next gap in which neither table would be playing.

    `starts` has the samples at which the last period started and the next will. Tables that leave
    no gap are changed where the next pulse's begins.
    """
    rate_hz = before["sample_rate_hz"]
    if key == "piezo.table":
        tables = [config[key] for config in (before, after) if config[key]]
        lead = math.floor(min([0, *(table.x[0] for table in tables)]) * rate_hz)
        tail = math.ceil(max([0, *(table.x[-1] for table in tables)]) * rate_hz)
    elif derived.is_pulsed(before):
        parts = ("timing.fill_s", "timing.flat_top_s")
        lead, tail = 0, sum(derived.samples(before, part) for part in parts)
    else:
        return sample, sample
    start, following = starts
    if sample > following + lead:
        start, following = following, following + int(rate_hz / before["timing.repetition_rate_hz"])
    last = max(following + lead, sample)
    return min(max(start + tail, sample), last), last
