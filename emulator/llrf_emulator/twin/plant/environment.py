"""What acts on the cavity from outside: microphonic lines, and the piezo's voltage."""

import cmath
import math
from dataclasses import replace

import numpy as np

from llrf_emulator.errors import InputError
from llrf_emulator.twin.blocks.arithmetic import fit, gated, lsb_for, product, total, truncated
from llrf_emulator.twin.blocks.circuit import ADD_NS, MULTIPLY_NS, Fixed
from llrf_emulator.twin.blocks.tables import cycle, oscillator, oscillator_clocks
from llrf_emulator.twin.blocks.timers import frame_sums, periodic, phase, timer
from llrf_emulator.twin.plant.context import Context
from llrf_emulator.twin.plant.timing import Timing

_TURN = 1 << 44
_LEAST_PIEZO_RANGE_V = 100.0


def microphonics_hz(context: Context, lsb_hz: float, clock: int) -> Fixed:
    """The lines take one clock each of a frame, whose sum is for the middle of the next."""
    circuit, lines = context.circuit, context.config["microphonics.lines"]
    frame = len(lines)
    amplitudes_hz = np.array([line["amplitude_hz"] for line in lines])
    steps = np.array([line["frequency_hz"] for line in lines]) * frame / context.rate_hz
    starts = np.array([line["phase_deg"] for line in lines]) / 360 + steps / 2
    clock -= oscillator_clocks(circuit) + circuit.clocks_for(*[MULTIPLY_NS, ADD_NS] * 3) + 2

    def first_turns(sample: int) -> int:
        return round((starts + steps * (1 + sample // frame))[sample % frame] * _TURN)

    turns = circuit.state(0, _TURN - 1, 1 / _TURN, clock, first_turns, frame)
    step = cycle(circuit, [steps % 1], 1 / _TURN, clock)[0]
    circuit.close(turns, total([turns, step]), frame)
    sine = truncated(oscillator(turns, 0.98, 4).imag, 18) * (1 / 0.98)
    amplitude_lsb = lsb_for(amplitudes_hz.max(), 18, lsb_hz / sine.lsb)
    each = product(sine, cycle(circuit, [amplitudes_hz], amplitude_lsb, sine.ready)[0])
    each = total([each], lsb_for(each.limit, 22, lsb_hz))
    summed = frame_sums(each, amplitudes_hz * np.sin(math.tau * starts))
    limit = max(15.0, 2 * context.config["microphonics.scale"])
    scale = context.registers.add(
        "microphonics_scale",
        "Multiplies the microphonic lines.",
        ("microphonics.scale",),
        lambda values: values["microphonics.scale"],
        "",
        lsb_for(limit, 18),
        limit,
    )
    return product(fit(summed, 18), scale)


def piezo_v(context: Context, timing: Timing, from_dac: Fixed | None, clock: int) -> Fixed:
    """The bias, the sine that plays with each pulse, and the firmware's own voltage."""
    config = context.config
    limit_v = max(_LEAST_PIEZO_RANGE_V, 2 * abs(config["piezo.bias_v"]))
    bias = context.registers.add(
        "piezo_bias",
        "The piezo's steady voltage.",
        ("piezo.bias_v",),
        lambda values: values["piezo.bias_v"],
        "V",
        lsb_for(limit_v, 24, abs(from_dac.lsb) if from_dac else 1.0),
        limit_v,
        is_signed=True,
    )
    parts = [replace(bias, clock=clock - 2), *filter(None, [from_dac])]
    if config["piezo.amplitude_v"] and config["piezo.cycles"]:
        parts.append(_pulse_v(context, timing, bias.lsb))
    return total(parts, bias.lsb)


def _pulse_v(context: Context, timing: Timing, lsb_v: float) -> Fixed:
    circuit, config, period = context.circuit, context.config, timing.period_samples
    turns = config["piezo.frequency_hz"] / context.rate_hz
    start = config["piezo.start_s"] * context.rate_hz
    length = math.ceil(start + config["piezo.cycles"] / turns) - math.ceil(start)
    if length >= period - 1 or abs(start) >= period:
        raise InputError(
            "The twin plays one piezo pulse at a time. Make piezo.cycles and piezo.start_s fit "
            "within one period of timing.repetition_rate_hz."
        )
    first = timing.first_pulse + math.ceil(start)
    played = max(-first, 0)
    begins = periodic(circuit, first + period * math.ceil(played / period), period, 0)
    left = max(length - played, 0) if played else 0
    is_playing = timer(begins, circuit.constant(length), circuit.constant(0), left)
    step = circuit.constant(round(turns * _TURN), 1 / _TURN)
    angle = phase(step, start=played * turns if left else 0.0, runs=is_playing)
    late = cmath.rect(0.98, math.tau * turns * (math.ceil(start) - start))
    sine = gated(is_playing, fit(oscillator(angle, late, 6).imag, 18)) * (1 / 0.98)
    limit_v = 2 * abs(config["piezo.amplitude_v"])
    amplitude = context.registers.add(
        "piezo_amplitude",
        "The peak of the sine that the piezo plays with each pulse.",
        ("piezo.amplitude_v",),
        lambda values: values["piezo.amplitude_v"],
        "V",
        lsb_for(limit_v, 24, lsb_v / sine.lsb),
        limit_v,
        is_signed=True,
    )
    return product(sine, fit(replace(amplitude, clock=sine.ready - 1), 18))
