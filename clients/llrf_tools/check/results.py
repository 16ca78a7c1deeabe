"""What a check finds."""

import math
from dataclasses import dataclass, field

from numpy.typing import NDArray

from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.diagnosis import Diagnosis
from llrf_emulator.diagnosis.evidence import Symptom


@dataclass(frozen=True)
class Criterion:
    limit_key: str
    unit: str
    symptom: Symptom  # what a failure tells the diagnosis
    is_floor: bool = False
    scale: float = 1.0  # from the setting's unit


CRITERIA = {
    "amplitude error": Criterion("check.amplitude_rms_percent", "% rms", Symptom.ERROR),
    "phase error": Criterion("check.phase_rms_deg", "deg rms", Symptom.ERROR),
    "settling": Criterion("check.settling_s", "µs", Symptom.ERROR, scale=1e6),
    "overshoot": Criterion("check.overshoot_percent", "%", Symptom.RINGING),
    "beam transient": Criterion("check.beam_transient_percent", "%", Symptom.ERROR),
    "detuning": Criterion("check.detuning_percent", "%", Symptom.ERROR),
    "gain margin": Criterion("check.gain_margin_db", "dB", Symptom.RINGING, True),
    "phase margin": Criterion("check.phase_margin_deg", "deg", Symptom.RINGING, True),
    "recovery from saturation": Criterion("check.recovery_percent", "%", Symptom.OVERSHOOT),
    "restart after a trip": Criterion("check.recovery_percent", "%", Symptom.OVERSHOOT),
}


@dataclass(frozen=True)
class Trace:
    """Means over the cavities. The field is relative to the setpoint."""

    time_s: NDArray  # from the change
    field: NDArray
    vector_sum: NDArray
    forward: NDArray

    @property
    def before(self) -> complex:
        earlier = self.field[self.time_s < 0]
        return complex(earlier[len(earlier) // 2 :].mean())


@dataclass(frozen=True)
class Plot:
    """A trial's signals, with the levels at which its limit lines are drawn."""

    trace: Trace
    amplitude_limits_percent: tuple[float, ...] = ()
    phase_limits_deg: tuple[float, ...] = ()
    deadline_s: float | None = None


@dataclass(frozen=True)
class OpenLoop:
    frequency_hz: NDArray
    loci: list[NDArray]
    critical_hz: float  # where the gain margin is found


@dataclass
class Result:
    name: str
    value: float  # NaN if it could not be measured
    limit: float
    unit: str
    is_floor: bool = False
    note: str = ""
    is_skipped: bool = False
    was_run: bool = True
    plot: Plot | None = field(default=None, repr=False)
    open_loop: OpenLoop | None = field(default=None, repr=False)

    @classmethod
    def of(
        cls,
        config: StationConfig,
        name: str,
        value: float,
        note: str = "",
        plot: Plot | None = None,
    ) -> "Result":
        rule = CRITERIA[name]
        limit = rule.scale * config[rule.limit_key]
        return cls(
            name, rule.scale * float(value), limit, rule.unit, rule.is_floor, note, plot=plot
        )

    @property
    def has_passed(self) -> bool:
        return self.is_skipped or bool(
            self.value >= self.limit if self.is_floor else self.value <= self.limit
        )


@dataclass
class Outcome:
    """It is filled in as the check goes, so that it can be reported however the check ends."""

    command: str
    seed: int
    config: StationConfig | None = None
    found: list[Result] = field(default_factory=list)
    error: str = "The check was stopped before it could finish."
    diagnosis: Diagnosis | None = None
    run_up: Trace | None = None  # to the first trip
    controller_ending: str = ""
    controller_output: str = ""

    @property
    def name(self) -> str:
        return str(self.config["name"]) if self.config else ""

    @property
    def results(self) -> list[Result]:
        """One for each criterion. Those that were not reached have failed."""
        if self.config is None:
            return []
        missing = [Result.of(self.config, name, math.nan) for name in CRITERIA][len(self.found) :]
        for result in missing:
            result.was_run = False
        return self.found + missing

    @property
    def has_passed(self) -> bool:
        return not self.error and all(result.has_passed for result in self.results)
