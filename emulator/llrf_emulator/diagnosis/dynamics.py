"""Causes in the loop's gain and delay: oscillation, latency and too little gain."""

from llrf_emulator.config import derived
from llrf_emulator.diagnosis import loop_model
from llrf_emulator.diagnosis.evidence import Evidence, Symptom
from llrf_emulator.diagnosis.loop_model import LoopFigures
from llrf_emulator.diagnosis.report import Cause, Finding, shown_frequency, shown_time

Gains = tuple[float, float]  # factors on the proportional and on the integral gain


def figures(evidence: Evidence, less_samples: int = 0, gains: Gains = (1, 1)) -> LoopFigures | None:
    if not evidence.response:
        return None
    delay_samples = evidence.record.delay_samples - less_samples
    return loop_model.figures(evidence.config, evidence.response.main.scaled(*gains), delay_samples)


def latency_samples(evidence: Evidence) -> int:
    """What the controller and its blocks add to the station's loop delay."""
    own = evidence.response.main.dead_samples if evidence.response else 0
    return max(evidence.record.delay_samples + own - derived.delay_samples(evidence.config), 0)


def too_little_gain(evidence: Evidence) -> list[Finding]:
    config, found = evidence.config, figures(evidence)
    if not (found and evidence.response and evidence.symptoms & (Symptom.ERROR | Symptom.RINGING)):
        return []
    # A fifth of the critical frequency leaves a gain margin of 14 dB.
    wanted_hz = min(loop_model.usual_crossover_hz(config), found.critical_hz / 5)
    gain = 10 ** (found.gain_margin_db / 20) * wanted_hz / found.critical_hz
    raised = figures(evidence, gains=(gain, gain))
    if gain < 2 or not (raised and raised.meets(config)):
        return []
    seen = "The loop gain is below one at every frequency."
    if found.crossover_hz:
        seen = (
            f"The loop crosses over at {shown_frequency(found.crossover_hz)}, and its delay allows "
            f"{shown_frequency(raised.crossover_hz)}."
        )
    cure = _gain_cure(evidence, (gain, gain))
    if not evidence.response.main.integral:
        cure += " It has no integrator, which would remove a steady error."
    return [Finding(Cause.LOW_GAIN, found.crossover_hz, "Hz", seen, cure)]


def too_much_delay(evidence: Evidence) -> list[Finding]:
    """An oscillation at the loop's own critical frequency, and the latency behind it."""
    config, found = evidence.config, figures(evidence)
    if not (found and evidence.response) or found.meets(config):
        return []
    is_stable = found.phase_margin_deg > 0
    if is_stable and not evidence.symptoms & (Symptom.RINGING | Symptom.TRIP):
        return []
    frequency_hz = found.crossover_hz if is_stable else min(found.critical_hz, found.crossover_hz)
    lines = [evidence.line(sign * frequency_hz, frequency_hz / 2) for sign in (1, -1)]
    if strongest := max(filter(None, lines), key=lambda line: line[1], default=None):
        frequency_hz = abs(strongest[0])
    rate_hz, latency = config["sample_rate_hz"], latency_samples(evidence)
    delay_s = (derived.delay_samples(config) + latency) / rate_hz
    seen = (
        f"The loop {'rings' if is_stable else 'oscillates'} at {shown_frequency(frequency_hz)}. "
        f"Its delay of {shown_time(delay_s)} leaves a gain margin of {found.gain_margin_db:.1f} dB "
        f"and a phase margin of {found.phase_margin_deg:.0f}°."
    )
    factors = [2 ** (-halvings / 2) for halvings in range(20)]
    # The integrator's corner must come down with the crossover, if it takes too much of the phase.
    choices = ((gain, gain * less) for gain in factors for less in (1, gain, gain / 8))
    gains = next((gains for gains in choices if _has_room(evidence, gains)), None)
    cure = _gain_cure(evidence, gains) if gains else "Lower the controller's gains."
    oscillation = Finding(Cause.DELAY_OSCILLATION, frequency_hz, "Hz", seen, cure)
    prompt = figures(evidence, latency)
    if latency < derived.loop_lag_s(config) * rate_hz / 2 or not (prompt and prompt.meets(config)):
        return [oscillation]
    seen = (
        f"The controller adds {shown_time(latency / rate_hz)} ({latency} samples) to the station's "
        f"loop delay. Without that, the gain margin would be {prompt.gain_margin_db:.1f} dB."
    )
    cure = "Shorten its pipeline, or take out of loop.delay_s whatever the design itself contains."
    if evidence.record.delay_samples - derived.delay_samples(config) > latency / 2:
        cure = "Attach with fewer rows in a block, and ask for no longer delay_samples."
    return [Finding(Cause.LATENCY, latency / rate_hz, "s", seen, cure), oscillation]


def _has_room(evidence: Evidence, gains: Gains) -> bool:
    """Whether the margins are met with enough to spare for a step that does not overshoot much."""
    found, config = figures(evidence, gains=gains), evidence.config
    return (
        found is not None
        and found.gain_margin_db >= config["check.gain_margin_db"] + 4
        and found.phase_margin_deg >= config["check.phase_margin_deg"] + 15
    )


def passband_oscillation(evidence: Evidence) -> list[Finding]:
    for mode_hz in loop_model.passband_modes_hz(evidence.config):
        where = f"{shown_frequency(mode_hz)} from the carrier"
        if line := evidence.line(mode_hz, 0.01 * abs(mode_hz)):
            seen = (
                f"The drive oscillates at the passband mode {where}, with {100 * line[1]:.0f} % "
                "of the amplitude that the field needs."
            )
        elif abs(abs(evidence.critical_hz) - abs(mode_hz)) < 0.02 * abs(mode_hz):
            seen = f"The passband mode {where} leaves too little gain margin."
        else:
            continue
        cure = f"Put a notch at {shown_frequency(mode_hz)} in the controller, or lower its gain."
        if not evidence.record.is_outside:
            cure = "Lower controller.filter_hz or controller.kp."
            cure = cure if evidence.config["controller.notch"] else "Set controller.notch = true."
        return [Finding(Cause.PASSBAND_OSCILLATION, mode_hz, "Hz", seen, cure)]
    return []


def _gain_cure(evidence: Evidence, gains: Gains) -> str:
    if not evidence.record.is_outside:
        kp, ki = (evidence.config[f"controller.{key}"] for key in ("kp", "ki_per_s"))
        kp, ki = kp * gains[0], ki * gains[1]
        return f"Set controller.kp = {kp:.3g} and controller.ki_per_s = {ki:.3g}."
    first, second = (f"{float(f'{gain:.2g}'):g}" for gain in gains)
    if first == second:
        return f"Multiply the controller's gains by {first}."
    return f"Multiply the proportional gain by {first}, and the integral gain by {second}."
