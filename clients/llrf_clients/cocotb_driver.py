"""Attaches a `Station`, or a `Client` of a running service, to a design's pins under cocotb."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from llrf_emulator.block import Flag
from llrf_emulator.errors import InputError, missing_extra

try:
    from cocotb.triggers import FallingEdge
except ImportError:
    raise missing_extra("cocotb", "hdl") from None

# Each of these is driven if the design has a pin of its name.
FLAG_PINS = {str(flag.name).lower(): flag.value for flag in Flag} | {
    "trigger": Flag.BEAM_TRIGGER.value
}


class Driver:
    """Pins have the names that the station file gives them. `pins` maps a name to another handle.

    Inputs change and outputs are read on the falling edge. The first rising edge after that is
    the design's sample 0, at which the phases of the IFs are zero.
    """

    def __init__(
        self, design: Any, source: Any, clock: Any, pins: Mapping[str, Any] | None = None
    ) -> None:
        def handle(name: str) -> Any:
            return pins[name] if pins and name in pins else getattr(design, name, None)

        described = source.pins if hasattr(source, "pins") else source.describe()["pins"]
        for pin in described["adc"] + described["dac"]:
            if (found := handle(pin["name"])) is None:
                raise InputError(
                    f"The design has no pin {pin['name']}. Set `name` in the station file, or "
                    "pass pins=."
                )
            if len(found) != pin["bits"]:
                raise InputError(
                    f"The pin {pin['name']} has {len(found)} bits, and the station file says "
                    f"{pin['bits']}."
                )
        self._adcs = [(handle(pin["name"]), (1 << pin["bits"]) - 1) for pin in described["adc"]]
        self._dacs = {pin["name"]: handle(pin["name"]) for pin in described["dac"]}
        self._flags = [
            (handle(name), bit) for name, bit in FLAG_PINS.items() if handle(name) is not None
        ]
        self._edge, self._last_flags = FallingEdge(clock), -1
        self.loop = source.loop(words=True)

    async def run(self, seconds: float) -> None:
        """Clock the design for so much simulated time, rounded up to whole blocks."""
        for _ in range(-(-round(seconds * self.loop.sample_rate_hz) // self.loop.terms.rows)):
            block, answer = self.loop.receive(), []
            for flags, words in zip(block.flags.tolist(), block.adc.tolist(), strict=True):
                await self._edge
                answer.append(self._clock(flags, words))
            self.loop.send(np.array(answer, np.uint32).view(np.int32))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self.loop.__exit__(*error)

    def _clock(self, flags: int, words: list[int]) -> list[int]:
        for (pin, mask), word in zip(self._adcs, words, strict=True):
            pin.value = word & mask
        if flags != self._last_flags:
            self._last_flags = flags
            for pin, bit in self._flags:
                pin.value = int(flags & bit != 0)
        try:
            return [pin.value.to_unsigned() for pin in self._dacs.values()]
        except ValueError:
            shown = ", ".join(f"{name} = {pin.value}" for name, pin in self._dacs.items())
            raise InputError(
                f"A DAC has no value ({shown}). Reset the design before the driver runs."
            ) from None
