"""The reference model as a `Station` uses it: settings and inputs in, blocks out."""

import copy
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.block import Block, Flag
from llrf_emulator.config import derived
from llrf_emulator.config.station_config import Given, StationConfig
from llrf_emulator.effects import Effect
from llrf_emulator.errors import InputError
from llrf_emulator.model import Model
from llrf_emulator.reference.effects import UserEffect
from llrf_emulator.reference.signal_path import SignalPath

_LEFT_OUT = ("fault.", "interlocks.", "cavity.quench_limit_mv", "loop.controller_lost")


class Reference(Model):
    name = "reference"

    def __init__(self, config: StationConfig, seed: int) -> None:
        super().__init__(config, seed)
        for key in sorted(config.written_keys()):
            if key.startswith(_LEFT_OUT):
                self.check(Given.of(key, config.get(key)))
        self.path = SignalPath(config, self.seed)
        if config["start"] == "operating":
            twin = self._after_first_fill()
            self.path.start_operating(config, twin and twin.path)
        self._hold(self.path.last_drive)
        self._take_change("controller.source")

    @property
    def sample(self) -> int:
        return self.path.sample

    @property
    def waiting_triggers(self) -> int:
        return self.path.timing.waiting_triggers

    @property
    def pulse_starts(self) -> tuple[int, int]:
        return self.path.timing.pulse_start, self.path.timing.next_pulse_start

    def present_drive_sqrt_w(self) -> complex:
        return self.path.controller.quiet_drive(self.path.last_drive)

    def first_fault(self) -> str:
        return ""

    def check(self, given: Given) -> None:
        if given.setting.key.startswith(_LEFT_OUT) and any(given.values):
            raise InputError(
                f"{given.key}: the reference model has no interlocks or faults. Leave the setting "
                "out or turn it off, or use the default model."
            )

    def _compute(
        self,
        samples: int,
        drive: NDArray[np.complex128],
        beam_a: NDArray[np.complex128] | None,
        piezo_v: NDArray[np.float64] | None,
        buffer: NDArray[np.uint8],
        capacity: int,
        position: int,
    ) -> None:
        path, monitors = self.path, Flag.MONITORS if derived.has_monitors(self.config) else Flag(0)
        block = Block(buffer, self.config.count, capacity, self.sample, samples, position)
        for k in range(samples):
            signals = path.step(
                self.config,
                complex(drive[k]) if len(drive) else None,
                None if beam_a is None else complex(beam_a[k]),
                0.0 if piezo_v is None else float(piezo_v[k]),
            )
            if capacity:
                block.field[:, k], block.vector_sum[k] = signals.fields, signals.vector_sum
                block.flags[k] = signals.flags | monitors
                if monitors:
                    block.pickup[k], block.reference[k] = signals.pickup, signals.reference
                block.probe[:, k] = [cavity.probe.latest for cavity in path.cavities]
                block.forward[:, k] = [cavity.forward.latest for cavity in path.cavities]
                block.reverse[:, k] = [cavity.reverse.latest for cavity in path.cavities]
                block.detuning_hz[:, k] = [cavity.detuning_hz for cavity in path.cavities]

    def _act(self, given: Given) -> None:
        if given.key == "beam.trigger":
            self.path.timing.waiting_triggers += 1
        elif given.key == "controller.forget":
            self.path.controller.feedforward.learning.forget()

    def _hold(self, drive_sqrt_w: complex) -> None:
        self.path.held_drive = drive_sqrt_w

    def _take_change(self, key: str) -> None:
        self.path.segment_end = self.sample
        if key == "ring.kick_deg":
            self.path.ring.waiting_kick_rad += math.radians(self.config[key])
        if self.config["controller.source"] == "PV":
            direction = derived.phasor(0, self.config["drive.phase_deg"])
            self._hold(self.config["drive.amplitude_sqrt_w"] * direction)

    def _add_effect(self, effect: Effect) -> None:
        self.path.effects.append(UserEffect(effect, self.config.count))

    def _saved_state(self) -> Any:
        return copy.deepcopy(self.path)

    def _load_state(self, saved: Any) -> None:
        self.path = copy.deepcopy(saved)
