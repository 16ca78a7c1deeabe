"""The trial of the margins. The probe's noise reaches the drive through the controller alone.

So the two signals give the controller's response, and the cavities' is known. A passband mode is
narrow, and magnifies any error in the response at its frequency a thousandfold. The response is
therefore fitted locally, which leaves no leakage, and the amplifier's distortion is undone first.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

from llrf_emulator.config import derived, linearised
from llrf_emulator.config.stability import ClosedLoop, locked
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.config.steady_state import steady_state
from llrf_emulator.diagnosis.loop_model import passband_modes_hz, probe_count_sqrt_j
from llrf_emulator.diagnosis.response import strongest_lag
from llrf_emulator.physics import control, stability
from llrf_emulator.physics.response import margins_of
from llrf_tools.check.bench import REGULATED, Bench
from llrf_tools.check.results import OpenLoop, Plot, Result, Trace

_OBSERVED_SETTLING_TIMES, _PULSES = 300, 20
_LEAST_NOISE = 5e-5  # of the field
_LEAST_COUNTS = 2  # of the firmware's ADC, whose rounding would otherwise bias the fit
# The response is fitted at these frequencies, each time in a band of so many bins on either side.
_NODES_PER_DECADE, _EVEN_NODES, _NODES_BESIDE_A_MODE = 12, 100, 8
_LOWEST_BIN, _FEWEST_ROWS, _MOST_ROWS = 5, 30, 1500
_ORDER = 3


def margins(bench: Bench) -> Iterator[Result]:
    config, traces = bench.config, _observed(bench)
    gain, phase = (Result.of(config, f"{name} margin", math.nan) for name in ("gain", "phase"))
    gain.plot = phase.plot = Plot(traces[-1], (-100 * REGULATED, 100 * REGULATED))
    if not all(abs(trace.field - 1).max() < REGULATED for trace in traces):
        gain.note = phase.note = "not regulated"
    elif len(traces[0].field) < 16 * _LOWEST_BIN:
        gain.note = phase.note = "too few samples"
    else:
        frequency_hz, loci = _open_loop(bench, traces)
        # Far below its crossover, the loop leaves too little of the noise to measure by.
        below_modes_hz = min(map(abs, passband_modes_hz(config)), default=math.inf) / 2
        has_gain = (np.abs(loci).min(0) > 1) & (frequency_hz < below_modes_hz)
        is_clear = frequency_hz >= 0.7 * frequency_hz[has_gain].max(initial=0)
        clear = frequency_hz[is_clear], [locus[is_clear] for locus in loci]
        found = margins_of(*clear, is_stable=True)
        critical_hz, critical_gain = _critical(*clear)
        gain.open_loop = OpenLoop(frequency_hz, loci, critical_hz)
        if math.isnan(found.crossover_hz):
            gain.note = phase.note = "no crossover"
        else:
            gain.value = -20 * math.log10(critical_gain) if critical_gain else math.inf
            gain.note = f"at {critical_hz / 1e3:.3g} kHz" if critical_gain else ""
            phase.value, phase.note = (
                found.phase_margin_deg,
                f"at {found.crossover_hz / 1e3:.3g} kHz",
            )
    yield from (gain, phase)


def _observed(bench: Bench) -> list[Trace]:
    config, noise_key = bench.config, "measurement.probe_noise_rms_sqrt_j"
    # The forward channel is made perfect, since it is the instrument here.
    changes = {
        "measurement.forward_noise_rms_sqrt_w": 0.0,
        "measurement.forward_gain_db": 0.0,
        "measurement.forward_phase_deg": 0.0,
        "measurement.adc_bits": 0,
        "measurement.directivity_db": 200,
        noise_key: max(
            config[noise_key],
            _LEAST_NOISE * derived.reference_field_sqrt_j(config),
            _LEAST_COUNTS * probe_count_sqrt_j(config) * bench.engine.port.exchange.uses_words,
        ),
    }
    for key, value in changes.items():
        bench.machine.set(key, value)
    seconds = _OBSERVED_SETTLING_TIMES * config["check.settling_s"]
    traces = [bench.observe(seconds) for _ in range(_PULSES if bench.is_pulsed else 1)]
    for key in changes:
        bench.machine.set(key, config.get(key))
    return traces


def _open_loop(bench: Bench, traces: list[Trace]) -> tuple[NDArray, list[NDArray]]:
    """The two eigenvalues of the loop. Compression gives amplitude and phase different gains."""
    config, rate_hz = bench.config, bench.rate_hz
    # Differences keep the integrator's slow wander from leaking into the rest. The drive is
    # differenced once more, which cancels the integrator's pole and leaves a smooth response.
    measured = np.diff([trace.vector_sum[2:] for trace in traces])
    driven = np.diff([_drive(config, trace.forward) for trace in traces], 2)
    if bench.is_pulsed:
        # What repeats from pulse to pulse is feed-forward.
        measured, driven = measured - measured.mean(0), driven - driven.mean(0)
    # The bulk of the delay is taken out, so that what is left changes slowly with frequency.
    delay = strongest_lag(measured, driven)
    measured, driven = measured[:, : measured.shape[1] - delay], driven[:, delay:]
    nodes_hz = _nodes_hz(config, rate_hz / measured.shape[1])
    responses = _responses(measured, -driven, nodes_hz / rate_hz)

    loop = ClosedLoop(closed := locked(config), is_rigid=True)
    frequency_hz = loop.frequencies_hz()
    frequency_hz = frequency_hz[(frequency_hz >= nodes_hz[0] / 10) & (frequency_hz <= nodes_hz[-1])]
    z = np.exp(1j * math.tau * frequency_hz / rate_hz)
    # The response at negative frequencies is the conjugate, which bridges the gap around zero.
    spline = CubicSpline(
        np.concatenate([-nodes_hz[::-1], nodes_hz]),
        np.concatenate([responses[::-1].conj(), responses]),
    )
    controller = spline(frequency_hz) * (z**-delay / (1 - 1 / z))[:, None, None]
    amplifier = linearised.amplifier(closed, steady_state(closed), is_sampled=True).response(z)
    return frequency_hz, stability.eigenloci(loop.plant(z) @ amplifier @ controller)


def _drive(config: StationConfig, forward: NDArray) -> NDArray:
    """The amplifier's input, from its output. It is one sample shorter."""
    shares, wave = np.array(config.stored("cavity.power_share")), forward[1:]
    if corner_hz := config["amplifier.bandwidth_hz"]:
        pole = control.low_pass(corner_hz, config["sample_rate_hz"]).pole
        wave = (wave - pole * forward[:-1]) / (1 - pole)
    turns = np.exp(1j * np.radians(config.stored("cavity.drive_phase_deg")))
    wave = wave / np.mean(np.sqrt(shares / shares.sum()) * turns)
    if config["amplifier.kind"] != "linear":
        drives = np.linspace(0, derived.saturating_drive_sqrt_w(config), 20_001)[1:]
        outputs = derived.amplifier_curve(config)(drives)
        wave = wave * np.interp(abs(wave), np.maximum.accumulate(abs(outputs)), drives / outputs)
    return wave / derived.phasor(config["amplifier.gain_db"], config["amplifier.phase_deg"])


def _nodes_hz(config: StationConfig, bin_hz: float) -> NDArray:
    """Rising, closer together at low frequencies, and with one on each passband mode."""
    highest_hz = config["sample_rate_hz"] / 2
    lowest_hz = max(_LOWEST_BIN * bin_hz, 0.02 / config["check.settling_s"])
    lowest_hz = min(lowest_hz, highest_hz / 8)
    count = math.ceil(_NODES_PER_DECADE * math.log10(highest_hz / lowest_hz))
    spread_hz = np.geomspace(lowest_hz, highest_hz, count)
    step_hz = highest_hz / _EVEN_NODES
    spread_hz = spread_hz[np.diff(spread_hz, append=math.inf) < step_hz]
    even_hz = np.arange(max(spread_hz, default=lowest_hz - step_hz) + step_hz, highest_hz, step_hz)
    nodes_hz = np.concatenate([spread_hz, even_hz])
    beside_hz = np.geomspace(step_hz / 16, 2 * step_hz, _NODES_BESIDE_A_MODE)
    for mode_hz in map(abs, passband_modes_hz(config)):
        near_hz = mode_hz + np.concatenate([[0], beside_hz, -beside_hz])
        nodes_hz = np.concatenate([nodes_hz[abs(nodes_hz - mode_hz) > 2.5 * step_hz], near_hz])
    return np.unique(nodes_hz[(nodes_hz >= lowest_hz) & (nodes_hz < highest_hz)])


def _responses(inputs: NDArray, outputs: NDArray, nodes: NDArray) -> NDArray:
    """At each node, in cycles a sample, the matrix from I and Q of the input to the output's.

    Around a node the response is a polynomial. What the window makes of its slope is a further
    term of the fit, and so is no error.
    """
    length = inputs.shape[1]
    angle = math.tau * np.arange(length) / length
    window, slope = 1 - np.cos(angle), np.sin(angle)
    plain, sloped, answers = (
        np.stack([np.fft.rfft(signal.real * shape), np.fft.rfft(signal.imag * shape)], -1)
        for signal, shape in ((inputs, window), (inputs, slope), (outputs, window))
    )
    fewest, found = math.ceil(_FEWEST_ROWS / len(inputs)), []
    for centre, gap in zip(nodes * length, np.gradient(nodes) * length, strict=True):
        reach = max(min(gap, _MOST_ROWS / len(inputs)), fewest, 3)
        bins = np.arange(max(round(centre - reach), 2), min(round(centre + reach), length // 2) + 1)
        offsets = ((bins - centre) / reach)[:, None]
        terms = [plain[:, bins] * offsets**power for power in range(_ORDER + 1)]
        terms += [sloped[:, bins] * offsets**power for power in range(_ORDER - 1)]
        table = np.concatenate(terms, -1).reshape(-1, 2 * len(terms))
        found.append(np.linalg.lstsq(table, answers[:, bins].reshape(-1, 2))[0][:2].T)
    return np.array(found)


def _critical(frequency_hz: NDArray, loci: list[NDArray]) -> tuple[float, float]:
    """The frequency and gain of the crossing of −180° that is nearest to making the loop unstable.

    A passband mode that is already unstable may grow too slowly to show within a pulse, so a gain
    above one counts too, if it lies above the frequency at which the loop first crosses over.
    """
    found = [(math.nan, 0.0)]
    for locus in loci:
        at = np.flatnonzero((locus.imag[:-1] < 0) != (locus.imag[1:] < 0))
        before, after = locus[at], locus[at + 1]
        gains = -(before.real + (after - before).real * before.imag / (before - after).imag)
        is_past = at >= np.argmax(abs(locus) < 1)
        found += zip(frequency_hz[at][is_past].tolist(), gains[is_past].tolist(), strict=True)
    return max(found, key=lambda crossing: crossing[1])
