"""What a diagnosis says."""

import math
from dataclasses import dataclass
from enum import StrEnum


class Cause(StrEnum):
    """The causes that a diagnosis can name. Each compares equal to its text."""

    CONJUGATED = "conjugated signal"
    LOOP_PHASE = "loop phase"
    WRONG_SIGN = "wrong sign"
    DELAY_OSCILLATION = "oscillation from the delay"
    PASSBAND_OSCILLATION = "oscillation of a passband mode"
    LOW_GAIN = "too little gain"
    SETPOINT_SCALE = "setpoint scale"
    SETPOINT_PHASE = "setpoint phase"
    WINDUP = "windup"
    ADC_CLIPPING = "ADC clipping"
    DAC_CLIPPING = "DAC clipping"
    AMPLIFIER_SATURATION = "amplifier saturation"
    DETUNING = "detuning"
    LATENCY = "latency"
    NO_ANSWER = "no answer"


@dataclass(frozen=True)
class Finding:
    """One likely cause of a failure.

    Attributes:
        cause: Which cause it is.
        value: Its figure, such as the loop phase or the frequency of an oscillation.
        unit: The unit of `value`.
        evidence: What was measured, in a sentence.
        cure: What to change, in a sentence.
    """

    cause: Cause
    value: float
    unit: str
    evidence: str
    cure: str

    def __str__(self) -> str:
        return f"{self.cause[0].upper()}{self.cause[1:]}: {self.evidence} {self.cure}"


@dataclass(frozen=True)
class Diagnosis:
    """How a loop behaves, and the likely causes if it fails. Print it to read the report.

    Attributes:
        has_failed: Whether an interlock tripped, or the field is outside the `check` limits.
        findings: The causes that were found. It is empty for a sound loop.
        first_trip: The interlock that tripped first, or an empty string.
        trip_time_s: The simulated time of that trip, or NaN.
        amplitude_error_percent: The rms error of the true amplitude at the end, or before the trip.
        phase_error_deg: The rms error of the true phase over the same time.
        measured: The loop's measured phase, crossover and latency, or why they are missing.
    """

    has_failed: bool
    findings: tuple[Finding, ...] = ()
    first_trip: str = ""
    trip_time_s: float = math.nan
    amplitude_error_percent: float = math.nan
    phase_error_deg: float = math.nan
    measured: str = ""

    @property
    def causes(self) -> list[Cause]:
        """The cause of each finding, the most likely first."""
        return [finding.cause for finding in self.findings]

    @property
    def summary(self) -> str:
        """The first trip and the errors alone, as lines of text."""
        lines = []
        if self.first_trip:
            lines.append(f"First trip: {self.first_trip}, at {shown_time(self.trip_time_s)}.")
        if not math.isnan(self.amplitude_error_percent):
            lines.append(
                f"{'Errors before the trip' if self.first_trip else 'Final errors'}: "
                f"{self.amplitude_error_percent:.3g} % and {self.phase_error_deg:.3g}° rms."
            )
        return "\n".join(lines)

    def __str__(self) -> str:
        lines = filter(None, (self.summary, self.measured))
        verdict = "No cause was found." if self.has_failed else "The field is within its limits."
        return "\n".join([*lines, *map(str, self.findings or [verdict])])


def shown_time(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.4g} {unit}"
    return f"{seconds * 1e6:.3g} µs"


def shown_frequency(hz: float) -> str:
    for unit, size in (("MHz", 1e6), ("kHz", 1e3)):
        if abs(hz) >= 0.9995 * size:
            return f"{hz / size:.3g} {unit}"
    return f"{hz:.3g} Hz"
