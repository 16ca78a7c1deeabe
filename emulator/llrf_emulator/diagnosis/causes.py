"""From the evidence to a diagnosis. A cause is named only if no earlier one explains it."""

import math
from dataclasses import replace

import numpy as np

from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.diagnosis import dynamics, limits, wiring
from llrf_emulator.diagnosis.evidence import Evidence, symptoms_in
from llrf_emulator.diagnosis.open_loop import Measurements
from llrf_emulator.diagnosis.record import LoopRecord
from llrf_emulator.diagnosis.report import Cause, Diagnosis, Finding, shown_frequency, shown_time


def outcome(config: StationConfig, record: LoopRecord) -> Diagnosis:
    """The first trip and the errors alone, with no search for a cause."""
    trip_s = record.end_sample / config["sample_rate_hz"] if record.trip else math.nan
    has_failed = bool(symptoms_in(config, record))
    return Diagnosis(has_failed, (), record.trip, trip_s, *record.errors(config))


def diagnose_record(
    config: StationConfig, record: LoopRecord, opened: Measurements | None = None
) -> Diagnosis:
    return diagnose(Evidence(config, record, symptoms_in(config, record), opened))


def diagnose(evidence: Evidence) -> Diagnosis:
    found = replace(outcome(evidence.config, evidence.record), has_failed=bool(evidence.symptoms))
    if not evidence.symptoms:
        return found
    if not len(evidence.running):
        return replace(found, measured="The RF was off, so there is nothing to measure.")
    return replace(found, findings=tuple(_findings(evidence)), measured=_measured(evidence))


def _findings(evidence: Evidence) -> list[Finding]:
    if found := limits.clipped_probe(evidence) or _no_answer(evidence):
        return found
    if found := wiring.crossed_wires(evidence):
        return found + dynamics.too_much_delay(evidence)
    slow = dynamics.too_little_gain(evidence)
    fast = [] if slow else dynamics.too_much_delay(evidence)
    fast = fast or dynamics.passband_oscillation(evidence)
    if found := wiring.wrong_setpoint(evidence) + fast or limits.limited_drive(evidence):
        return found
    return slow + limits.windup(evidence)


def _no_answer(evidence: Evidence) -> list[Finding]:
    record, opened = evidence.running, evidence.opened
    if not record.is_outside:
        if evidence.config["controller.feedback"]:
            return []
        seen, cure = "The feedback is off.", "Set controller.feedback = true."
        return [Finding(Cause.NO_ANSWER, 0.0, "√W", seen, cure)]
    drive = float(np.median(abs(record.answers)))
    # Without the experiment, a steady drive other than zero may as well be one at its limit.
    if opened.has_answered if opened else record.answers.any():
        return []
    if evidence.response:
        return []
    seen = f"The drive stays at {drive:.4g} √W whatever the probe does."
    cure = "Check that the controller is out of reset, that its loop is closed, and its pin names."
    return [Finding(Cause.NO_ANSWER, drive, "√W", seen, cure)]


def _measured(evidence: Evidence) -> str:
    phase, figures = wiring.loop_phase(evidence), dynamics.figures(evidence)
    if not phase:
        if evidence.opened or not evidence.record.is_outside:
            return "The controller's response could not be measured."
        return (
            "The controller's response could not be measured in the closed loop. "
            "`llrf-emu check` measures it with the loop held open."
        )
    phase_deg = 180 - (180 - round(phase[1], 1)) % 360
    parts = [f"a loop phase of {phase_deg:.1f}°"]
    if figures and figures.crossover_hz:
        parts.append(f"a crossover at {shown_frequency(figures.crossover_hz)}")
    if figures and (latency := dynamics.latency_samples(evidence)):
        parts.append(f"a latency of {shown_time(latency / evidence.config['sample_rate_hz'])}")
    return f"Measured: {', '.join(parts)}."
