"""The report that goes with the Verilog: pins, latency, registers, and what is left out."""

from collections.abc import Iterable
from typing import Any

from llrf_emulator.config import derived, frontend
from llrf_emulator.config.declaration.chain import CHANNELS
from llrf_emulator.config.frontend import ConverterSpec
from llrf_emulator.errors import shown
from llrf_emulator.twin import register_map
from llrf_emulator.twin.blocks.registers import ADDRESS_BITS
from llrf_emulator.twin.pins import STATUS_PINS
from llrf_emulator.twin.plant.station import Plant

_UNITS = {name: unit for name, (_, _, unit) in CHANNELS.items()} | {
    "vector_sum": "√J",
    "drive": "√W",
    "piezo": "V",
    "reference": "",
}


def delay_s(samples: int, rate_hz: float) -> str:
    """A short number that is at least so many samples, and rounds to them."""
    for digits in range(17):
        for nudge in (0.0, 0.2):
            number = f"{(samples + nudge) / rate_hz:.{digits}e}"
            if samples - 1e-9 <= float(number) * rate_hz < samples + 0.45:
                return f"{float(number):g}" if digits < 6 else number
    return repr(samples / rate_hz)


def text(plant: Plant, latency: int, multipliers: int, left_out: dict[str, Any]) -> str:
    config = plant.context.config
    rate_hz, delay = config["sample_rate_hz"], derived.delay_samples(config)
    pins = [
        _pin_row(converter, direction)
        for side, direction in (("dac", "in"), ("adc", "out"))
        for converter in frontend.converters(config, side)
    ]
    registers = register_map.described(plant)["registers"]
    omitted = [
        (f"`{key}`", f"`{shown(value)}`".replace("|", "\\|")) for key, value in left_out.items()
    ]
    rest = "It has the rest of the station."
    if omitted:
        rest = f"It also ignores these settings.\n\n{_table(('Setting', 'Value'), omitted)}"
    status = ", ".join(f"`{name}`" for name in STATUS_PINS)
    header = ("Address", "Name", "One count", "Bits", "At reset", "Meaning")
    return f"""\
# llrf_twin

Clock it at {rate_hz / 1e6:.9g} MHz. It takes one sample in each clock, and uses {multipliers} \
multipliers of 18 × 18 bits.

## Latency

The ADC word in clock k after reset is sample k.
A DAC word in that clock acts at sample k + {delay}, and so does a rising edge of `trigger`.
The pipeline takes {latency} of those {delay} samples, and a delay line takes the rest.
A register write acts within {2 * plant.latency + 8} samples.

## Pins

{_table(("Pins", "Direction", "Signal", "Format", "Bits", "One count"), pins)}

The other inputs are `clk`, the synchronous and active-high `rst`, and `trigger`. The status outputs
are {status}.
The AXI4-Lite port `s_axi_*` is on the same clock, with {ADDRESS_BITS} address bits.

The field is held up to at least {plant.context.field_limit_sqrt_j:.4g} √J. A part that leaves its \
range saturates, and sets `overflow`.

## Registers

{_table(header, map(_register_row, registers))}

## Left out

The twin has no built-in controller and no tuner loop. {rest}
"""


def _pin_row(converter: ConverterSpec, direction: str) -> tuple[object, ...]:
    entry = converter.entry
    gain = 10 ** (entry["gain_db"] / 20 * (1 if direction == "in" else -1))
    count = converter.full_scale * gain / 2 ** (entry["bits"] - 1)
    form = f"IF at {converter.if_cycles}" if converter.format == "if" else converter.format
    return (
        ", ".join(f"`{name}`" for name in converter.pins),
        direction,
        entry["signal"],
        f"{form}, {entry['coding']}",
        f"{entry['bits']} of {converter.word_bits}",
        f"{count:.6g} {_UNITS.get(entry['signal'], '')}",
    )


def _register_row(register: dict[str, Any]) -> tuple[object, ...]:
    flags = "".join(f" Bit {bit} is `{name}`." for name, bit in register.get("flags", {}).items())
    return (
        f"0x{register['address']:03X}",
        f"`{register['name']}`",
        f"{register['lsb']:.6g} {register['unit']}" if "lsb" in register else "",
        f"{register.get('bits', '')}{', signed' * register.get('signed', False)}",
        register.get("reset", 0),
        register["description"].replace("|", "\\|") + flags,
    )


def _table(header: tuple[str, ...], rows: Iterable[tuple[object, ...]]) -> str:
    lines = [header, ("---",) * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
