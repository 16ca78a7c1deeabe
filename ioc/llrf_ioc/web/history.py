"""What the page remembers of a run: its readings, and its trips with their post-mortems."""

import collections
import contextlib
import mmap
import tempfile
import time
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.config.declaration.chain import CHANNELS
from llrf_emulator.config.declaration.procedures import PROCEDURES
from llrf_emulator.errors import LlrfError
from llrf_emulator.wire.status import Status
from llrf_ioc.mirror import Mirror
from llrf_ioc.pvs import DECLARED, Pv
from llrf_ioc.web.records import Record, averaged_record, full_rate_record

CHARTED = [
    pv
    for pv in DECLARED.values()
    if not (pv.is_writable or pv.key.startswith("true."))
    and pv.kind == "number"
    and pv.key.partition(".")[0] not in PROCEDURES
]
_BETWEEN_POINTS_S = 0.25
_MOST_POINTS, _MOST_VALUES = 2400, 2_000_000
_TRIPS_KEPT, _FULL_RATE_BYTES, _FETCHED_UNASKED_BYTES = 20, 32 << 20, 8 << 20


class Readings:
    """Every numeric reading over the last ten minutes, or less with very many cavities."""

    def __init__(self, cavities: int) -> None:
        self._widths = {pv.key: cavities if pv.source.per_cavity else 1 for pv in CHARTED}
        *starts, width = np.cumsum([0, *self._widths.values()])
        self._starts = dict(zip(self._widths, starts, strict=True))
        self._rows: collections.deque[tuple[float, NDArray]] = collections.deque(
            maxlen=min(_MOST_POINTS, int(_MOST_VALUES // width))
        )
        self.noted_s = 0.0

    def note(self, status: Status) -> None:
        time_s, now_s = status.readings["time_s"], time.monotonic()
        while self._rows and self._rows[-1][0] > time_s:
            self._rows.pop()
        if now_s - self.noted_s < _BETWEEN_POINTS_S or (self._rows and self._rows[-1][0] == time_s):
            return
        self.noted_s = now_s
        values = [
            np.broadcast_to(np.array(status.readings.get(key), float), width)
            for key, width in self._widths.items()
        ]
        self._rows.append((time_s, np.concatenate(values)))

    def of(self, pv: Pv) -> tuple[NDArray, NDArray]:
        """The simulated times, and the PV's value at each."""
        column = self._starts[pv.key] + pv.cavity
        return (
            np.array([time_s for time_s, _ in self._rows]),
            np.array([row[column] for _, row in self._rows]),
        )


@dataclass(eq=False)
class Trip:
    number: int
    sample: int
    wall_time_s: float
    cause: str
    waveforms: dict[str, NDArray]
    full_rate: tuple[int, dict[str, NDArray]] | None = None


class Trips:
    """The latest trips, oldest first. The last few also have their samples at the full rate."""

    def __init__(self, mirror: Mirror) -> None:
        self._mirror = mirror
        self._seen: dict[int, tuple[int, float, str]] = {}
        self._post_mortem_count = self._jump_count = 0
        self.kept: list[Trip] = []

    async def note(self) -> None:
        status = self._mirror.status
        readings = status.readings
        if (jumps := readings.get("jump_count", 0)) != self._jump_count:
            self._jump_count, self._post_mortem_count, self._seen, self.kept = jumps, 0, {}, []
        # The post-mortem comes a little after the trip, which may have been reset by then.
        if (count := readings.get("trip_count")) and count not in self._seen:
            cause = readings.get("first_fault") or "Cause not shown"
            self._seen = dict(list(self._seen.items())[-_TRIPS_KEPT:])
            self._seen[count] = readings["trip_sample"], status.wall_time_s, cause
        number = readings["post_mortem.count"]
        if number == self._post_mortem_count or number not in self._seen:
            return
        self._post_mortem_count = number
        waveforms = {
            name: status.waveforms[key].copy()
            for name in ("time", *CHANNELS)
            if (key := f"post_mortem.{name}") in status.waveforms
        }
        trip = Trip(number, *self._seen[number], waveforms)
        self.kept = [*self.kept[1 - _TRIPS_KEPT :], trip]
        settings = status.settings
        samples = 2 * settings["interlocks.post_mortem_s"] * settings["sample_rate_hz"]
        # A large one is fetched only if somebody looks at it.
        if 24 * samples * settings["cavity.count"] < _FETCHED_UNASKED_BYTES:
            await self._fetch(trip)

    def averaged(self, trip: Trip, cavity: int) -> Record | None:
        if "time" not in trip.waveforms:
            return None
        signals = {name: rows[cavity] for name, rows in trip.waveforms.items() if name != "time"}
        return averaged_record(trip.waveforms["time"], signals, self._mirror.status.settings)

    async def full_rate(self, trip: Trip, cavity: int) -> Record | None:
        if trip.full_rate is None and self.kept and trip is self.kept[-1]:
            await self._fetch(trip)
        if trip.full_rate is None:
            return None
        offset, arrays = trip.full_rate
        own = {name: rows[cavity] for name, rows in arrays.items() if name in trip.waveforms}
        rate_hz = self._mirror.status.settings["sample_rate_hz"]
        return full_rate_record(offset, own | {"flags": arrays["flags"]}, rate_hz)

    async def _fetch(self, trip: Trip) -> None:
        with contextlib.suppress(LlrfError):
            facts, arrays = await self._mirror.ask("post_mortem")
            if facts["trip_count"] == trip.number:
                trip.full_rate = facts["first_sample"] - facts["trip_sample"], _on_disk(arrays)
        held_bytes = 0
        for each in reversed(self.kept):
            held_bytes += sum(a.nbytes for a in each.full_rate[1].values()) if each.full_rate else 0
            if held_bytes > _FULL_RATE_BYTES and each is not trip:
                each.full_rate = None


def _on_disk(arrays: dict[str, NDArray]) -> dict[str, NDArray]:
    """The same from a temporary file, so that a trip takes memory only once it is looked at."""
    offsets = {}
    try:
        with tempfile.TemporaryFile() as file:
            for name, array in arrays.items():
                offsets[name] = file.tell()
                file.write(array.data)
            file.flush()
            pages = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    except OSError:  # The disk is full, so they stay in memory.
        return arrays
    return {name: np.ndarray(a.shape, a.dtype, pages, offsets[name]) for name, a in arrays.items()}
