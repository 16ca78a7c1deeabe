"""Counters, timers and phase accumulators."""

from collections.abc import Iterable
from itertools import accumulate
from typing import Any

from llrf_emulator.twin.blocks.arithmetic import logic
from llrf_emulator.twin.blocks.circuit import Circuit, Fixed, bits_of, mux, signed_bits

_PERIOD_FRACTION_BITS = 20


def counter(circuit: Circuit, period: int, clock: int) -> Fixed:
    """k modulo the period."""

    def step(count: Any) -> Any:
        return mux(count == period - 1, 0, count + 1)

    return circuit.recursion(step, [], 0, period - 1, lambda k: k % period, clock=clock)


def first_samples(circuit: Circuit, count: int, clock: int) -> Fixed:
    """k, until it stops at `count`."""
    return circuit.recursion(lambda n: mux(n == count, count, n + 1), [], 0, count, clock=clock)


def periodic(circuit: Circuit, first: float, period: float, clock: int) -> Fixed:
    """A bit that is set at the sample nearest to each first + n·period, from n = 0."""
    one = 1 << _PERIOD_FRACTION_BITS
    start, reload = round((first - 0.5) * one), round((period - 1) * one)
    high = max(start, reload + one)
    sign = signed_bits(-one, high) - 1
    left = circuit.recursion(
        lambda left: left + mux(bits_of(left, sign, 1), reload, -one),
        [],
        -one,
        high,
        start,
        clock=clock,
    )
    return circuit.compute(lambda left: bits_of(left, sign, 1), [left], cost_ns=0.0)


def timer(start: Fixed, samples: Fixed, stop: Fixed, left_at_first: int = 0) -> Fixed:
    """A bit that is set for so many samples from each `start` on, or until `stop`."""
    circuit, high = start.circuit, max(samples.high, left_at_first)
    sign = signed_bits(-1, high) - 1

    def step(left: Any, start: Any, last: Any, stop: Any) -> Any:
        return mux(start, last, mux(stop | bits_of(left, sign, 1), -1, left - 1))

    last = circuit.compute(lambda samples: samples - 1, [samples], samples.low - 1, high)
    left = circuit.recursion(step, [start, last, stop], -1, high, left_at_first or -1).later(1)
    return circuit.compute(lambda left: bits_of(left, sign, 1) ^ 1, [left], cost_ns=0.0)


def latch(start: Fixed, stop: Fixed) -> Fixed:
    """A bit that is set from `start` until `stop`."""
    held = start.circuit.recursion(lambda was, on, off: on | (was & (off ^ 1)), [start, stop], 0, 1)
    return held.later(1)


def rises(bit: Fixed) -> Fixed:
    return logic(lambda now, before: now & (before ^ 1), bit, bit.circuit.past(bit))


def phase(step: Fixed, clock: int = 0, start: float = 0.0, runs: Fixed | None = None) -> Fixed:
    """The sum of the earlier steps, in turns. It stays at zero while `runs` is clear."""
    circuit, turn = step.circuit, round(1 / step.lsb)
    return circuit.recursion(
        lambda phase, step, runs: mux(runs, phase + step, 0),
        [step, runs or circuit.constant(1)],
        0,
        turn - 1,
        round(start * turn) % turn,
        step.lsb,
        clock=clock,
    )


def held(stream: Fixed, is_taken: Fixed, start: int = 0) -> Fixed:
    """The last earlier sample at which the bit was set."""
    return stream.circuit.recursion(
        lambda old, new, is_taken: mux(is_taken, new, old),
        [stream, is_taken],
        stream.low,
        stream.high,
        start,
        stream.lsb,
    )


def frame_sums(stream: Fixed, earlier: Iterable[float]) -> Fixed:
    """In each frame, the sum over the one before. `earlier` is the frame before sample 0."""
    circuit, sums = stream.circuit, [round(each / stream.lsb) for each in accumulate(earlier)]
    frame = len(sums)
    if frame == 1:
        return circuit.past(stream, sums[0])
    is_first = logic(lambda slot: slot == 0, counter(circuit, frame, stream.ready - 1))
    running = circuit.recursion(
        lambda sum_, new, is_first: mux(is_first, 0, sum_) + new,
        [stream, is_first],
        frame * min(stream.low, 0),
        frame * max(stream.high, 0),
        lambda k: sums[(k - 1) % frame],
        stream.lsb,
    )
    return held(running, is_first, sums[-1]).later(1)
