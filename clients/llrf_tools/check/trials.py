"""The trials. Each disturbs the plant, so any controller can take it without being told."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from llrf_emulator import Block
from llrf_emulator.config import derived
from llrf_emulator.physics.diagnostics import rms_errors
from llrf_tools.check.bench import REGULATED, Bench
from llrf_tools.check.margins import margins
from llrf_tools.check.results import Plot, Result, Trace

_SETTLED = 0.2  # of the step
_RESTART_POINTS = 1 << 15
# The later trials are answers to one disturbance, which chance and learning would blur.
_BLURRING = (
    "beam.charge_jitter_percent",
    "beam.phase_jitter_deg",
    "amplifier.ripple_percent",
    "controller.learning_gain",
)


def run_trials(bench: Bench, results: list[Result], on_progress: Callable[[float], None]) -> None:
    """Add each result as it comes. The rest are not run if a restart trips again."""
    trials = (_steady, _step, _beam_transient, _detuning, margins, _saturation, _trip)
    for number, trial in enumerate(trials):
        on_progress(number / len(trials))
        found = list(trial(bench))
        results += found
        if cause := bench.machine.first_fault():
            for result in found:
                result.value, result.note = math.nan, f"tripped: {cause}"
            if trial is not trials[-1]:
                bench.reset()
                if not bench.warm_up():
                    return
        if trial is _steady:
            for key in _BLURRING:
                bench.machine.set(key, 0)
            bench.run(10 * bench.config["check.settling_s"])


def _is_regulated(field: complex) -> bool:
    return abs(field - 1) < REGULATED


def _around(centre: float, half_width: float) -> tuple[float, float]:
    return centre - half_width, centre + half_width


def _steady(bench: Bench) -> Iterator[Result]:
    config, names = bench.config, ("amplitude error", "phase error")
    if not bench.warm_up():
        yield from (Result.of(config, name, math.nan) for name in names)
        return
    traces = (
        [bench.observe(math.inf) for _ in range(3)]
        if bench.is_pulsed
        else [bench.observe(config["check.steady_s"])]
    )
    bench.steady = bench.engine.port.witness.record()
    errors = rms_errors(np.concatenate([trace.field for trace in traces]), 1)
    limits = (config["check.amplitude_rms_percent"], config["check.phase_rms_deg"])
    plot = Plot(traces[-1], _around(0, limits[0]), _around(0, limits[1]))
    for name, error in zip(names, errors, strict=True):
        yield Result.of(config, name, error, plot=plot)


def _step(bench: Bench) -> Iterator[Result]:
    """Turning the probe one way is a step of the setpoint the other way."""
    config, key = bench.config, "measurement.probe_phase_deg"
    step_deg, limit_s = config["check.step_deg"], config["check.settling_s"]
    trace = bench.response(5 * limit_s, {key: [phase - step_deg for phase in config.stored(key)]})
    response = np.angle(trace.field * trace.before.conjugate(), deg=True) / step_deg
    outside = np.flatnonzero(~(abs(response - 1) <= _SETTLED))[-1]
    is_settled = outside < len(response) - 1 and _is_regulated(trace.before)
    settling_s, overshoot = (
        (trace.time_s[outside], 100 * max(response.max() - 1, 0))
        if is_settled
        else (math.nan, math.nan)
    )
    end_deg = float(np.angle(trace.before, deg=True)) + step_deg
    highest_deg = end_deg + step_deg * config["check.overshoot_percent"] / 100
    plot = Plot(trace, (), (*_around(end_deg, _SETTLED * step_deg), highest_deg), limit_s)
    note = "never settles" * (not is_settled)
    yield Result.of(config, "settling", settling_s, note, plot)
    yield Result.of(config, "overshoot", overshoot, note, plot)
    bench.run(10 * limit_s)


def _transient(bench: Bench, name: str, changes: dict) -> Result:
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
    result = Result.of(bench.config, name, peak, note)
    result.plot = Plot(
        trace,
        _around(100 * (abs(trace.before) - 1), result.limit),
        _around(float(np.angle(trace.before, deg=True)), math.degrees(result.limit / 100)),
    )
    return result


def _beam_transient(bench: Bench) -> Iterator[Result]:
    for key, value in {"fault.strength": 0.2, "fault.delay_s": 0, "fault.duration_s": 1e6}.items():
        bench.machine.set(key, value)
    result = _transient(bench, "beam transient", {"fault.beam_off_phase": True})
    if not (bench.config["beam.enable"] and bench.config["beam.current_ma"]):
        result.is_skipped, result.note, result.plot = True, "no beam", None
    yield result


def _detuning(bench: Bench) -> Iterator[Result]:
    step_hz = bench.config["controller.model_gamma_hz"] / 5
    detuned_hz = [hz + step_hz for hz in bench.config.stored("cavity.detuning_hz")]
    yield _transient(bench, "detuning", {"cavity.detuning_hz": detuned_hz})


def _saturation(bench: Bench) -> Iterator[Result]:
    """For a moment, the amplifier can give only half of the wave that the field needs."""
    config = bench.config
    result = Result.of(config, "recovery from saturation", math.nan)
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
    result.plot = Plot(trace, (result.limit,))
    yield result


def _trip(bench: Bench) -> Iterator[Result]:
    """A controller that winds up while RF is off overdrives the cavity when it comes back."""
    config, restart = bench.config, _Restart(bench)
    bench.machine.set("interlocks.trip", True)
    bench.run(
        min(5 / (math.tau * config["controller.model_gamma_hz"]), 0.1)
        + 10 * config["check.settling_s"]
    )
    bench.reset()
    is_back = bench.warm_up(restart.watch) and _is_regulated(
        bench.observe(config["check.settling_s"]).field[-1]
    )
    overshoot = 100 * max(restart.peak / derived.reference_field_sqrt_j(config) - 1, 0)
    result = Result.of(config, "restart after a trip", overshoot)
    if not is_back:
        result.value, result.note = math.nan, "does not come back"
    if trace := restart.trace():
        result.plot = Plot(trace, (result.limit,))
    yield result


class _Restart:
    """Keeps the highest field, and a thinned record of the first fill."""

    def __init__(self, bench: Bench) -> None:
        self._bench, config, self.peak = bench, bench.config, 0.0
        seconds = 2 * config["timing.fill_s"] + 10 * config["check.settling_s"]
        if bench.is_pulsed:
            seconds = config["timing.fill_s"] + config["timing.flat_top_s"]
        self._length = round(seconds * bench.rate_hz)
        self._stride = self._length // _RESTART_POINTS + 1
        self._start: int | None = None
        self._parts: list[np.ndarray] = []

    def watch(self, block: Block) -> None:
        self.peak = max(self.peak, abs(block.field[:, ::4].mean(0)).max())
        if self._start is None:
            if not block.rf_gate.any():
                return
            self._start = block.first_sample + int(block.rf_gate.argmax())
        first, stop = self._start - block.first_sample, len(block)
        at = np.arange(max(first, first % self._stride), min(first + self._length, stop))
        at = at[:: self._stride]
        signals = (block.field[:, at].mean(0), block.vector_sum[at], block.forward[:, at].mean(0))
        self._parts += [np.array([at - first, *signals])] * bool(len(at))

    def trace(self) -> Trace | None:
        if not self._parts:
            return None
        samples, field, vector_sum, forward = np.concatenate(self._parts, axis=1)
        field = field / derived.setpoint(self._bench.config)
        return Trace(samples.real / self._bench.rate_hz, field, vector_sum, forward)
