"""The PVs of a live table: waveforms that stage it, LOAD, and the table that is in force."""

from collections.abc import Callable
from typing import Any

import numpy as np

from llrf_ioc.event_times import EventTimes
from llrf_ioc.pv_mirror import PvMirror
from llrf_ioc.pvs import TABLES, Pv
from llrf_ioc.records import Put, Record, Refusal
from llrf_ioc.station_records import ActionRecord, HeldRecord

_PARTS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "TIME_WF": lambda time_s, values: time_s,
    "I_WF": lambda time_s, values: values.real,
    "V_WF": lambda time_s, values: values.real,
    "Q_WF": lambda time_s, values: values.imag,
}
_EMPTY = np.empty(0)


class _ActiveRecord(HeldRecord):
    def __init__(self, name: str, pv: Pv, mirror: PvMirror, times: EventTimes, key: str) -> None:
        super().__init__(name, pv, mirror, times, _EMPTY)
        self._table_key, self._part = key, _PARTS[name.rpartition(":")[2]]
        self._shown: Any = None

    def update(self) -> None:
        super().update()
        if (table := self._mirror.tables.get(self._table_key)) is not self._shown and table:
            self._shown = table
            self.hold(self._part(table.time_s, table.values), table.loaded_s)


def table_record(
    name: str, pv: Pv, mirror: PvMirror, times: EventTimes, beside: Callable[[str], Record]
) -> Record:
    """`beside` gives the record of another PV, by its name after the prefix."""
    stem = next(stem for stem in TABLES if pv.name.startswith(stem))
    table = TABLES[stem]

    async def load(put: Put) -> None:
        columns = [beside(stem + column).sample.value for column in table.columns]
        staged = _staged(columns, beside(f"{stem}DT").sample.value, stem)
        await mirror.write(table.key, staged, put=put)

    async def clear(put: Put) -> None:
        await mirror.write(table.key, "", put=put)

    match pv.name.removeprefix(stem):
        case "LOAD":
            return ActionRecord(name, pv, mirror, times, load)
        case "CLEAR":
            return ActionRecord(name, pv, mirror, times, clear)
        case "DT":
            return HeldRecord(name, pv, mirror, times, 0.0)
        case column if column in table.columns:
            return HeldRecord(name, pv, mirror, times, _EMPTY)
    return _ActiveRecord(name, pv, mirror, times, table.key)


def _staged(columns: list[np.ndarray], step_s: float, stem: str) -> Any:
    """The value for the table's setting."""
    lengths = [len(column) for column in columns]
    if not any(lengths):
        raise Refusal(f"No table is staged. Write its points to the waveforms of {stem} first.")
    if len(set(lengths)) > 1:
        raise Refusal(
            f"{stem}I_WF has {lengths[0]} points and {stem}Q_WF has {lengths[1]}. "
            "Write the same number to both."
        )
    if not step_s:
        raise Refusal(f"{stem}DT is 0. Write the seconds between the points to it first.")
    return {"rate_hz": 1 / step_s} | dict(zip("iq", columns, strict=False))
