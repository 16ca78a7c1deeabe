"""The timing system: RF pulses, beam triggers and the gates that follow from them."""

from dataclasses import dataclass

from llrf_emulator.config import derived
from llrf_emulator.twin.blocks.arithmetic import any_of, is_above, logic
from llrf_emulator.twin.blocks.circuit import ADD_NS, BLOCK_RAM_NS, MULTIPLY_NS, Fixed, mux
from llrf_emulator.twin.blocks.timers import first_samples, periodic, rises, timer
from llrf_emulator.twin.plant.context import Context

_BEAM_MODES = ("triggered", "pulsed", "cw")


@dataclass(frozen=True)
class Timing:
    flags: dict[str, Fixed]  # the status bits, by the names of their pins
    elapsed: Fixed  # the samples since the period began
    first_pulse: int  # the sample at which the first period began
    period_samples: float


def build(context: Context, trigger: Fixed) -> Timing:
    circuit, registers, config = context.circuit, context.registers, context.config
    is_pulsed, period = derived.is_pulsed(config), context.rate_hz
    period /= config["timing.repetition_rate_hz"]
    fill = derived.samples(config, "timing.fill_s") * is_pulsed
    first = -fill if config["start"] == "operating" else 0
    # The periods depend on no input, so they run far enough ahead for the modulator's tables.
    clock = -4 - circuit.clocks_for(*[ADD_NS] * 12, *[BLOCK_RAM_NS, MULTIPLY_NS] * 2)
    begins = periodic(circuit, first + period * (first < 0), period, clock)
    elapsed = circuit.recursion(
        lambda count, begins: mux(begins, 0, count + 1),
        [begins],
        0,
        int(period) + 1,
        max(-first - 1, 0),
    ).later(1)

    on, off = circuit.constant(1), circuit.constant(0)
    rf_gate, flat_top, pulse_start = on, on, off
    if is_pulsed:
        end = fill + derived.samples(config, "timing.flat_top_s")
        rf_gate = is_above(circuit.constant(end), elapsed)
        flat_top = logic(lambda a, b: a & b, rf_gate, is_above(elapsed, circuit.constant(fill - 1)))
        pulse_start = any_of([begins, logic(lambda k: k == 0, first_samples(circuit, 1, clock))])

    mode = registers.add(
        "beam_mode",
        "0 is triggered, 1 is pulsed and 2 is CW.",
        ("beam.mode",),
        lambda values: _BEAM_MODES.index(values["beam.mode"]),
        limit=2,
    )
    delay = registers.add(
        "beam_delay",
        "From the start of the period to the timing's beam trigger.",
        ("beam.delay_s",),
        lambda values: fill + derived.samples(values, "beam.delay_s"),
        "samples",
        limit=max(period, fill + derived.samples(config, "beam.delay_s")),
    )
    length = registers.add(
        "beam_length",
        "The length of a beam pulse.",
        ("beam.pulse_length_s",),
        lambda values: derived.samples(values, "beam.pulse_length_s"),
        "samples",
        limit=max(period, derived.samples(config, "beam.pulse_length_s")),
    )
    is_allowed = registers.switch(
        "beam_enable",
        "Lets beam into the cavity.",
        ("beam.enable", "beam.permit"),
        lambda values: values["beam.enable"] and values["beam.permit"],
    )
    rf_permit = registers.switch(
        "rf_enable", "Lets drive reach the amplifier.", ("rf.enable",), lambda v: v["rf.enable"]
    )
    is_due = circuit.compute(
        lambda count, delay, mode: (count == delay) & (mode == 1),
        [elapsed, delay, mode],
        cost_ns=ADD_NS,
    )
    beam_trigger = any_of([is_due, rises(trigger), registers.action("beam.trigger")])
    beam_gate = logic(
        lambda in_pulse, mode, is_allowed: (in_pulse | (mode == 2)) & is_allowed,
        timer(beam_trigger, length, off),
        mode,
        is_allowed,
    )
    flags = {
        "beam_gate": beam_gate,
        "beam_trigger": beam_trigger,
        "rf_gate": rf_gate,
        "pulse_start": pulse_start,
        "rf_permit": rf_permit,
        "flat_top": flat_top,
    }
    return Timing(flags, elapsed, first, period)
