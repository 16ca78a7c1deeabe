"""The steady state of every cavity while the measured vector sum is at the setpoint."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.config import derived
from llrf_emulator.config.setting import Values
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.physics import Cavity

_BALANCED_HZ = 1e-3


@dataclass(frozen=True)
class SteadyCavity:
    """One cavity, with phasors in the frame of the station's signals."""

    cavity: Cavity  # at its total detuning
    share: complex  # of the amplifier's wave
    amplitudes_sqrt_j: NDArray  # of the π mode, then the passband modes
    beam_a: complex


@dataclass(frozen=True)
class SteadyState:
    """The amplifier's output in √W, the vector sum in √J, and the cavities."""

    wave_sqrt_w: complex
    vector_sum_sqrt_j: complex
    cavities: list[SteadyCavity]


def runs_free(config: StationConfig) -> bool:
    """Whether a self-excited loop lets the field choose its own phase and frequency."""
    return config["controller.feedback"] and config["controller.mode"] in ("SEL", "SELA")


def steady_state(config: StationConfig) -> SteadyState:
    """With beam, and with each cavity bent by its own field. It need not be stable."""
    each = [config.of_cavity(index) for index in range(config.count)]
    tuned_hz = np.array([_detuning_at_setpoint_hz(values) for values in each])
    if runs_free(config):
        tuned_hz += derived.optimal_detuning_hz(config) - tuned_hz.mean()
    state = _at_detunings(config, tuned_hz)
    if derived.is_pulsed(config) or runs_free(config):
        return state
    lorentz = np.array([_summed(values, "lorentz_hz_per_mv2") for values in each])
    alphas = np.array([values["cavity.alpha_mv_per_sqrt_j"] for values in each])

    def imbalance_hz(detunings_hz: NDArray) -> NDArray:
        fields = [one.amplitudes_sqrt_j[0] for one in _at_detunings(config, detunings_hz).cavities]
        excess_mv2 = np.abs(alphas * fields) ** 2 - config["controller.amplitude_mv"] ** 2
        return tuned_hz - lorentz * excess_mv2 - detunings_hz

    if np.abs(imbalance_hz(tuned_hz)).max() < _BALANCED_HZ:
        return state
    from scipy.optimize import root

    found = root(imbalance_hz, tuned_hz, method="krylov", options={"fatol": 1e-4, "maxiter": 30})
    # Cavities that have no balance nearby are taken as they start, each bent by the setpoint.
    return _at_detunings(config, found.x) if found.success else state


def _summed(values: Values, coefficient: str) -> float:
    return float(sum(mode[coefficient] for mode in values["cavity.mechanical_modes"]))


def _detuning_at_setpoint_hz(values: Values) -> float:
    """With the piezo's bias, the walls' heat, the helium and the tuner, as a station starts."""
    cavity = derived.cavity(values)
    detuning_hz = cavity.detuning_rad_per_s / math.tau
    duty = 1.0
    if derived.is_pulsed(values):
        duty = values["timing.flat_top_s"] * values["timing.repetition_rate_hz"]
    loss_kw = 2e-3 * cavity.gamma_0_per_s * derived.setpoint_sqrt_j(values) ** 2 * duty
    warmth_k = values["thermal.water_k"] + values["thermal.resistance_k_per_kw"] * loss_kw
    detuning_hz += 1e-6 * values["thermal.coefficient_ppm_per_k"] * cavity.frequency_hz * warmth_k
    detuning_hz += values["helium.sensitivity_hz_per_mbar"] * values["helium.offset_mbar"]
    detuning_hz += _summed(values, "piezo_hz_per_v") * values["piezo.bias_v"]
    steps, hz_per_step = values["tuner.target_steps"], values["tuner.hz_per_step"]
    if hz_per_step and values["controller.tuner_loop"] and values["controller.feedback"]:
        steps = round((values["controller.tuner_target_hz"] - detuning_hz) / hz_per_step)
    travel = values["tuner.travel_steps"]
    return float(detuning_hz + hz_per_step * min(max(steps, -travel), travel))


def _at_detunings(config: StationConfig, detunings_hz: NDArray) -> SteadyState:
    direction = derived.phasor(0, config["controller.phase_deg"])
    target = derived.reference_field_sqrt_j(config) * direction
    beam_a = derived.operating_point(config).beam_a * direction
    total_share = sum(config.stored("cavity.power_share"))
    # Each mode's amplitude is linear in the amplifier's wave: driven·wave + induced.
    terms, sum_driven, sum_induced = [], 0j, 0j
    for index, detuning_hz in enumerate(detunings_hz):
        values = config.of_cavity(index)
        cavity = replace(derived.at_setpoint(values), detuning_rad_per_s=math.tau * detuning_hz)
        turned = derived.forward_share(values, total_share)
        modes = cavity.modes()
        poles = np.array([cavity.pole_per_s(mode) for mode in modes])
        couplings = cavity.coupling_sqrt_per_s * np.array([mode.coupler_weight for mode in modes])
        driven = -turned * couplings / poles
        induced = -np.eye(len(modes))[0] * cavity.alpha_v_per_sqrt_j / 2 * beam_a / poles
        seen = derived.cable(values, "probe") * np.array([mode.probe_weight for mode in modes])
        sum_driven += seen @ driven / config.count
        sum_induced += seen @ induced / config.count
        terms.append((cavity, turned, driven, induced))
    wave = complex((target - sum_induced) / sum_driven)
    cavities = [
        SteadyCavity(cavity, turned, driven * wave + induced, beam_a)
        for cavity, turned, driven, induced in terms
    ]
    return SteadyState(wave, target, cavities)
