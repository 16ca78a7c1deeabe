"""The Verilog header that tells the bridge, and the design beside it, where each pin's word is."""

import itertools
import re

from llrf_emulator.block import Flag
from llrf_emulator.config import frontend
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.errors import InputError, shown
from llrf_emulator.wire import frames

_NAME = re.compile(r"[A-Za-z0-9_]+")
_WORD_BYTES = 4


def verilog_header(config: StationConfig) -> str:
    """The text of `llrf_pins.vh`.

    Args:
        config: A station with `frontend.adc` and `frontend.dac`.

    Returns:
        Macros for the number, widths and places of the pins, and for the status flags.

    Raises:
        InputError: The station has no pins, or they cannot be named in Verilog or sent over UDP.
    """
    pins = frontend.pins(config)
    if not (pins["adc"] and pins["dac"]):
        raise InputError("The station has no pins. Give it frontend.adc and frontend.dac.")
    names = [pin["name"] for pin in pins["adc"] + pins["dac"]]
    for name in names:
        if not _NAME.fullmatch(name) or names.count(name) > 1:
            raise InputError(
                f"The pin {shown(name)} needs a `name` of its own, of letters, digits and _."
            )
    row_words = max(1 + len(pins["adc"]), len(pins["dac"]))
    if frames.HEADER.size + _WORD_BYTES * row_words > frames.LARGEST_DATAGRAM_BYTES:
        raise InputError(f"One clock has {row_words} words, which is more than a datagram holds.")
    lines = [
        "// Written by `llrf-emu header`. The service refuses a bridge whose pins differ from its",
        "// station's, so write it again when you change the station's frontend.",
        "`ifndef LLRF_PINS_VH",
        "`define LLRF_PINS_VH",
        f"`define LLRF_PINS_CHECKSUM 32'h{frames.pins_checksum(pins):08X}",
    ]
    for side, listed in pins.items():
        widths = [pin["bits"] for pin in listed]
        *places, total = itertools.accumulate(widths, initial=0)
        lines += [
            f"\n// The bus `{side}`. Its pins are packed from bit 0, in the order of the frame.",
            f"`define LLRF_{side.upper()}_WORDS {len(listed)}",
            f"`define LLRF_{side.upper()}_BITS {total}",
            f"`define LLRF_{side.upper()}_WIDTHS {_packed(widths, 8)}",
            f"`define LLRF_{side.upper()}_PLACES {_packed(places, 16)}",
            *(
                f"`define LLRF_PIN_{pin['name']} {place + pin['bits'] - 1}:{place}"
                for pin, place in zip(listed, places, strict=True)
            ),
        ]
    lines += [
        "\n// The bits of the bus `flags`.",
        *(f"`define LLRF_FLAG_{str(f.name).lower()} {f.value.bit_length() - 1}" for f in Flag),
        "`endif",
    ]
    return "\n".join(lines) + "\n"


def _packed(numbers: list[int], bits: int) -> str:
    return "{" + ", ".join(f"{bits}'d{number}" for number in reversed(numbers)) + "}"
