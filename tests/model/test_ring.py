"""A ring's beam against the linearised equations, which are solved here in their own way."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import newton
from scipy.signal import windows

from llrf_emulator import InputError, Station, design
from support import assert_same_bits, ideal, in_pieces

TAU = 2 * np.pi
RATE_HZ, GAMMA, SYNCHROTRON = 1e7, TAU * 1.2e3, TAU * 1e4
# (α/2)·I/A of the preset cesr, in 1/s.
LOADING = 0.25e6 * 0.5 / 5.7
RIGID = {"start": "operating", "ring.synchrotron_frequency_hz": 1e4, "controller.feedback": False}


def matrix(detuning_hz, phase_deg, gain=0.0, damping_s=np.inf):
    """For (Re a, Im a, ψ, ψ'). Feedback without delay only widens the cavity."""
    phase, detuning, gamma = np.radians(phase_deg), TAU * detuning_hz, GAMMA * (1 + gain)
    push, square = 1j * LOADING * np.exp(1j * (np.pi - phase)), SYNCHROTRON**2
    return [
        [-gamma, -detuning, push.real, 0],
        [detuning, -gamma, push.imag, 0],
        [0, 0, 0, 1],
        [-square / np.tan(phase), square, -square, -2 / damping_s],
    ]


def poles_of(values, step_s, order):
    """By the matrix pencil. Differences are taken first, so that a constant plays no part."""
    rows = np.lib.stride_tricks.sliding_window_view(np.diff(values), len(values) // 3)
    basis = np.linalg.svd(rows, full_matrices=False)[2][:order].T
    return np.log(np.linalg.eigvals(np.linalg.pinv(basis[:-1]) @ basis[1:]) + 0j) / step_s


def nearest(poles, pole):
    return poles[np.abs(poles - pole).argmin()]


def rigid_poles(overrides, seconds=1e-3):
    station = ideal("cesr", RIGID | overrides)
    station.set("ring.kick_deg", 1e-4)
    return poles_of(station.run(seconds).field[0, 160::32].imag, 32 / RATE_HZ, 4)


@pytest.mark.parametrize(
    ("detuning_hz", "phase_deg", "growth"),
    [(3200, 70, 1805), (-3200, 70, -767), (-3200, -70, 1805), (3200, -70, -767)],
)
def test_robinson_growth_and_damping_on_both_sides_of_transition(detuning_hz, phase_deg, growth):
    expected = max(np.linalg.eigvals(matrix(detuning_hz, phase_deg)), key=np.imag)
    assert expected.real == approx(growth, abs=1)
    found = rigid_poles({"cavity.detuning_hz": detuning_hz, "beam.phase_deg": phase_deg})
    assert nearest(found, expected).real == approx(expected.real, rel=0.01)
    station = ideal(
        "cesr", RIGID | {"cavity.detuning_hz": detuning_hz, "beam.phase_deg": phase_deg}
    )
    assert nearest(np.linalg.eigvals(design.state_space(station).A), expected) == approx(expected)
    assert design.instability(station).kind == "Robinson"
    assert nearest(found, expected).imag == approx(expected.imag, rel=0.002)
    if growth < 0:
        assert nearest(found, 518) == approx(518, rel=0.03)


@pytest.mark.parametrize("phase_deg", [70, -70])
@pytest.mark.parametrize("detuning_hz", [3200, -3200])
def test_feedback_and_radiation_change_the_rate_as_they_should(detuning_hz, phase_deg):
    overrides = {"cavity.detuning_hz": detuning_hz, "beam.phase_deg": phase_deg}
    overrides |= {"controller.feedback": True, "controller.kp": 2, "controller.ki_per_s": 0}
    expected = matrix(detuning_hz, phase_deg, gain=2, damping_s=4e-3)
    expected = max(np.linalg.eigvals(expected), key=np.imag)
    found = rigid_poles(overrides | {"ring.damping_time_s": 4e-3})
    assert nearest(found, expected).real == approx(expected.real, rel=0.03)


@pytest.mark.parametrize(("convention", "phase_deg"), [("linac", 70), ("circular", 160)])
def test_a_light_beam_swings_about_the_fields_phase_at_the_synchrotron_frequency(
    convention, phase_deg
):
    beam = {"beam.current_ma": 0, "beam.convention": convention, "beam.phase_deg": phase_deg}
    station = ideal("cesr", RIGID | beam | {"controller.phase_deg": 40})
    assert station.run(1.6e-5).beam_phase_deg == approx(40, abs=1e-4)
    station.set("ring.kick_deg", 0.1)
    phase_deg = station.run(3.2e-4).beam_phase_deg
    assert phase_deg[0] == approx(40.1, abs=1e-4)
    # The first kick comes a whole step after the displacement, and half a step late.
    expected = 40 + 0.1 * np.cos(SYNCHROTRON * (np.arange(200) + 0.5) * 1.6e-6)
    assert phase_deg[::16] == approx(expected, abs=2e-3)


def coupled_bunch_pole(mode, slots, turn_hz, detuning_hz, phase_deg, gain, delay_s):
    """The root of the dispersion relation of evenly filled point bunches."""
    phase, detuning = np.radians(phase_deg), TAU * detuning_hz
    push = 1j * LOADING * np.exp(1j * (np.pi - phase))
    lines = 1j * TAU * turn_hz * (mode + slots * np.arange(-3000, 3001))

    def impedance(s):
        loop = gain * np.exp(-s * delay_s)
        return 1 / (s + GAMMA * (1 + loop) - 1j * detuning)

    def mismatch(s):
        upper = (push * np.exp(1j * phase) * impedance(s + lines)).sum()
        lower = np.conj((push * np.exp(1j * phase) * impedance(np.conj(s + lines))).sum())
        focusing = 1 + (upper + lower) / 2 / np.sin(phase)
        return s**2 + SYNCHROTRON**2 * focusing

    return newton(mismatch, 1j * SYNCHROTRON)


def growth_per_s(station, mode, rad_per_s):
    """Of one sideband of the pick-up, from its size in two windows 1 ms apart."""
    station.set("ring.kick_mode", mode)
    station.run(2e-3)
    station.set("ring.kick_deg", 0.05)
    phases_deg = station.run(2e-3).beam_phase_deg[::2].reshape(2, -1)
    turns = np.exp(-1j * (rad_per_s + TAU * 2e5 * mode) * np.arange(5000) / 5e6)
    early, late = np.abs(phases_deg @ (turns * windows.blackmanharris(5000)))
    return np.log(late / early) / 1e-3


@pytest.mark.parametrize("gain", [0, 30])
@pytest.mark.parametrize(("mode", "phase_deg"), [(1, 70), (-1, 70), (-1, -70)])
def test_a_coupled_bunch_mode_grows_as_the_loops_impedance_at_its_lines_says(mode, phase_deg, gain):
    overrides = {"ring.revolution_frequency_hz": 2e5, "ring.fill_pattern": [1] * 25}
    overrides |= {"cavity.detuning_hz": -1.5e5, "beam.phase_deg": phase_deg, "loop.delay_s": 4e-7}
    overrides |= {"controller.feedback": True, "controller.kp": gain, "controller.ki_per_s": 0}
    overrides |= {"controller.drive_limit_sqrt_w": 1e6}
    expected = coupled_bunch_pole(mode, 25, 2e5, -1.5e5, phase_deg, gain, 4.5e-7)
    found = growth_per_s(ideal("cesr", RIGID | overrides), mode, expected.imag)
    assert found == approx(expected.real, rel=0.03)
    designed = design.coupled_bunch_poles(ideal("cesr", RIGID | overrides))[mode]
    assert designed.real == approx(expected.real, rel=0.01)


def test_design_knows_what_the_one_turn_delay_feedback_does_to_a_coupled_bunch_mode():
    overrides = {"ring.revolution_frequency_hz": 2e5, "ring.fill_pattern": [1] * 25}
    overrides |= {"cavity.detuning_hz": -1.5e5, "loop.delay_s": 4e-7, "controller.feedback": True}
    overrides |= {"controller.kp": 30, "controller.ki_per_s": 0, "controller.one_turn_memory": 0.6}
    station = ideal("cesr", RIGID | overrides | {"controller.drive_limit_sqrt_w": 1e6})
    without = design.coupled_bunch_poles(station)[-1]
    assert design.instability(station).kind == "coupled-bunch"
    station.set("controller.one_turn_gain", 3)
    designed = design.coupled_bunch_poles(station)[-1]
    assert abs(designed.real) < 0.5 * without.real
    assert growth_per_s(station, -1, designed.imag) == approx(designed.real, rel=0.03)


def test_the_stable_region_ends_at_robinsons_current_limit():
    station = ideal("cesr", RIGID)
    # Where the static mode's root is zero.
    detuning = TAU * 3200
    limit_ma = 500 * np.sin(np.radians(70)) * (GAMMA**2 + detuning**2) / (detuning * LOADING)
    assert design.ring_growth_per_s(station, 0.99 * limit_ma, -3200) == 0
    assert design.ring_growth_per_s(station, 1.01 * limit_ma, -3200) > 0
    assert design.ring_growth_per_s(station, 500, 3200) == approx(1805, abs=1)


def test_a_gap_gives_a_sawtooth_that_the_bunches_phases_follow():
    overrides = {"ring.revolution_frequency_hz": 1e5, "ring.fill_pattern": [1] * 80 + [0] * 20}
    overrides |= {"beam.current_ma": 50, "ring.damping_time_s": 5e-4}
    station = ideal("cesr", RIGID | overrides | {"ring.synchrotron_frequency_hz": 3e3})
    station.advance(0.01)
    block = station.run(1e-5)
    field, phase = block.field[0] / 5.7, np.radians(70)
    # In the gap the generator pushes on, as if the mean beam were still there.
    step = LOADING / 10 * np.exp(-1j * phase) * 2e-6
    assert field[0] - field[80] == approx(step, rel=0.02)
    slip_rad = np.radians(block.beam_phase_deg[0] - block.beam_phase_deg[79])
    assert slip_rad == approx(-(step * np.exp(1j * phase)).real / np.sin(phase), rel=0.03)
    assert not block.pickup[80:].any() and np.abs(block.pickup).mean() == approx(1)


@pytest.mark.parametrize("turn_hz", [1e5, 99.4e3])
def test_the_one_turn_delay_feedback_cuts_the_first_harmonic_by_its_gain(turn_hz):
    overrides = {"ring.revolution_frequency_hz": turn_hz, "ring.fill_pattern": [1, 1, 1, 0]}
    overrides |= {"ring.injection_s": 1, "start": "cold", "timing.fill_s": 1e-3}
    overrides |= {"controller.feedback": True, "controller.kp": 30, "controller.ki_per_s": 0}
    overrides |= {"controller.drive_limit_sqrt_w": 1e6, "loop.delay_s": 5e-7}

    def harmonic(gain):
        station = ideal("cesr", RIGID | overrides | {"controller.one_turn_gain": gain})
        station.advance(5e-3)
        field = station.run(5e-3).field[0]
        return field @ np.exp(-1j * TAU * turn_hz * np.arange(len(field)) / RATE_HZ)

    s, detuning = 1j * TAU * turn_hz, TAU * ideal("cesr").get("cavity.detuning_hz")
    cavity, loop = s + GAMMA - 1j * detuning, 30 * GAMMA * np.exp(-s * 5.5e-7)
    expected = (cavity + loop) / (cavity + loop * (1 + 8 * np.exp(s * 5.5e-7)))
    assert abs(expected) < 0.35
    assert harmonic(8) / harmonic(0) == approx(expected, rel=0.02)


@pytest.mark.parametrize(("kick_deg", "is_lost"), [(135, False), (145, True), (-75, False)])
def test_a_beam_beyond_its_unstable_phase_is_lost_and_trips(kick_deg, is_lost):
    station = ideal("cesr", RIGID | {"beam.current_ma": 1e-3})
    station.set("ring.kick_deg", kick_deg)
    block = station.run(2e-3)
    assert station.first_fault == "Beam lost" * is_lost
    assert block.beam_gate[-1] == block.pickup[-1].any() == (not is_lost)


def test_the_preset_comes_back_after_a_trip_and_from_cold():
    station = Station.from_preset("ring")
    assert design.instability(station) is None
    station.advance(0.02)
    station.set("ring.kick_deg", 170)
    station.advance(0.01)
    assert station.first_fault
    station.set("interlocks.reset", True)
    for each in (station, Station.from_preset("ring", {"start": "cold"})):
        each.advance(0.1)
        block = each.run(1e-4)
        assert each.first_fault == "" and 0.5 < np.ptp(block.beam_phase_deg) < 5
        assert 0.54 * abs(block.field.mean()) == approx(1.5, rel=1e-3)


def test_a_ring_gives_the_same_bits_in_any_cuts_and_unwatched():
    overrides = {"ring.revolution_frequency_hz": 713e3, "controller.one_turn_gain": 0.5}
    overrides |= {"sample_rate_hz": RATE_HZ, "loop.delay_s": 0.8e-6}
    whole, cut, unwatched = (Station.from_preset("ring", overrides) for _ in range(3))
    for station in (whole, cut, unwatched):
        station.set("ring.kick_deg", 3, at_sample=1003)
    block = whole.run(1e-3)
    pieces = in_pieces(lambda start, stop: cut.run((stop - start) / RATE_HZ), 10_000)
    assert_same_bits(block, pieces)
    assert np.array_equal(block.pickup, pieces.pickup)
    unwatched.advance(1e-3)
    assert_same_bits(whole.run(1e-4), unwatched.run(1e-4))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (RIGID | {"beam.phase_deg": 0}, "on the crest"),
        (RIGID | {"ring.fill_pattern": [1, 0]}, "needs ring.revolution_frequency_hz"),
        ({"ring.kick_deg": 1}, "needs ring.synchrotron_frequency_hz"),
        (RIGID | {"sample_rate_hz": 2e4}, "raise sample_rate_hz"),
    ],
)
def test_a_ring_that_cannot_work_is_refused(overrides, message):
    with pytest.raises(InputError, match=message):
        ideal("cesr", overrides)
