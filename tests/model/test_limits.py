"""The waveguide, field emission, multipacting, the slow quench and a module's shared modes."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

from llrf_emulator import InputError, Station, design
from support import assert_same_bits, cw

TAU = 2 * np.pi
GAMMA = TAU * 1e3
COUPLING = np.sqrt(2 * GAMMA)
# The field in √J is also the voltage in MV.
PLAIN = {"cavity.alpha_mv_per_sqrt_j": 1, "controller.amplitude_mv": 2}
STEADY = PLAIN | {"start": "operating"}


def lost_w(block):
    return (np.abs(block.forward[0, -200:]) ** 2 - np.abs(block.reverse[0, -200:]) ** 2).mean()


@pytest.mark.parametrize("phase_deg", [0, 70, -130])
def test_a_mismatched_waveguide_changes_the_decay_and_keeps_a_forward_wave(phase_deg):
    mismatch = {"waveguide.return_loss_db": 14, "waveguide.return_phase_deg": phase_deg}
    station, rho = cw(STEADY | mismatch), 10 ** (-14 / 20) * np.exp(1j * np.radians(phase_deg))
    source = design.operating_point(station).source_sqrt_w
    held = station.step(np.full(3000, source))
    assert held.field[0] == approx(2) and held.forward[0] == approx(source + rho * held.reverse[0])
    decay = station.step(np.zeros(3000))
    pole = -GAMMA * (1 - rho) / (1 + rho)
    assert decay.field[0] == approx(2 * np.exp(pole * np.arange(3000) / 1e7), rel=1e-6)
    assert decay.forward == approx(rho * decay.reverse, rel=1e-5)
    assert decay.forward + decay.reverse == approx(COUPLING * decay.field, rel=1e-5)


def emission_w(voltage_mv, onset_mv=1.5, scale_w=30):
    ratio = np.maximum(voltage_mv / onset_mv, 1)
    return scale_w * (ratio**3.5 * np.exp(20 * (1 - 1 / ratio)) - 1)


EMITTING = {"field_emission.onset_mv": 1.5, "field_emission.onset_w": 30}


def test_field_emission_takes_its_power_above_the_onset_alone():
    station = cw(STEADY | EMITTING)
    assert station.run(1e-5).field == approx(2, rel=1e-3)
    assert lost_w(station.run(2e-3)) == approx(emission_w(2), rel=1e-3)
    station.set("controller.amplitude_mv", 1.4)
    assert lost_w(station.run(4e-3)) == approx(0, abs=0.1)


def test_field_emission_bends_the_decay_as_an_ode_solver_finds():
    station = cw(STEADY | EMITTING | {"rf.enable": False})
    times_s = np.arange(2000) / 1e7

    def slope(_, field):
        return -GAMMA * field - emission_w(field) / (2 * field)

    expected = solve_ivp(slope, (0, 2e-4), [2.0], t_eval=times_s, rtol=1e-9, atol=1e-12).y[0]
    assert abs(expected[-1] / (2 * np.exp(-GAMMA * times_s[-1])) - 1) > 0.01
    assert station.run(2e-4).field[0] == approx(expected, rel=2e-3)


def banded(dose_j=0, **overrides):
    band = {"low_mv": 1, "high_mv": 1.3, "loss_kw": 40, "dose_j": dose_j}
    return cw(PLAIN | {"multipacting.bands": [band]} | overrides)


def test_a_multipacting_band_clamps_the_field_until_it_is_conditioned():
    drive = COUPLING * 2 / 2  # for 2 √J in a sound cavity
    station = banded(dose_j=500)
    block = station.step(np.full(600_000, drive))
    field = block.field[0].real
    assert 1 < field[10_000] < 1.02 and field[-1] == approx(2, rel=1e-3)
    # The band takes what the coupler does not, until its whole loss has fallen to that.
    taken_w = 2 * GAMMA * 1.01 * (2 - 1.01)
    clamped_s = 500 * (1 - taken_w / 40e3) / taken_w
    assert np.argmax(field > 1.02) / 1e7 == approx(clamped_s, rel=0.02)


def test_multipacting_raises_the_vacuum_to_its_interlock():
    vacuum = {"multipacting.mbar_per_kw": 1e-7, "multipacting.pumping_s": 0.02}
    station = banded(**vacuum, **{"interlocks.vacuum_mbar": 6e-7})
    block = station.step(np.full(300_000, COUPLING))
    trip_s, steady_mbar = np.argmin(block.rf_permit) / 1e7, 1e-10 * 2 * GAMMA
    assert station.first_fault == "Coupler vacuum CAV1"
    assert trip_s == approx(-0.02 * np.log(1 - 6e-7 / steady_mbar), rel=0.02)
    station = banded(**vacuum, **{"interlocks.vacuum_mbar": 6e-7})
    station.step(np.full(round(trip_s * 1e7) + 16, COUPLING))
    station.set("interlocks.vacuum_mbar", 3e-7)
    station.advance(1e-4)
    with pytest.raises(InputError, match="still there"):
        station.set("interlocks.reset", True)
    station.advance(0.02)
    station.set("interlocks.reset", True)
    assert station.first_fault == ""


def test_a_slow_quench_lowers_the_loaded_q_for_a_while_before_it_trips():
    station = cw(STEADY | {"sample_rate_hz": 1e6, "interlocks.quench": True})
    station.advance(1e-3)
    station.set("fault.slow_quench", True)
    station.advance(0.2)
    block = station.run(2e-4)
    assert station.first_fault == "" and block.field == approx(2, rel=1e-3)
    assert lost_w(block) == approx(2 * (GAMMA * 0.2 / 0.5) * 4, rel=0.01)
    station.advance(0.85)
    assert station.first_fault == "Quench CAV1"
    station.advance(0.6)
    station.set("interlocks.reset", True)
    station.advance(0.1)
    assert station.first_fault == "" and lost_w(station.run(2e-4)) == approx(0, abs=1)


def test_one_cavitys_trip_shakes_the_others_of_its_module():
    mode = {"frequency_hz": 300, "q": 20, "lorentz_hz_per_mv2": 0.5, "piezo_hz_per_v": 1}
    module = {"module.mechanical_modes": [mode], "module.cavities": 2, "cavity.count": 3}
    module |= {"module.coupling": [1, -0.5, 1], "controller.feedback": False}
    station = cw(STEADY | module | {"piezo.bias_v": [0, 0, 7]})
    assert station.run(1e-3).detuning_hz[:, -1] == approx([-1, 0.5, 5], abs=1e-3)
    station.set("cavity.1.gamma_0_hz", 1e6)
    moved_hz, times_s = station.run(0.01).detuning_hz, np.arange(100_000) / 1e7
    damping = TAU * 300 / 40
    ringing = np.sqrt((TAU * 300) ** 2 - damping**2)
    swing = np.cos(ringing * times_s) + damping / ringing * np.sin(ringing * times_s)
    assert moved_hz[1] == approx(-0.5 * (1 - 2 * swing * np.exp(-damping * times_s)), abs=0.01)
    assert moved_hz[2] == approx(5, abs=1e-3)


def test_watching_changes_nothing_between_pulses():
    mode = {"frequency_hz": 300, "q": 20, "lorentz_hz_per_mv2": 0.05, "vibration_rms_hz": 3}
    overrides = {"module.mechanical_modes": [mode], "field_emission.onset_mv": 18}
    watched, unwatched = (Station.from_preset("xfel", overrides) for _ in range(2))
    watched.run(0.1)
    unwatched.advance(0.1)
    assert_same_bits(watched.run(2e-3), unwatched.run(2e-3))


def test_the_state_space_has_the_waveguide_field_emission_and_shared_modes():
    mode = {"frequency_hz": 2e3, "q": 5, "lorentz_hz_per_mv2": 30, "piezo_hz_per_v": 1}
    overrides = {"module.mechanical_modes": [mode], "cavity.count": 2, "cavity.detuning_hz": 540}
    overrides |= {"waveguide.return_loss_db": 14, "waveguide.return_phase_deg": 70}
    still, pushed = (cw(STEADY | EMITTING | overrides) for _ in range(2))
    outputs = ["cav1_forward_q", "cav2_field_i", "cav1_reverse_i", "cav2_detuning_hz"]
    system = design.state_space(still, ["drive_i"], outputs, sampled=True)
    drive = np.full(6000, design.steady_drive(still))
    before, after = still.step(drive), pushed.step(drive + 0.1)
    found = [
        (after.forward - before.forward)[0].imag,
        (after.field - before.field)[1].real,
        (after.reverse - before.reverse)[0].real,
        (after.detuning_hz - before.detuning_hz)[1],
    ]
    for moved, expected in zip(found, 0.1 * system.step(n=6000)[1][0].T, strict=True):
        assert moved == approx(expected, abs=0.01 * np.abs(expected).max())
