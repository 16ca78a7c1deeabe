"""What the page needs beyond the waveform PVs, kept only while it asks for it.

That is the record on show at the full rate, and some seconds of the measured detuning.
"""

import collections
import time
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.block import Block
from llrf_emulator.config import derived
from llrf_emulator.config.declaration.chain import CHANNELS
from llrf_emulator.engine.scope import Record, measured_detuning_hz
from llrf_emulator.kernel.schedule.machine import Machine

_KEEPS_FOR_S = 10.0  # of wall time after a request
_DETUNING_RATE_HZ, _DETUNING_POINTS = 2000, 8192
_SAMPLES_IN_A_POINT = 64  # spread over its time, since all of them would load the engine
_PULSES_KEPT = 256


class _Interest:
    """The cavities that have been asked about lately."""

    def __init__(self) -> None:
        self._until_s: dict[int, float] = {}

    def renew(self, cavity: int) -> None:
        self._until_s[cavity] = time.monotonic() + _KEEPS_FOR_S

    def cavities(self) -> list[int]:
        now_s = time.monotonic()
        self._until_s = {cavity: s for cavity, s in self._until_s.items() if s > now_s}
        return list(self._until_s)


class FullRateCopy:
    """One record's samples, by cavity and name. Those of the whole station are under None."""

    def __init__(self, start: int, rows: dict[tuple[int | None, str], NDArray]) -> None:
        self.start, self.rows = start, rows

    def add(self, block: Block) -> None:
        at = block.first_sample - self.start
        for (cavity, name), row in self.rows.items():
            samples = getattr(block, name)
            row[at : at + len(block)] = samples if cavity is None else samples[cavity]


class FullRateRecord:
    def __init__(self, cavities: int) -> None:
        self._interest = _Interest()
        self._shared = ("flags", "vector_sum") if cavities > 1 else ("flags",)
        self._shown = FullRateCopy(0, {})
        # Used again, since fresh pages cost more than the copy does.
        self._spare: dict[tuple[int | None, str], NDArray] = {}
        self._waveforms: dict[str, NDArray] = {}
        self.offset = 0  # of the first sample, from the record's time zero

    def blank(self, start: int, stop: int) -> FullRateCopy:
        """Room for what has been asked for, to be filled as the record is read."""
        keys: list[tuple[int | None, str]] = [
            (cavity, name) for cavity in self._interest.cavities() for name in CHANNELS
        ]
        keys += [(None, name) for name in self._shared if keys]
        spare, self._spare, rows = self._spare, {}, {}
        for key in keys:
            fits = key in spare and len(spare[key]) == stop - start
            dtype = np.uint8 if key[1] == "flags" else np.complex64
            rows[key] = spare[key] if fits else np.empty(stop - start, dtype)
        return FullRateCopy(start, rows)

    def keep(self, record: Record, samples: FullRateCopy) -> None:
        self._spare, self._shown = self._shown.rows, samples
        self.offset, self._waveforms = record.start - record.zero_sample, record.waveforms

    def of(self, cavity: int) -> dict[str, NDArray]:
        """Nothing until a record has been taken since the first request for this cavity."""
        self._interest.renew(cavity)
        rows, waveforms = self._shown.rows, self._waveforms
        if (cavity, "probe") not in rows:
            return {}
        return {name: row for (owner, name), row in rows.items() if owner in (cavity, None)} | {
            "detuning": waveforms["detuning.waveform"][cavity],
            "time": waveforms["time.waveform"],
        }


class DetuningHistory:
    """A CW station's detuning at about 2 kHz, or a pulsed station's mean on each flat-top."""

    def __init__(self, machine: Machine, block: Callable[[int, int], Block | None]) -> None:
        self._machine, self._block, self._interest = machine, block, _Interest()
        self._length = max(round(machine.config["sample_rate_hz"] / _DETUNING_RATE_HZ), 1)
        self._pulses: collections.deque[tuple[int, NDArray]] = collections.deque(
            maxlen=_PULSES_KEPT
        )
        # Pieces with the rows sample index, probe, forward and beam gate.
        self._pieces: dict[int, collections.deque[NDArray]] = {}
        self._next_sample = 0

    @property
    def is_wanted(self) -> bool:
        return bool(self._interest.cavities())

    def note_pulse(self, record: Record) -> None:
        if self._pulses and self._pulses[-1][0] >= record.zero_sample:
            self._pulses.clear()
        self._pulses.append((record.zero_sample, record.readings["detuning_hz"]))

    def catch_up(self, longest_step: int) -> None:
        """Call it for a CW station at least every `longest_step` samples."""
        sample, length = self._machine.sample, min(self._length, longest_step)
        cavities = self._interest.cavities()
        if not cavities or not 0 <= sample - self._next_sample <= 3 * longest_step:
            self._pieces, self._next_sample = {}, sample
        points = (sample - self._next_sample) // length
        start, stop = self._next_sample, self._next_sample + points * length
        if points * length < min(longest_step, 16 * length):
            return
        block, self._next_sample = self._block(start, stop), stop
        if block is None or len(block) != stop - start:
            self._pieces = {}
            return
        stride = max(length // _SAMPLES_IN_A_POINT, 1)
        self._pieces = {n: self._pieces.get(n, collections.deque()) for n in cavities}
        for cavity, pieces in self._pieces.items():
            signals = (block.probe[cavity], block.forward[cavity], block.beam_gate)
            means = (each.reshape(points, length)[:, ::stride].mean(1) for each in signals)
            pieces.append(np.array([np.arange(start, stop, length), *means], complex))
            while len(pieces) > 1 and start - pieces[1][0, 0].real > _DETUNING_POINTS * length:
                pieces.popleft()

    def of(self, cavity: int) -> dict[str, NDArray]:
        config = self._machine.config
        self._interest.renew(cavity)
        if derived.is_pulsed(config) or cavity not in self._pieces:
            time_s = np.array([sample for sample, _ in self._pulses]) / config["sample_rate_hz"]
            detuning_hz = np.array([each[cavity] for _, each in self._pulses], float)
        else:
            rows = np.concatenate(self._pieces[cavity], axis=1)[:, -_DETUNING_POINTS:]
            time_s = rows[0].real / config["sample_rate_hz"]
            detuning_hz = measured_detuning_hz(
                config, time_s, rows[1:2], rows[2:3], rows[3].real, slice(cavity, cavity + 1)
            )[0]
        return {"time_s": time_s, "detuning_hz": detuning_hz}
