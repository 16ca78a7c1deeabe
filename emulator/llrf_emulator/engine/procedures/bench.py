"""What a procedure can do to the station: borrow its controls, drive it, wait and listen."""

import math
from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.config import derived
from llrf_emulator.config.declaration.chain import CHANNELS
from llrf_emulator.config.station_config import StationConfig, is_same
from llrf_emulator.config.tables import Table
from llrf_emulator.engine.acquisition import Acquisition
from llrf_emulator.engine.scope import averaged
from llrf_emulator.errors import LlrfError
from llrf_emulator.kernel.schedule.machine import Machine

Result = TypeVar("Result")
# Work that takes simulated time. It yields each sample at which it wants to go on.
Steps = Generator[int, None, Result]
_SOURCE, _DRIVE, _TABLE = (
    "controller.source",
    "drive.amplitude_sqrt_w",
    "controller.feedforward_table",
)
_EMPTYING_TIME_CONSTANTS = 8


class ProcedureError(LlrfError):
    """A procedure cannot give a result. The text says why."""


class Signals(NamedTuple):
    """The measured channels, with a row for each cavity."""

    probe: NDArray
    forward: NDArray
    reverse: NDArray


class Bench:
    def __init__(
        self, machine: Machine, acquisition: Acquisition, change: Callable[[str, Any], None]
    ) -> None:
        self._machine, self._acquisition, self._change = machine, acquisition, change
        self.rate_hz: float = machine.config["sample_rate_hz"]
        self.borrowed: dict[str, Any] = {}  # the value that each setting goes back to
        self.progress_percent = 0.0

    @property
    def config(self) -> StationConfig:
        return self._machine.config

    @property
    def time_constant_s(self) -> float:
        """Of the field, as the controller's model has it."""
        return float(1 / (math.tau * self.config["controller.model_gamma_hz"]))

    @property
    def longest_drive_s(self) -> float:
        if not derived.is_pulsed(self.config):
            return math.inf
        return float(self.config["timing.fill_s"] + self.config["timing.flat_top_s"])

    def drive_sqrt_w(self, percent_key: str) -> float:
        return float(self.config[percent_key] / 100 * self.config["procedure.full_drive_sqrt_w"])

    def borrow(self, key: str, value: Any) -> None:
        self.borrowed.setdefault(key, self.config[key])
        if not is_same(self.config[key], value):
            self._change(key, value)

    def give_back(self) -> None:
        # The source comes last, so that it starts from settings that are all its own.
        for key in sorted(self.borrowed, key=lambda key: key == _SOURCE):
            self.borrow(key, self.borrowed[key])
        self.borrowed = {}

    def take_over(self) -> Steps[None]:
        """Stop beam and drive, switch the RF on, and wait until the cavities are empty."""
        self.borrow("beam.enable", False)
        self.borrow("controller.tuner_loop", False)
        if derived.is_pulsed(self.config):
            # What has been learnt would be added to the procedure's drive.
            self.borrow("controller.learning_gain", 0.0)
            self._change("controller.forget", True)
        self.cut_drive()
        self.borrow("rf.enable", True)
        yield from self.wait_until_empty()

    def wait_until_empty(self) -> Steps[None]:
        yield from self.wait(_EMPTYING_TIME_CONSTANTS * self.time_constant_s)

    def cut_drive(self) -> None:
        self.borrow("drive.phase_deg", self.config["drive.phase_deg"])
        self.borrowed.setdefault(_DRIVE, self.config[_DRIVE])
        # Even if it is zero already, or the handover would hold the present drive.
        self._change(_DRIVE, 0.0)
        self.borrow(_SOURCE, "PV")

    def play(self, drive_sqrt_w: NDArray, step_s: float, self_excites: bool = False) -> Steps[None]:
        """Start a drive, whose last point is held. A pulsed station plays it in its next pulse."""
        if self_excites:
            # The loop takes the part of its feed-forward that lies along the setpoint.
            drive_sqrt_w = drive_sqrt_w * derived.phasor(0, self.config["controller.phase_deg"])
            self.borrow("controller.mode", "SEL")
        self.borrow("controller.feedback", self_excites)
        time_s = np.arange(len(drive_sqrt_w), dtype=np.float64) * step_s
        self.borrow(_TABLE, Table("a procedure's drive", time_s, drive_sqrt_w.astype(complex)))
        if derived.is_pulsed(self.config):
            yield self._machine.pulse_starts[1]
        self.borrow(_SOURCE, "Internal")

    def wait(self, seconds: float) -> Steps[None]:
        yield self._machine.sample + max(round(seconds * self.rate_hz), 1)

    def samples_a_point(self, step_s: float) -> int:
        """The most samples that `listen` can average into a point no longer than that."""
        return min(max(int(step_s * self.rate_hz), 1), self._acquisition.longest_step)

    def listen(self, points: int, samples_a_point: int) -> Steps[Signals]:
        most, parts = self._acquisition.longest_step // samples_a_point, []
        for first in range(0, points, most):
            start = self._machine.sample
            yield (stop := start + min(most, points - first) * samples_a_point)
            block = self._acquisition.block(start, stop)
            if block is None or len(block) < stop - start:
                raise ProcedureError("Some samples of the measurement were not kept.")
            parts.append([averaged(getattr(block, name), samples_a_point) for name in CHANNELS])
        return Signals(*np.concatenate(parts, axis=-1).astype(complex))
