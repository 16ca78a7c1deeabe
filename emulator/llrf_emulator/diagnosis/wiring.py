"""Causes in how the controller is connected: conjugation, loop phase, sign and setpoint."""

import cmath
import math

from llrf_emulator.config import derived
from llrf_emulator.diagnosis import loop_model
from llrf_emulator.diagnosis.evidence import Evidence
from llrf_emulator.diagnosis.limits import drive_limit
from llrf_emulator.diagnosis.report import Cause, Finding

# A smaller loop phase takes too little of the phase margin to be the cause of a failure.
_HARMLESS_PHASE_DEG = 10.0
_SIGN_WITHIN_DEG = 5.0


def loop_phase(evidence: Evidence) -> tuple[bool, float] | None:
    """Whether a signal is conjugated, and the loop phase in degrees once that is put right."""
    response, opened = evidence.response, evidence.opened
    if response:
        is_conjugated, gain = response.is_conjugated, response.main.gain
    elif opened and opened.winding:
        is_conjugated, gain = opened.winding < 0, derived.phasor(0, opened.excitation_phase_deg)
    else:
        return None
    if is_conjugated:
        side, entry = _conjugated_side(evidence)
        twice = derived.phasor(0, 2 * entry.get("phase_deg", 0))
        gain = twice * (gain if side == "adc" else gain.conjugate())
    return is_conjugated, _degrees(gain * loop_model.cable_gain(evidence.config))


def crossed_wires(evidence: Evidence) -> list[Finding]:
    if not (measured := loop_phase(evidence)):
        return []
    is_conjugated, phase_deg = measured
    found = [_conjugation(evidence)] if is_conjugated else []
    if abs(phase_deg) < _HARMLESS_PHASE_DEG:
        return found
    lead = "With that put right, the" if is_conjugated else "The"
    cure = _phase_cure(evidence, phase_deg, is_conjugated)
    if abs(phase_deg) > 180 - _SIGN_WITHIN_DEG:
        seen = f"{lead} drive moves with the probe, not against it: the loop phase is"
        if evidence.record.is_outside:
            cure = f"Negate the error in the controller, or {cure}"
        cause, phase_deg = Cause.WRONG_SIGN, phase_deg % 360
    else:
        cause, seen = Cause.LOOP_PHASE, f"{lead} phase around the loop should be 0°, and is"
    cure = f"{cure[0].upper()}{cure[1:]}."
    return [*found, Finding(cause, phase_deg, "deg", f"{seen} {phase_deg:.1f}°.", cure)]


def wrong_setpoint(evidence: Evidence) -> list[Finding]:
    config, aim, level = evidence.config, _aim(evidence), evidence.level
    if aim is None:
        return []
    found, is_tripped = [], bool(evidence.record.trip)
    error, seen_error = abs(aim) - 1, abs(level) - 1
    if 100 * abs(error) > config["check.amplitude_rms_percent"] and (
        is_tripped or seen_error / error > 0.5
    ):
        wanted_mv = config["controller.amplitude_mv"]
        gain_db = 20 * math.log10(abs(aim))
        cure = f"Multiply the controller's setpoint by {1 / abs(aim):.4g}, or "
        cure = cure * evidence.record.is_outside + _probe_cure(evidence, "gain_db", gain_db)
        seen = (
            f"The controller aims for {abs(aim) * wanted_mv:.4g} MV, which is {abs(aim):.4g} times "
            f"the station's setpoint of {wanted_mv:.4g} MV."
        )
        found.append(Finding(Cause.SETPOINT_SCALE, abs(aim), "", seen, _sentence(cure)))
    phase_deg = _degrees(aim)
    if abs(phase_deg) > config["check.phase_rms_deg"] and (
        _degrees(level) / phase_deg > 0.5 or (is_tripped and abs(phase_deg) > _HARMLESS_PHASE_DEG)
    ):
        seen = f"The controller aims for a phase {phase_deg:+.3g}° from the station's setpoint."
        cure = _probe_cure(evidence, "phase_deg", phase_deg)
        if evidence.record.is_outside:
            cure = f"Turn the controller's setpoint by {-phase_deg:+.3g}°"
        found.append(Finding(Cause.SETPOINT_PHASE, phase_deg, "deg", seen, _sentence(cure)))
    return found


def _aim(evidence: Evidence) -> complex | None:
    """The true field that the controller works towards, against the setpoint."""
    config, response = evidence.config, evidence.response
    setpoint = derived.setpoint(config)
    if not (response and setpoint):
        return None
    if response.target is not None:
        aim = response.target / loop_model.probe_gain(config) / setpoint
        # A setpoint that is still ramping up says nothing.
        return aim if abs(aim) > 0.2 else None
    # Otherwise a steady offset is a wrong setpoint, if the gain cannot leave so much.
    gain = abs(response.main.gain) * abs(setpoint) / loop_model.needed_drive_sqrt_w(config)
    is_steady = not evidence.record.trip and evidence.final.field.std() < 1e-3 * abs(setpoint)
    is_steady &= not drive_limit(evidence)
    least = 0 if response.main.integral else 3 / gain
    return evidence.level if is_steady and abs(evidence.level - 1) > least else None


def _conjugation(evidence: Evidence) -> Finding:
    side, entry = _conjugated_side(evidence)
    name = "probe" if side == "adc" else "drive"
    cure = f"Negate Q of the {name} in the controller."
    if entry:
        value = str(not entry["conjugate"]).lower()
        cure = f"Set conjugate = {value} in the {name}'s [[frontend.{side}]]."
    seen, ratio_db = "The drive turns the wrong way when the probe turns", math.inf
    if response := evidence.response:
        ratio = abs(response.mirrored.gain) / max(abs(response.direct.gain), 1e-300)
        ratio_db = min(20 * math.log10(ratio), 60)
        seen += f": its answer to the probe's conjugate is {'over ' * (ratio_db == 60)}"
        seen += f"{ratio_db:.0f} dB above that to the probe"
    return Finding(Cause.CONJUGATED, ratio_db, "dB", f"{seen}.", cure)


def _conjugated_side(evidence: Evidence) -> tuple[str, dict]:
    """A conjugated probe mirrors the setpoint too. With a real setpoint, either side will do."""
    adc, dac = _converter(evidence, "adc"), _converter(evidence, "dac")
    aim, setpoint = _aim(evidence), derived.setpoint(evidence.config)
    if aim is not None:
        turn = derived.phasor(0, -2 * adc.get("phase_deg", 0))
        mirrored = (aim * setpoint).conjugate() * turn / setpoint
        if abs(gap_deg := abs(_degrees(aim)) - abs(_degrees(mirrored))) > 2:
            return ("adc", adc) if gap_deg > 0 else ("dac", dac)
    return ("adc", adc) if adc.get("conjugate") and not dac.get("conjugate") else ("dac", dac)


def _phase_cure(evidence: Evidence, phase_deg: float, is_conjugated: bool) -> str:
    """A phase on the probe's side turns the field too, so it must be cured on that side."""
    aim, cures = _aim(evidence), []
    if aim is not None and not is_conjugated and abs(_degrees(aim)) > 2:
        cures.append(_probe_cure(evidence, "phase_deg", _degrees(aim)))
        phase_deg = math.remainder(phase_deg + _degrees(aim), 360)
    if abs(phase_deg) > 2:
        if dac := _converter(evidence, "dac"):
            value = _rounded(dac["phase_deg"] - phase_deg)
            cures.append(f"set phase_deg = {value:.1f} in the drive's [[frontend.dac]]")
        else:
            is_outside = evidence.record.is_outside
            key = "amplifier.phase_deg" if is_outside else "controller.output_phase_deg"
            value = _rounded(evidence.config[key] - phase_deg)
            own = f"turn the controller's drive by {-phase_deg:+.1f}° or "
            cures.append(f"{own * (is_outside and abs(phase_deg) < 175)}set {key} = {value:.1f}")
    return ", and ".join(cures)


def _probe_cure(evidence: Evidence, field: str, change: float) -> str:
    adc, key = _converter(evidence, "adc"), f"measurement.probe_{field}"
    value = (adc[field] if adc else evidence.config[key]) + change
    value = round(math.remainder(value, 360), 2) + 0.0
    if adc:
        return f"set {field} = {value:g} in the probe's [[frontend.adc]]"
    if len(set(evidence.config.stored(key))) > 1:
        return f"add {change:.3g} to each cavity's {key}"
    return f"set {key} = {value:g}"


def _converter(evidence: Evidence, side: str) -> dict:
    """The entry of the probe's ADC or of the drive's DAC. Empty if the controller has no words."""
    entries = evidence.config[f"frontend.{side}"] * evidence.record.uses_words
    signals = ("probe", "vector_sum", "drive")
    return next((dict(entry) for entry in entries if entry["signal"] in signals), {})


def _rounded(phase_deg: float) -> float:
    return 180 - (180 - round(phase_deg, 1)) % 360


def _degrees(value: complex) -> float:
    return math.degrees(cmath.phase(value))


def _sentence(words: str) -> str:
    return f"{words[0].upper()}{words[1:]}."
