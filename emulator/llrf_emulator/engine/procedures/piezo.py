"""The piezo controller: a bias, an offset by hand, and an integrator on the measured detuning."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.config import derived
from llrf_emulator.engine.acquisition import Acquisition
from llrf_emulator.engine.scope import measured_detuning_hz
from llrf_emulator.kernel.schedule.machine import Machine

_SLEW_V_PER_S = 100.0
_RESOLUTION_V = 1e-3
_POINTS, _MEASURED_S = 200, 0.02
# Beside the stepper's loop the integrator leaks, so that the stepper takes the steady part.
_LEAK_TUNER_TIMES = 10


class PiezoLoops:
    def __init__(
        self, machine: Machine, acquisition: Acquisition, change: Callable[[str, Any], None]
    ) -> None:
        self._machine, self._acquisition, self._change = machine, acquisition, change
        self.integrators_v = [0.0] * machine.config.count
        self.is_powered = [False] * machine.config.count  # until the voltage is back at zero

    @property
    def is_active(self) -> bool:
        return any(self.is_powered) or self._machine.config.is_used("piezo_loop.enable")

    def look(self, elapsed_s: float, may_measure: bool) -> None:
        config = self._machine.config
        wants = may_measure and "Feedback" in config.stored("piezo_loop.mode")
        measured_hz = self._detunings_hz() if wants else np.full(config.count, math.nan)
        before_v = config.stored("piezo.bias_v")
        volts = [self._volts(n, elapsed_s, measured_hz[n]) for n in range(config.count)]
        if tuple(volts) != before_v:
            self._change("piezo.bias_v", volts)

    def _volts(self, index: int, elapsed_s: float, measured_hz: float) -> float:
        station = self._machine.config
        values = station.of_cavity(index)
        is_enabled, present_v = values["piezo_loop.enable"], values["piezo.bias_v"]
        if not (is_enabled or self.is_powered[index]):
            return float(present_v)
        integrator_v, offset_v = 0.0, values["piezo_loop.offset_v"]
        if is_enabled and values["piezo_loop.mode"] == "Feedback":
            integrator_v = self.integrators_v[index]
            if math.isfinite(measured_hz) and values["piezo_loop.hz_per_v"]:
                error_v = (values["piezo_loop.target_hz"] - measured_hz) / values[
                    "piezo_loop.hz_per_v"
                ]
                integrator_v += error_v * elapsed_s / values["piezo_loop.time_s"]
                if station["controller.tuner_loop"]:
                    leak_s = _LEAK_TUNER_TIMES * station["controller.tuner_time_s"]
                    integrator_v *= math.exp(-elapsed_s / leak_s)
            integrator_v = _within(integrator_v + offset_v, values["piezo_loop.range_v"]) - offset_v
        self.integrators_v[index] = float(integrator_v)
        swing_v = _within(integrator_v + offset_v, values["piezo_loop.range_v"])
        wanted_v = (values["piezo_loop.bias_v"] + swing_v) * is_enabled
        volts = present_v + _within(wanted_v - present_v, _SLEW_V_PER_S * elapsed_s)
        volts = round(round(volts / _RESOLUTION_V) * _RESOLUTION_V, 9)
        self.is_powered[index] = bool(is_enabled or volts)
        return float(volts)

    def _detunings_hz(self) -> NDArray:
        """NaN where there is too little field."""
        config, sample = self._machine.config, self._machine.sample
        nothing = np.full(config.count, math.nan)
        if derived.is_pulsed(config):
            return np.array(self._acquisition.readings.get("detuning_hz", nothing), float)
        samples = min(round(_MEASURED_S * config["sample_rate_hz"]), self._acquisition.longest_step)
        if not (block := self._acquisition.block(sample - samples, sample)):
            return nothing
        chosen = slice(None, None, max(len(block) // _POINTS, 1))
        time_s = np.arange(len(block))[chosen] / config["sample_rate_hz"]
        signals = (block.probe[:, chosen], block.forward[:, chosen], block.beam_gate[chosen])
        return np.asarray(measured_detuning_hz(config, time_s, *signals).mean(-1))


def _within(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)
