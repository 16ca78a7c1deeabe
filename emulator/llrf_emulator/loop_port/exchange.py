"""The compiled side of every loop port: a DRIVE frame in, the model stepped, a SAMPLES frame out.

Drive waits in a ring until its sample, and the model's output goes to another ring. Both are
indexed by the absolute sample. `port` is Python's side, and `frames` has the layout.
"""

import numpy as np

from llrf_emulator.block import Flag
from llrf_emulator.config.derived import LARGEST_DRIVE_SQRT_W, LARGEST_PIEZO_V
from llrf_emulator.kernel.jit.compiler import inline, stage
from llrf_emulator.kernel.jit.memory import acquire, release
from llrf_emulator.kernel.jit.structs import (
    Pointer,
    Struct,
    advanced,
    call,
    call_plugin,
    pointer_caster,
)
from llrf_emulator.kernel.plant.measurement import Destination
from llrf_emulator.kernel.schedule.entries import aim
from llrf_emulator.kernel.schedule.state import State, state_at
from llrf_emulator.loop_port import converters
from llrf_emulator.loop_port.converters import Converter
from llrf_emulator.wire import frames
from llrf_emulator.wire.frames import MAILBOX_HEAD_BYTES

# What Python asks for.
RUN, ACCEPT, REPLY, EXCHANGE, SERVE, POST = range(6)
# What it is told. A frame that is refused changes nothing.
DONE, UNUSUAL, BAD_LENGTH, BAD_ROWS, BAD_STAMP, BAD_VALUE, PLUGIN_FAILED, SILENT = range(8)

_HEADER_BYTES = frames.HEADER.size
_DRIVE_TAG = frames.MAGIC | frames.VERSION << 32 | frames.FrameKind.DRIVE.value << 40
_SAMPLES_TAG = frames.MAGIC | frames.VERSION << 32 | frames.FrameKind.SAMPLES.value << 40
_CLIPPED, _MONITORS = Flag.CLIPPED.value, Flag.MONITORS.value
# Rows an odd number of cache lines long do not compete for the same cache sets.
RING_PADDING = 8
_longs_at, _words_at = pointer_caster(int), pointer_caster(np.int32)
_doubles_at, _singles_at = pointer_caster(float), pointer_caster(np.complex64)


class Exchange(Struct):
    state: int
    loop: int
    ring: int
    ring_samples: int

    is_attached: bool
    is_realtime: bool
    is_withheld: bool  # every frame is for Python to take
    uses_words: bool
    sends_monitors: bool
    has_piezo: bool
    rows: int
    decimation: int
    delay_samples: int
    drive_row_bytes: int
    samples_row_bytes: int
    adcs: Pointer[Converter]
    adc_count: int
    dacs: Pointer[Converter]
    dac_count: int

    queue: Pointer[complex]
    piezo_queue: Pointer[float]
    queue_samples: int
    known_end: int  # from here on, the last values are held
    held: complex
    held_piezo_v: float
    sequence: int  # of the last frame that was accepted
    replied_end: int  # of the last block that was sent
    late_count: int
    is_answer_due: bool  # a plugin has yet to see the last block

    request: int  # the addresses of the two frames
    request_bytes: int
    reply: int
    plugin: int
    plugin_memory: int
    rung: int  # the count of the request's mailbox when it was last answered
    spins: int

    # Each change of the drive, for a recording.
    log_samples: Pointer[int]
    log_drive: Pointer[complex]
    log_piezo_v: Pointer[float]
    log_capacity: int
    log_count: int
    logged: complex
    logged_piezo_v: float


_exchange_at = Exchange.caster()


def operate(address: int, operation: int, sample: int, is_watched: bool) -> int:
    """`sample` is where to stop, for REPLY where the block starts, and for POST a length."""
    exchange = _exchange_at(address)
    state = state_at(exchange.state)
    if operation == RUN:
        _run(exchange, state, sample, is_watched)
    elif operation == ACCEPT:
        return _accept(exchange, state)
    elif operation == REPLY:
        _reply(exchange, state, sample)
    elif operation == POST:
        _post(exchange, sample)
    else:
        return _serve(exchange, state, sample, operation == SERVE)
    return DONE


@stage
def _serve(exchange: Exchange, state: State, end: int, is_repeated: bool) -> int:
    """Whole exchanges, for as long as they are ordinary and fit before `end`.

    A frame that is UNUSUAL has not been taken, and is left for Python. In real time there is one
    exchange, whose reply Python sends when it is due.
    """
    length = exchange.rows * exchange.decimation
    uses_mailbox = is_repeated and not exchange.plugin
    while state.sample < end or exchange.is_realtime or exchange.is_withheld:
        if exchange.plugin:
            if _ask_plugin(exchange, state) != 0:
                return PLUGIN_FAILED
        elif uses_mailbox and not _await_mail(exchange):
            return SILENT
        header = _longs_at(exchange.request)
        is_next = header[1] & 0xFFFFFFFF == (exchange.sequence + 1) & 0xFFFFFFFF
        if (
            exchange.request_bytes < _HEADER_BYTES
            or header[0] != _DRIVE_TAG
            or header[3]
            or not is_next
        ):
            return UNUSUAL
        first = exchange.replied_end if exchange.is_realtime else state.sample
        fits = state.sample <= first + length <= end
        if exchange.is_withheld or not fits or _accept(exchange, state) != DONE:
            return UNUSUAL
        _run(exchange, state, first + length, True)
        _reply(exchange, state, first)
        if exchange.is_realtime or not is_repeated:
            return DONE
        if uses_mailbox:
            _post(exchange, _HEADER_BYTES + exchange.rows * exchange.samples_row_bytes)
        if state.sample + length > end:
            return DONE
    return DONE if is_repeated else UNUSUAL


@inline
def _post(exchange: Exchange, length: int) -> None:
    mailbox = _words_at(exchange.reply - MAILBOX_HEAD_BYTES)
    mailbox[1] = length
    release(mailbox, exchange.rung)


@inline
def _await_mail(exchange: Exchange) -> bool:
    mailbox = _words_at(exchange.request - MAILBOX_HEAD_BYTES)
    while acquire(mailbox) == exchange.rung:
        exchange.spins -= 1
        if exchange.spins <= 0:
            return False
    exchange.rung, exchange.request_bytes = acquire(mailbox), mailbox[1]
    return True


@inline
def _ask_plugin(exchange: Exchange, state: State) -> int:
    header, rows = _longs_at(exchange.request), exchange.rows if exchange.is_answer_due else 0
    header[0], header[1] = _DRIVE_TAG, (exchange.sequence + 1) & 0xFFFFFFFF | rows << 32
    header[2] = state.sample + exchange.delay_samples - rows * exchange.decimation
    header[3] = 0
    status = 0
    if rows:
        status = call_plugin(
            exchange.plugin, exchange.reply, exchange.request, exchange.plugin_memory
        )
    exchange.request_bytes = _HEADER_BYTES + (header[1] >> 32) * exchange.drive_row_bytes
    return status


@stage
def _accept(exchange: Exchange, state: State) -> int:
    header = _longs_at(exchange.request)
    rows, stamp, holds = (header[1] >> 32) & 0xFFFFFFFF, header[2], header[3] != 0
    end = stamp + rows * exchange.decimation
    if exchange.request_bytes != _HEADER_BYTES + rows * exchange.drive_row_bytes:
        return BAD_LENGTH
    if rows > exchange.rows:
        return BAD_ROWS
    if exchange.is_realtime:
        if not 0 <= stamp <= end <= state.sample + exchange.queue_samples:
            return BAD_STAMP
    else:
        due_end = state.sample + exchange.delay_samples
        if stamp != exchange.known_end:
            return BAD_STAMP
        if end > due_end or (end < due_end and not holds):
            return BAD_ROWS
    values, width = _doubles_at(exchange.request + _HEADER_BYTES), exchange.drive_row_bytes // 8
    if not exchange.uses_words:
        for row in range(rows):
            for column in range(width):
                largest = LARGEST_PIEZO_V if column == 2 else LARGEST_DRIVE_SQRT_W
                if not abs(values[row * width + column]) <= largest:
                    return BAD_VALUE

    exchange.sequence = header[1] & 0xFFFFFFFF
    if rows == 0:
        return DONE
    exchange.late_count += stamp < state.sample
    _fill(exchange, max(exchange.known_end, state.sample), stamp)
    words, at = _words_at(exchange.request + _HEADER_BYTES), 0
    for row in range(rows):
        sample = stamp + row * exchange.decimation
        if exchange.uses_words:
            for index in range(exchange.dac_count):
                dac = exchange.dacs[index]
                at, value = converters.play(words, at, dac, sample - exchange.delay_samples)
                if dac.signal == converters.DRIVE:
                    exchange.held = complex(_within(value.real), _within(value.imag))
                else:
                    exchange.held_piezo_v = min(max(value.real, -LARGEST_PIEZO_V), LARGEST_PIEZO_V)
        else:
            # Limited again, since a peer on shared memory could have changed them since.
            exchange.held = complex(_within(values[row * width]), _within(values[row * width + 1]))
            if exchange.has_piezo:
                exchange.held_piezo_v = _within(values[row * width + 2])
        _fill(exchange, max(sample, state.sample), sample + exchange.decimation)
    exchange.known_end = end
    return DONE


@inline
def _within(value: float) -> float:
    if abs(value) <= LARGEST_DRIVE_SQRT_W:
        return value
    return LARGEST_DRIVE_SQRT_W if value > 0 else -LARGEST_DRIVE_SQRT_W


@stage
def _fill(exchange: Exchange, start: int, stop: int) -> None:
    for sample in range(start, stop):
        at = sample & (exchange.queue_samples - 1)
        exchange.queue[at] = exchange.held
        if exchange.has_piezo:
            exchange.piezo_queue[at] = exchange.held_piezo_v


@stage
def _run(exchange: Exchange, state: State, end: int, is_watched: bool) -> None:
    request, drives = state.request, exchange.is_attached and state.is_external
    while state.sample < end:
        sample, position = state.sample, state.sample & (exchange.ring_samples - 1)
        count = min(end - sample, exchange.ring_samples - position) if is_watched else end - sample
        request.has_drive = drives and sample < exchange.known_end
        request.has_piezo = request.has_drive and exchange.has_piezo
        if request.has_drive:
            at = sample & (exchange.queue_samples - 1)
            count = min(count, exchange.known_end - sample, exchange.queue_samples - at)
            request.drive_sqrt_w = advanced(exchange.queue, at)
            request.piezo_v = advanced(exchange.piezo_queue, at)
            for offset in range(count if exchange.log_capacity else 0):
                piezo_v = request.piezo_v[offset] if exchange.has_piezo else 0.0
                _log(exchange, sample + offset, request.drive_sqrt_w[offset], piezo_v)
        elif drives and exchange.log_capacity:
            _log(exchange, sample, exchange.held, exchange.held_piezo_v)
        if drives:
            state.held_drive_sqrt_w, state.held_piezo_v = exchange.held, exchange.held_piezo_v
        request.samples = count
        aim(state, exchange.ring, (exchange.ring_samples + RING_PADDING) * is_watched, position)
        call(exchange.loop, exchange.state)
    request.has_piezo = False


@inline
def _log(exchange: Exchange, sample: int, drive: complex, piezo_v: float) -> None:
    if drive != exchange.logged or piezo_v != exchange.logged_piezo_v:
        exchange.logged, exchange.logged_piezo_v = drive, piezo_v
        if exchange.log_count < exchange.log_capacity:
            exchange.log_samples[exchange.log_count] = sample
            exchange.log_drive[exchange.log_count] = drive
            exchange.log_piezo_v[exchange.log_count] = piezo_v
        exchange.log_count += 1


@stage
def _reply(exchange: Exchange, state: State, first: int) -> None:
    aim(state, exchange.ring, exchange.ring_samples + RING_PADDING, 0)
    out, mask, length = state.destination, exchange.ring_samples - 1, exchange.decimation
    for row in range(exchange.rows):
        address = exchange.reply + _HEADER_BYTES + row * exchange.samples_row_bytes
        sample, flags = first + row * length, 0
        for offset in range(length):
            flags |= int(out.flags[(sample + offset) & mask])
        if exchange.uses_words:
            flags |= _CLIPPED * _sample_adcs(exchange, out, _words_at(address), sample)
        else:
            waves = _singles_at(address + 4)
            waves[0] = _mean(out.vector_sum, 0, sample, length, mask)
            for cavity in range(state.cavity_count):
                start = cavity * out.capacity
                waves[3 * cavity + 1] = _mean(out.probe, start, sample, length, mask)
                waves[3 * cavity + 2] = _mean(out.forward, start, sample, length, mask)
                waves[3 * cavity + 3] = _mean(out.reverse, start, sample, length, mask)
            if exchange.sends_monitors:
                pickup, reference = 0j, 1 + 0j
                if flags & _MONITORS:
                    pickup = _mean(out.pickup, 0, sample, length, mask)
                    reference = _mean(out.reference, 0, sample, length, mask)
                waves[3 * state.cavity_count + 1] = pickup
                waves[3 * state.cavity_count + 2] = reference
        _words_at(address)[0] = flags
    header = _longs_at(exchange.reply)
    header[0], header[1] = _SAMPLES_TAG, exchange.sequence | exchange.rows << 32
    header[2], header[3] = first, 0
    exchange.is_answer_due, exchange.replied_end = True, first + exchange.rows * length


@inline
def _sample_adcs(
    exchange: Exchange, out: Destination, words: Pointer[np.int32], sample: int
) -> bool:
    at, clips = 1, False
    for index in range(exchange.adc_count):
        adc = exchange.adcs[index]
        position = converters.source_sample(adc, sample) & (exchange.ring_samples - 1)
        signal = 1 + 0j if adc.signal == converters.REFERENCE else 0j
        if adc.signal < converters.REFERENCE or out.flags[position] & _MONITORS:
            rows = (out.probe, out.forward, out.reverse, out.vector_sum, out.reference, out.pickup)
            start = adc.cavity * out.capacity if adc.signal < converters.VECTOR_SUM else 0
            signal = complex(rows[adc.signal][start + position])
        at, has_clipped = converters.sample_into(words, at, adc, signal, sample)
        clips |= has_clipped
    return clips


@inline
def _mean(rows: Pointer[np.complex64], start: int, sample: int, length: int, mask: int) -> complex:
    total = complex(rows[start + (sample & mask)])
    if length == 1:
        return total
    for offset in range(1, length):
        total += complex(rows[start + ((sample + offset) & mask)])
    return total * (1 / length)
