"""The parts of a station, each linearised around a steady state. Signals are departures from it.

drive → amplifier → `wave` → each cavity's `incident` → modes → `field`, `pickup` and `emitted`
`field` → mechanical modes → `detuning_hz` → modes
"""

import math

import numpy as np

from llrf_emulator.physics.cavity import Cavity
from llrf_emulator.physics.control import FirstOrderFilter
from llrf_emulator.physics.linear import Part, column, gain, iq, times

# A longer delay is stood in for by this many all-pass sections.
_MOST_DELAY_SECTIONS = 256


def electrical_mode(cavity: Cavity, number: int, amplitude_sqrt_j: complex) -> Part:
    """dδA/dt = λ δA + R √(2γ_ext) δFg + (α/2) δIb + i A δΔω. Only mode 0, the π mode, has beam."""
    mode, is_pi = cavity.modes()[number], number == 0
    coupling = times(mode.coupler_weight * cavity.coupling_sqrt_per_s)
    beam = times(is_pi * cavity.alpha_v_per_sqrt_j / 2)
    return Part(
        times(cavity.pole_per_s(mode)),
        np.hstack([coupling, beam, column(1j * math.tau * amplitude_sqrt_j)]),
        np.vstack([times(is_pi), times(mode.probe_weight), coupling]),
        np.zeros((6, 5)),
        (*iq("incident", "current"), "detuning_hz"),
        iq("field", "pickup", "emitted"),
        iq("field" if is_pi else f"passband{number}"),
    )


def lorentz_force(field_sqrt_j: complex, alpha_mv_per_sqrt_j: float) -> Part:
    """δ|V|² = 2α² Re(A* δA), in MV²."""
    slope = 2 * alpha_mv_per_sqrt_j**2 * field_sqrt_j
    return gain([[slope.real, slope.imag]], iq("field"), ["voltage_squared"])


def mechanical_mode(
    name: str, frequency_hz: float, q: float, lorentz_hz_per_mv2: float, piezo_hz_per_v: float
) -> Part:
    """x'' + (Ω/Q) x' + Ω² x = Ω² (−K δ|V|² + b δu), with the states x and x'/Ω in Hz."""
    omega = math.tau * frequency_hz
    return Part(
        omega * np.array([[0, 1], [-1, -1 / q]]),
        omega * np.array([[0, 0], [-lorentz_hz_per_mv2, piezo_hz_per_v]]),
        np.array([[1.0, 0.0]]),
        np.zeros((1, 2)),
        ("voltage_squared", "piezo_v"),
        ("detuning_hz",),
        (f"{name}_hz", f"{name}_rate_hz"),
    )


def synchrotron(
    frequency_hz: float, damping_time_s: float, focusing_per_mv: complex, beam_a: complex
) -> Part:
    """ψ'' + (2/τ) ψ' = −ω_s² (ψ + Re(focusing·δV)) and δIb = i·Ib·ψ. States: ψ and ψ'/ω_s."""
    omega = math.tau * frequency_hz
    return Part(
        np.array([[0, omega], [-omega, -2 / damping_time_s]]),
        np.vstack([np.zeros(2), -omega * times(focusing_per_mv)[0]]),
        np.vstack([column(1j * beam_a), [math.degrees(1)]]) @ [[1, 0]],
        np.zeros((3, 2)),
        iq("voltage"),
        (*iq("beam"), "beam_phase_deg"),
        ("beam_phase_rad", "beam_rate_rad"),
    )


def following_phase(follower: complex, leader: complex, source: str, output: str) -> Part:
    """A phasor that keeps its angle to another: δ(follower) = i·follower·Im(δ(leader)/leader)."""
    return gain(column(1j * follower) @ times(1 / leader)[1:], iq(source), iq(output))


def low_pass(corner_hz: float, source: str, output: str) -> Part:
    """A continuous first-order filter on I and Q."""
    rate = times(math.tau * corner_hz)
    return Part(-rate, rate, np.eye(2), np.zeros((2, 2)), iq(source), iq(output), iq(output))


def sampled_filter(section: FirstOrderFilter, source: str, output: str) -> Part:
    """A sampled first-order filter with complex coefficients."""
    a, b, d = times(section.pole), times(section.gain), times(section.direct)
    return Part(a, b, np.eye(2), d, iq(source), iq(output), iq(output))


def delay_line(samples: int, source: str, output: str) -> Part:
    """A delay as a chain of all-pass sections, which is exact where each holds one sample."""
    count = min(samples, _MOST_DELAY_SECTIONS)
    pole = (samples - count) / (samples + count)
    through = math.sqrt(1 - pole**2)
    # Each row gives a section's next state, from all the states and then the input.
    rows, passed = np.zeros((count, count + 1)), np.eye(count + 1)[count]
    for index, state in enumerate(np.eye(count, count + 1)):
        rows[index] = pole * state + through * passed
        passed = through * state - pole * passed
    whole = np.kron(np.vstack([rows, passed]), np.eye(2))
    a, b, c, d = whole[:-2, :-2], whole[:-2, -2:], whole[-2:, :-2], whole[-2:, -2:]
    return Part(a, b, c, d, iq(source), iq(output), iq(*(f"delay{n}" for n in range(count))))
