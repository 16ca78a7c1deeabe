"""The cavity's equation on a record's own time step, as a predictor of the probe.

    dA/dt = (−γ + iΔω) A + γ·gain·(forward − leak·probe + mix·mismatch) + γ·beam

Noise on the forward channel drives the model too, so a plain simulation wanders from the probe and
its errors are correlated. A Kalman filter takes that out, and leaves errors that are independent.
The measured probe drives the mechanical modes, which keeps the equation linear in A.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import ztbtrs
from scipy.signal import lfilter

from llrf_tools.fit import signals

_UNKNOWN = 1e6  # a variance far above that of any signal here, whose peaks are near one


@dataclass(frozen=True)
class Mode:
    frequency_hz: float
    q: float
    lorentz_hz: float  # its static detuning at a probe of one, as a positive number
    piezo_hz_per_v: float = 0.0


@dataclass(frozen=True)
class Parameters:
    """In the phase convention of the file, with the probe scaled to a peak near one."""

    half_bandwidth_hz: float
    gain: complex
    leak: complex  # of the probe into the forward channel
    detunings_hz: tuple[float, ...]  # one for each record
    delay_s: float = 0.0  # of the forward channel, beyond what the traces have taken out
    modes: tuple[Mode, ...] = ()
    mix: complex = 0j  # 0 trusts the forward channel alone, and 1 the reverse channel alone
    phase_sign: int = 1  # −1 if the Lorentz force raises the frequency that the file shows
    beam: complex = 0j  # the steady field that the beam induces, for each unit of its waveform
    beam_window_s: tuple[float, float] | None = None  # of a beam that was not recorded
    # A drive that changes within a step acts as a held one with these terms of second order.
    bending: float = 0.0
    turning: float = 0.0


@dataclass(eq=False)
class Trace:
    """A record as it is fitted: scaled, aligned, and averaged to a few thousand steps."""

    start_s: float  # from the record's first row
    step_s: float
    probe: NDArray
    forward: NDArray
    mismatch: NDArray | None
    beam: NDArray | None
    piezo_v: NDArray | None
    is_off: NDArray  # the drive is known to be zero
    has_probe: NDArray
    has_forward: NDArray
    probe_noise: float
    forward_noise: float
    microphonics_hz: NDArray | None = None
    _responses: dict[tuple[float, float], NDArray] = field(default_factory=dict)

    @functools.cached_property
    def time_s(self) -> NDArray:
        return self.start_s + self.step_s * np.arange(len(self.probe))

    @functools.cached_property
    def _forces(self) -> NDArray:
        forces = [abs(self.probe) ** 2] + ([] if self.piezo_v is None else [self.piezo_v])
        return np.array(forces)

    def response(self, frequency_hz: float, q: float) -> NDArray:
        """A mode's mean position over each step, for the Lorentz force and for the piezo."""
        if (frequency_hz, q) not in self._responses:
            if len(self._responses) > 64:
                self._responses.clear()
            turn = math.tau * frequency_hz * self.step_s
            self._responses[frequency_hz, q] = _mode_response(self._forces, turn, q)
        return self._responses[frequency_hz, q]


def _mode_response(forces: NDArray, turn_rad: float, q: float) -> NDArray:
    """Exact for forces that are straight between the rows, and steady before the first."""
    pole = turn_rad * complex(-0.5 / q, math.sqrt(1 - 0.25 / q**2))
    held = np.expm1(pole) / pole
    rising = (held - 1) / pole
    change = forces - forces[:, :1]
    state = lfilter([rising, held - rising], [1, -np.exp(pole)], change)
    mean = (np.diff(state) - (change[:, 1:] + change[:, :-1]) / 2) / pole
    return np.asarray(forces[:, :1] + turn_rad**2 / pole.imag * mean.imag)


def mode_detuning_hz(trace: Trace, mode: Mode, phase_sign: int) -> NDArray:
    response = trace.response(mode.frequency_hz, mode.q)
    return np.asarray(
        np.array([-phase_sign * mode.lorentz_hz, mode.piezo_hz_per_v])[: len(response)] @ response
    )


def detuning_hz(trace: Trace, parameters: Parameters, record: int) -> NDArray:
    """The mean over each step."""
    static = np.full(len(trace.probe) - 1, parameters.detunings_hz[record])
    if trace.microphonics_hz is not None:
        static += (trace.microphonics_hz[1:] + trace.microphonics_hz[:-1]) / 2
    return sum(
        (mode_detuning_hz(trace, m, parameters.phase_sign) for m in parameters.modes), static
    )


def gate(time_s: NDArray, step_s: float, window_s: tuple[float, float]) -> NDArray:
    """The part of each step that lies in the window."""
    start, stop = (np.clip((time_s - edge_s) / step_s + 1, 0, 1) for edge_s in window_s)
    return np.asarray(start - stop)


def measured_drive(trace: Trace, parameters: Parameters) -> NDArray:
    """The steady field that the forward wave would give on resonance."""
    wave = trace.forward - parameters.leak * trace.probe
    if trace.mismatch is not None:
        wave += parameters.mix * trace.mismatch
    return np.asarray(parameters.gain * wave)


def held_drive(drive: NDArray, parameters: Parameters, step_s: float, pole: NDArray) -> NDArray:
    """The drive that has the same effect if it is held over each step. `pole` is λ times a step."""
    shift, slope = parameters.delay_s / step_s, signals.slope(drive)
    bending = parameters.bending + shift**2 / 2
    turning = parameters.turning * np.r_[pole, 0]
    return np.asarray(drive + (shift + turning) * slope + bending * signals.curvature(drive))


def poles(trace: Trace, parameters: Parameters, detuning: NDArray) -> NDArray:
    return math.tau * trace.step_s * (1j * detuning - parameters.half_bandwidth_hz)


def steps(trace: Trace, parameters: Parameters, detuning: NDArray) -> tuple[NDArray, NDArray]:
    """The factor and the addition that take the field from each row to the next."""
    pole = poles(trace, parameters, detuning)
    drive = held_drive(measured_drive(trace, parameters), parameters, trace.step_s, pole)
    drive[trace.is_off] = 0
    if trace.beam is not None:
        drive += parameters.beam * trace.beam
    elif parameters.beam_window_s:
        drive += parameters.beam * gate(trace.time_s, trace.step_s, parameters.beam_window_s)
    factor = np.exp(pole)
    return factor, -pole.real * (factor - 1) / pole * drive[:-1]


def recurrence(factors: NDArray, additions: NDArray, first: complex = 0j) -> NDArray:
    """x[k + 1] = factors[k]·x[k] + additions[k], for each column of additions."""
    band = np.ones((2, len(factors) + 1), complex, order="F")
    band[1, :-1] = -factors
    sides = np.empty((len(factors) + 1, additions.size // len(factors)), complex, order="F")
    sides[0], sides[1:] = first, additions.reshape(len(factors), -1)
    solved = ztbtrs(band, sides, uplo="L", diag="U", overwrite_b=True)[0]
    return np.asarray(solved if additions.ndim > 1 else solved[:, 0])


@dataclass(frozen=True)
class Slack:
    """Variances that the model is allowed beyond the channels' noise."""

    drift: float = 0.0  # of the field in a step, relative to its square
    edge: float = 0.0  # of the time of a drive's edge, in steps squared


@dataclass(frozen=True)
class Filter:
    """The Kalman filter of one trace."""

    gains: NDArray
    weights: NDArray  # that give each error's I and Q a variance of one, or zero to leave it out

    @classmethod
    def of(cls, trace: Trace, parameters: Parameters, slack: Slack | None) -> "Filter":
        """With no slack at all, the filter looks at the probe only where the drive is unknown."""
        if slack is None:
            restarts = np.r_[True, ~trace.has_forward[:-1]]
            return cls(1.0 * restarts, (trace.has_probe & ~restarts) / trace.probe_noise)
        decay = math.tau * parameters.half_bandwidth_hz * trace.step_s
        coupling = abs(parameters.gain) * -math.expm1(-decay)
        edges = (coupling * abs(signals.curvature(trace.forward))) ** 2
        process = np.where(trace.is_off, 0, (coupling * trace.forward_noise) ** 2)
        process += slack.edge * edges + slack.drift * (abs(trace.probe) ** 2 + 0.01)
        process[~trace.has_forward] = _UNKNOWN
        # Averaging rounds the corner that an edge of the drive puts in the probe.
        noise = np.where(trace.has_probe, trace.probe_noise**2 + edges / 64, _UNKNOWN**2)
        kept, variance, variances = math.exp(-2 * decay), _UNKNOWN, []
        for added, measured in zip(process.tolist(), noise.tolist(), strict=True):
            variances.append(variance)
            variance = kept * variance * measured / (variance + measured) + added
        total = np.array(variances) + noise
        return cls(variances / total, np.where(total < 1, np.sqrt(2 / total), 0))

    def scaled(self, factor: float) -> "Filter":
        return replace(self, weights=self.weights * factor)

    def predict(self, trace: Trace, factors: NDArray, additions: NDArray) -> NDArray:
        """The field at each row, from the probe's rows before it."""
        gains = self.gains[:-1]
        return recurrence(factors * (1 - gains), factors * gains * trace.probe[:-1] + additions)

    def corrected(self, trace: Trace, factors: NDArray, additions: NDArray) -> NDArray:
        """The field at each row, from that row of the probe as well."""
        predicted = self.predict(trace, factors, additions)
        return np.asarray(predicted + self.gains * (trace.probe - predicted))


def predictions(
    traces: Sequence[Trace], filters: Sequence[Filter], parameters: Parameters
) -> list[NDArray]:
    return [
        each.predict(trace, *steps(trace, parameters, detuning_hz(trace, parameters, record)))
        for record, (trace, each) in enumerate(zip(traces, filters, strict=True))
    ]


def simulated(trace: Trace, parameters: Parameters, record: int) -> NDArray:
    """The field from the first row of the probe and the drive alone."""
    factors, additions = steps(trace, parameters, detuning_hz(trace, parameters, record))
    return Filter.of(trace, parameters, None).corrected(trace, factors, additions)


def missing_turn_rad(trace: Trace, each: Filter, parameters: Parameters, record: int) -> NDArray:
    """At each row, the phase that the filter has had to add so far to follow the probe."""
    factors, additions = steps(trace, parameters, detuning_hz(trace, parameters, record))
    predicted = each.predict(trace, factors, additions)
    correction = each.gains * (trace.probe - predicted) * (each.weights > 0)
    # The phase of a small field is mostly noise.
    return np.cumsum((correction * predicted.conj()).imag / (abs(predicted) ** 2 + 0.03**2))
