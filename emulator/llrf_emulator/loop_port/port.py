"""Runs a machine into a ring of samples, under whichever outside controller is attached.

It keeps the loop's rules for every transport: frames go in by `handle`, and replies come back from
it at once, or later from `due_reply` when the model has to run first.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from llrf_emulator.block import Block, buffer_bytes
from llrf_emulator.config import derived, frontend
from llrf_emulator.errors import InputError, LlrfError
from llrf_emulator.kernel.blocks.timing import NEVER
from llrf_emulator.kernel.jit.compiler import entry, on_the_side
from llrf_emulator.kernel.jit.structs import aligned
from llrf_emulator.kernel.schedule.machine import Machine
from llrf_emulator.loop_port import converters, exchange
from llrf_emulator.loop_port.exchange import DONE, RING_PADDING, Exchange
from llrf_emulator.loop_port.stand_in import StandIn
from llrf_emulator.loop_port.witness import Witness
from llrf_emulator.model import NO_DRIVE
from llrf_emulator.wire.frames import HEADER, AttachRequest, FrameKind, Header, Option, Terms

_LONGEST_LOOK_AHEAD_SAMPLES = 1 << 22
_LOGGED_CHANGES = 1 << 20
# What a controller in real time gets unless it asks: a block, and the time for it to answer.
_REALTIME_BLOCK_S, _REALTIME_ANSWER_S = 1e-3, 3e-3


@on_the_side(exchange.operate)
@functools.cache
def compiled_exchange() -> Any:
    return entry(
        exchange.operate, types.int64(types.int64, types.int64, types.int64, types.boolean)
    )


class LoopPort:
    def __init__(self, machine: Machine, least_ring_samples: int) -> None:
        self.machine = machine
        self.exchange = Exchange()
        self.terms: Terms | None = None
        self.reply_bytes = self.dropped_count = 0
        adcs = machine.config["frontend.adc"]
        self._adc_delay_samples = max((adc["delay_samples"] + 2 for adc in adcs), default=0)
        self.ring_samples = (
            1 << (max(least_ring_samples, 4 * self._adc_delay_samples) - 1).bit_length()
        )
        self.watched_from = machine.sample  # the ring has no holes from here on
        # Fills the holes from a sample on, if whoever left them can.
        self.recall: Callable[[int], None] = lambda start: None
        self.block_start = NEVER  # of the reply that is owed
        self._cavities = machine.config.count
        capacity = self.ring_samples + RING_PADDING
        self._ring = aligned(buffer_bytes(self._cavities, capacity), np.uint8)
        # Take its pages now, or a pulsed station would go on faulting them in for many minutes.
        self._ring.fill(0)
        self._stops_at_trigger = False
        self.block_samples = self._period = self._skip_from = 1
        self._source_before = "Internal"
        self._request = self._reply = memoryview(b"")
        self._operate = functools.partial(compiled_exchange(), self.exchange.address)
        self.exchange.state, self.exchange.loop = machine.state_address, machine.loop_address
        self.exchange.ring, self.exchange.ring_samples = self._ring.ctypes.data, self.ring_samples
        self.witness = Witness(machine, self.exchange, self.ring_samples, self._kept)
        self.stand_in: StandIn | None = None  # while the loop is held open

    def parts(self, start: int, stop: int) -> list[Block]:
        """Views of samples that are still in the ring: one, or two where it wraps."""
        capacity, parts = self.ring_samples + RING_PADDING, []
        while start < stop:
            position = start % self.ring_samples
            count = min(stop - start, self.ring_samples - position)
            parts.append(Block(self._ring, self._cavities, capacity, start, count, position))
            start += count
        return parts

    def run(self, end: int, is_watched: bool) -> None:
        """Step the model to a sample. Unwatched samples are not put in the ring."""
        machine = self.machine
        self.witness.keep_up(is_urgent=not is_watched)
        while machine.sample < end:
            self._operate(exchange.RUN, min(end, machine.next_scheduled), is_watched)
            machine.apply_scheduled()
        if not is_watched:
            self.watched_from = machine.sample

    def run_again(self, end: int) -> None:
        """Step a model that has been wound back, with no controller and no witness."""
        machine, capacity = self.machine, self.ring_samples + RING_PADDING
        for part in self.parts(machine.sample, end):
            position = part.first_sample % self.ring_samples
            machine.advance(len(part), NO_DRIVE, self._ring, capacity, position)

    def grant(self, asked: AttachRequest, is_realtime: bool, largest_frame_bytes: int) -> Terms:
        """The terms on which a controller could attach now. Changes nothing."""
        config, rate_hz = self.machine.config, self.machine.config["sample_rate_hz"]
        adcs, dacs = (frontend.converters(config, side) * asked.words for side in ("adc", "dac"))
        if asked.words and not (adcs and dacs):
            raise InputError(
                "A loop with words needs frontend.adc and frontend.dac in the station file."
            )
        if asked.words and (asked.decimation > 1 or asked.piezo):
            raise InputError(
                "A loop with words has no decimation, and its piezo needs a frontend.dac."
            )
        if asked.words and asked.monitors:
            raise InputError("With words, the pick-up and the reference come through frontend.adc.")
        own_delay = frontend.look_ahead_samples(config, asked.words)
        options = (
            Option.WORDS * asked.words | Option.PIEZO * asked.piezo | Option.REALTIME * is_realtime
        )
        options |= Option.MONITORS * asked.monitors
        counts = [sum(len(converter.pins) for converter in side) for side in (adcs, dacs)]
        shape = Terms(rate_hz, 0, 0, 0, 0, 0, 0, self._cavities, counts[0], counts[1], options, 0)
        row_bytes = max(shape.samples_dtype.itemsize, shape.drive_dtype.itemsize)
        longest_block = self.ring_samples // 4
        most_rows = min(
            (largest_frame_bytes - HEADER.size) // row_bytes, longest_block // asked.decimation
        )
        usual = round(_REALTIME_BLOCK_S * rate_hz) if is_realtime else own_delay
        rows = asked.rows or max(1, min(usual // asked.decimation, most_rows))
        if rows > most_rows:
            raise InputError(
                f"A block of {rows} rows of {asked.decimation} samples and {row_bytes} bytes is "
                f"too large for this port. The limit is {most_rows} rows."
            )
        slack = (
            round(_REALTIME_ANSWER_S * rate_hz) if is_realtime and not asked.delay_samples else 0
        )
        delay = max(own_delay, asked.delay_samples, rows * asked.decimation + slack)
        if delay > _LONGEST_LOOK_AHEAD_SAMPLES:
            raise InputError(
                f"delay_samples is {delay}. The limit is {_LONGEST_LOOK_AHEAD_SAMPLES}."
            )
        filter_delay = round(frontend.dac_filter_delay_clocks(config)) * asked.words
        added = delay + filter_delay - derived.delay_samples(config)
        period = frontend.common_period_clocks(config) if asked.words else 1
        first = -(-self.machine.sample // period) * period
        drive = self.machine.drive_to_hand_over_sqrt_w()
        numbers = (rows, asked.decimation, delay, added, self._cavities, counts[0], counts[1])
        return Terms(rate_hz, drive.real, drive.imag, *numbers, options, first)

    def attach(
        self, terms: Terms, request: NDArray | None = None, reply: NDArray | None = None
    ) -> None:
        """`request` and `reply` are where the frames lie, if the transport has places for them."""
        machine, state = self.machine, self.exchange
        self.terms, self._source_before = terms, machine.config["controller.source"]
        if machine.config["loop.controller_lost"]:
            machine.set("loop.controller_lost", False)
        machine.set("controller.source", "External")
        state.is_realtime = terms.options & Option.REALTIME != 0
        state.uses_words = terms.options & Option.WORDS != 0
        state.sends_monitors = terms.options & Option.MONITORS != 0
        state.rows, state.decimation = terms.rows, terms.decimation
        state.delay_samples, self.block_samples = (
            terms.delay_samples,
            terms.rows * terms.decimation,
        )
        state.drive_row_bytes = terms.drive_dtype.itemsize
        state.samples_row_bytes = terms.samples_dtype.itemsize
        state.held, state.held_piezo_v = complex(terms.drive_i, terms.drive_q), 0.0
        self._set_up_converters(terms)
        ahead = terms.delay_samples + self._period
        # It also keeps the past drive for the witness, as far back as the ring keeps samples.
        state.queue_samples = max(
            1 << (_LONGEST_LOOK_AHEAD_SAMPLES if state.is_realtime else ahead).bit_length(),
            1 << (self.ring_samples * 7 // 8 + ahead).bit_length(),
        )
        state.queue = np.zeros(state.queue_samples, complex)
        state.piezo_queue = np.zeros(state.queue_samples if state.has_piezo else 1)
        state.sequence, state.plugin, state.rung, state.is_answer_due = 0, 0, 0, False
        state.known_end, state.is_attached = machine.sample, True
        self.reply_bytes = HEADER.size + terms.rows * state.samples_row_bytes
        request_bytes = HEADER.size + terms.rows * state.drive_row_bytes
        self._request = memoryview(aligned(request_bytes, np.uint8) if request is None else request)  # type: ignore[arg-type]
        self._reply = memoryview(aligned(self.reply_bytes, np.uint8) if reply is None else reply)  # type: ignore[arg-type]
        state.request, state.reply = (
            np.asarray(v).ctypes.data for v in (self._request, self._reply)
        )
        self.run(terms.first_sample, True)
        self._hold_for_the_delay()
        self.block_start, state.replied_end = NEVER, terms.first_sample
        self.witness.note_arrival()

    def detach(self, is_lost: bool) -> None:
        """A controller that leaves hands the drive back. That of one that is lost goes to zero."""
        machine = self.machine
        self.witness.note_parting()
        self.terms, self.block_start, self.stand_in = None, NEVER, None
        self.exchange.is_attached, self.exchange.plugin = False, 0
        self._request = self._reply = memoryview(b"")
        if machine.config["controller.source"] != "External":
            return
        if is_lost:
            machine.set("loop.controller_lost", True)
        else:
            machine.set("controller.source", self._source_before.replace("External", "Internal"))

    def handle(self, frame: bytes, end: int) -> bytes | None:
        """Take a DRIVE frame. Run its block at once if it fits before `end`."""
        state, length = self.exchange, len(frame)
        self.witness.keep_up()
        if length <= len(self._request):
            self._request[:length], state.request_bytes = frame, length
            if not self.stand_in and self.block_start == NEVER:
                end = min(end, self.machine.next_scheduled - 1)
                if self._operate(exchange.EXCHANGE, end, True) == DONE:
                    if self.machine.effects:
                        self.machine.check_effects()
                    return self.last_reply()
        header = Header.unpack(frame)
        if header.kind != FrameKind.DRIVE:
            raise InputError(
                f"A controller sends DRIVE or DETACH, not a frame of kind {header.kind}."
            )
        behind = (state.sequence - header.sequence) & 0xFFFFFFFF
        if behind < 1 << 31:
            is_repeat = behind == 0 and self.block_start == NEVER and state.is_answer_due
            return self.last_reply() if is_repeat else None
        if behind != 0xFFFFFFFF or self.block_start != NEVER:
            raise InputError(
                f"The sequence is {header.sequence}, before {state.sequence + 1} was answered."
            )
        if length > len(self._request):
            raise InputError(
                f"The frame has {length} bytes, and a block of drive has {len(self._request)}."
            )
        self._accept(header)
        if self.stand_in:
            self._withhold(self.stand_in, header.first_sample)
        return None

    def serve(self, end: int, spins: int = 0) -> bytes | None:
        """Exchange with a plugin or a mailbox, with no Python between the blocks.

        It stops at a frame that is out of the ordinary, and returns it for `handle`.
        """
        state = self.exchange
        self.witness.keep_up()
        state.spins, state.is_withheld = spins, self.stand_in is not None
        outcome = self._operate(exchange.SERVE, min(end, self.machine.next_scheduled), True)
        state.is_withheld = False
        self.machine.apply_scheduled()
        if outcome == exchange.PLUGIN_FAILED:
            raise LlrfError(f"The plugin failed at sample {self.machine.sample}.")
        if outcome != exchange.UNUSUAL:
            return None
        return bytes(self._request[: max(self.exchange.request_bytes, 0)])

    def post(self, frame: bytes) -> None:
        """Put a reply in the mailbox."""
        self._reply[: len(frame)] = frame
        self._operate(exchange.POST, len(frame), True)

    def last_reply(self) -> bytes:
        return bytes(self._reply[: self.reply_bytes])

    def block_end(self) -> int:
        """Where the model must get to for the reply that is owed."""
        if self._stops_at_trigger:
            self.block_start = min(
                self.block_start, self._in_step(self.machine.next_pulse_or_trigger())
            )
            self._stops_at_trigger = self.block_start > self.machine.sample
        return self.block_start + self.block_samples

    @property
    def watch_start(self) -> int:
        """The first sample that the controller will see."""
        if self.terms is None:
            return NEVER
        return 0 if self.block_start == NEVER else self.block_start - self._adc_delay_samples

    def due_reply(self) -> bytes | None:
        sample = self.machine.sample
        if sample < self.block_end():
            return None
        if self.block_start < max(sample - self.ring_samples // 2, self.watched_from):
            self.block_start = sample - self.block_samples
        if self.stand_in:
            self.stand_in.show(self.block_start)
            self.exchange.ring = self.stand_in.ring.ctypes.data
        self._operate(exchange.REPLY, self.block_start, True)
        self.exchange.ring = self._ring.ctypes.data
        if not self.exchange.is_realtime:
            self._hold_for_the_delay(self.block_start)
        self.block_start = NEVER
        return self.last_reply()

    def start_log(self) -> None:
        state = self.exchange
        state.log_samples, state.log_capacity = np.zeros(_LOGGED_CHANGES, np.int64), _LOGGED_CHANGES
        state.log_drive, state.log_piezo_v = (
            np.zeros(_LOGGED_CHANGES, complex),
            np.zeros(_LOGGED_CHANGES),
        )
        state.logged = math.nan

    def hold_open(self) -> bool:
        """Begin the open-loop experiment, unless it is under way or its result is unread.

        Returns:
            Whether the controller must answer more blocks for it. Never in real time.
        """
        terms = self.terms
        if terms and not (self.stand_in or self.exchange.is_realtime or self.witness.is_frozen):
            self.witness.freeze()
            self.stand_in = StandIn(self.machine.config, terms, self.ring_samples)
        return self.stand_in is not None

    def _withhold(self, stand_in: StandIn, stamp: int) -> None:
        """Give the answer to the experiment, and no drive to the amplifier."""
        state = self.exchange
        places = np.arange(stamp, stamp + self.block_samples) % state.queue_samples
        if stand_in.awaits_answer:
            stand_in.hear(np.asarray(state.queue[places]))
        state.queue[places], state.held = 0, 0j
        if stand_in.is_done:
            self.witness.opened, self.stand_in = stand_in.found, None

    def _kept(self, start: int, stop: int) -> list[Block]:
        self.recall(start)
        oldest = max(self.watched_from, self.machine.sample - self.ring_samples)
        return self.parts(max(start, oldest), stop)

    def _accept(self, header: Header) -> None:
        state, sample = self.exchange, self.machine.sample
        if header.options & ~Option.TO_TRIGGER.value or not 0 <= header.until_sample < NEVER // 2:
            raise InputError("DRIVE has an unknown option, or an until_sample out of range.")
        if outcome := self._operate(exchange.ACCEPT, 0, True):
            due_rows = (sample + state.delay_samples - state.known_end) // state.decimation
            stamps = "at most 4194304 samples ahead" if state.is_realtime else state.known_end
            raise InputError(
                {
                    exchange.BAD_LENGTH: f"The frame is not a header and {header.rows} rows of "
                    f"{state.drive_row_bytes} bytes.",
                    exchange.BAD_ROWS: f"The drive has {header.rows} rows, and "
                    f"{state.rows if state.is_realtime else due_rows} are due.",
                    exchange.BAD_STAMP: f"The drive is stamped {header.first_sample}, "
                    f"and must be {stamps}.",
                    exchange.BAD_VALUE: f"The drive must be finite and within "
                    f"±{derived.LARGEST_DRIVE_SQRT_W:g}"
                    f" √W, and the piezo within ±{derived.LARGEST_PIEZO_V:g} V.",
                }[outcome]
            )
        follows = sample
        if state.is_realtime and self.terms:
            follows = state.replied_end
            # A controller that has fallen behind gets the newest whole block.
            dropped = max(sample - follows - self.block_samples, 0) // self.block_samples
            follows += dropped * self.block_samples
            if state.is_answer_due and not header.until_sample:
                self.dropped_count += dropped
        self._skip_from, self._stops_at_trigger = (
            follows,
            bool(header.options and header.until_sample),
        )
        self.block_start = self._in_step(header.until_sample)

    def _in_step(self, sample: int) -> int:
        """A hold skips whole periods of the IF, so that the firmware's own phase stays right."""
        return self._skip_from + max(sample - self._skip_from, 0) // self._period * self._period

    def _hold_for_the_delay(self, block_start: int | None = None) -> None:
        state, sample = self.exchange, self.machine.sample
        end = (sample if block_start is None else block_start) + state.delay_samples
        if state.known_end < end:
            places = np.arange(max(state.known_end, sample), end) % state.queue_samples
            state.queue[places], state.known_end = state.held, end
            if state.has_piezo:
                state.piezo_queue[places] = state.held_piezo_v

    def _set_up_converters(self, terms: Terms) -> None:
        state, config = self.exchange, self.machine.config
        state.has_piezo, self._period = terms.options & Option.PIEZO != 0, 1
        if not state.uses_words:
            return
        self._period = frontend.common_period_clocks(config)
        for side in ("adc", "dac"):
            described = frontend.converters(config, side)
            made = converters.Converter.several(len(described))
            for converter, description in zip(made, described, strict=True):
                converters.set_up(
                    converter, description, state.held, config["sample_rate_hz"], self.machine.seed
                )
                state.has_piezo |= converter.signal == converters.PIEZO
            setattr(state, f"{side}s", made)
            setattr(state, f"{side}_count", len(made))
