"""What a file of format 2 leaves out, chosen as an RF engineer would choose it."""

import cmath
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from llrf_emulator.config import derived, obstacles, rehearsal, stability
from llrf_emulator.config.station_config import Draft, Given, Layers, StationConfig

# The keys that tune a station to its cavity, as against those that describe it.
TUNING_KEYS = (
    "cavity.detuning_hz",
    "timing.fill_s",
    "controller.mode",
    "controller.model_detuning_hz",
    "controller.invert_amplifier",
    "controller.notch",
    "controller.notch_width_hz",
    "controller.kp",
    "controller.ki_per_s",
)
_FEWEST_FLAT_TOP_SAMPLES = 100
# In time constants, as they are tried. A pulsed fill of up to two is at constant power.
_PULSED_FILLS, _CW_FILLS = (4.0, 1.98, 8.0, 1.0, 16.0), (5.0, 15.0, 50.0)
# A CW fill also lasts so many periods of the slowest mechanical mode, and so many loop delays.
_CW_FILL_PERIODS, _CW_FILL_LAGS = 5, 100
_LEAST_SPARE_DRIVE = 0.2
_GOOD_ERROR = 0.003
_LEAST_GAIN_MARGIN_DB = 6.0
_MOST_HALVINGS = 8


def with_choices(layers: Layers) -> Layers:
    """The layers, with a value and its reason beneath each tuning key that they leave out."""
    layers = _with_remedies(_with_sample_rate(layers))
    return _with_gain(_with_probe_calibration(_with_best_fill(layers)))


def _chosen(layers: Layers, key: str, value: Any, reason: str) -> Layers:
    given = layers.get(key, [])
    if any(each.cavity is None for each in given):
        return layers
    return layers | {key: [replace(Given.of(key, value, is_preset=True), reason=reason), *given]}


def _with_sample_rate(layers: Layers) -> Layers:
    draft = Draft(layers)
    usual_hz, flat_top_s = draft["sample_rate_hz"], draft["timing.flat_top_s"]
    widest_hz = max(map(abs, draft["cavity.passband_offsets_hz"]), default=0)
    needed_hz, reason = 2.2 * widest_hz, "It keeps every passband mode below half the sample rate."
    if (
        derived.is_pulsed(draft)
        and flat_top_s
        and needed_hz * flat_top_s < _FEWEST_FLAT_TOP_SAMPLES
    ):
        needed_hz = _FEWEST_FLAT_TOP_SAMPLES / flat_top_s
        reason = f"It puts at least {_FEWEST_FLAT_TOP_SAMPLES} samples in the flat-top."
    if (multiple := math.ceil(round(needed_hz / usual_hz, 6))) <= 1:
        return layers
    return _chosen(layers, "sample_rate_hz", min(multiple * usual_hz, 1e9), reason)


def _with_remedies(layers: Layers) -> Layers:
    draft = Draft(layers)
    if draft["amplifier.kind"] != "linear":
        reason = "The feed-forward allows for the amplifier's compression and AM/PM."
        layers = _chosen(layers, "controller.invert_amplifier", True, reason)
    if offsets_hz := [abs(hz) for hz in draft["cavity.passband_offsets_hz"]]:
        reason = "A notch keeps the feedback from driving each passband mode."
        layers = _chosen(layers, "controller.notch", True, reason)
        if (width_hz := max(min(offsets_hz) / 2, 1)) < draft["controller.notch_width_hz"]:
            reason = "It is half the distance to the nearest passband mode."
            layers = _chosen(layers, "controller.notch_width_hz", width_hz, reason)
    return layers


def _with_best_fill(layers: Layers) -> Layers:
    """The first way to fill that goes well in a rehearsal, or else the one that goes best."""
    tried: list[tuple[tuple[bool, float], Layers]] = []
    for mode, timed in itertools.product(_modes(layers), _fills(layers)):
        candidate = _with_detuning(timed)
        if mode == "SELAP":
            reason = (
                "The self-excited loop follows the resonance, which the Lorentz force moves in "
                "the fill."
            )
            candidate = _chosen(candidate, "controller.mode", mode, reason)
        config = StationConfig(candidate)
        if not obstacles.can_be_rehearsed(config):
            return candidate
        outcome = rehearsal.rehearse(config)
        # A CW station has all the time it needs, so only the end of its fill counts.
        error = outcome.error if derived.is_pulsed(config) else outcome.settled_error
        if error < _GOOD_ERROR and not (outcome.is_limited and derived.is_pulsed(config)):
            return candidate
        fails = outcome.settled_error > obstacles.TOLERANCE
        # Of those that do about as well as each other, the earliest is taken.
        tried.append(((fails, 0.0 if fails else round(error / _GOOD_ERROR)), candidate))
    return min(tried, key=lambda each: each[0])[1]


def _modes(layers: Layers) -> tuple[str, ...]:
    draft = Draft(layers)
    is_open = "controller.mode" not in layers and not derived.is_pulsed(draft)
    if not (is_open and draft["cavity.mechanical_modes"]):
        return ("PI",)
    half_bandwidth_hz = derived.cavity(draft).gamma_per_s / math.tau
    is_bent = abs(rehearsal.bending_hz(draft)) > half_bandwidth_hz
    return ("SELAP", "PI") if is_bent else ("PI", "SELAP")


def _fills(layers: Layers) -> Iterator[Layers]:
    if "timing.fill_s" in layers:
        yield layers
        return
    draft = Draft(layers)
    time_constant_s = 1 / derived.cavity(draft).gamma_per_s
    for fill_s in dict.fromkeys(_fill_times_s(draft, time_constant_s)):
        reason = f"It is {float(f'{fill_s / time_constant_s:.2g}'):g} time constants of the cavity."
        if not derived.is_pulsed(draft) and fill_s > 1.1 * _CW_FILLS[0] * time_constant_s:
            reason += " The mechanical modes or the loop need more than the usual five."
        yield _chosen(layers, "timing.fill_s", fill_s, reason)


def _fill_times_s(draft: Draft, time_constant_s: float) -> Iterator[float]:
    rate_hz = draft["sample_rate_hz"]
    if derived.is_pulsed(draft):
        fills_s = [time_constant_s * count for count in (*_matched_fill(draft), *_PULSED_FILLS)]
        busy_s = max(draft["timing.flat_top_s"], draft["beam.delay_s"])
        longest_s = 0.9 * (1 / draft["timing.repetition_rate_hz"] - busy_s)
    else:
        periods_s = [1 / mode["frequency_hz"] for mode in draft["cavity.mechanical_modes"]]
        shortest_s = max(
            _CW_FILLS[0] * time_constant_s,
            _CW_FILL_PERIODS * max(periods_s, default=0),
            2 * _pull_in_s(draft) if periods_s else 0,
            _CW_FILL_LAGS * derived.loop_lag_s(draft),
        )
        fills_s, longest_s = [shortest_s * count / _CW_FILLS[0] for count in _CW_FILLS], math.inf
    for fill_s in fills_s:
        rounded_s = float(f"{min(fill_s, longest_s, 100):.3g}")
        yield min(max(round(rounded_s * rate_hz), 1) / rate_hz, 100)


def _pull_in_s(draft: Draft) -> float:
    """How long a self-excited loop may take to turn the field to its phase, on its spare power."""
    point = derived.operating_point(draft)
    in_phase = 1 - point.normalised_beam.real
    gamma_per_s, available_w = point.cavity.gamma_per_s, obstacles.available_w(draft) / draft.count
    drive = point.cavity.coupling_sqrt_per_s * math.sqrt(available_w) / point.field_sqrt_j
    spare = math.sqrt(max((drive / gamma_per_s) ** 2 - in_phase**2, _LEAST_SPARE_DRIVE**2))
    return math.pi / (gamma_per_s * spare)


def _matched_fill(draft: Draft) -> list[float]:
    """With a heavy beam, the time constants in which the flat-top's own power fills the cavity."""
    drive = 1 - derived.operating_point(draft).normalised_beam.real
    count = -math.log(1 - 1 / drive) if drive > 1 else math.inf
    return [max(count, math.log(2))] if count < _PULSED_FILLS[1] else []


def _with_detuning(layers: Layers) -> Layers:
    draft = Draft(layers)
    cavities = [draft.of_cavity(index) for index in range(draft.count)]
    # Cavities with the same mechanics bend alike.
    kinds = [
        repr([cavity[key] for key in ("cavity.mechanical_modes", "cavity.mechanical_scale")])
        + repr([cavity[key] for key in ("piezo.amplitude_v", "piezo.bias_v")])
        for cavity in cavities
    ]
    bending = {
        kind: rehearsal.bending_hz(one)
        for kind, one in dict(zip(kinds, cavities, strict=True)).items()
    }
    bent_hz = [bending[kind] for kind in kinds]
    beam_hz = [derived.optimal_detuning_hz(cavity) for cavity in cavities]
    mean_bent_hz, mean_beam_hz = sum(bent_hz) / draft.count, sum(beam_hz) / draft.count
    parts = [
        f"{hz:,.1f} Hz for {cause}"
        for hz, cause in ((-mean_bent_hz, "the Lorentz force"), (mean_beam_hz, "the beam"))
        if abs(hz) >= 0.05
    ]
    if parts:
        detunings_hz = [
            min(max(beam - bent, -1e8), 1e8) for beam, bent in zip(beam_hz, bent_hz, strict=True)
        ]
        reason = f"It is {' and '.join(parts)}."
        layers = _chosen(layers, "cavity.detuning_hz", detunings_hz, reason)
    if derived.is_pulsed(draft) and draft["cavity.mechanical_modes"]:
        flat_top_hz = round(Draft(layers)["cavity.detuning_hz"] + mean_bent_hz, 6) + 0.0
        reason = "It is the detuning in the middle of its swing along the flat-top."
        layers = _chosen(layers, "controller.model_detuning_hz", flat_top_hz, reason)
    return layers


def _with_probe_calibration(layers: Layers) -> Layers:
    """As a calibration on the beam would, this takes out what passband modes add to the probe."""
    if any(key in layers for key in obstacles.PROBE_CALIBRATION):
        return layers
    ratio = obstacles.field_over_probe(StationConfig(layers))
    if abs(ratio - 1) < _GOOD_ERROR / 3:
        return layers
    reason = "It takes out what the passband modes add to the probe at the setpoint."
    values = (20 * math.log10(abs(ratio)), math.degrees(cmath.phase(ratio)))
    for key, value in zip(obstacles.PROBE_CALIBRATION, values, strict=True):
        layers = _chosen(layers, key, round(value, 4), reason)
    return layers


def _with_gain(layers: Layers) -> Layers:
    """The usual gain suits the delay, but a passband mode may allow less."""
    config = StationConfig(layers)
    if "controller.kp" in layers or not config["cavity.passband_offsets_hz"]:
        return layers
    reason = f"It is lowered until the gain margin is {_LEAST_GAIN_MARGIN_DB:g} dB."
    for halvings in range(_MOST_HALVINGS):
        kp = float(f"{config['controller.kp'] / 2**halvings:.3g}")
        candidate = _chosen(layers, "controller.kp", kp, reason) if halvings else layers
        if not (analysed := obstacles.quick_to_analyse(StationConfig(candidate))):
            break
        margins = stability.margins(analysed)
        if margins.is_stable and margins.gain_margin_db >= _LEAST_GAIN_MARGIN_DB:
            return candidate
    return layers
