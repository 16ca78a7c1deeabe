"""The whole plant, from the DAC's counts to the ADCs'."""

from dataclasses import dataclass

from llrf_emulator.config import frontend
from llrf_emulator.config.frontend import ConverterSpec
from llrf_emulator.twin.blocks.arithmetic import any_of
from llrf_emulator.twin.blocks.circuit import Fixed, Net
from llrf_emulator.twin.plant import amplifier, cavity, converters, measurement, timing
from llrf_emulator.twin.plant.context import Context
from llrf_emulator.twin.plant.faults import Faults


@dataclass(frozen=True)
class Plant:
    """The inputs have sample k in clock k, and the outputs `latency` clocks later."""

    context: Context
    latency: int
    trigger: Net
    dacs: list[tuple[ConverterSpec, list[Net]]]
    adcs: list[tuple[ConverterSpec, list[Net], Net]]  # with the bit that says that it clips
    flags: dict[str, Net]
    overflows: dict[str, Net]  # by part

    @property
    def outputs(self) -> list[Net]:
        words = [net for _, nets, is_clipped in self.adcs for net in (*nets, is_clipped)]
        registers = self.context.registers
        settings = [*(each.net for each in registers.settings), *registers.actions.values()]
        return [*words, *self.flags.values(), *self.overflows.values(), *settings]


def build(context: Context) -> Plant:
    circuit, config = context.circuit, context.config
    trigger, dacs = circuit.wire(0, 1, 1.0, 0), {}
    for dac in frontend.converters(config, "dac"):
        half = 1 << dac.entry["bits"] - 1
        dacs[dac.entry["signal"]] = dac, [circuit.wire(-half, half - 1, 1.0, 0) for _ in dac.pins]

    with circuit.in_part("timing"):
        clock = timing.build(context, trigger)
    with circuit.in_part("faults"):
        faults = Faults(context, clock)
    with circuit.in_part("dac"):
        drive, largest_sqrt_w = converters.drive(context, *dacs["drive"])
        piezo_v = converters.piezo_v(*dacs["piezo"]) if "piezo" in dacs else None
    with circuit.in_part("amplifier"):
        forward = amplifier.build(context, drive, largest_sqrt_w, clock, faults)
    modes = cavity.build(context, forward, piezo_v, clock, faults)
    with circuit.in_part("measurement"):
        measured = measurement.build(context, forward, modes, faults)
    with circuit.in_part("adc"):
        adcs = [
            (adc, *converters.adc_words(context, adc, measured))
            for adc in frontend.converters(config, "adc")
        ]

    streams = [each for _, words, is_clipped in adcs for each in (*words, is_clipped)]
    latency = max(each.ready for each in (*streams, *clock.flags.values()))

    def output(stream: Fixed) -> Net:
        return stream.at(latency)

    def overflow(bits: list[Fixed]) -> Net:
        # Not aligned: the flag says only that it happened.
        bit = any_of([each.earlier(each.ready) for each in bits])
        return bit.at(bit.ready)

    return Plant(
        context,
        latency,
        trigger.taps[0],
        [(dac, [word.taps[0] for word in words]) for dac, words in dacs.values()],
        [(adc, list(map(output, words)), output(is_clipped)) for adc, words, is_clipped in adcs],
        {name: output(flag) for name, flag in clock.flags.items()},
        {part: overflow(bits) for part, bits in circuit.overflows.items()},
    )
