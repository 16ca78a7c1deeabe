"""What the three channels measure: probe in √J, forward and reverse in √W.

    Rg = −Fg + √(2γ_ext) Σ R_n A_n
    forward = cable · (Fg + leak·Rg)     reverse = cable · (Rg + leak·Fg)
    probe = cable · Σ ±R_n A_n

White noise is added to each, and the measurement's ADC rounds and clips I and Q.
"""

import math

from llrf_emulator.config import derived
from llrf_emulator.config.declaration.chain import CHANNELS, noise_key
from llrf_emulator.physics.noise import stream_key
from llrf_emulator.twin.blocks.arithmetic import (
    Complex,
    clipped,
    gated,
    logic,
    lsb_for,
    mixture,
    power_of_two_below,
    product,
    total,
)
from llrf_emulator.twin.blocks.circuit import ADD_NS, MULTIPLY_NS, Fixed
from llrf_emulator.twin.blocks.noise import normal_pair
from llrf_emulator.twin.plant.context import Context
from llrf_emulator.twin.plant.faults import Faults

# Ahead of the rounding, in parts of the full scale.
_RESOLUTION = {"probe": 2.0**-20, "forward": 2.0**-17, "reverse": 2.0**-17}
# What the digits of a cable's gain may leave, at the end of the signal's range.
_FACTOR_ERROR = {"probe": 1e-5, "forward": 8e-5, "reverse": 2e-4}
_LEAST_NOISE_RANGE = 1 / 64


def build(
    context: Context, forward: Complex, modes: list[Complex], faults: Faults
) -> dict[str, Complex]:
    config, lsb = context.config, modes[0].lsb * 4
    # The probe's sign alternates from one mode to the next.
    at_probe = at_coupler = alike = mixture(((1, mode) for mode in modes[0::2]), lsb)
    if modes[1:]:
        opposite = mixture(((1, mode) for mode in modes[1::2]), lsb)
        at_probe, at_coupler = (mixture([(1, alike), (sign, opposite)]) for sign in (-1, 1))
    reverse = _reverse(context, forward, at_coupler, faults)
    sources = {
        "probe": [(1, at_probe)],
        "forward": [(1, forward), (derived.leak(config, "forward"), reverse)],
        "reverse": [(1, reverse), (derived.leak(config, "reverse"), forward)],
    }
    return {
        name: _channel(context, name, terms, faults.is_alive(name))  # type: ignore[arg-type]
        for name, terms in sources.items()
    }


def _reverse(context: Context, forward: Complex, at_coupler: Complex, faults: Faults) -> Complex:
    coupling = derived.cavity(context.config).coupling_sqrt_per_s
    needed = context.finest_scale("reverse") / coupling
    field = at_coupler.within(2 * context.field_limit_sqrt_j * math.sqrt(2) * 2)
    field = field.fit(max(18, 13 + math.ceil(math.log2(field.real.limit / needed))))
    register = context.registers.add(
        "emission",
        "What the field sends back through the coupler.",
        ("cavity.gamma_ext_hz",),
        lambda values: derived.cavity(values).coupling_sqrt_per_s,
        "√W/√J",
        lsb_for(4 * coupling, 18, forward.lsb / field.lsb),
        4 * coupling,
    )
    gain = gated(logic(lambda is_shorted: is_shorted ^ 1, faults.is_shorted), register)
    emitted = field.each(lambda part: product(part, gain))
    return mixture([(1, emitted), (-1, forward)], forward.lsb)


def _channel(
    context: Context, name: str, terms: list[tuple[complex, Complex]], is_alive: Fixed
) -> Complex:
    circuit, config, full_scale = context.circuit, context.config, context.full_scale(name)
    bits = config["measurement.adc_bits"]
    finer = power_of_two_below(context.finest_scale(name) / full_scale * 1.5)
    lsb = full_scale * min(_RESOLUTION[name] * finer, 2.0 ** -(bits + 1))
    cable = derived.cable(config, name)
    count = full_scale / 2 ** (bits - 1)
    # Half a count, so that dropping the lower bits rounds.
    half = circuit.constant(round(count / 2 / lsb) if bits else 0, lsb)
    weighted = [(cable * weight, stream) for weight, stream in terms]
    error = _FACTOR_ERROR[name] * context.finest_scale(name) / lsb
    signal = mixture(weighted, lsb, error)

    clock = signal.ready - circuit.clocks_for(MULTIPLY_NS, ADD_NS)
    draws = normal_pair(circuit, stream_key(context.seed, name), clock)
    limit = max(8 * config[noise_key(name)], _LEAST_NOISE_RANGE * full_scale)
    level = context.registers.add(
        f"{name}_noise",
        f"The white noise of the {name} channel, √E|n|².",
        (noise_key(name),),
        lambda values: values[noise_key(name)],
        CHANNELS[name][2],
        lsb_for(limit, 18, lsb * math.sqrt(2)),
        limit,
    )

    def digitised(part: Fixed, draw: Fixed) -> Fixed:
        noise = total([product(draw, level) * math.sqrt(0.5), half], lsb)
        noisy = total([gated(is_alive, part), noise], lsb)
        return clipped(total([noisy], count), bits)[0] if bits else noisy

    return Complex(*map(digitised, signal, draws))
