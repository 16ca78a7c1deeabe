"""Turns a cavity's fit into physical units and the emulator's sign of phase."""

import cmath
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from llrf_tools.fit import model, signals
from llrf_tools.fit.cavity import CavityFit
from llrf_tools.fit.channels import Masks
from llrf_tools.fit.estimation import Q_SPREAD
from llrf_tools.fit.figures import Figure
from llrf_tools.fit.model import Parameters
from llrf_tools.fit.records import Record

# Above this loaded Q, a coupling that agrees with no wall losses is taken as that.
_SUPERCONDUCTING_Q = 2e5
_USUAL_LEAK = 0.03


@dataclass(frozen=True)
class Known:
    """What the user, or a network analyser, says of the cavity."""

    frequency_hz: float
    alpha_mv_per_sqrt_j: float
    beta: float | None = None
    gamma_0_hz: float | None = None


@dataclass(frozen=True)
class Waves:
    """A record in √J, √W, A and V, with the delays taken out."""

    name: str
    time_s: NDArray
    step_s: float
    probe: NDArray
    forward: NDArray
    beam: NDArray | None
    piezo_v: NDArray | None
    is_valid: NDArray  # the rows of the probe that count
    probe_noise: float
    microphonics_hz: NDArray | None


@dataclass(frozen=True)
class Calibration:
    fit: CavityFit
    known: Known
    field_sqrt_j: complex  # for a scaled probe of one, with the turn of phase that is applied

    @property
    def _sign(self) -> int:
        return self.fit.parameters.phase_sign

    def _ours(self, value: NDArray | complex) -> NDArray:
        """In the emulator's sign of phase."""
        return np.asarray(np.conj(value) if self._sign < 0 else value)

    @property
    def _gamma_per_s(self) -> float:
        return math.tau * self.fit.parameters.half_bandwidth_hz

    @property
    def _voltage_mv(self) -> float:
        return abs(self.field_sqrt_j) * self.known.alpha_mv_per_sqrt_j

    @property
    def _sqrt_w(self) -> complex:
        """The forward wave that holds a scaled probe of one, on resonance."""
        return self.field_sqrt_j * math.sqrt(self._gamma_per_s / (2 * self.coupled.value))

    @property
    def _beam_a(self) -> complex:
        """The beam that induces a scaled probe of one."""
        return 2e-6 * self._gamma_per_s * self.field_sqrt_j / self.known.alpha_mv_per_sqrt_j

    @cached_property
    def _leak(self) -> complex:
        """The probe's part of the forward channel, in units of the drive."""
        p = self.fit.parameters
        return p.gain * (self.fit.found.best.problem.leak if self.fit.has_decay else 0)

    @cached_property
    def _reflection(self) -> complex | None:
        """Emission over reflection in the reverse channel: 2γ_ext/γ, but for a leak."""
        found = self.fit.sum
        if found is None or not found.forward_factor or self.fit.has_unexplained_fault:
            return None
        return self.fit.parameters.gain / found.forward_factor - self._leak

    @cached_property
    def coupled(self) -> Figure:
        """γ_ext/γ. A leak into the reverse channel looks just like a change in it."""
        half_bandwidth_hz, known = self.fit.parameters.half_bandwidth_hz, self.known
        if known.beta is not None:
            return Figure(known.beta / (1 + known.beta), 0.0)
        if known.gamma_0_hz is not None:
            return Figure(max(1 - known.gamma_0_hz / half_bandwidth_hz, 1e-3), 0.0)
        if self._reflection is None or self._reflection.real < 1e-3:
            return Figure(1.0, None, is_determined=False)
        coupled = self._reflection.real / 2
        forward_leak = (
            abs(self._leak / (2 * coupled + self._leak)) if self.fit.has_decay else _USUAL_LEAK
        )
        # The reverse channel's leak is taken to be as large as the forward's, at any phase.
        leak = max(forward_leak, abs(math.sin(cmath.phase(self._reflection))))
        gain_error = self.fit.measure(lambda p: math.log(abs(p.gain)))[1]
        sigma = coupled * math.hypot(leak / math.sqrt(2), gain_error)
        is_superconducting = known.frequency_hz / (2 * half_bandwidth_hz) > _SUPERCONDUCTING_Q
        if coupled > (1 - 3 * sigma - 0.02 if is_superconducting else 0.99):
            return Figure(1.0, sigma, is_determined=False)
        return Figure(coupled, sigma)

    def _measured(self, quantity: Callable[[Parameters], float], scale: float = 1.0) -> Figure:
        value, sigma = self.fit.measure(quantity)
        return Figure(value * scale, sigma * abs(scale))

    def cavity(self) -> dict[str, Figure]:
        half = self._measured(lambda p: p.half_bandwidth_hz)
        relative, coupled = (half.sigma or 0) / half.value, self.coupled
        q_loaded = self.known.frequency_hz / (2 * half.value)
        lossy = 1 - coupled.value
        beta = coupled.value / lossy if lossy else math.inf
        sigma = (coupled.sigma or 0) * coupled.is_determined
        lorentz = self._measured(lambda p: sum(m.lorentz_hz for m in p.modes), self._voltage_mv**-2)
        return {
            "half_bandwidth_hz": half,
            "q_loaded": Figure(q_loaded, q_loaded * relative),
            "beta": Figure(beta, sigma / lossy**2 if lossy else None, coupled.is_determined),
            "gamma_0_hz": Figure(
                lossy * half.value,
                half.value * math.hypot(sigma, lossy * relative),
                coupled.is_determined,
            ),
            "gamma_ext_hz": Figure(
                coupled.value * half.value, half.value * math.hypot(sigma, coupled.value * relative)
            ),
            "detuning_hz": self._measured(lambda p: p.detunings_hz[0], self._sign),
            "lorentz_hz_per_mv2": lorentz
            if self.fit.parameters.modes
            else Figure(0.0, None, False),
        }

    def detunings_hz(self) -> list[float]:
        return [self._sign * each for each in self.fit.parameters.detunings_hz]

    def modes(self) -> list[dict[str, Figure]]:
        best, modes = self.fit.found.best, []
        high_hz = best.problem.mode_band_hz[1]
        scales = {"frequency_hz": 1.0, "q": 1.0, "lorentz_hz": self._voltage_mv**-2}
        scales |= {"piezo_hz_per_v": float(self._sign)} if best.problem.has_piezo else {}
        for index, mode in enumerate(best.parameters.modes):
            figures = {}
            for name, scale in scales.items():
                sigma = best.sigma(lambda p, n=name, i=index: getattr(p.modes[i], n))  # type: ignore[misc]
                sigma = math.hypot(sigma, self._moved_by_another_mode(mode, name))
                key = name + "_per_mv2" * (name == "lorentz_hz")
                figures[key] = Figure(scale * getattr(mode, name), abs(scale) * sigma)
            frequency, q = figures["frequency_hz"], figures["q"]
            is_in_band = (
                mode.frequency_hz < 0.99 * high_hz
                and (frequency.sigma or 0) < 0.3 * frequency.value
            )
            is_q_known = is_in_band and mode.q > 1.01 and (q.sigma or 0) < Q_SPREAD / 3 * q.value
            figures["frequency_hz"] = replace(frequency, is_determined=is_in_band)
            modes.append(figures | {"q": replace(q, is_determined=is_q_known)})
        return sorted(modes, key=lambda figures: figures["frequency_hz"].value)

    def _moved_by_another_mode(self, mode: model.Mode, name: str) -> float:
        def distance(other: model.Mode) -> float:
            return (
                abs(math.log(other.frequency_hz / mode.frequency_hz))
                + abs(other.lorentz_hz - mode.lorentz_hz)
                / (other.lorentz_hz + mode.lorentz_hz + 1e-9)
                / 4
            )

        nearest = min(self.fit.found.runner_up.parameters.modes, key=distance, default=mode)
        return float(getattr(nearest, name) - getattr(mode, name))

    def channels(self) -> dict[str, dict[str, Figure]]:
        """For each channel: what it reads for 1 √J or 1 √W, its leak, its delay and its noise."""
        fit, p, coupled = self.fit, self.fit.parameters, self.coupled.value
        forward = (2 * coupled + self._leak) / (2 * coupled * p.gain)
        delay = self._measured(lambda p: fit.aligned_s + p.delay_s)
        found = {
            "probe": self._channel("probe", 1, self.field_sqrt_j),
            "forward": self._channel("forward", forward, self._sqrt_w) | {"delay_s": delay},
        }
        if fit.has_decay:
            found["forward"] |= self._leak_figures(self._leak / (2 * coupled + self._leak), True)
        if fit.sum and self._reflection and fit.sum.reverse_factor:
            reverse = (
                self._reflection
                * fit.sum.forward_factor
                / (2 * coupled * p.gain * fit.sum.reverse_factor)
            )
            found["reverse"] = self._channel("reverse", reverse, self._sqrt_w)
            found["reverse"]["delay_s"] = Figure(
                delay.value + fit.sum.reverse_delay_s - fit.sum.forward_delay_s, delay.sigma
            )
            is_shown = not (self.coupled.is_determined and self.coupled.sigma)
            found["reverse"] |= self._leak_figures(1 - 2 * coupled / self._reflection, is_shown)
        return found

    def _channel(self, name: str, scaled_gain: complex, unit: complex) -> dict[str, Figure]:
        gain = complex(self._ours(scaled_gain)) / unit
        noise = self._noise_rms(getattr(self.fit.records[0], name)) / abs(gain)
        error = 0.0 if name == "probe" else self.fit.measure(lambda p: math.log(abs(p.gain)))[1]
        turn = (
            0.0
            if name == "probe"
            else self.fit.measure(lambda p: cmath.phase(p.gain / self.fit.parameters.gain))[1]
        )
        if name != "probe" and self.coupled.is_determined:
            error = math.hypot(error, (self.coupled.sigma or 0) / self.coupled.value / 2)
        size = abs(gain) * self.fit.scales[name]
        return {
            "gain": Figure(size, size * error or None),
            "phase_deg": Figure(math.degrees(cmath.phase(gain)), math.degrees(turn) or None),
            "noise_rms": Figure(noise, noise / math.sqrt(len(self.fit.records[0].probe))),
        }

    def _noise_rms(self, signal: NDArray) -> float:
        """A digitiser's filter makes neighbours alike, so rows further apart are compared."""
        rows_a_radian = 1 / (self._gamma_per_s * self.fit.records[0].step_s)
        stride = int(min(rows_a_radian / 30, len(signal) / 200, 10))
        near, far = (signals.noise_rms(signal[::each]) for each in (1, max(stride, 1)))
        return far if far > 1.3 * near else near

    def _leak_figures(self, leak: complex, is_determined: bool) -> dict[str, Figure]:
        size, phase_rad = cmath.polar(complex(self._ours(leak)))
        sigma = self.fit.found.best.problem.leak_sigma * abs(self.fit.parameters.gain) / 2
        relative = math.hypot(
            sigma / max(size, 1e-10),
            self.fit.measure(lambda p: math.log(abs(p.gain)))[1],
            (self.coupled.sigma or 0) * self.coupled.is_determined / self.coupled.value,
        )
        is_determined = is_determined and relative < 0.5
        return {
            "directivity_db": Figure(
                -20 * math.log10(max(size, 1e-10)), 8.686 * relative, is_determined
            ),
            "leak_deg": Figure(math.degrees(phase_rad), math.degrees(relative), is_determined),
        }

    def beam(self, level: complex) -> dict[str, Figure]:
        """The current and the synchronous phase, where the scaled beam's waveform is `level`."""
        best = complex(self._ours(self.fit.parameters.beam * level)) * self._beam_a

        def phasor_a(p: Parameters) -> complex:
            return complex(self._ours(p.beam * level)) * self._beam_a

        turn = self.fit.measure(lambda p: cmath.phase(phasor_a(p) / best))[1]
        return {
            "current_ma": self._measured(lambda p: abs(phasor_a(p)), 1e3),
            "phase_deg": Figure(-math.degrees(cmath.phase(-best)), math.degrees(turn)),
        }

    def waves(self, record: Record, masks: Masks) -> Waves:
        p, beam = self.fit.parameters, record.beam
        if beam is None and p.beam_window_s:
            time_s = record.step_s * np.arange(len(record.probe))
            beam = model.gate(time_s, record.step_s, p.beam_window_s)
        return Waves(
            record.name,
            record.time_s,
            record.step_s,
            self.field(record.probe),
            self._ours(self.fit.drive(record)) * self._sqrt_w,
            None if beam is None else self._ours(p.beam * beam) * self._beam_a,
            record.piezo_v,
            ~masks["probe"],
            signals.noise_rms(record.probe) * abs(self.field_sqrt_j),
            None if record.microphonics_hz is None else self._sign * record.microphonics_hz,
        )

    def field(self, scaled: NDArray) -> NDArray:
        """A scaled probe in √J."""
        return np.asarray(self._ours(scaled) * self.field_sqrt_j)


def values_of(figures: Mapping[str, Figure]) -> dict[str, float]:
    return {name: figure.value for name, figure in figures.items()}
