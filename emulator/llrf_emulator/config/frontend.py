"""The firmware's converters as the station file describes them: pins, scales and filters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.config import derived, ring
from llrf_emulator.config.declaration.chain import full_scale_key
from llrf_emulator.config.setting import Values
from llrf_emulator.errors import InputError

REFERENCE_OF_FULL_SCALE = 0.8
_PIEZO_FULL_SCALE_V = 100.0
_NEAREST_IMAGE_CYCLES = 1 / 128
_LONGEST_COMMON_PERIOD = 1 << 22


@dataclass(frozen=True)
class ConverterSpec:
    """One entry of `frontend.adc` or `frontend.dac`."""

    entry: Mapping[str, Any]
    full_scale: float

    @property
    def format(self) -> str:
        return "real" if self.entry["signal"] == "piezo" else str(self.entry["format"])

    @property
    def samples_per_clock(self) -> int:
        return 1 if self.format == "real" else int(self.entry.get("samples_per_clock", 1))

    @property
    def word_bits(self) -> int:
        return int(self.entry["word_bits"] or self.entry["bits"])

    @property
    def zero_word(self) -> int:
        bits = self.word_bits if self.entry["justify"] == "left" else int(self.entry["bits"])
        return 1 << bits - 1 if self.entry["coding"] == "offset" else 0

    @property
    def pins(self) -> list[str]:
        """One for each word of a clock, in the order of the frame."""
        name, several = self.entry["name"] or self.entry["signal"], self.samples_per_clock > 1
        return [
            f"{name}{part}_{index}" if several else f"{name}{part}"
            for index in range(self.samples_per_clock)
            for part in (("_i", "_q") if self.format == "iq" else ("",))
        ]

    @property
    def if_cycles(self) -> Fraction:
        """For each of the port's own samples."""
        return Fraction(self.entry["if_m"], self.entry["if_n"]) * (self.format == "if")

    @property
    def period_clocks(self) -> int:
        cycles = Fraction(1, 2) if self.format == "interleaved" else self.if_cycles
        return (cycles * self.samples_per_clock).denominator

    def jitter_rad(self, sample_rate_hz: float) -> float:
        """The rms phase noise that an ADC's clock puts on each of its samples."""
        if_hz = float(self.if_cycles) * self.samples_per_clock * sample_rate_hz
        input_hz = self.entry.get("input_frequency_hz") or if_hz
        return float(math.tau * input_hz * self.entry.get("jitter_s", 0))

    @property
    def image_cycles(self) -> float:
        return abs(math.remainder(2 * self.if_cycles, 1))

    @property
    def taps(self) -> NDArray[np.float64]:
        """A DAC's filter, at its own rate. Each of two moving averages has a zero on the image."""
        if self.format != "if":
            return np.full(self.samples_per_clock, 1 / self.samples_per_clock)
        half = math.ceil((1 / self.image_cycles - 1) / 2 - 1e-9)
        cosines = np.cos(math.tau * self.image_cycles * np.arange(-half, half + 1))
        average = np.ones(2 * half + 1)
        average[[0, -1]] = -cosines[1:-1].sum() / (2 * cosines[0])
        return np.convolve(average, average) / average.sum() ** 2

    @property
    def filter_delay_clocks(self) -> float:
        return max(len(self.taps) - self.samples_per_clock, 0) / (2 * self.samples_per_clock)


def converters(values: Values, side: str) -> list[ConverterSpec]:
    """`side` is "adc" or "dac"."""
    return [
        ConverterSpec(entry, entry["full_scale"] or _full_scale(entry["signal"], values))
        for entry in values[f"frontend.{side}"]
    ]


def pins(values: Values) -> dict[str, list[dict[str, Any]]]:
    """For each side, the name and the width of each word of a clock."""
    return {
        side: [
            {"name": pin, "bits": each.word_bits}
            for each in converters(values, side)
            for pin in each.pins
        ]
        for side in ("adc", "dac")
    }


def common_period_clocks(values: Values) -> int:
    """Every IF phase is zero at the multiples of this."""
    both = converters(values, "adc") + converters(values, "dac")
    return math.lcm(*(converter.period_clocks for converter in both))


def dac_filter_delay_clocks(values: Values) -> float:
    return sum(converter.filter_delay_clocks for converter in converters(values, "dac"))


def look_ahead_samples(values: Values, uses_words: bool) -> int:
    """The loop delay, less what the DAC's filter takes of it."""
    taken = round(dac_filter_delay_clocks(values)) if uses_words else 0
    return max(1, derived.delay_samples(values) - taken)


def check_frontend(values: Values) -> None:
    for side in ("adc", "dac"):
        for number, converter in enumerate(converters(values, side), start=1):
            if fault := _fault_of(converter, values["cavity.count"]):
                raise InputError(f"frontend.{side}[{number}]: {fault}")
    signals = [entry["signal"] for entry in values["frontend.dac"]]
    if len(set(signals)) < len(signals):
        raise InputError(f"frontend.dac has two entries for the {signals[0]}. Keep one.")
    if common_period_clocks(values) > _LONGEST_COMMON_PERIOD:
        raise InputError(
            f"frontend: the IFs repeat together only after {common_period_clocks(values)} clocks. "
            f"The limit is {_LONGEST_COMMON_PERIOD}."
        )


def _fault_of(converter: ConverterSpec, cavities: int) -> str:
    entry = converter.entry
    if converter.word_bits < entry["bits"]:
        return f"word_bits must be at least bits = {entry['bits']}."
    if entry.get("cavity", 1) > cavities:
        return f"the cavities are numbered from 1 to {cavities}."
    if converter.format == "if" and converter.image_cycles < _NEAREST_IMAGE_CYCLES:
        return (
            f"an IF of {entry['if_m']}/{entry['if_n']} lies on or next to its own image. "
            "Give if_m and if_n a ratio away from 0 and 1/2."
        )
    if converter.format != "if" and entry["if_m"]:
        return 'if_m has a meaning only with format = "if".'
    if entry.get("jitter_s") and converter.format != "if" and not entry["input_frequency_hz"]:
        return "jitter_s needs input_frequency_hz, since this port has no IF to take it from."
    is_adc, per_clock = "rounding" in entry, converter.samples_per_clock
    if is_adc and converter.format == "interleaved" and per_clock > 1 and per_clock % 2:
        return "an interleaved ADC needs samples_per_clock of 1 or an even number."
    return ""


def _full_scale(signal: str, values: Values) -> float:
    match signal:
        case "reference":
            return 1.0
        case "pickup":
            return max(ring.slots(values).currents) / REFERENCE_OF_FULL_SCALE
        case "piezo":
            return _PIEZO_FULL_SCALE_V
        case "drive":
            return float(2 * values[full_scale_key("forward")] * math.sqrt(values["cavity.count"]))
    return float(values[full_scale_key("probe" if signal == "vector_sum" else signal)])
