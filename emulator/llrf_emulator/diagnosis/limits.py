"""Causes in the ranges of the signals: clipping, saturation and windup."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.config import derived, frontend
from llrf_emulator.diagnosis import loop_model
from llrf_emulator.diagnosis.evidence import Evidence, Symptom
from llrf_emulator.diagnosis.record import at_limit
from llrf_emulator.diagnosis.report import Cause, Finding, shown_frequency

_HEADROOM = 1.4


def clipped_probe(evidence: Evidence) -> list[Finding]:
    """Only if the setpoint itself is out of range, since any field that runs away will clip."""
    config, seen = evidence.config, evidence.running.vector_sum
    setpoint = derived.setpoint(config) * loop_model.probe_gain(config)
    ranges = []
    if config["measurement.adc_bits"]:
        key = "measurement.probe_full_scale_sqrt_j"
        ranges.append((config[key], 1 + 0j, False, f"{key} = {{:.3g}}"))
    for adc in frontend.converters(config, "adc") * evidence.record.uses_words:
        if adc.entry["signal"] in ("probe", "vector_sum"):
            gain = derived.phasor(adc.entry["gain_db"], adc.entry["phase_deg"])
            setting = "full_scale = {:.3g} in the probe's [[frontend.adc]]"
            ranges.append((adc.full_scale, gain, adc.format == "if", setting))
    for full_scale, gain, is_if, setting in ranges:
        needed = float(_peaks(np.array(setpoint * gain), is_if)) / full_scale
        if needed > 0.999 and _peaks(seen * gain, is_if).max(initial=0) > 0.99 * full_scale:
            evidence_text = (
                f"The probe's ADC clips, because the setpoint is at {100 * needed:.0f} % of its "
                "full scale."
            )
            cure = f"Set {setting.format(_HEADROOM * abs(setpoint * gain))}"
            cure += ", and scale the controller's setpoint to match" * ("frontend" in setting)
            return [Finding(Cause.ADC_CLIPPING, 100 * needed, "%", evidence_text, f"{cure}.")]
    return []


def _peaks(signal: NDArray, is_if: bool) -> NDArray:
    return abs(signal) if is_if else np.maximum(abs(signal.real), abs(signal.imag))


def limited_drive(evidence: Evidence) -> list[Finding]:
    """The drive stays at a limit, and the field stays short of its setpoint."""
    config, limit = evidence.config, drive_limit(evidence)
    shortfall_percent = 100 * (1 - evidence.level.real)
    if not limit or shortfall_percent <= config["check.amplitude_rms_percent"]:
        return []
    wave, needed = loop_model.needed_wave_sqrt_w(config), loop_model.needed_drive_sqrt_w(config)
    cavity = derived.cavity(config)
    off_hz = evidence.record.detuning_hz - derived.optimal_detuning_hz(config)
    widths = abs(off_hz) * math.tau / cavity.gamma_per_s
    point = derived.operating_point(config)
    tuned = replace(
        point, cavity=replace(cavity, detuning_rad_per_s=point.optimal_detuning_rad_per_s)
    )
    if widths > 1 and abs(tuned.forward_sqrt_w) < _wave_of_a_cavity(evidence, limit):
        seen = (
            f"The drive is at its limit, and the cavity is {shown_frequency(off_hz)} from its "
            f"optimal tune, which is {widths:.1f} half-bandwidths."
        )
        cure = (
            "Tune it with cavity.detuning_hz. If the Lorentz force would tune it at full field, "
            'fill it with a self-excited loop or set start = "operating".'
        )
        return [Finding(Cause.DETUNING, off_hz, "Hz", seen, cure)]
    if wave >= (most := derived.saturation_sqrt_w(config)):
        seen = (
            f"The setpoint needs {wave**2 / 1e3:.4g} kW, and the amplifier gives at most "
            f"{most**2 / 1e3:.4g} kW."
        )
        cure = "Raise amplifier.saturation_kw, or lower the setpoint or the beam current."
        return [Finding(Cause.AMPLIFIER_SATURATION, wave**2 / 1e3, "kW", seen, cure)]
    if limit > 1.05 * needed:
        return []
    seen = f"The drive stays at a limit of {limit:.4g} √W, and the setpoint needs {needed:.4g} √W."
    return [Finding(Cause.DAC_CLIPPING, limit, "√W", seen, _dac_cure(evidence, limit, needed))]


def drive_limit(evidence: Evidence) -> float:
    """The amplitude at which the drive is held at the end of the record, or zero."""
    config, final = evidence.config, evidence.final
    if not len(final):
        return 0.0
    ceiling = derived.saturating_drive_sqrt_w(config) / abs(loop_model.amplifier_gain(config))
    if final.is_outside:
        is_limited = at_limit(final.answers) | (abs(final.answers) >= ceiling)
        return float(np.median(abs(final.answers))) if is_limited.mean() > 0.9 else 0.0
    limit = config["controller.drive_limit_sqrt_w"]
    limit *= 10 ** (config["controller.output_gain_db"] / 20)
    most = _wave_of_a_cavity(evidence, limit) * 10 ** (config["measurement.forward_gain_db"] / 20)
    return limit if np.median(abs(final.forward)) > 0.95 * most else 0.0


def _wave_of_a_cavity(evidence: Evidence, drive: float) -> float:
    config = evidence.config
    drive *= abs(loop_model.amplifier_gain(config))
    drive = min(drive, derived.saturating_drive_sqrt_w(config))
    return float(abs(derived.amplifier_curve(config)(np.array(drive)))) / math.sqrt(config.count)


def _dac_cure(evidence: Evidence, limit: float, needed: float) -> str:
    wanted = _HEADROOM * needed
    if not evidence.record.is_outside:
        return f"Raise controller.drive_limit_sqrt_w to about {wanted:.4g}."
    own = f"Raise the controller's drive limit to about {wanted:.4g} √W"
    for dac in frontend.converters(evidence.config, "dac") * evidence.record.uses_words:
        if dac.entry["signal"] == "drive":
            gain = 10 ** (dac.entry["gain_db"] / 20)
            full_scale = max(dac.full_scale * wanted / limit, wanted / gain)
            cure = f"full_scale = {full_scale:.4g} in the drive's [[frontend.dac]]"
            cure += ", which raises the loop gain with it."
            return (
                f"Set {cure}" if limit > 0.98 * dac.full_scale * gain else f"{own}, or set {cure}"
            )
    return f"{own}."


def windup(evidence: Evidence) -> list[Finding]:
    opened = evidence.opened
    if not (opened and opened.windup and Symptom.OVERSHOOT in evidence.symptoms):
        return []
    times = opened.wound_drive_sqrt_w / loop_model.needed_drive_sqrt_w(evidence.config)
    after, cure = {
        "saturation": (
            "its drive was limited",
            "Limit the drive, and stop the integrator while the drive is at that limit.",
        ),
        "trip": ("the RF was off", "Stop or reset the integrator while rf_permit is low."),
    }[opened.windup]
    seen = (
        f"After {after}, the controller asks for {times:.3g} times the drive that is needed, "
        "with the field back at its setpoint."
    )
    return [Finding(Cause.WINDUP, times, "", seen, cure)]
