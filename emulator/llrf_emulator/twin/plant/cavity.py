"""The cavity: its parts, and how they drive each other.

Δω = static detuning + warming + microphonic lines + Σ mechanical modes
"""

import math

from llrf_emulator.config import derived
from llrf_emulator.twin.blocks.arithmetic import Complex, fit, total
from llrf_emulator.twin.blocks.circuit import ADD_NS, LOGIC_NS, Fixed
from llrf_emulator.twin.plant import drift, environment, mechanics, modes
from llrf_emulator.twin.plant.context import Context
from llrf_emulator.twin.plant.faults import Faults
from llrf_emulator.twin.plant.timing import Timing

# Of the half-bandwidth, and so in radians of the steady phase.
_DETUNING_RESOLUTION = 1e-5


def build(
    context: Context, forward: Complex, dac_piezo_v: Fixed | None, timing: Timing, faults: Faults
) -> list[Complex]:
    """Each electrical mode's amplitude, times its weight at the coupler."""
    circuit, config, lsb_hz = context.circuit, context.config, _detuning_lsb_hz(context)
    with circuit.in_part("modes"):
        field = modes.build(context, forward, lsb_hz, timing, faults)
    with circuit.in_part("faults"):
        faults.watch(field.energy_j)

    clock = field.detuning_hz.ready - circuit.clocks_for(*[ADD_NS] * 3, 2 * LOGIC_NS)
    with circuit.in_part("detuning"):
        parts = [drift.steady(context, lsb_hz)]
        if drift.warming_hz_per_j(config):
            parts.append(drift.warming(context, field.energy_j, lsb_hz, clock))
        if config["microphonics.lines"]:
            parts.append(environment.microphonics_hz(context, lsb_hz, clock))
    if shapes := config["cavity.mechanical_modes"]:
        with circuit.in_part("mechanics"):
            piezo_v = None
            if any(mode["piezo_hz_per_v"] for mode in shapes):
                piezo_v = environment.piezo_v(context, timing, dac_piezo_v, field.energy_j.ready)
            parts.append(mechanics.build(context, field.energy_j, piezo_v, field.detuning_hz))
    with circuit.in_part("detuning"):
        detuning_hz = fit(total(parts, lsb_hz), 32, 0.9 * field.detuning_hz.limit)
    circuit.drive(field.detuning_hz, detuning_hz)
    return field.amplitudes


def _detuning_lsb_hz(context: Context) -> float:
    """A power of two in turns for each sample, with which 32 bits hold all of the detuning."""
    config = context.config
    voltage_mv = config["cavity.alpha_mv_per_sqrt_j"] * context.field_limit_sqrt_j
    reach_hz = (
        abs(drift.steady_hz(context, config))
        + sum(line["amplitude_hz"] for line in config["microphonics.lines"])
        + sum(abs(mode["lorentz_hz_per_mv2"]) for mode in config["cavity.mechanical_modes"])
        * voltage_mv**2
    )
    finest_hz = _DETUNING_RESOLUTION * derived.cavity(config).gamma_per_s / math.tau
    turns = min(max(finest_hz, 8 * reach_hz / 2**31) / context.rate_hz, 2.0**-28)
    return context.rate_hz * 2.0 ** math.floor(math.log2(turns))
