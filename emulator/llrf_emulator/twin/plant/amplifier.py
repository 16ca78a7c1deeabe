"""The amplifier, from the drive behind its gain to the forward wave, both in √W.

y = modulator · x · G(|x|²);   forward = y through a first-order low-pass
"""

import math

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.config import derived
from llrf_emulator.twin.blocks import sections
from llrf_emulator.twin.blocks.arithmetic import (
    Complex,
    gated,
    is_above,
    logic,
    lsb_for,
    product,
    select,
    total,
)
from llrf_emulator.twin.blocks.circuit import Fixed
from llrf_emulator.twin.blocks.tables import curve, interpolate, oscillator
from llrf_emulator.twin.blocks.timers import phase
from llrf_emulator.twin.plant.context import Context
from llrf_emulator.twin.plant.faults import Faults
from llrf_emulator.twin.plant.timing import Timing

# Of the saturated output. Lorentz detuning turns an error of the gain into one of the phase.
_CURVE_ERROR = 7e-6
_MODULATOR_ROW_BITS, _MODULATOR_FRACTION_BITS = 10, 10


def build(
    context: Context, drive: Complex, largest_sqrt_w: float, timing: Timing, faults: Faults
) -> Complex:
    """`largest_sqrt_w` bounds the magnitude of the drive."""
    config = context.config
    needed_sqrt_w = min(context.finest_scale("forward"), derived.saturation_sqrt_w(config))
    bits = max(17, 14 + math.ceil(math.log2(largest_sqrt_w / needed_sqrt_w)))
    wave = drive.fit(bits, largest_sqrt_w)
    if config["amplifier.kind"] != "linear":
        wave, largest_sqrt_w = _saturated(context, wave, largest_sqrt_w, bits)
        bits = max(17, 14 + math.ceil(math.log2(largest_sqrt_w / needed_sqrt_w)))
        wave = wave.within(1.01 * largest_sqrt_w).fit(bits)

    is_on = logic(lambda a, b: a & (b ^ 1), timing.flags["rf_permit"], faults.is_tripped)

    def with_faults(healthy: Fixed, sagging: Fixed) -> Fixed:
        return gated(is_on, select(faults.is_sagging, sagging, healthy))

    if config["amplifier.droop_percent_per_ms"] or config["amplifier.ripple_percent"]:
        gain, largest_gain = _modulator(context, timing)
        healthy, sagging = (
            gain.each(lambda part: total([part * factor], gain.lsb)).fit(17, largest_gain)  # noqa: B023
            for factor in (1.0, faults.sag)
        )
        wave = wave.times(Complex(*map(with_faults, healthy, sagging)))
        largest_sqrt_w *= largest_gain
    else:
        levels = (context.circuit.constant(round(x * 2**16), 2**-16) for x in (1, faults.sag))
        level = with_faults(*levels)
        wave = wave.each(lambda part: total([product(part, level)], wave.lsb / 2**6))
    largest_sqrt_w *= 1.01
    wave = wave.within(largest_sqrt_w)
    if config["amplifier.bandwidth_hz"]:
        return _low_pass(context, wave, largest_sqrt_w, bits + 1)
    return wave.fit(bits + 1)


def _saturated(
    context: Context, drive: Complex, largest: float, bits: int
) -> tuple[Complex, float]:
    output = derived.amplifier_curve(context.config)
    saturation = derived.saturation_sqrt_w(context.config)

    def gain(power_w: NDArray) -> NDArray:
        amplitude = np.sqrt(np.maximum(power_w, 1e-18 * saturation**2))
        return np.asarray(output(amplitude) / amplitude, complex)

    power = drive.squared(largest**2 / 2**32)
    power = context.circuit.compute(
        lambda x: x, [power], 0, min(power.high, int(1.01 * largest**2 / power.lsb)), power.lsb, 0.0
    )
    drives = largest * np.geomspace(1e-6, 1, 4000)
    largest_gain = np.abs(gain(drives**2)).max()
    # The table takes up the slack between the largest gain and a power of two.
    unit = largest_gain / 0.98
    parts = curve(
        power,
        lambda power_w: gain(power_w) / unit,
        lambda power_w: _CURVE_ERROR * saturation / unit / np.sqrt(power_w),
        2.0 ** -(bits + 4),
    )
    gains = Complex(*parts).fit(bits).each(lambda part: part * unit)
    return drive.times(gains), float(np.abs(output(drives)).max())


def _modulator(context: Context, timing: Timing) -> tuple[Complex, float]:
    """(1 + c)·e^{i·pushing·c} for the change c that droop and ripple make, and its largest size."""
    circuit, config, changes = context.circuit, context.config, []
    if ripple := config["amplifier.ripple_percent"] / 100:
        turns = config["amplifier.ripple_frequency_hz"] / context.rate_hz
        step = circuit.constant(round(turns * 2**44), 2.0**-44)
        changes.append(
            oscillator(phase(step, timing.elapsed.ready), 0.98, 5).imag * (ripple / 0.98)
        )
    if derived.is_pulsed(config):
        length = sum(derived.samples(config, f"timing.{key}_s") for key in ("fill", "flat_top"))
        end = circuit.constant(length)
        samples = select(is_above(timing.elapsed, end), end, timing.elapsed)
        samples = circuit.compute(lambda x: x, [samples], 0, length, cost_ns=0.0)
        changes.append(samples * (-10 * config["amplifier.droop_percent_per_ms"] / context.rate_hz))
    reach = 1.01 * sum(change.limit for change in changes) + 1e-9
    size = 1 << _MODULATOR_ROW_BITS + _MODULATOR_FRACTION_BITS
    lsb = 2 * reach / size
    position = total([*changes, circuit.constant(size // 2, lsb)], lsb)
    position = circuit.compute(lambda x: x, [position], 0, size - 1, cost_ns=0.0)
    change = np.linspace(-reach, reach, (1 << _MODULATOR_ROW_BITS) + 1)
    pushing_rad = 100 * math.radians(config["amplifier.pushing_deg_per_percent"])
    unit = (1 + reach) / 0.98
    gains = np.maximum(1 + change, 0) * np.exp(1j * pushing_rad * change) / unit
    parts = interpolate(position, _MODULATOR_FRACTION_BITS, [gains.real, gains.imag], 2**-21, False)
    return Complex(*parts).each(lambda part: part * unit), 1.001 * (1 + reach)


def _low_pass(context: Context, wave: Complex, largest_sqrt_w: float, bits: int) -> Complex:
    circuit, rate_per_s = context.circuit, math.tau * context.config["amplifier.bandwidth_hz"]
    loss = sections.loss(circuit, rate_per_s)
    lsb = lsb_for(loss, 18)
    lost = circuit.constant(round(loss / lsb), lsb)
    # From the loss as it is rounded, so that the gain at the carrier is exactly one.
    gain = lost.limit
    if sections.stride(circuit) == 2:
        gain /= 1 + sections.older_weight(rate_per_s, context.rate_hz)
    start = context.start.forward_sqrt_w
    parts = (
        sections.section(part * gain, lost, rate_per_s, largest_sqrt_w, bits, first, True).later(1)
        for part, first in zip(wave, (start.real, start.imag), strict=True)
    )
    return Complex(*parts)
