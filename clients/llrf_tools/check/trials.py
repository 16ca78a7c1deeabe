"""The trials. Each disturbs the plant, so any controller can take it without being told."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from llrf_emulator import Block, design
from llrf_emulator.config import derived
from llrf_emulator.physics.diagnostics import rms_errors
from llrf_emulator.physics.response import margins_of
from llrf_tools.check.bench import Bench, Trace

_REGULATED = 0.02  # a field further than this from its setpoint is not under control
_SEGMENTS = 60
# The window spreads what is at the carrier over so many bins on either side.
_BLURRED_BINS = 4
_SMOOTHED_BINS = 31


@dataclass
class Result:
    name: str
    value: float  # NaN if it could not be measured
    limit: float
    unit: str
    is_floor: bool = False
    note: str = ""
    is_skipped: bool = False
    # The label of each axis, x, and the curves by name.
    plot: tuple[str, str, NDArray, dict[str, NDArray]] | None = field(default=None, repr=False)

    @property
    def has_passed(self) -> bool:
        return self.is_skipped or bool(
            self.value >= self.limit if self.is_floor else self.value <= self.limit
        )


def run_trials(
    bench: Bench, on_progress: Callable[[float], None] = lambda part: None
) -> list[Result]:
    results = []
    trials = (_steady, _step, _beam_transient, _detuning, _margins, _saturation, _trip)
    bench.run(bench.config["check.warm_up_s"])
    for number, trial in enumerate(trials):
        on_progress(number / len(trials))
        found = list(trial(bench))
        if cause := bench.machine.first_fault():
            for result in found:
                result.value, result.note = math.nan, f"tripped: {cause}"
            bench.reset()
            bench.run(bench.config["check.warm_up_s"])
        results += found
        if trial is _steady:
            # The rest are answers to one disturbance, which chance and learning would blur.
            for key in (
                "beam.charge_jitter_percent",
                "beam.phase_jitter_deg",
                "amplifier.ripple_percent",
                "controller.learning_gain",
            ):
                bench.machine.set(key, 0)
            bench.run(10 * bench.config["check.settling_s"])
    return results


def _against_time(
    trace: Trace, unit: str, **curves: NDArray
) -> tuple[str, str, NDArray, dict[str, NDArray]]:
    return "ms", unit, 1e3 * trace.time_s, curves


def _is_regulated(field: complex) -> bool:
    return abs(field - 1) < _REGULATED


def _steady(bench: Bench) -> Iterator[Result]:
    traces = (
        [bench.observe(math.inf) for _ in range(3)]
        if bench.is_pulsed
        else [bench.observe(bench.config["check.steady_s"])]
    )
    amplitude, phase = rms_errors(np.concatenate([trace.field for trace in traces]), 1)
    config, last = bench.config, traces[-1]
    plots = (
        _against_time(last, "%", error=100 * (abs(last.field) - 1)),
        _against_time(last, "deg", error=np.angle(last.field, deg=True)),
    )
    yield Result(
        "amplitude error", amplitude, config["check.amplitude_rms_percent"], "% rms", plot=plots[0]
    )
    yield Result("phase error", phase, config["check.phase_rms_deg"], "deg rms", plot=plots[1])


def _step(bench: Bench) -> Iterator[Result]:
    """Turning the probe one way is a step of the setpoint the other way."""
    config, key = bench.config, "measurement.probe_phase_deg"
    step_deg, limit_s = config["check.step_deg"], config["check.settling_s"]
    trace = bench.response(5 * limit_s, {key: [phase - step_deg for phase in config.stored(key)]})
    response = np.angle(trace.field / trace.before, deg=True) / step_deg
    outside = np.flatnonzero(~(abs(response - 1) <= 0.2))[-1]
    is_settled = outside < len(response) - 1 and _is_regulated(trace.before)
    settling_s, overshoot = (
        (trace.time_s[outside], 100 * max(response.max() - 1, 0))
        if is_settled
        else (math.nan, math.nan)
    )
    note, plot = (
        "never settles" * (not is_settled),
        _against_time(trace, "of the step", phase=response),
    )
    yield Result("settling", 1e6 * settling_s, 1e6 * limit_s, "µs", note=note, plot=plot)
    yield Result("overshoot", overshoot, config["check.overshoot_percent"], "%", note=note)
    bench.run(10 * limit_s)


def _transient(bench: Bench, name: str, limit_key: str, changes: dict) -> Result:
    seconds = 10 * bench.config["check.settling_s"]
    trace = bench.response(seconds, changes)
    bench.machine.set("fault.clear", True)
    bench.run(seconds)
    error = 100 * abs(trace.field - trace.before)
    peak, note = (
        (error[trace.time_s >= 0].max(), "")
        if _is_regulated(trace.before)
        else (math.nan, "not regulated")
    )
    return Result(
        name,
        peak,
        bench.config[limit_key],
        "%",
        note=note,
        plot=_against_time(trace, "%", error=error),
    )


def _beam_transient(bench: Bench) -> Iterator[Result]:
    for key, value in {"fault.strength": 0.2, "fault.delay_s": 0, "fault.duration_s": 1e6}.items():
        bench.machine.set(key, value)
    result = _transient(
        bench, "beam transient", "check.beam_transient_percent", {"fault.beam_off_phase": True}
    )
    if not (bench.config["beam.enable"] and bench.config["beam.current_ma"]):
        result.is_skipped, result.note = True, "no beam"
    yield result


def _detuning(bench: Bench) -> Iterator[Result]:
    step_hz = bench.config["controller.model_gamma_hz"] / 5
    detuned_hz = [hz + step_hz for hz in bench.config.stored("cavity.detuning_hz")]
    yield _transient(
        bench, "detuning", "check.detuning_percent", {"cavity.detuning_hz": detuned_hz}
    )


def _margins(bench: Bench) -> Iterator[Result]:
    """The probe's noise reaches the drive through the controller alone, and so measures it."""
    config, noise_key = bench.config, "measurement.probe_noise_rms_sqrt_j"
    # The forward channel is made perfect, since it is the instrument here.
    changes = {
        "measurement.forward_noise_rms_sqrt_w": 0.0,
        "measurement.adc_bits": 0,
        "measurement.directivity_db": 200,
    }
    changes[noise_key] = max(config[noise_key], 5e-5 * derived.reference_field_sqrt_j(config))
    for key, value in changes.items():
        bench.machine.set(key, value)
    segment_s = 10 * config["check.settling_s"]
    traces = [bench.observe(_SEGMENTS / 2 * segment_s) for _ in range(20 if bench.is_pulsed else 1)]
    for key in changes:
        bench.machine.set(key, config.get(key))
    length = min(round(segment_s * bench.rate_hz), len(traces[0].field) - 1)
    # Differences, so that the integrator's slow wander does not leak into the rest.
    measured, driven = (
        np.diff([getattr(trace, name) for trace in traces]) for name in ("vector_sum", "forward")
    )
    if bench.is_pulsed:
        # What repeats from pulse to pulse is feed-forward.
        measured, driven = measured - measured.mean(0), driven - driven.mean(0)
    controller = -math.sqrt(config.count) * _transfer(measured, driven, length)
    bins_hz = np.fft.fftfreq(length, 1 / bench.rate_hz)
    frequency_hz, bins_hz = design.frequencies_hz(config), np.fft.fftshift(bins_hz)
    frequency_hz = frequency_hz[
        (frequency_hz > _BLURRED_BINS * bench.rate_hz / length) & (frequency_hz < bins_hz[-1])
    ]
    loci = [
        np.interp(side, bins_hz, controller) * design.plant(config, side)
        for side in (frequency_hz, -frequency_hz)
    ]
    found = margins_of(frequency_hz, loci, is_stable=True)
    is_steady = all(abs(trace.field - 1).max() < _REGULATED for trace in traces)
    note = (
        "not regulated"
        if not is_steady
        else "no crossover"
        if math.isnan(found.crossover_hz)
        else ""
    )
    gain_db, phase_deg = (
        (math.nan, math.nan) if note else (found.gain_margin_db, found.phase_margin_deg)
    )
    gains_db = dict(
        zip(("above the carrier", "below"), 20 * np.log10(np.abs(loci) + 1e-30), strict=True)
    )
    plot = ("Hz", "open loop, dB", frequency_hz, gains_db)
    yield Result(
        "gain margin", gain_db, config["check.gain_margin_db"], "dB", True, note, plot=plot
    )
    yield Result(
        "phase margin",
        phase_deg,
        config["check.phase_margin_deg"],
        "deg",
        True,
        note or f"at {abs(found.crossover_hz) / 1e3:.3g} kHz",
    )


def _transfer(inputs: NDArray, outputs: NDArray, length: int) -> NDArray:
    """From the lowest frequency to the highest.

    What a compressing amplifier mirrors is set aside.
    """

    def cross(first: NDArray, second: NDArray) -> NDArray:
        spectra = signal.csd(
            first, second, window="blackmanharris", nperseg=length, return_onesided=False
        )[1]
        return np.fft.fftshift(spectra.sum(0))

    mirrored = inputs.conj()
    shared = cross(inputs, mirrored) / cross(mirrored, mirrored)
    found = (cross(inputs, outputs) - shared * cross(mirrored, outputs)) / (
        cross(inputs, inputs) - shared * cross(mirrored, inputs)
    )
    if length < 8 * _SMOOTHED_BINS:
        return found
    # A passband mode is far narrower than a bin, and would magnify the scatter of just one.
    real, imaginary = (
        signal.savgol_filter(part, _SMOOTHED_BINS, 2) for part in (found.real, found.imag)
    )
    return np.where(
        abs(np.arange(length) - length // 2) > 3 * _SMOOTHED_BINS, real + 1j * imaginary, found
    )


def _saturation(bench: Bench) -> Iterator[Result]:
    """For a moment, the amplifier can give only half of the wave that the field needs."""
    config = bench.config
    result = Result("recovery from saturation", math.nan, config["check.recovery_percent"], "%")
    if config["amplifier.kind"] in ("linear", "table"):
        result.is_skipped, result.note = True, f"a {config['amplifier.kind']} amplifier"
        yield result
        return
    needed_kw = 1e-3 * config.count * abs(derived.operating_point(config).forward_sqrt_w) ** 2
    starved_s = max(
        0.02 / (math.tau * config["controller.model_gamma_hz"]), 15 * derived.loop_lag_s(config)
    )
    trace = bench.observe(
        100 * starved_s + 10 * config["check.settling_s"],
        {"amplifier.saturation_kw": needed_kw / 4},
        starved_s,
    )
    amplitude = 100 * (abs(trace.field) - 1)
    if _is_regulated(trace.before) and _is_regulated(trace.field[-1]):
        result.value = max(amplitude[trace.time_s > 0].max(), 0)
    else:
        result.note = "not regulated"
    result.plot = _against_time(trace, "%", amplitude=amplitude)
    yield result


def _trip(bench: Bench) -> Iterator[Result]:
    """A controller that winds up while RF is off overdrives the cavity when it comes back."""
    config, peaks = bench.config, [0.0]

    def note_peak(block: Block) -> None:
        peaks[0] = max(peaks[0], abs(block.field[:, ::4].mean(0)).max())

    bench.machine.set("interlocks.trip", True)
    bench.run(
        min(5 / (math.tau * config["controller.model_gamma_hz"]), 0.1)
        + 10 * config["check.settling_s"]
    )
    bench.reset()
    bench.run(config["check.warm_up_s"], note_peak)
    is_back = _is_regulated(bench.observe(config["check.settling_s"]).field[-1])
    overshoot = (
        100 * max(peaks[0] / derived.reference_field_sqrt_j(config) - 1, 0) if is_back else math.nan
    )
    yield Result(
        "restart after a trip",
        overshoot,
        config["check.recovery_percent"],
        "%",
        note="does not come back" * (not is_back),
    )
