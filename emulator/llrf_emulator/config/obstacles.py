"""What keeps a station from its setpoint: its limits, its power, its loop or its fill."""

import cmath
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from llrf_emulator.config import derived, rehearsal, stability
from llrf_emulator.config.setting import Values
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.config.steady_state import SteadyState, runs_free, steady_state
from llrf_emulator.errors import InputError
from llrf_emulator.physics import OperatingPoint

# A little under 1 %, since the rehearsal is coarse.
TOLERANCE = 0.008
PROBE_CALIBRATION = ("measurement.probe_gain_db", "measurement.probe_phase_deg")
# The analysis takes a time that grows with the cube of the delay in samples.
_QUICK_DELAY_SAMPLES, _LONGEST_DELAY_SAMPLES = 48, 500
_PEAK_OVER_RMS = 3
# A self-excited loop with little power to spare takes several fill times to pull its phase in.
_PATIENCE = 4
_CALIBRATE = "Correct controller.output_gain_db and controller.output_phase_deg"


def obstacles(config: StationConfig) -> list[str]:
    """A few sentences on each, with its figure and its remedy. One cause is reported once."""
    if not config["controller.amplitude_mv"]:
        return []
    steady = steady_state(config)
    found = _lack_of_power(config, steady) or _instability(config) or _failed_fill(config)
    found = found or _misleading_probe(config) or _lack_of_headroom(config, steady)
    return [*_limits_in_the_way(config, steady), *filter(None, [found])]


def can_be_rehearsed(config: StationConfig) -> bool:
    """Whether the built-in controller is to bring the field to a setpoint by its own fill."""
    has_tables = config["controller.setpoint_table"] or config["controller.feedforward_table"]
    regulates = config["controller.feedback"] and not runs_free(config)
    return bool(regulates and config["controller.amplitude_mv"] and not has_tables)


def quick_to_analyse(config: StationConfig) -> StationConfig | None:
    """The station at a sample rate that makes its delay short, or None if its modes allow none."""
    delay, rate_hz = derived.delay_samples(config), config["sample_rate_hz"]
    widest_hz = max(map(abs, config["cavity.passband_offsets_hz"]), default=0)
    fewer = max(_QUICK_DELAY_SAMPLES, math.ceil(10 * widest_hz * delay / rate_hz))
    if fewer < delay:
        try:
            config = config.with_stored({"sample_rate_hz": rate_hz * fewer / delay})
        except InputError:
            return config if delay <= _LONGEST_DELAY_SAMPLES else None
    return config if min(fewer, delay) <= _LONGEST_DELAY_SAMPLES else None


def field_over_probe(values: Values) -> complex:
    """At the setpoint, the π mode over its sum with the passband modes, as the probe sees them."""
    point = derived.operating_point(values)
    others = sum(
        mode.coupler_weight * mode.probe_weight / -point.cavity.pole_per_s(mode)
        for mode in point.cavity.modes()[1:]
    )
    return 1 / (1 + others * point.drive_term / point.field_sqrt_j)


def power_text(power_w: float) -> str:
    """A power with three digits, in W, kW or MW."""
    scale, unit = (1e6, "MW") if power_w >= 1e6 else (1e3, "kW") if power_w >= 1e3 else (1, "W")
    return f"{float(f'{power_w / scale:.3g}'):g} {unit}"


def _limits_in_the_way(config: StationConfig, steady: SteadyState) -> Iterator[str]:
    voltage_mv = config["controller.amplitude_mv"]
    forward_kw = 1e-3 * abs(steady.wave_sqrt_w) ** 2 / config.count
    for key, needed, unit in (
        ("cavity.quench_limit_mv", voltage_mv, "MV"),
        ("interlocks.field_mv", voltage_mv, "MV"),
        ("interlocks.forward_kw", forward_kw, "kW"),
    ):
        limit = min(filter(None, np.ravel(config.stored(key))), default=math.inf)
        if limit < needed:
            yield (
                f"The setpoint needs {needed:.4g} {unit}, but {key} is {limit:g}. Raise that "
                "limit, or lower the setpoint."
            )
    key, field_sqrt_j = "measurement.probe_full_scale_sqrt_j", derived.setpoint_sqrt_j(config)
    if config["measurement.adc_bits"] and config[key] < field_sqrt_j:
        yield (
            f"The setpoint is {field_sqrt_j:.4g} √J, but the probe's ADC clips at {config[key]:g}. "
            f"Raise {key}."
        )


def available_w(config: Values) -> float:
    """The most that the built-in controller can get from the amplifier."""
    gain = derived.phasor(config["amplifier.gain_db"] + config["controller.output_gain_db"], 0).real
    drives = np.linspace(0, gain * config["controller.drive_limit_sqrt_w"], 200)
    return float(np.abs(derived.amplifier_curve(config)(drives)).max() ** 2)


def _lack_of_power(config: StationConfig, steady: SteadyState) -> str:
    needed_w, saturation_w = abs(steady.wave_sqrt_w) ** 2, derived.saturation_sqrt_w(config) ** 2
    most_w = min(available_w(config), saturation_w)
    if needed_w <= most_w:
        return ""
    if needed_w > saturation_w:
        lack = f"the amplifier saturates at {power_text(saturation_w)}"
        remedy = "Raise amplifier.saturation_kw"
    else:
        lack = f"the amplifier gives {power_text(most_w)} at the controller's drive limit"
        remedy = "Raise controller.drive_limit_sqrt_w or amplifier.saturation_kw"
    if config["amplifier.kind"] == "table":
        remedy = "Use a larger amplifier"
    text = f"The setpoint needs {power_text(needed_w)} of forward power, but {lack}. {remedy}, "
    text += "or lower the setpoint or the beam current."
    point = derived.operating_point(config)
    cavity = replace(point.cavity, detuning_rad_per_s=point.optimal_detuning_rad_per_s)
    tuned_w = config.count * abs(replace(point, cavity=cavity).forward_sqrt_w) ** 2
    if tuned_w < most_w:
        mean_rad_per_s = np.mean([one.cavity.detuning_rad_per_s for one in steady.cavities])
        off_hz = (mean_rad_per_s - point.optimal_detuning_rad_per_s) / math.tau
        if abs(off_hz) > 0.1 * cavity.gamma_per_s / math.tau:
            text += (
                f" The cavity is {off_hz:+,.0f} Hz from its best detuning, where it would need "
                f"{power_text(tuned_w)}."
            )
    elif 0 < (least_w := config.count * point.least_forward_power_w) < most_w:
        q_ext = math.pi * cavity.frequency_hz / point.optimal_gamma_ext_per_s
        text += (
            f" At its best detuning and Q_ext = {q_ext:.3g} it would need {power_text(least_w)}."
        )
    return text


def _lack_of_headroom(config: StationConfig, steady: SteadyState) -> str:
    rms_hz = math.hypot(
        config["microphonics.scale"] * config["microphonics.noise_rms_hz"],
        *(mode["vibration_rms_hz"] for mode in config["cavity.mechanical_modes"]),
    )
    peak_hz = sum(line["amplitude_hz"] for line in config["microphonics.lines"])
    if recording := config["microphonics.recording"]:
        peak_hz += float(np.abs(recording.y).max())
    peak_hz = config["microphonics.scale"] * peak_hz + _PEAK_OVER_RMS * rms_hz
    if not peak_hz or runs_free(config):
        return ""
    beam_a, field_sqrt_j = derived.operating_point(config).beam_a, abs(steady.vector_sum_sqrt_j)
    needed_w = max(
        sum(
            abs(OperatingPoint(shaken, field_sqrt_j, beam_a).forward_sqrt_w) ** 2
            for cavity in (one.cavity for one in steady.cavities)
            for shaken in [replace(cavity, detuning_rad_per_s=cavity.detuning_rad_per_s + swing)]
        )
        for swing in (-math.tau * peak_hz, math.tau * peak_hz)
    )
    if needed_w <= (most_w := available_w(config)):
        return ""
    return (
        f"Microphonics of {peak_hz:.3g} Hz peak need {power_text(needed_w)} of forward power, but "
        f"the amplifier gives {power_text(most_w)}, so the loop will lose the setpoint at "
        "times. Raise amplifier.saturation_kw, or lower Q_ext or the setpoint."
    )


def _misleading_probe(config: StationConfig) -> str:
    ratio = field_over_probe(config)
    if abs(ratio - 1) <= TOLERANCE or any(map(config.is_used, PROBE_CALIBRATION)):
        return ""
    return (
        f"The probe also sees the passband modes, so the accelerating field will be "
        f"{_miss(ratio)}. Calibrate the probe with {' and '.join(PROBE_CALIBRATION)}."
    )


def _miss(field: complex) -> str:
    """Of a field over its setpoint."""
    phase_deg = math.degrees(cmath.phase(field))
    return f"{100 * (abs(field) - 1):+.1f} % and {phase_deg:+.1f}° from the setpoint"


def _instability(config: StationConfig) -> str:
    analysed = config["controller.source"] == "Internal" and quick_to_analyse(config)
    if not analysed or not (growing := stability.ClosedLoop(analysed).instability()):
        return ""
    return f"The {'loop' if config['controller.feedback'] else 'station'} is unstable. {growing}"


def _failed_fill(config: StationConfig) -> str:
    if config["controller.source"] != "Internal" or not can_be_rehearsed(config):
        return ""
    outcome, is_pulsed = rehearsal.rehearse(config, _PATIENCE), derived.is_pulsed(config)
    # Given time, an integrator or the learning removes any error that the drive limit allows.
    recovers = config["controller.learning_gain" if is_pulsed else "controller.ki_per_s"]
    if outcome.settled_error <= TOLERANCE or (recovers and not outcome.stays_limited):
        return ""
    setpoint_mv, field = config["controller.amplitude_mv"], outcome.settled_field
    reached = f"about {abs(field) * setpoint_mv:.3g} MV of {setpoint_mv:.4g} MV"
    miss = _miss(field)
    limit = f"the amplifier at its limit of {power_text(available_w(config))}"
    if is_pulsed and outcome.is_limited and not outcome.stays_limited:
        return (
            f"The fill is too short, even with {limit}, and leaves the field {miss}. Lengthen "
            "timing.fill_s, or raise amplifier.saturation_kw."
        )
    if not outcome.stays_limited:
        ignores_curve = config["amplifier.kind"] != "linear" and not derived.inverts_amplifier(
            config
        )
        remedy = "Turn on controller.invert_amplifier" if ignores_curve else _CALIBRATE
        return (
            f"The field will be {miss}, since the feed-forward is off and the feedback does not "
            f"make up for it in time. {remedy}, lengthen timing.fill_s, or raise the gains."
        )
    if is_pulsed:
        return (
            f"The flat-top will not hold: the field comes to {reached}, {miss}, with {limit}. "
            "Raise amplifier.saturation_kw, lower the setpoint, or change timing.fill_s, "
            "cavity.detuning_hz or the piezo's pulse."
        )
    remedy = "Raise amplifier.saturation_kw, or lower the setpoint or the beam current."
    if abs(abs(field) - 1) < TOLERANCE:
        return (
            f"The field reaches its amplitude, but its phase does not lock, with {limit}. {remedy}"
        )
    if config["controller.mode"] == "PI" and config["cavity.mechanical_modes"]:
        remedy = (
            f"The Lorentz force moves the resonance by {abs(rehearsal.bending_hz(config)):,.0f} "
            'Hz on the way. Set controller.mode = "SELAP", which follows it.'
        )
    return f"From a cold start the fill stalls at {reached}, with {limit}. {remedy}"
