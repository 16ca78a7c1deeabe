"""`Twin`: from a station to its Verilog, and from a setting to register writes."""

import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Self

from llrf_emulator.config import derived, frontend, loader
from llrf_emulator.config.declaration.chain import CHANNELS, full_scale_key
from llrf_emulator.config.setting import Kind
from llrf_emulator.config.station_config import Given, StationConfig
from llrf_emulator.errors import InputError, missing_extra
from llrf_emulator.twin import omissions, register_map, report
from llrf_emulator.twin.blocks.circuit import SHORTEST_STAGE_NS, Circuit
from llrf_emulator.twin.blocks.netlist import Netlist
from llrf_emulator.twin.blocks.registers import ACTION_ADDRESS, Registers
from llrf_emulator.twin.pins import with_pins
from llrf_emulator.twin.plant import station
from llrf_emulator.twin.plant.context import Context, start_of

FILES = ("llrf_twin.v", "llrf_twin.json", "llrf_twin.h", "llrf_twin.md")
# The parts of a clock that a stage may fill. The first leaves a margin, where the delay allows it.
_STAGE_PARTS = (0.75, 1.0)
_REGISTER_NS = 0.8
_SETTLING_CLOCKS = 40


class Twin:
    """One station's plant as a circuit for an FPGA.

    Make one with `from_preset` or `from_file`. The same station and seed give the same circuit, so
    a program can make it again to find the register writes for a board that is already running.

    Args:
        config: The station's settings.
        seed: The seed of the measurement noise.

    Raises:
        InputError: The station has several cavities or a pin that Verilog cannot name, or its loop
            delay is shorter than the pipeline.
    """

    def __init__(self, config: StationConfig, seed: int = 0) -> None:
        self._config = with_pins(config)
        config = StationConfig.from_dict(self._config.to_dict() | self.matching_overrides)
        self._present = config
        start, rate_hz = start_of(config, seed), config["sample_rate_hz"]
        # The filter of a DAC at IF takes its part of the loop delay first.
        filter_samples = round(frontend.dac_filter_delay_clocks(config))
        for part in _STAGE_PARTS:
            circuit = Circuit(rate_hz, max(part * 1e9 / rate_hz - _REGISTER_NS, SHORTEST_STAGE_NS))
            context = Context(circuit, Registers(circuit, config), config, start, seed)
            self._plant = station.build(context)
            self._least_delay_samples = self._plant.latency + 1 + filter_samples
            if self._least_delay_samples <= derived.delay_samples(config):
                break
        else:
            raise InputError(
                f"loop.delay_s is {derived.delay_samples(config)} samples, and the twin's pipeline "
                f"needs {self._least_delay_samples}. Set loop.delay_s to at least "
                f"{report.delay_s(self._least_delay_samples, rate_hz)}."
            )
        self._netlist = Netlist(self._plant.outputs)

    @classmethod
    def from_preset(
        cls, name: str, overrides: Mapping[str, Any] | None = None, seed: int = 0
    ) -> Self:
        """Make the twin of a preset.

        Args:
            name: The preset's name.
            overrides: Settings that replace the preset's, by their dotted keys.
            seed: The seed of the measurement noise.

        Returns:
            The twin.
        """
        return cls(loader.load_preset(name, overrides), seed)

    @classmethod
    def from_file(
        cls, path: str | PathLike[str], overrides: Mapping[str, Any] | None = None, seed: int = 0
    ) -> Self:
        """Make the twin of a station file.

        Args:
            path: The station file.
            overrides: Settings that replace the file's, by their dotted keys.
            seed: The seed of the measurement noise.

        Returns:
            The twin.
        """
        return cls(loader.load_file(path, overrides), seed)

    @property
    def latency_samples(self) -> int:
        """The part of the loop delay that the pipeline takes. A delay line makes up the rest."""
        return self._least_delay_samples

    @property
    def multipliers(self) -> int:
        """The number of 18 × 18 multipliers."""
        return self._netlist.multipliers

    @property
    def left_out(self) -> dict[str, Any]:
        """Each setting that the station uses and the twin ignores, with its value."""
        return omissions.left_out(self._config)

    @property
    def matching_overrides(self) -> dict[str, Any]:
        """The overrides with which a `Station` has the twin's pins, and only what the twin has."""
        keys = ("frontend.adc", "frontend.dac", *map(full_scale_key, CHANNELS))
        return {key: self._config.get(key) for key in keys} | omissions.overrides(self._config)

    @property
    def register_map(self) -> dict[str, Any]:
        """The registers' addresses, scalings and values at reset, as in `llrf_twin.json`."""
        return register_map.described(self._plant)

    def register_writes(self, key: str, value: Any) -> list[tuple[int, int]]:
        """Turn the change of a setting into writes to the AXI4-Lite port.

        Some registers hold several settings, so the twin remembers each change for the next.

        Args:
            key: A dotted key, such as "cavity.detuning_hz" or "fault.quench".
            value: Its new value, as `Station.set` takes it.

        Returns:
            Pairs of a byte address and an unsigned 32-bit word, to be written in their order.

        Raises:
            InputError: The twin has no register for the setting, or the value does not fit it.
        """
        given, registers = Given.of(key, value), self._plant.context.registers
        stored = given.setting.stored_key
        affected = [each for each in registers.settings if stored in each.keys]
        if not (affected or stored in registers.actions):
            keys = {key for each in registers.settings for key in each.keys} | {*registers.actions}
            raise InputError(
                f"The twin has no register for {key}. It has registers for "
                f"{', '.join(sorted(keys))}."
            )
        changed = self._present.changed(given)
        if given.setting.kind is Kind.ACTION:
            bit = list(registers.actions).index(stored)
            return [(ACTION_ADDRESS, 1 << bit)] if any(given.values) else []
        writes = [(each.address, each.counts(changed, key) & 0xFFFFFFFF) for each in affected]
        self._present = changed
        return writes

    def verilog(self) -> str:
        """Generate the module `llrf_twin`.

        Returns:
            The text of `llrf_twin.v`.
        """
        try:
            from llrf_emulator.twin import verilog
        except ImportError:
            raise missing_extra("Amaranth", "fpga") from None
        circuit = self._plant.context.circuit
        self._netlist.run_up(circuit.first_clock - _SETTLING_CLOCKS, self._plant.latency)
        return verilog.text(self._plant, self._netlist, self.register_map["id"])

    def report(self) -> str:
        """Describe the pins, scalings, latency and registers, and what is left out.

        Returns:
            The text of `llrf_twin.md`.
        """
        return report.text(self._plant, self.latency_samples, self.multipliers, self.left_out)

    def write(self, folder: str | PathLike[str]) -> None:
        """Write the Verilog, the register map as JSON and as a C header, and the report.

        Args:
            folder: Where the files go. It is made if need be, and earlier files are replaced.

        Raises:
            InputError: The folder cannot be written.
        """
        described = self.register_map
        as_json = json.dumps(described, indent=2, ensure_ascii=False) + "\n"
        texts = (self.verilog(), as_json, register_map.c_header(described), self.report())
        try:
            Path(folder).mkdir(parents=True, exist_ok=True)
            for name, text in zip(FILES, texts, strict=True):
                Path(folder, name).write_text(text, encoding="utf-8")
        except OSError as error:
            raise InputError(f"Cannot write to the folder {folder}: {error.strerror}.") from None
