"""The linearised plant with the built-in controller around it: poles, open loop and margins."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.config import derived, linearised, ring
from llrf_emulator.config.station_config import Given, StationConfig
from llrf_emulator.config.steady_state import runs_free, steady_state
from llrf_emulator.physics import response, small_signal, stability
from llrf_emulator.physics.control import FirstOrderFilter
from llrf_emulator.physics.linear import ModalForm, Part, connect, gain, iq, mix, times
from llrf_emulator.physics.stability import NEUTRAL_GROWTH_PER_SAMPLE, Instability

# In a larger station, evenly chosen cavities stand for all.
_MOST_CAVITIES, _MOST_STATES = 64, 1024
# A flat-top of fewer mechanical periods is over before a ponderomotive instability can develop.
_FEWEST_MECHANICAL_PERIODS = 3
_MOST_HARMONICS, _DISPERSION_STEPS = 1000, 16


class ClosedLoop:
    """The sampled loop of a station, as its settings have it.

    Args:
        config: The station.
        is_rigid: Leaves out the mechanical modes, as is always done for a short pulse.
        moves_beam: Lets a ring's beam answer the field.
    """

    def __init__(
        self, config: StationConfig, is_rigid: bool = False, moves_beam: bool = True
    ) -> None:
        self._config, self._rate_hz = config, config["sample_rate_hz"]
        self._is_rigid = is_rigid or not _has_time_to_ring(config)
        self._steady = steady_state(config)
        parts = linearised.cavities(config, self._steady, _chosen(config), self._is_rigid)
        self._beamless = parts
        beam = linearised.rigid_beam(config, self._steady) if moves_beam else []
        self._cavities, self._moves_beam = (
            connect(parts + beam, iq("wave"), iq("vector_sum")),
            bool(beam),
        )
        self._amplifier = linearised.amplifier(config, self._steady, is_sampled=True)

    @cached_property
    def poles_per_s(self) -> NDArray:
        """The poles as growth rate + i·angular frequency, the fastest growing first."""
        parts = [self._cavities.sampled(self._rate_hz), self._amplifier]
        if self._config["controller.feedback"]:
            delay = small_signal.delay_line(derived.delay_samples(self._config), "answer", "drive")
            parts += [*self._filters(), self._regulator(), self._self_excitation(), delay]
        z = np.linalg.eigvals(connect(parts, (), ()).a).astype(complex)
        poles = np.log(z[z != 0]) * self._rate_hz
        if runs_free(self._config):
            # The free phase neither grows nor decays, whatever the rounding makes of it.
            poles[np.abs(poles).argmin()] = 0
        return poles[np.argsort(-poles.real)]

    @property
    def unstable_poles(self) -> int:
        """How many poles grow."""
        return int((self.poles_per_s.real > NEUTRAL_GROWTH_PER_SAMPLE * self._rate_hz).sum())

    def instability(self) -> Instability | None:
        """The motion that grows fastest, or None if the station is stable."""
        if not self.unstable_poles:
            return self._coupled_bunch_instability()
        pole = self.poles_per_s[0]
        frequency_hz = float(abs(pole.imag) / math.tau)
        if not (self._is_rigid or ClosedLoop(self._config, is_rigid=True).unstable_poles):
            kind = "oscillatory ponderomotive" if frequency_hz else "static ponderomotive"
        elif self._moves_beam and not ClosedLoop(self._config, True, False).unstable_poles:
            kind = "Robinson"
        else:
            kind = "passband mode" if self._is_beside_passband_mode(frequency_hz) else "loop"
        return Instability(kind, float(pole.real), frequency_hz)

    def coupled_bunch_poles_per_s(self) -> NDArray:
        """For each mode μ of evenly filled slots, the root near +iω_s of its dispersion relation.

        s² + 2s/τ + ω_s² (1 + Σ H(s + iω)) = 0, summed over the mode's lines ω = (μ + pM) ω_rev.
        H is the closed loop's response from the beam's phase to the force on it.
        """
        config, slots = self._config, len(self._config["ring.fill_pattern"])
        omega = math.tau * config["ring.synchrotron_frequency_hz"]
        damping = 1 / (config["ring.damping_time_s"] or math.inf)
        highest = min(int(ring.turn_samples(config) / 2), _MOST_HARMONICS)
        harmonics = np.arange(-highest, highest + 1)
        lines = 1j * math.tau * config["ring.revolution_frequency_hz"] * harmonics
        modal = ModalForm(connect(self._beamless, iq("wave", "beam"), iq("vector_sum", "voltage")))
        poles = np.full(slots, 1j * omega)
        for _ in range(_DISPERSION_STEPS):
            z, sums = (
                np.exp((poles[harmonics % slots] + lines) / self._rate_hz),
                np.ones(slots, complex),
            )
            np.add.at(sums, harmonics % slots, self._force_by_phase(modal, z))
            poles = (poles - damping + 1j * np.sqrt(omega**2 * sums - damping**2)) / 2
        # Mode 0 is too strongly loaded for that, and is the rigid beam of `poles_per_s`.
        swinging = self.poles_per_s[self.poles_per_s.imag > 0]
        poles[0] = swinging[np.abs(swinging - 1j * omega).argmin()] if swinging.size else np.nan
        return poles

    def _force_by_phase(self, modal: ModalForm, z: NDArray) -> NDArray:
        plant, control = modal.sampled_response(z, self._rate_hz), np.zeros((len(z), 2, 2))
        if self._config["controller.feedback"]:
            control = self._regulator().response(z) * self._comb(z)[:, None, None]
            control = self._amplifier.response(z) @ (control + self._self_excitation().d)
            control = control * (z ** -float(derived.delay_samples(self._config)))[:, None, None]
            for part in reversed(self._filters()):
                control = control @ part.response(z)
        measured = np.linalg.solve(np.eye(2) - plant[:, :2, :2] @ control, plant[:, :2, 2:])
        voltage = plant[:, 2:, 2:] + plant[:, 2:, :2] @ control @ measured
        force = times(linearised.focusing_per_mv(self._config))[0]
        # A bunch meets the mean of the field at the two ends of its sample.
        return force @ voltage @ times(1j * self._steady.cavities[0].beam_a)[:, 0] * (1 + z) / 2

    def _comb(self, z: NDArray) -> NDArray:
        """What the one-turn delay feedback multiplies the error by."""
        config, memory = self._config, self._config["controller.one_turn_memory"]
        teeth = (1 - memory) / (1 - memory * z ** -ring.turn_samples(config))
        return 1 + config["controller.one_turn_gain"] * teeth * z ** -ring.one_turn_wait_samples(
            config
        )

    def _coupled_bunch_instability(self) -> Instability | None:
        if not (self._moves_beam and len(self._config["ring.fill_pattern"]) > 1):
            return None
        poles = self.coupled_bunch_poles_per_s()
        mode = 1 + poles[1:].real.argmax()
        if poles[mode].real <= NEUTRAL_GROWTH_PER_SAMPLE * self._rate_hz:
            return None
        harmonic = math.remainder(mode, len(poles))
        line_hz = (
            harmonic * self._config["ring.revolution_frequency_hz"] + poles[mode].imag / math.tau
        )
        return Instability("coupled-bunch", float(poles[mode].real), float(abs(line_hz)))

    def plant(self, z: NDArray) -> NDArray:
        """At each z, the matrix from I and Q of the amplifier's output to the vector sum's."""
        return self._modal.sampled_response(z, self._rate_hz)

    def open_loop(self, z: NDArray) -> NDArray:
        """At each z, the matrix around the loop, cut where kp and ki act on the error."""
        delay = z ** -float(derived.delay_samples(self._config))
        path = self.plant(z) @ self._amplifier.response(z) * delay[:, None, None]
        for part in self._filters():
            path = part.response(z) @ path
        path = np.linalg.solve(np.eye(2) - path @ self._self_excitation().d, path)
        return -path @ self._regulator().response(z)

    def frequencies_hz(self) -> NDArray:
        """From next to zero to half the sample rate, resolving each mode and the delay."""
        rate_hz, delay = self._rate_hz, derived.delay_samples(self._config)
        notches = np.array([section.pole for section in derived.filter_sections(self._config)])
        notches_per_s = rate_hz * np.log(notches[notches != 0].astype(complex))
        poles = np.concatenate([self._modal.poles_per_s, notches_per_s, notches_per_s.conj()])
        grids = [
            np.geomspace(1e-3 * NEUTRAL_GROWTH_PER_SAMPLE * rate_hz, rate_hz / 2, 3000),
            np.linspace(0, rate_hz / 2, min(32 * delay, 1 << 18) + 1000),
            stability.frequencies_around(poles, rate_hz),
        ]
        return np.unique(np.concatenate(grids))[1:]

    def margins(self) -> response.Margins:
        """Compression and the Lorentz force couple the two sides, so these are of eigenvalues."""
        frequency_hz = self.frequencies_hz()
        # Just outside the unit circle, so that the path goes around the integrators.
        z = np.exp(NEUTRAL_GROWTH_PER_SAMPLE + 1j * math.tau * frequency_hz / self._rate_hz)
        loci = stability.eigenloci(self.open_loop(z))
        found = response.margins_of(frequency_hz, loci, not self.unstable_poles)
        return replace(found, gain_margin_db=stability.gain_margin_db(loci, self.unstable_poles))

    @cached_property
    def _modal(self) -> ModalForm:
        return ModalForm(self._cavities)

    def _filters(self) -> list[Part]:
        """A chain from `vector_sum` to `filtered`."""
        parts, source = [], "vector_sum"
        for number, section in enumerate(derived.filter_sections(self._config)):
            parts.append(small_signal.sampled_filter(section, source, source := f"filter{number}"))
        return [*parts, mix("filtered", {source: 1})]

    def _regulator(self) -> Part:
        """From `filtered` to `answer`, on those of amplitude and phase that the mode regulates."""
        config, target = self._config, self._steady.vector_sum_sqrt_j
        direction = target / abs(target)
        regulated = {"SEL": [0, 0], "SELA": [1, 0]}.get(config["controller.mode"], [1, 1])
        error = gain(np.diag(regulated) @ times(-1 / direction), iq("filtered"), iq("error"))
        kp, ki = config["controller.kp"], config["controller.ki_per_s"] / self._rate_hz
        law = mix("asked", {"error": kp})
        if ki:
            law = small_signal.sampled_filter(FirstOrderFilter(1, ki, kp + ki), "error", "asked")
        scale = math.tau * config["controller.model_gamma_hz"] * derived.drive_per_rate(config)
        scale *= direction * derived.phasor(
            config["controller.output_gain_db"], config["controller.output_phase_deg"]
        )
        return connect([error, law, mix("answer", {"asked": scale})], iq("filtered"), iq("answer"))

    def _self_excitation(self) -> Part:
        """The self-excited loop turns the whole drive with the field's phase."""
        turned = linearised.steady_drive(self._config, self._steady)
        turned *= self._config["controller.mode"] != "PI"
        target = self._steady.vector_sum_sqrt_j
        return small_signal.following_phase(turned, target, "filtered", "answer")

    def _is_beside_passband_mode(self, frequency_hz: float) -> bool:
        modes_hz = [
            abs(math.remainder(one.cavity.pole_per_s(mode).imag / math.tau, self._rate_hz))
            for one in self._steady.cavities
            for mode in one.cavity.modes()[1:]
        ]
        return any(abs(frequency_hz - mode_hz) < 0.1 * mode_hz for mode_hz in modes_hz)


def locked(config: StationConfig) -> StationConfig:
    """The station with its feedback on, and a self-excited loop locked in amplitude and phase."""
    if not config["controller.feedback"]:
        config = config.changed(Given.of("controller.feedback", True))
    return config.changed(Given.of("controller.mode", "SELAP")) if runs_free(config) else config


def instability(config: StationConfig) -> Instability | None:
    """What grows in the station as it is set, or else once its loop is closed and locked."""
    found = ClosedLoop(config).instability()
    if found or (closed := locked(config)) is config:
        return found
    return ClosedLoop(closed).instability()


def margins(config: StationConfig) -> response.Margins:
    """Those of the closed and locked loop. It is stable only if `instability` finds nothing."""
    found = ClosedLoop(closed := locked(config), moves_beam=False).margins()
    if (closed is not config or derived.is_ring(config)) and instability(config):
        return replace(found, is_stable=False)
    return found


def _has_time_to_ring(config: StationConfig) -> bool:
    periods = [
        mode["frequency_hz"] * config["cavity.mechanical_scale"] * config["timing.flat_top_s"]
        for modes in config.stored("cavity.mechanical_modes")
        for mode in modes
    ] + [m["frequency_hz"] * config["timing.flat_top_s"] for m in config["module.mechanical_modes"]]
    if not periods:
        return False
    return not derived.is_pulsed(config) or min(periods) >= _FEWEST_MECHANICAL_PERIODS


def _chosen(config: StationConfig) -> list[int]:
    states = max(linearised.state_count(config.of_cavity(n)) for n in range(config.count))
    count = min(config.count, _MOST_CAVITIES, _MOST_STATES // states)
    return [round(index) for index in np.linspace(0, config.count - 1, count)]
