"""Attaches a `Station`, or a `Client` of a running service, to a design's pins under cocotb."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from llrf_clients.hdl_ports import input_ports
from llrf_emulator.block import Flag
from llrf_emulator.config.frontend import ConverterSpec
from llrf_emulator.diagnosis import Diagnosis
from llrf_emulator.errors import InputError, LlrfError, missing_extra, shown, suggestion

try:
    from cocotb.triggers import FallingEdge, ReadOnly, RisingEdge
except ImportError:
    raise missing_extra("cocotb", "hdl") from None

# Each of these is driven if the design has an input port of its name.
FLAG_PINS = {str(flag.name).lower(): flag.value for flag in Flag} | {
    "trigger": Flag.BEAM_TRIGGER.value
}
_LONGEST_STALL_CLOCKS = 100_000
_OPEN_LOOP_STEP_BLOCKS = 32


@dataclass(frozen=True)
class Field:
    """A pin that is a part of a packed bus. It is as wide as the station file says.

    Attributes:
        bus: The cocotb handle of the whole bus.
        lowest_bit: Where the pin starts, counted from the bus's least significant bit.
    """

    bus: Any
    lowest_bit: int


class Driver:
    """Connects a design's ports to a station's ADCs, DACs and status flags.

    Inputs change and outputs are read on the falling edge. The first rising edge after that is
    the design's sample 0, at which the phases of the IFs are zero. Leaving the `with` block hands
    the drive back.

    Args:
        design: The cocotb handle of the design. Its ports are found by the names that the station
            file gives the pins. Of its signals, only input ports are driven.
        source: A `Station`, or a `Client` of a service in lockstep.
        clock: The handle of the design's clock.
        pins: For the name of a pin or a flag, another handle or a `Field` of a bus.
        adc_valid: An input that is held high while the driver offers ADC words.
        adc_ready: An output. While it is low, the same words are offered and time stands still.
        dac_valid: An output. While it is low, the DACs keep their last valid words.
        dac_ready: An input that is held high while the driver runs.

    Raises:
        InputError: A pin is missing, has the wrong width, overlaps another or is not an input.
    """

    def __init__(
        self,
        design: Any,
        source: Any,
        clock: Any,
        pins: Mapping[str, Any] | None = None,
        *,
        adc_valid: Any = None,
        adc_ready: Any = None,
        dac_valid: Any = None,
        dac_ready: Any = None,
    ) -> None:
        described = source.pins if hasattr(source, "pins") else source.describe()["pins"]
        adcs, self._dacs, flags = _find_pins(design, described, pins or {})
        self._flag_bits = [FLAG_PINS[pin.name] for pin in flags]
        self._buses = _buses([*adcs, *flags])
        dacs = [ConverterSpec(entry, 1.0) for entry in source.get("frontend.dac")]
        self._dac_words = [dac.zero_word for dac in dacs for _ in dac.pins]
        self._offering = [each for each in (adc_valid, dac_ready) if each is not None]
        self._adc_ready, self._dac_valid = adc_ready, dac_valid
        self._watches_handshake = adc_ready is not None or dac_valid is not None
        self._clock, self._edge = clock, FallingEdge(clock)
        self._source = source
        self.loop = source.loop(words=True)

    async def run(self, seconds: float) -> None:
        """Clock the design against the station.

        Args:
            seconds: The simulated time in s, which is rounded up to whole blocks.

        Raises:
            InputError: An output of the design is X or Z.
            LlrfError: `adc_ready` has stayed low for 100,000 clocks.
        """
        is_offering = False
        for bus in self._buses:
            bus.keep_other_bits()
        for _ in range(-(-round(seconds * self.loop.sample_rate_hz) // self.loop.terms.rows)):
            block, answer = self.loop.receive(), []
            flags = block.flags[:, None] & np.array(self._flag_bits, np.uint32) != 0
            for words in np.hstack([block.adc, flags]).tolist():
                await self._edge
                if not is_offering:
                    is_offering = self._offer(True)
                for bus in self._buses:
                    bus.write(words)
                if self._dac_valid is None:
                    self._read_dacs()
                if self._watches_handshake:
                    await self._await_transfer()
                answer.append(self._dac_words)
            self.loop.send(np.array(answer, np.uint32).view(np.int32))
        if is_offering and (self._offering or self._watches_handshake):
            await RisingEdge(self._clock)
            self._offer(False)

    async def diagnose(self) -> Diagnosis:
        """Say whether the design holds the field, and if not, the likely cause and its cure.

        If the run so far does not show the cause, the design is clocked on with its loop held open,
        for a few thousand loop delays. Reset it before you run it again.

        Returns:
            The report, which is made to be printed.

        Raises:
            InputError: The design has not run yet.
        """
        found = self._source.diagnose()
        if found.findings or not found.has_failed:
            return found
        while self._source.hold_loop_open():
            await self.run(_OPEN_LOOP_STEP_BLOCKS * self.loop.terms.rows / self.loop.sample_rate_hz)
        return self._source.diagnose()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self.loop.__exit__(*error)

    def _offer(self, is_on: bool) -> bool:
        for each in self._offering:
            each.value = int(is_on)
        return is_on

    async def _await_transfer(self) -> None:
        for _ in range(_LONGEST_STALL_CLOCKS):
            await ReadOnly()  # since ready may follow from valid within the clock
            if self._dac_valid is not None and _is_high(self._dac_valid, "dac_valid"):
                self._read_dacs()
            if self._adc_ready is None or _is_high(self._adc_ready, "adc_ready"):
                return
            await self._edge
            if self._dac_valid is None:
                self._read_dacs()
        raise LlrfError(f"adc_ready has been low for {_LONGEST_STALL_CLOCKS} clocks.")

    def _read_dacs(self) -> None:
        try:
            self._dac_words = [int(pin.text(), 2) for pin in self._dacs]
        except ValueError:
            values = ", ".join(f"{pin.name} = {pin.text()}" for pin in self._dacs)
            raise InputError(
                f"A DAC has no value ({values}). Reset the design before the driver runs."
            ) from None


@dataclass(frozen=True)
class _Pin:
    name: str
    handle: Any
    lowest_bit: int
    bits: int

    def text(self) -> str:
        """Its bits alone, since the rest of its bus may be X."""
        whole = str(self.handle.value)
        end = len(whole) - self.lowest_bit
        return whole[end - self.bits : end]


class _Bus:
    """An input, with all its pins. It is written whole, since cocotb cannot write a slice."""

    def __init__(self, handle: Any) -> None:
        self._handle = handle
        self._fields: list[tuple[int, int, int]] = []  # the word, its mask and its lowest bit
        self._taken = self._others = 0
        self._written: int | None = None

    def add(self, pin: _Pin, word: int) -> None:
        mask = (1 << pin.bits) - 1
        if self._taken & mask << pin.lowest_bit:
            raise InputError(f"The pin {pin.name} overlaps another in {pin.handle._name}.")
        self._taken |= mask << pin.lowest_bit
        self._fields.append((word, mask, pin.lowest_bit))

    def keep_other_bits(self) -> None:
        ones = "".join("1" if bit == "1" else "0" for bit in str(self._handle.value))
        self._others, self._written = int(ones, 2) & ~self._taken, None

    def write(self, words: list[int]) -> None:
        value = self._others
        for word, mask, lowest_bit in self._fields:
            value |= (words[word] & mask) << lowest_bit
        if value != self._written:
            self._handle.value = self._written = value


def _buses(pins: list[_Pin]) -> list[_Bus]:
    buses: dict[str, _Bus] = {}
    for word, pin in enumerate(pins):
        buses.setdefault(pin.handle._path, _Bus(pin.handle)).add(pin, word)
    return list(buses.values())


def _is_high(handle: Any, role: str) -> bool:
    if (text := str(handle.value)) not in ("0", "1"):
        raise InputError(f"{role} is {text}. Reset the design before the driver runs.")
    return text == "1"


def _find_pins(
    design: Any, described: dict[str, Any], given: Mapping[str, Any]
) -> tuple[list[_Pin], list[_Pin], list[_Pin]]:
    """The ADCs' pins, the DACs' and the flags'."""
    adcs, dacs = ({pin["name"]: pin["bits"] for pin in described[side]} for side in ("adc", "dac"))
    flags = [name for name in FLAG_PINS if name not in adcs | dacs]
    names = [*adcs, *dacs, *flags]
    for name in given.keys() - names:
        raise InputError(f"pins= names {shown(name)}, which is no pin.{suggestion(name, names)}")
    found = {name: given[name] if name in given else getattr(design, name, None) for name in names}
    present = [name for name in names if found[name] is not None and name not in given]
    inputs = input_ports(design, present)

    def pin(name: str, bits: int | None) -> _Pin:
        if (place := found[name]) is None:
            raise InputError(
                f"The design has no pin {name}. Set `name` in the station file, or pass pins=."
            )
        if not isinstance(place, Field):
            if bits not in (None, len(place)):
                raise InputError(
                    f"The pin {name} has {len(place)} bits, and the station file says {bits}."
                )
            place = Field(place, 0)
        if not 0 <= place.lowest_bit <= len(place.bus) - (bits := bits or 1):
            raise InputError(
                f"The pin {name} has {bits} bits from bit {place.lowest_bit}, and "
                f"{place.bus._name} has only bits 0 to {len(place.bus) - 1}."
            )
        return _Pin(name, place.bus, place.lowest_bit, bits)

    for name in present:
        advice = f"To drive it all the same, pass pins={{{name!r}: dut.{name}}}."
        if name in adcs and inputs is not None and name not in inputs:
            raise InputError(f"The design's {name} is not an input port. {advice}")
        if name in flags and inputs is None:
            warnings.warn(
                f"{name} is not known to be an input port, so it is not driven. {advice}",
                stacklevel=3,
            )
    driven = {name for name in given if found[name] is not None} | (inputs or set())
    return (
        [pin(name, bits) for name, bits in adcs.items()],
        [pin(name, bits) for name, bits in dacs.items()],
        [pin(name, None) for name in flags if name in driven],
    )
