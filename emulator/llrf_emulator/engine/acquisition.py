"""Decides which samples are kept, and cuts records from them: pulses, triggers and trips."""

import collections
import math
import mmap
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.block import Block, buffer_bytes, joined
from llrf_emulator.config import derived
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.engine.detail import DetuningHistory, FullRateCopy, FullRateRecord
from llrf_emulator.engine.gaps import Gaps
from llrf_emulator.engine.points import Points
from llrf_emulator.engine.scope import Record, post_mortem_waveforms
from llrf_emulator.engine.windows import Windows
from llrf_emulator.kernel.blocks.timing import NEVER
from llrf_emulator.loop_port.port import LoopPort

_LARGEST_RING_BYTES = 150 << 20
_USUAL_RING_SAMPLES = 1 << 16
_BEFORE_TRIGGER = 0.1  # of a CW station's record
_SHOWS_TRIGGERED_S = 1.0
# Up to this many pulses a second, times the cavities, each is analysed. Above it, fewer are.
_MOST_ANALYSES_HZ = 120
_BETWEEN_ANALYSES_S = 0.04
# Samples times cavities that are read at once: between two steps, and when somebody waits.
_SLICE, _PIECE = 1 << 14, 1 << 19
_GOES_BACK_IN_TIME = (
    *("readings", "waveforms", "taken_s", "invalid", "post_mortem", "post_mortem_facts"),
    *("_pulse_count", "_trigger_count", "_rf_off_sample", "_trip_count", "_tripped"),
    *("_post_mortem_end", "_shows_triggered_until", "_refreshed_sample"),
    *("_shown_start", "_fresh_from"),
)
_DECAY_KEYS = ("decay.q_loaded", "decay.detuning_hz")


def record_samples(config: StationConfig) -> int:
    parts = ("fill_s", "flat_top_s", "decay_s") if derived.is_pulsed(config) else ("window_s",)
    return max(1, sum(derived.samples(config, f"timing.{part}") for part in parts))


def ring_samples(config: StationConfig) -> int:
    """Room for the longest record and a quarter of the ring beside it, if memory allows."""
    longest = max(record_samples(config), 2 * derived.samples(config, "interlocks.post_mortem_s"))
    wanted = 1 << (max(longest * 4 // 3, _USUAL_RING_SAMPLES) - 1).bit_length()
    fitting = _LARGEST_RING_BYTES // buffer_bytes(config.count, 1)
    return min(wanted, 1 << fitting.bit_length() - 1)


class Acquisition:
    def __init__(self, port: LoopPort, may_skip: bool, speed: float | None = None) -> None:
        self._speed = speed or math.inf
        self._port, self._machine, self._may_skip = port, port.machine, may_skip
        config = port.machine.config
        self.longest_step = port.ring_samples // 4
        room = port.ring_samples - self.longest_step
        self._record_samples = record_samples(config)
        self._kept_samples = min(self._record_samples, room)
        self._post_mortem_samples = max(
            1, min(derived.samples(config, "interlocks.post_mortem_s"), room // 2)
        )
        self._due: collections.deque[tuple[int, int, bool, int]] = collections.deque()
        # Used again and again, since fresh pages cost more than the copy.
        self._unwrapped = np.empty(buffer_bytes(config.count, port.ring_samples), np.uint8)
        longest = max(self._kept_samples, 2 * self._post_mortem_samples, self.longest_step)
        self._unwrapped[: buffer_bytes(config.count, longest)] = 0
        self._pulse_count = self._trigger_count = self._rf_off_sample = self._trip_count = 0
        self._post_mortem_end = NEVER
        self._tripped: dict[str, Any] = {}
        self._shows_triggered_until = self._refreshed_sample = 0
        self._shown_start = self._fresh_from = 0
        self._analysed_s = -math.inf
        self.on_pulse: Callable[[int, int], None] = lambda start, stop: None
        self.on_record: Callable[[], None] = lambda: None
        self.on_window: Callable[[], None] = lambda: None
        self.readings: dict[str, Any] = {"pulse.id": 0}
        self.waveforms: dict[str, NDArray] = {}
        self.taken_s: dict[str, float] = {}
        self.invalid: dict[str, list[bool]] = {}
        self.record_number = 0
        self.full_rate = FullRateRecord(config.count)
        self.detuning = DetuningHistory(port.machine, self.block)
        # While it does, a CW station takes its windows in slices, and leaves gaps between them.
        self.runs_by_itself = False
        self._gaps, self._windows = Gaps(port), Windows(self._kept_samples, config.count)
        self._window: Iterator[bool] | None = None
        self._is_reading = False
        self._analysis: Iterator[bool] = iter(())  # of the last record that was cut
        self.post_mortem: Block | None = None
        self.post_mortem_facts: dict[str, Any] = {}

    @property
    def warnings(self) -> list[str]:
        """A sentence for each kind of record that the ring cannot hold whole."""
        config, found = self._machine.config, []
        rate_hz, cure = config["sample_rate_hz"], "Shorten it, or lower sample_rate_hz."
        if self._kept_samples < self._record_samples:
            name = "A pulse" if derived.is_pulsed(config) else "timing.window_s"
            found.append(
                f"{name} is {self._record_samples / rate_hz:.4g} s long, and the waveforms and "
                f"means keep only its last {self._kept_samples / rate_hz:.4g} s. {cure}"
            )
        if self._post_mortem_samples < derived.samples(config, "interlocks.post_mortem_s"):
            found.append(
                f"interlocks.post_mortem_s is {config['interlocks.post_mortem_s']:.4g} s, and a "
                f"post-mortem keeps only {self._post_mortem_samples / rate_hz:.4g} s on either "
                f"side of the trip. {cure}"
            )
        return found

    @property
    def next_cut(self) -> int:
        """A step that ends by here has at most one pulse start in it."""
        clock = self._machine.state.timing
        return (
            clock.next_pulse_start + max(int(clock.period_samples) - 1, 1)
            if clock.is_pulsed
            else NEVER
        )

    def plan(self, end: int, wants_all: bool, awaited: int) -> tuple[bool, int]:
        """Whether the next samples must be kept, and how far that holds.

        A client will want the readings at the sample `awaited`, unless that is past.
        """
        machine, clock = self._machine, self._machine.state.timing
        sample, step_end = machine.sample, min(end, machine.sample + self.longest_step)
        if not clock.is_pulsed:
            gap_end = sample if wants_all else min(end, self._gap_end(awaited))
            if gap_end <= sample:
                return True, step_end
            self._gaps.prepare()
            return False, gap_end
        next_start = clock.next_pulse_start
        if sample >= next_start:
            return True, min(step_end, self.next_cut)
        watch_end = max(
            self._due[-1][0] + self._record_samples if self._due else 0,
            self._post_mortem_end % NEVER,
        )
        is_ungated = machine.config["controller.source"] == "PV"
        if wants_all or is_ungated or sample >= self._port.watch_start:
            return True, min(step_end, next_start)
        if sample < watch_end:
            return True, min(step_end, next_start, watch_end)
        return False, min(end, sample + 16 * self.longest_step, next_start, self._port.watch_start)

    def _gap_end(self, awaited: int) -> int:
        """How far a CW station can run before a sample is likely to be wanted."""
        machine = self._machine
        is_wanted = self._is_reading or self._due or self._post_mortem_end != NEVER
        if is_wanted or self._port.terms or self.detuning.is_wanted:
            return 0
        if not (self.runs_by_itself and self._windows.may_leave_a_gap):
            return 0
        return min(
            machine.next_scheduled - 1,
            machine.next_pulse_or_trigger() - int(_BEFORE_TRIGGER * self._record_samples),
            awaited - self._kept_samples if awaited > machine.sample else NEVER,
        )

    def note_change(self) -> None:
        self._gaps.note_change()
        self._windows.note_change(self._machine.sample)

    def work(self) -> bool:
        """Do a slice of the work on a record or a window. Returns whether there was any to do."""
        if next(self._analysis, False):
            return True
        if self._window is None:
            is_cw = not self._machine.state.timing.is_pulsed
            if not (is_cw and self.runs_by_itself and self._windows.is_due):
                return False
            self._window = self._next_window()
        has_worked = next(self._window, None)
        if has_worked is None:
            self._drop_window()
        return has_worked is not False

    def finish_record(self) -> None:
        """Show the last record that was cut now, and not slice by slice through `work`."""
        for _ in self._analysis:
            pass

    def catch_up(self) -> None:
        """Call it at least every `longest_step` samples."""
        state, sample = self._machine.state, self._machine.sample
        clock = state.timing
        if clock.pulse_count != self._pulse_count:
            self._pulse_count = clock.pulse_count
            self._due.append((clock.pulse_start, clock.pulse_start, True, clock.pulse_count))
        if not clock.is_pulsed:
            self.detuning.catch_up(self.longest_step)
            if clock.rf_off_sample != self._rf_off_sample:
                self._rf_off_sample = clock.rf_off_sample
                self._around(clock.rf_off_sample, is_pulse=False)
            for trigger in self._machine.triggers_since(
                max(self._trigger_count, clock.trigger_count - 4)
            ):
                self._around(int(trigger), is_pulse=True)
            self._trigger_count = clock.trigger_count
        while self._due and self._due[0][0] + self._record_samples <= sample:
            self._cut(*self._due.popleft())
        if state.interlocks.trip_count != self._trip_count:
            self._trip_count, trip_sample = (
                state.interlocks.trip_count,
                state.interlocks.trip_sample,
            )
            self._windows.note_change(sample)
            self._post_mortem_end = trip_sample + self._post_mortem_samples
            self._tripped = {
                "trip_sample": trip_sample,
                "first_fault": self._machine.first_fault(),
                "trip_count": self._trip_count,
            }
        if sample >= self._post_mortem_end:
            self._freeze()

    def refresh(self, is_awaited: bool = False) -> None:
        """Bring a CW station's means up to the present, unless the next window will do."""
        sample = self._machine.sample
        if self._machine.state.timing.is_pulsed or sample == self._refreshed_sample:
            return
        if self.runs_by_itself and self.waveforms and not is_awaited:
            return
        self._refreshed_sample = sample
        if (start := self._first_kept(sample - self._kept_samples)) < sample:
            self._drop_window()
            record, samples = self._read_whole(start, sample, start)
            for _ in record.analyse():
                pass
            self._take_window(record, samples)

    def wait_for(self, count: int) -> tuple[int, int]:
        """The pulse that ends a wait for so many whole ones, and the sample after as many periods.

        A CW station has no pulses to wait for, and counts its windows.
        """
        clock, sample = self._machine.state.timing, self._machine.sample
        if not (clock.is_pulsed and count):
            self._fresh_from = sample if count else self._fresh_from
            return 0, sample + count * self._record_samples
        # An operating start is in the middle of a pulse that has yet to be counted.
        has_begun = clock.next_pulse_start < sample
        return clock.pulse_count + has_begun + count, sample + int(count * clock.period_samples)

    @property
    def next_record_end(self) -> int:
        start = self._due[0][0] if self._due else self._machine.state.timing.next_pulse_start
        return max(start + self._record_samples, self._machine.sample + 1)

    def saved(self) -> dict[str, Any]:
        """What goes back in time with the model. The ring's samples do not."""
        self.finish_record()
        values = {name: getattr(self, name) for name in _GOES_BACK_IN_TIME}
        return {name: dict(v) if isinstance(v, dict) else v for name, v in values.items()}

    def load(self, saved: dict[str, Any]) -> None:
        for name, value in saved.items():
            setattr(self, name, dict(value) if isinstance(value, dict) else value)
        self._due.clear()
        self._analysis = iter(())
        self._drop_window()
        self._gaps.forget()
        self._windows.note_change(self._machine.sample)
        self.taken_s = dict.fromkeys(self.taken_s, time.time())
        self.record_number += 1

    def block(self, start: int, stop: int) -> Block | None:
        """As much of those samples as was kept. It is valid until the next call or step."""
        parts = self._port.parts(self._first_kept(start), stop)
        return joined(parts, self._unwrapped) if len(parts) > 1 else parts[0] if parts else None

    def _first_kept(self, start: int) -> int:
        self._port.recall(start)
        return max(start, self._port.watched_from)

    def _read(self, points: Points, samples: FullRateCopy, stop: int) -> None:
        block = self.block(points.next_sample, stop)
        assert block
        points.add(block)
        samples.add(block)

    def _read_whole(self, start: int, stop: int, zero_sample: int) -> tuple[Record, FullRateCopy]:
        config = self._machine.config
        points, samples = Points(start, stop, config), self.full_rate.blank(start, stop)
        while points.next_sample < stop:
            self._read(points, samples, points.piece_end(_PIECE // config.count))
        return Record(points, zero_sample, config), samples

    def _next_window(self) -> Iterator[bool]:
        """The latest samples if the ring has them, or else the next. Yields False to wait."""
        machine, port = self._machine, self._port
        start = max(machine.sample - self._kept_samples, port.watched_from)
        stop, least = start + self._kept_samples, _SLICE // machine.config.count
        points, samples = Points(start, stop, machine.config), self.full_rate.blank(start, stop)
        self._windows.begin(start, read_at := machine.sample)
        self._is_reading = True
        while points.next_sample < stop:
            if points.next_sample < machine.sample - port.ring_samples:
                return
            if is_there := points.piece_end(least) <= machine.sample:
                # At least as much as the model has added since, so that it never gets away.
                wanted = max(least, 2 * (machine.sample - read_at))
                wanted = min(wanted, machine.sample - points.next_sample)
                end = stop if points.next_sample + wanted >= stop else points.piece_end(wanted)
                self._read(points, samples, end)
                read_at = machine.sample
            yield is_there
        self._is_reading = False
        record = Record(points, start, machine.config)
        for _ in record.analyse():
            yield True
        self._take_window(record, samples)
        self.on_window()

    def _drop_window(self) -> None:
        self._window, self._is_reading = None, False

    def _take_window(self, record: Record, samples: FullRateCopy) -> None:
        now_s, windows = time.time(), {"pulse.id": record.stop // self._record_samples}
        self._take(record.readings | windows, record.invalid_readings, now_s)
        if record.stop >= self._shows_triggered_until:
            self._take_decay({}, now_s)
        if record.stop >= self._shows_triggered_until or self._shown_start < self._fresh_from:
            self._show(record, samples, now_s)

    def _around(self, sample: int, is_pulse: bool) -> None:
        self._due.append(
            (sample - int(_BEFORE_TRIGGER * self._record_samples), sample, is_pulse, 0)
        )

    def _cut(self, start: int, zero_sample: int, is_pulse: bool, number: int) -> None:
        self.finish_record()
        stop = start + self._record_samples
        if is_pulse:
            self.on_pulse(stop - self._kept_samples, stop)
        if is_pulse and self._must_skip():
            return
        if (start := self._first_kept(stop - self._kept_samples)) >= stop:
            return
        self._analysis = self._take_record(*self._read_whole(start, stop, zero_sample), number)

    def _take_record(self, record: Record, samples: FullRateCopy, number: int) -> Iterator[bool]:
        for _ in record.analyse():
            yield True
        self._analysed_s = time.monotonic()
        config, stop, now_s = self._machine.config, record.stop, time.time()
        if derived.is_pulsed(config):
            self._take(record.readings | {"pulse.id": number}, record.invalid_readings, now_s)
        self._shows_triggered_until = stop + round(_SHOWS_TRIGGERED_S * config["sample_rate_hz"])
        self._take_decay(record.decay, now_s)
        self._show(record, samples, now_s)
        self.on_record()
        yield True

    def _must_skip(self) -> bool:
        config = self._machine.config
        wanted_hz = config["timing.repetition_rate_hz"] * self._speed * config.count
        is_too_many = wanted_hz > _MOST_ANALYSES_HZ or not derived.is_pulsed(config)
        is_too_soon = time.monotonic() < self._analysed_s + _BETWEEN_ANALYSES_S
        return self._may_skip and is_too_many and is_too_soon

    def _take(self, readings: dict[str, Any], invalid: dict[str, list[bool]], now_s: float) -> None:
        self.readings |= readings
        self.invalid |= invalid
        self.taken_s |= dict.fromkeys(readings, now_s)

    def _take_decay(self, decay: dict[str, Any], now_s: float) -> None:
        """Without a new decay, the figures of the last stay, and are marked as invalid."""
        is_old = [not decay] * self._machine.config.count
        self._take(decay, dict.fromkeys(_DECAY_KEYS, is_old), now_s)

    def _show(self, record: Record, samples: FullRateCopy, now_s: float) -> None:
        self.waveforms = self.waveforms | record.waveforms
        self.full_rate.keep(record, samples)
        if self._machine.state.timing.is_pulsed:
            self.detuning.note_pulse(record)
        self._shown_start = record.start
        self.invalid |= record.invalid_waveforms
        self.taken_s |= dict.fromkeys(record.waveforms, now_s)
        self.record_number += 1

    def _freeze(self) -> None:
        stop, self._post_mortem_end = self._post_mortem_end, NEVER
        if block := self.block(stop - 2 * self._post_mortem_samples, stop):
            # Pages of its own go back to the system. In the heap it would leave a hole.
            pages = mmap.mmap(-1, buffer_bytes(self._machine.config.count, len(block)))
            self.post_mortem = joined([block], np.frombuffer(pages, np.uint8))
            self.post_mortem_facts = self._tripped
            rate_hz, trip_sample = (
                self._machine.config["sample_rate_hz"],
                self._tripped["trip_sample"],
            )
            waveforms = post_mortem_waveforms(block, trip_sample, rate_hz)
            self.waveforms = self.waveforms | waveforms
            self.taken_s |= dict.fromkeys(waveforms, time.time())
            self.record_number += 1
