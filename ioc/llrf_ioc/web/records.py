"""A record of one cavity's signals, and the page's way to the engine's full-rate copy of it."""

import asyncio
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.block import Flag
from llrf_emulator.config.declaration.chain import CHANNELS
from llrf_emulator.errors import LlrfError
from llrf_emulator.wire.status import Status
from llrf_ioc.mirror import Mirror

Span = tuple[float, float]
_BYTES_PER_S = 30e6  # that all browsers together may draw from the engine
_CAVITIES_KEPT = 4


@dataclass(frozen=True)
class Record:
    time_s: NDArray
    signals: dict[str, NDArray]
    samples_per_point: int
    # What is known only at the points of the waveform PVs: its own times, and its values.
    slow: dict[str, tuple[NDArray, NDArray]] = field(default_factory=dict)

    def cut(self, span_s: Span | None, most_points: float = math.inf) -> "Record":
        """The part within a span and a point either side, averaged to at most so many points."""
        start, stop = np.searchsorted(self.time_s, span_s) if span_s else (0, len(self.time_s))
        start, stop = max(start - 1, 0), min(stop + 1, len(self.time_s))
        length = max(math.ceil((stop - start) / most_points), 1)
        part = slice(start, start + (stop - start) // length * length)

        def averaged(values: NDArray) -> NDArray:
            return values[part].reshape(-1, length).mean(1)

        time_s = averaged(self.time_s)
        signals = {name: averaged(values) for name, values in self.signals.items()}
        signals |= {name: np.interp(time_s, *known) for name, known in self.slow.items()}
        return Record(time_s, signals, self.samples_per_point * length)


def shown_record(status: Status, cavity: int) -> Record | None:
    """The record that the waveform PVs show."""
    signals = {
        key.removesuffix(".waveform"): values[cavity] if values.ndim == 2 else values
        for key, values in status.waveforms.items()
        if key.endswith(".waveform")
    }
    time_s = signals.pop("time", None)
    return None if time_s is None else averaged_record(time_s, signals, status.settings)


def averaged_record(
    time_s: NDArray, signals: dict[str, NDArray], settings: Mapping[str, Any]
) -> Record:
    step_s = time_s[1] - time_s[0] if len(time_s) > 1 else 0
    return Record(time_s, signals, max(round(step_s * settings["sample_rate_hz"]), 1))


def full_rate_record(offset: int, arrays: Mapping[str, NDArray], rate_hz: float) -> Record:
    """From samples of one cavity, of which the first is `offset` samples after time zero."""
    signals = {name: arrays[name] for name in (*CHANNELS, "vector_sum") if name in arrays}
    signals["beam_gate"] = (arrays["flags"] & Flag.BEAM_GATE.value) != 0
    return Record((offset + np.arange(len(arrays["flags"]))) / rate_hz, signals, 1)


class FullRate:
    """Shares each fetch among the browsers, so that more of them cost the engine nothing."""

    def __init__(self, mirror: Mirror) -> None:
        self._mirror, self._turn = mirror, asyncio.Lock()
        self._kept: dict[int, tuple[int, Record]] = {}
        self._rested_s = 0.0

    async def ask_for(self, cavity: int) -> None:
        """Have the engine keep this cavity's records for the next few seconds."""
        await self._mirror.ask("record", cavity=cavity, wants_samples=False)

    async def latest(self, cavity: int) -> Record | None:
        """None if the engine was not asked to keep its last record."""
        wanted, clock = self._mirror.status.record_number, asyncio.get_running_loop().time
        async with self._turn:
            if self._kept.get(cavity, (-1,))[0] != wanted:
                await asyncio.sleep(self._rested_s - clock())
                try:
                    values, arrays = await self._mirror.ask("record", cavity=cavity)
                except LlrfError:
                    return None
                self._rested_s = clock() + sum(a.nbytes for a in arrays.values()) / _BYTES_PER_S
                if not arrays:
                    return None
                others = [each for each in self._kept.items() if each[0] != cavity]
                self._kept = dict(others[1 - _CAVITIES_KEPT :])
                self._kept[cavity] = wanted, self._record(values, arrays)
            return self._kept[cavity][1]

    def _record(self, values: dict[str, Any], arrays: dict[str, NDArray]) -> Record:
        rate_hz = self._mirror.status.settings["sample_rate_hz"]
        if "probe" in arrays:
            arrays.setdefault("vector_sum", arrays["probe"])
        record = full_rate_record(values["offset"], arrays, rate_hz)
        if "detuning" not in arrays:
            return record
        return replace(record, slow={"detuning": (arrays["time"], arrays["detuning"])})
