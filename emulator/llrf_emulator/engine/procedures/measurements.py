"""The procedures themselves. Each returns its results by key, and a sentence about them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from llrf_emulator.config import derived
from llrf_emulator.config.declaration.procedures import MOST_MODES
from llrf_emulator.engine.procedures.bench import Bench, ProcedureError, Signals, Steps
from llrf_emulator.physics import identification

_RAMP_POINTS = 400
_RAMP_TIME_CONSTANTS = 0.2  # so short that a superconducting cavity hardly fills
_CHIRP_POINTS = 4096
_CHIRP_POINTS_A_CYCLE = 8
_CHIRP_RECORD = 4  # times the chirp's own length
_DECAY_POINTS, _DECAY_TIME_CONSTANTS, _DECAY_SKIPPED = 400, 2, 10
_LEAST_FORWARD = 0.03  # of the drive
_NO_FORWARD = "The forward wave does not follow the drive. Check the amplifier and that channel."


class Outcome(NamedTuple):
    results: dict[str, Any]  # a list for what is per cavity, with None where there is no value
    message: str


def calibrate_amplifier(bench: Bench) -> Steps[Outcome]:
    yield from bench.take_over()
    bench.progress_percent = 40
    top_sqrt_w = bench.drive_sqrt_w("amplifier_calibration.ramp_percent")
    ramp_s = min(_RAMP_TIME_CONSTANTS * bench.time_constant_s, bench.longest_drive_s)
    length = bench.samples_a_point(ramp_s / _RAMP_POINTS)
    points = int(min(_RAMP_POINTS, bench.longest_drive_s * bench.rate_hz / length))
    if points < 20:
        raise ProcedureError("The RF pulse has too few samples for a ramp. Raise sample_rate_hz.")
    bench.borrow("controller.output_gain_db", 0.0)
    bench.borrow("controller.drive_limit_sqrt_w", top_sqrt_w)
    yield from bench.play(np.array([0, top_sqrt_w]), points * length / bench.rate_hz)
    signals = yield from bench.listen(points, length)
    bench.cut_drive()
    bench.progress_percent = 60
    output = np.linalg.norm(signals.forward, axis=0)
    ramp = identification.fit_ramp(top_sqrt_w * (np.arange(points) + 0.5) / points, output)
    yield from bench.wait_until_empty()
    if ramp is None:
        raise ProcedureError(_NO_FORWARD)
    percent = 100 * ramp.largest_drive_sqrt_w / bench.config["procedure.full_drive_sqrt_w"]
    power_kw = 1e-3 * ramp.largest_output_sqrt_w**2
    return Outcome(
        {"slope": ramp.slope, "largest_drive_percent": percent, "power_kw": power_kw},
        f"The slope is {ramp.slope:.3f}, and {percent:.0f} % of drive gives {power_kw:.4g} kW.",
    )


def find_detuning(bench: Bench) -> Steps[Outcome]:
    modes_hz = yield from _sweep(bench, "chirp", most=1)
    found = [each[0] if each else None for each in modes_hz]
    return Outcome({"detuning_hz": found}, _listed("The detuning is", found, "{:.0f} Hz"))


def scan_modes(bench: Bench) -> Steps[Outcome]:
    if bench.config["mode_scan.from_hz"] * bench.config["mode_scan.to_hz"] >= 0:
        raise ProcedureError("The scan must cross the RF frequency, to find the π mode there.")
    modes_hz = yield from _sweep(bench, "mode_scan", most=1 + MOST_MODES)
    reach_hz = min(abs(bench.config[f"mode_scan.{end}_hz"]) for end in ("from", "to"))
    if not all(each and min(map(abs, each)) <= reach_hz for each in modes_hz):
        raise ProcedureError(f"There is no π mode within {reach_hz:g} Hz of the RF frequency.")
    offsets_hz = []
    for each in modes_hz:
        nearest_first = sorted(each, key=abs)
        offsets_hz.append([hz - nearest_first[0] for hz in nearest_first[1:]])
    results = {
        f"mode_{n + 1}_hz": [each[n] if n < len(each) else None for each in offsets_hz]
        for n in range(MOST_MODES)
    }
    counts = [len(each) for each in offsets_hz]
    return Outcome(results, _listed("The number of modes beside the π mode is", counts, "{}"))


def characterise(bench: Bench) -> Steps[Outcome]:
    yield from self_excited_pulse(bench)
    bench.progress_percent = 70
    config = bench.config
    length = bench.samples_a_point(_DECAY_TIME_CONSTANTS * bench.time_constant_s / _DECAY_POINTS)
    points = round(_DECAY_TIME_CONSTANTS * bench.time_constant_s * bench.rate_hz / length)
    if points < 2 * _DECAY_SKIPPED:
        raise ProcedureError("The decay has too few samples. Raise sample_rate_hz.")
    # The amplifier's output takes a moment to die away.
    yield from bench.wait(_DECAY_SKIPPED * max(length / bench.rate_hz, _amplifier_lag_s(bench)))
    signals = yield from bench.listen(points, length)
    coupler_part = config["controller.model_gamma_ext_hz"] / config["controller.model_gamma_hz"]
    decays = [
        identification.fit_free_decay(probe, reverse, length / bench.rate_hz, coupler_part)
        for probe, reverse in zip(signals.probe, signals.reverse, strict=True)
    ]
    if not any(decays):
        raise ProcedureError("The probe shows no decay. Check the drive, amplifier and probe.")
    frequencies_hz = config.stored("cavity.frequency_hz")
    q_loaded = [
        decay and math.pi * frequency_hz / decay.gamma_per_s
        for decay, frequency_hz in zip(decays, frequencies_hz, strict=True)
    ]
    return Outcome(
        {"q_loaded": q_loaded, "probe_scale": [decay and decay.probe_scale for decay in decays]},
        _listed("The loaded Q is", q_loaded, "{:.4g}"),
    )


def self_excited_pulse(bench: Bench) -> Steps[None]:
    yield from self_excite(bench)
    bench.progress_percent = 30
    yield from bench.wait(min(bench.config["characterisation.pulse_s"], bench.longest_drive_s))
    bench.cut_drive()


def self_excite(bench: Bench) -> Steps[None]:
    yield from bench.take_over()
    yield from bench.play(np.full(2, bench.drive_sqrt_w("procedure.drive_percent")), 1.0, True)


def _amplifier_lag_s(bench: Bench) -> float:
    return derived.loop_lag_s(bench.config) / 2


def _sweep(bench: Bench, name: str, most: int) -> Steps[list[list[float]]]:
    """The resonances of each cavity that lie within a chirp's range."""
    start_hz, stop_hz = bench.config[f"{name}.from_hz"], bench.config[f"{name}.to_hz"]
    farthest_hz = max(abs(start_hz), abs(stop_hz))
    if start_hz == stop_hz:
        raise ProcedureError(f"{name}.from_hz and {name}.to_hz must differ.")
    if 2 * farthest_hz >= bench.rate_hz:
        raise ProcedureError(
            f"The sweep reaches {farthest_hz:g} Hz, beyond half the sample rate. Narrow it, or "
            "raise sample_rate_hz."
        )
    yield from bench.take_over()
    bench.progress_percent = 40
    length = bench.samples_a_point(1 / (_CHIRP_POINTS_A_CYCLE * farthest_hz))
    step_s, drive_sqrt_w = length / bench.rate_hz, bench.drive_sqrt_w("procedure.drive_percent")
    points = max(int(min(_CHIRP_POINTS, bench.longest_drive_s / step_s)), 4)
    cycles = step_s * np.cumsum(np.linspace(start_hz, stop_hz, points))
    chirp = drive_sqrt_w * np.exp(1j * math.tau * cycles)
    chirp[[0, -1]] = 0
    yield from bench.play(chirp, step_s)
    first = yield from bench.listen(points, length)
    bench.cut_drive()
    bench.progress_percent = 60
    rest = yield from bench.listen(_CHIRP_RECORD * _CHIRP_POINTS - points, length)
    signals = Signals(*np.concatenate([first, rest], axis=-1))
    if not np.linalg.norm(first.forward, axis=0).mean() > _LEAST_FORWARD * drive_sqrt_w > 0:
        raise ProcedureError(_NO_FORWARD)
    low_hz, high_hz = sorted((start_hz, stop_hz))
    found = [
        [
            hz
            for hz in identification.resonances_hz(probe, forward, 1 / step_s, most, length)
            if low_hz <= hz <= high_hz
        ]
        for probe, forward in zip(signals.probe, signals.forward, strict=True)
    ]
    if not any(found):
        raise ProcedureError(
            f"The probe shows no resonance from {low_hz:g} to {high_hz:g} Hz. Widen the range."
        )
    return found


def _listed(subject: str, values: list[Any], form: str) -> str:
    words = ["unknown" if value is None else form.format(value) for value in values[:8]]
    return f"{subject} {', '.join(words)}{', ...' if len(values) > 8 else '.'}"


MEASUREMENTS: dict[str, Callable[[Bench], Steps[Outcome]]] = {
    "amplifier_calibration": calibrate_amplifier,
    "chirp": find_detuning,
    "mode_scan": scan_modes,
    "characterisation": characterise,
}
