"""Physical settings against closed forms, each by its size and by its sign."""

import numpy as np
import pytest
from pytest import approx

from llrf_emulator import InputError, Station
from support import cw, ideal

TAU = 2 * np.pi
STEADY = {"start": "operating", "controller.amplitude_sqrt_j": 2}
# The forward wave that holds 2 √J in the cavity of `cw`.
HOLDING_SQRT_W = 2 * np.sqrt(TAU * 1e3 / 2)
# It follows the piezo within a few microseconds.
STIFF_MODE = {"cavity.mechanical_modes": [{"frequency_hz": 4e4, "q": 0.7, "piezo_hz_per_v": 2}]}


def turn(gain_db=0, phase_deg=0):
    return 10 ** (gain_db / 20) * np.exp(1j * np.radians(phase_deg))


def detuning_hz(overrides, seconds=1e-3):
    station = cw(overrides)
    return station.step(np.zeros(round(seconds * 1e7))).detuning_hz[0]


@pytest.mark.parametrize(
    ("overrides", "expected_hz"),
    [
        ({"helium.sensitivity_hz_per_mbar": 30, "helium.offset_mbar": 2}, 60),
        ({"helium.sensitivity_hz_per_mbar": -30, "helium.offset_mbar": 2}, -60),
        (STIFF_MODE | {"piezo.bias_v": 10}, 20),
        ({"tuner.hz_per_step": -3, "tuner.target_steps": 5}, -15),
        ({"tuner.hz_per_step": 3, "tuner.target_steps": 50, "tuner.travel_steps": 20}, 60),
        ({"thermal.water_k": 2, "thermal.coefficient_ppm_per_k": -10}, -2e-5 * 1.3e9),
    ],
)
def test_a_steady_cause_detunes_by_its_coefficient(overrides, expected_hz):
    assert detuning_hz(overrides) == approx(expected_hz)


def test_the_piezo_plays_so_many_cycles_from_its_start():
    pulse = {"piezo.amplitude_v": 5, "piezo.frequency_hz": 500, "piezo.start_s": 1e-3}
    moved_hz = detuning_hz(STIFF_MODE | pulse | {"piezo.cycles": 1.5}, 5e-3)
    playing_s = np.arange(50_000) / 1e7 - 1e-3
    expected_hz = 10 * np.sin(TAU * 500 * playing_s) * (playing_s > 0) * (playing_s < 3e-3)
    assert moved_hz == approx(expected_hz, abs=0.25)


def test_the_walls_follow_the_water_with_their_time_constant():
    station = cw({"thermal.time_constant_s": 0.01, "rf.enable": False})
    station.set("thermal.water_k", 1)
    station.advance(0.01)
    expected_hz = -16.7e-6 * 1.3e9 * (1 - np.exp(-1))
    assert station.run(1e-7).detuning_hz[0, 0] == approx(expected_hz, rel=5e-3)


def test_the_tuner_loop_holds_its_target():
    loop = {"tuner.hz_per_step": 1, "controller.tuner_loop": True, "controller.tuner_time_s": 0.03}
    station = cw(STEADY | loop | {"controller.tuner_target_hz": 30})
    assert station.run(1e-4).detuning_hz[0, -1] == approx(30, abs=1)
    station.set("controller.tuner_target_hz", -20)
    station.advance(0.3)
    assert station.run(1e-4).detuning_hz[0, -1] == approx(-20, abs=1)


@pytest.mark.parametrize("channel", ["probe", "forward", "reverse"])
def test_a_cable_has_a_gain_a_phase_and_a_drift(channel):
    key, drive = f"measurement.{channel}", np.full(100_000, 5.0)
    cable = {f"{key}_gain_db": -2, f"{key}_phase_deg": 25, f"{key}_drift_deg_per_s": -300}
    true, measured = (getattr(cw(o).step(drive), channel)[0, -1] for o in ({}, cable))
    assert measured / true == approx(turn(-2, 25 - 3), rel=5e-4)


@pytest.mark.parametrize(("channel", "other"), [("forward", "reverse"), ("reverse", "forward")])
def test_the_coupler_leaks_the_other_wave(channel, other):
    leak = {"measurement.directivity_db": 20, f"measurement.{channel}_leak_deg": 40}
    true, measured = (cw(o).step(np.full(900, 5.0)) for o in ({}, leak))
    leaked = getattr(measured, channel) - getattr(true, channel)
    assert leaked == approx(turn(-20, 40) * getattr(true, other), abs=1e-5)


@pytest.mark.parametrize(("channel", "unit"), [("probe", "j"), ("forward", "w"), ("reverse", "w")])
def test_each_channel_has_its_own_noise_and_full_scale(channel, unit):
    key = f"measurement.{channel}"
    block = cw({f"{key}_noise_rms_sqrt_{unit}": 0.5}).step(np.zeros(20_000))
    spreads = {name: getattr(block, name).std() for name in ("probe", "forward", "reverse")}
    assert spreads == approx(dict.fromkeys(spreads, 0) | {channel: 0.5}, rel=0.02)
    adc = {"measurement.adc_bits": 8, f"{key}_full_scale_sqrt_{unit}": 0.25}
    assert getattr(cw(adc).step(np.full(9000, -99.0)), channel)[0, -1] == -0.25


@pytest.mark.parametrize("rate_hz", [0.3e6, 1e6, 3e6, 5e6, 10e6])
def test_the_noise_is_white_at_any_sample_rate(rate_hz):
    noisy = {"sample_rate_hz": rate_hz, "measurement.probe_noise_rms_sqrt_j": 1}
    noise = cw(noisy | {"interlocks.arc": True}).step(np.zeros(40_000)).probe[0]
    for values in (noise, abs(noise) ** 2 - 1):
        alike = [np.vdot(values[:-lag], values[lag:]) / len(values) for lag in range(1, 20)]
        assert np.abs(alike).max() < 0.03


@pytest.mark.parametrize("hardness", [2, 5, 50])
def test_a_solid_state_amplifier_follows_its_formula_at_any_drive(hardness):
    curve = {"amplifier.hardness": hardness, "amplifier.am_pm_deg": -20}
    station = cw(curve | {"amplifier.kind": "solid-state", "amplifier.saturation_kw": 10})
    x = np.geomspace(1e-3, 1e4, 3000)
    output = x / (1 + x**hardness) ** (1 / hardness)
    expected = 100j * output * turn(0, -20 * output**2)
    assert station.step(100j * x).forward[0] == approx(expected, rel=2e-5)


def test_the_feed_forward_can_invert_the_amplifier():
    amplifier = {"amplifier.kind": "klystron", "amplifier.am_pm_deg": 20}
    amplifier |= {"amplifier.saturation_kw": 1.3e-3 * HOLDING_SQRT_W**2}
    station = cw(STEADY | amplifier | {"controller.feedback": False})
    assert abs(station.run(1e-5).forward[0, -1] / HOLDING_SQRT_W - 1) > 0.1
    station.set("controller.invert_amplifier", True)
    assert station.run(1e-5).forward[0, -1] == approx(HOLDING_SQRT_W, rel=1e-4)


@pytest.mark.parametrize(
    ("overrides", "factor"),
    [
        ({}, 1),
        ({"controller.output_gain_db": 2, "controller.output_phase_deg": -30}, turn(2, -30)),
        ({"amplifier.gain_db": -2, "amplifier.phase_deg": 30}, turn(-2, 30)),
        ({"controller.model_gamma_hz": 1500}, 1.5),
        ({"controller.model_gamma_ext_hz": 4000}, 0.5),
        ({"controller.model_detuning_hz": 500}, 1 - 0.5j),
        ({"controller.phase_deg": 70}, turn(0, 70)),
        (
            {"controller.source": "PV", "drive.amplitude_sqrt_w": 9, "drive.phase_deg": 50},
            9 * turn(0, 50) / HOLDING_SQRT_W,
        ),
    ],
)
def test_the_open_loop_drive_follows_its_settings(overrides, factor):
    station = cw(STEADY | {"controller.feedback": False, "timing.fill_s": 0} | overrides)
    assert station.run(1e-5).forward[0] == approx(HOLDING_SQRT_W * factor, rel=1e-5)


@pytest.mark.parametrize(
    "overrides",
    [{"amplifier.gain_db": -3}, {"beam.current_ma": 5, "beam.permit": False}],
)
def test_an_operating_start_has_no_transient(overrides):
    station = cw(STEADY | overrides | {"loop.delay_s": 1e-6})
    assert station.run(2e-4).field[0] == approx(2, rel=1e-5)


def test_the_beam_comes_after_its_delay_and_only_with_its_permit():
    station = ideal(
        "xfel", {"sample_rate_hz": 1e7, "beam.delay_s": 20e-6, "beam.pulse_length_s": 30e-6}
    )
    first = round(1e7 * station.get("timing.fill_s")) + 200
    assert np.flatnonzero(station.run(2e-3).beam_gate).tolist() == list(range(first, first + 300))
    station.set("beam.permit", False)
    station.set("beam.trigger", True)
    assert not station.run(1e-4).beam_gate.any()


def test_rf_that_returns_during_a_pulse_waits_for_the_next():
    station = ideal("xfel")
    station.set("rf.enable", False, at_sample=2000)
    station.set("rf.enable", True, at_sample=4000)
    forward = station.run(1e-3).forward[0]
    assert forward[:2000].all() and not forward[2000:].any()


def test_a_power_interlock_lets_a_spike_pass_that_is_shorter_than_its_time():
    station = cw({"interlocks.forward_kw": 1, "interlocks.power_time_s": 20e-6})
    station.step(np.r_[np.full(170, 100.0), np.ones(400)])
    assert station.first_fault == ""
    station.step(np.full(230, 100.0))
    assert station.first_fault == "Forward power CAV1"


def test_a_cavity_has_fewer_passband_modes_than_cells():
    with pytest.raises(InputError, match=r"cavity\.cells"):
        Station.from_preset(
            "lcls2", {"cavity.cells": 2, "cavity.passband_offsets_hz": [-1e5, -2e5]}
        )
