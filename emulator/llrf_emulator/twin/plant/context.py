"""What every part is built from: the circuit, its registers, the station and its first state."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.config import derived, frontend
from llrf_emulator.config.declaration.chain import full_scale_key
from llrf_emulator.config.operating_start import operating_start
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.twin.blocks.circuit import Circuit
from llrf_emulator.twin.blocks.registers import Registers


@dataclass(frozen=True)
class Start:
    """The state at sample 0."""

    amplitudes_sqrt_j: NDArray  # of the π mode, then of the passband modes
    positions_hz: NDArray  # of the mechanical modes
    velocities_hz_per_s: NDArray
    forward_sqrt_w: complex = 0j
    held_drive_sqrt_w: complex = 0j  # until the first DAC word acts
    wall_rise_k: float = 0.0
    tuner_loop_steps: int = 0


@dataclass(frozen=True)
class Context:
    circuit: Circuit
    registers: Registers
    config: StationConfig
    start: Start
    seed: int

    @property
    def rate_hz(self) -> float:
        return self.circuit.sample_rate_hz

    def full_scale(self, channel: str) -> float:
        return float(self.config[full_scale_key(channel)])

    def finest_scale(self, channel: str) -> float:
        """The least full scale with which a pin sees the channel, behind its cable."""
        signals = (channel, "vector_sum") if channel == "probe" else (channel,)
        scales = [
            adc.full_scale / 10 ** (adc.entry["gain_db"] / 20)
            for adc in frontend.converters(self.config, "adc")
            if adc.entry["signal"] in signals
        ]
        return float(min([self.full_scale(channel), *scales]))

    @property
    def field_limit_sqrt_j(self) -> float:
        """The field that the twin holds at the least."""
        measured = self.full_scale("probe") / abs(derived.cable(self.config, "probe"))
        return 2.5 * max(measured, derived.setpoint_sqrt_j(self.config))


def start_of(config: StationConfig, seed: int) -> Start:
    modes = config["cavity.mechanical_modes"]
    is_operating = config["start"] == "operating"
    voltage_mv = config["controller.amplitude_mv"] * is_operating
    positions = np.array(
        [
            mode["piezo_hz_per_v"] * config["piezo.bias_v"]
            - mode["lorentz_hz_per_mv2"] * voltage_mv**2
            for mode in modes
        ]
    )
    velocities = np.zeros(len(modes))
    if not is_operating:
        return Start(np.zeros(len(derived.cavity(config).modes())), positions, velocities)
    if modes and derived.is_pulsed(config):
        positions, velocities = _motion_after_the_fill(config, seed)
    state = operating_start(config, [math.tau * positions.sum()])
    cavity = state.cavities[0]
    source = config["controller.source"]
    held = 0j if source == "Internal" and derived.is_pulsed(config) else state.drive_sqrt_w
    return Start(
        cavity.amplitudes_sqrt_j,
        positions,
        velocities,
        state.forward_sqrt_w * derived.phasor(0, config["cavity.drive_phase_deg"]),
        held,
        cavity.temperature_k - config["thermal.water_k"],
        cavity.loop_steps,
    )


def _motion_after_the_fill(config: StationConfig, seed: int) -> tuple[NDArray, NDArray]:
    # Only this start needs the kernel, which runs the first fill under the built-in controller.
    from llrf_emulator.kernel.schedule.machine import Machine

    machine = Machine(config, seed)
    mechanics = machine.state.cavities[0].mechanics
    groups = [mechanics.groups[index] for index in range(mechanics.group_count)]
    positions, velocities = (
        np.concatenate([getattr(group, name) for group in groups])[: mechanics.mode_count]
        / math.tau
        for name in ("position", "velocity")
    )
    # The kernel's positions are those of half a grid step before.
    return positions + velocities * machine.state.grid.step_s / 2, velocities
