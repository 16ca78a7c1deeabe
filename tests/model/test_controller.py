import numpy as np
import pytest

from llrf_emulator import Station, design
from llrf_emulator.config import derived
from llrf_emulator.physics.diagnostics import rms_errors
from support import SINGLE_PRESETS, cw, ideal

TAU = 2 * np.pi
EIGHT_NINTHS = {
    "sample_rate_hz": 10e6, "timing.mode": "cw", "beam.enable": False, "start": "operating",
    "cavity.passband_offsets_hz": [-800e3], "controller.kp": 100, "controller.ki_per_s": 0,
}  # fmt: skip


def errors(station, seconds=0.1):
    block = station.run(seconds)
    return rms_errors(block.field[:, block.flat_top].mean(0), derived.setpoint(station._config))


def grows(station, seconds=0.01, kick_deg=1.0):
    """Whether a small kick dies away, by the drive that answers it."""
    # At the very first sample the controller would ramp to it, and kick nothing.
    station.advance(1e-5)
    station.set("controller.phase_deg", kick_deg)
    early, late = (
        np.abs(np.diff(station.run(seconds / 2).forward[0]))[-5000:].max() for _ in range(2)
    )
    return late > max(0.5 * early, 0.05)


@pytest.mark.parametrize(
    ("delay", "notch", "is_stable"), [(12, False, False), (18, False, True), (12, True, True)]
)
def test_the_eight_ninths_mode_needs_the_right_delay_or_a_notch(delay, notch, is_stable):
    station = ideal(
        "xfel", EIGHT_NINTHS | {"loop.delay_s": delay / 10e6, "controller.notch": notch}
    )
    assert design.margins(station).is_stable == is_stable
    assert grows(station) != is_stable


QUIET = {f"measurement.{name}_noise_dbc_hz": -300 for name in ("probe", "forward", "reverse")} | {
    "measurement.adc_bits": 0, "interlocks.forward_kw": 0, "interlocks.quench": False,
    "start": "operating",
}  # fmt: skip


@pytest.mark.parametrize(
    ("preset", "is_ideal", "overrides", "seconds"),
    [
        ("xfel", True, EIGHT_NINTHS | {"loop.delay_s": 1.2e-6}, 1.0),
        ("xfel", True, EIGHT_NINTHS | {"loop.delay_s": 1.2e-6, "controller.notch": True}, 0.01),
        ("cesr", True, {"start": "operating"}, 0.01),
        ("cesr", False, QUIET, 0.01),
        ("lcls2", False, QUIET, 0.01),
    ],
)
def test_the_kernel_goes_unstable_at_the_gain_margin(preset, is_ideal, overrides, seconds):
    nominal = Station.from_preset(preset, overrides, is_ideal)
    limit = 10 ** (design.margins(nominal).gain_margin_db / 20)
    for factor, is_unstable in [(0.96 * limit, False), (1.04 * limit, True)]:
        gains = {key: factor * nominal.get(key) for key in ("controller.kp", "controller.ki_per_s")}
        station = Station.from_preset(preset, overrides | gains, is_ideal)
        assert grows(station, seconds, 1 if is_ideal else 1e-3) == is_unstable


def test_the_phase_margin_is_the_turn_that_makes_the_loop_unstable():
    overrides = {"start": "operating", "loop.delay_s": 1e-6}
    margin_deg = design.margins(ideal("cesr", overrides)).phase_margin_deg
    for factor, is_unstable in [(0.95, False), (1.05, True)]:
        turned = (
            ideal("cesr", overrides | {"controller.output_phase_deg": sign * factor * margin_deg})
            for sign in (1, -1)
        )
        assert any(not errors(station, 0.02)[0] < 100 for station in turned) == is_unstable


@pytest.mark.parametrize("frequency_hz", [-4000, -300, 300, 4000])
@pytest.mark.parametrize("disturbance", ["amplifier", "beam", "detuning"])
def test_disturbances_follow_their_transfer_functions(disturbance, frequency_hz):
    time_s, size = np.arange(200_000) / 1e7, 1e-4
    wave, fields = size * np.exp(1j * TAU * frequency_hz * time_s), []
    # Detuning is real, so its two sides are told apart by a cosine and a sine.
    for phase_deg in (90, 0):
        line = {
            "frequency_hz": abs(frequency_hz),
            "amplitude_hz": size * 1200,
            "phase_deg": phase_deg,
        }
        station = ideal(
            "cesr",
            {
                "start": "operating",
                "microphonics.lines": [line] * (disturbance == "detuning"),
                "sample_rate_hz": 1e7,
            },
        )
        point = design.operating_point(station)
        drive, beam = (
            x * (1 + wave * (disturbance == name))
            for name, x in [("amplifier", point.forward_sqrt_w), ("beam", point.beam_a)]
        )
        fields.append(station.step(drive, beam=beam).field[0] / 5.7 - 1)
    error = (
        fields[0] + 1j * np.sign(frequency_hz) * fields[1]
        if disturbance == "detuning"
        else fields[0]
    )
    expected = design.disturbance_responses(station, frequency_hz)[disturbance]
    assert np.mean((error / wave)[100_000:]) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("frequency_hz", [-50e3, -5e3, 5e3, 50e3])
def test_the_closed_loop_follows_the_setpoint_as_designed(frequency_hz, tmp_path):
    time_s = np.arange(6001) / 1e7
    wave = 1e-3 * np.exp(1j * TAU * frequency_hz * time_s)
    np.save(tmp_path / "setpoint.npy", np.c_[time_s, 1 + wave])
    np.save(
        tmp_path / "drive.npy",
        np.c_[[0, 1], [design.operating_point(ideal("cesr")).forward_sqrt_w] * 2],
    )
    tables = {
        "setpoint_table": tmp_path / "setpoint.npy",
        "feedforward_table": tmp_path / "drive.npy",
    }
    station = ideal("cesr", {"start": "operating", "loop.delay_s": 1e-6, "controller": tables})
    ratio = (station.run(6e-4).field[0] / 5.7 - 1) / wave[:-1]
    assert ratio[2000:].mean() == pytest.approx(design.closed_loop(station, frequency_hz), rel=0.03)


@pytest.mark.parametrize("preset", [*SINGLE_PRESETS, "xfel-station"])
def test_a_preset_regulates_from_cold_and_never_trips(preset):
    station = Station.from_preset(preset, seed=2)
    station.advance(2.0)
    amplitude_percent, phase_deg = errors(station, 0.002 if "xfel" in preset else 0.1)
    assert station.first_fault == ""
    assert amplitude_percent < station.get("check.amplitude_rms_percent")
    assert phase_deg < station.get("check.phase_rms_deg")
    if preset in ("xfel", "lcls2"):
        assert max(amplitude_percent, phase_deg) < 0.01


def test_feed_forward_alone_holds_an_ideal_cavity_and_not_a_detuned_one():
    station = ideal("xfel", {"controller.feedback": False, "controller.phase_deg": 40})
    assert max(errors(station)) < 1e-3
    station.set("cavity.detuning_hz", 20)
    block = station.run(0.1)
    assert np.angle(block.field[0, block.flat_top][-1], deg=True) > 44


@pytest.mark.parametrize("delay_s", [0, 2e-6])
def test_the_answer_to_a_measurement_acts_after_the_loop_delay(delay_s):
    station = cw(
        {
            "start": "operating",
            "loop.delay_s": delay_s,
            "controller.kp": 10,
            "controller.ki_per_s": 0,
        }
    )
    station.set("measurement.probe_phase_deg", 1, at_sample=100)
    forward = station.run(2e-5).forward[0]
    first = np.argmax(abs(forward - forward[0]) > 1e-3)
    assert first == 100 + station.delay_samples
    assert forward[first] == pytest.approx(
        forward[0] * (1 + 10 * (1 - np.exp(1j * np.radians(1)))), rel=1e-5
    )


@pytest.mark.parametrize("delay_samples", [1, 3, 11])
@pytest.mark.parametrize("passband_hz", [[], [[], [], [-100e3]]])
def test_feedback_answers_the_vector_sum_that_is_measured(delay_samples, passband_hz):
    station = cw(
        {
            "start": "operating",
            "cavity.count": 3,
            "cavity.detuning_hz": [-900, 100, 1500],
            "cavity.gamma_ext_hz": [800, 1000, 1300],
            "cavity.drive_phase_deg": [-10, 0, 20],
            "cavity.cells": 9,
            "cavity.passband_offsets_hz": passband_hz,
            "measurement.probe_phase_deg": [5, -2, 0],
            "measurement.probe_noise_rms_sqrt_j": 1e-3,
            "beam.current_ma": 1,
            "loop.delay_s": delay_samples / 10e6,
            "controller.kp": 10,
            "controller.ki_per_s": 0,
        }
    )
    station.set("measurement.probe_gain_db", 0.2, at_sample=100)
    block = station.run(3e-4)
    drive = block.forward[0] * np.sqrt(3) * np.exp(1j * np.radians(10))
    measured = block.probe.astype(complex).mean(0)
    gain = 10 * np.sqrt(3 * TAU * station.get("controller.model_gamma_ext_hz") / 2)
    feedforward = drive[delay_samples:] + gain * measured[:-delay_samples]
    assert abs(drive - drive[-1]).max() > 10
    assert abs(feedforward - feedforward[0]).max() < 0.01


def test_the_integrator_does_not_wind_up():
    station = cw({"start": "operating", "amplifier.saturation_kw": 150, "loop.delay_s": 1e-6})
    station.set("amplifier.gain_db", -20)
    assert abs(station.run(0.005).field[0, -1]) < 2
    station.set("amplifier.gain_db", 0)
    amplitude = abs(station.run(0.003).field[0])
    assert amplitude.max() < 5.5 * 1.01 and amplitude[-1] == pytest.approx(5.5, rel=1e-4)


@pytest.mark.parametrize("mode", ["PI", "SEL", "SELA"])
def test_the_self_excited_loop_fills_a_cavity_that_is_far_off_tune(mode):
    overrides = {
        "cavity.detuning_hz": 20e3,
        "controller.mode": mode,
        "controller.drive_limit_sqrt_w": 400,
    }
    field = (
        cw(overrides | {"controller.model_detuning_hz": 0, "timing.fill_s": 1e-3})
        .run(0.005)
        .field[0]
    )
    if mode == "PI":
        assert abs(field[-1]) < 0.5
    else:
        assert abs(field[-1]) == pytest.approx(5.5, rel=1e-4 if mode == "SELA" else 2e-2)
        assert np.angle(field[-1] / field[-2]) * 1e7 / TAU == pytest.approx(20e3, rel=2e-3)


def test_learning_cuts_a_repeating_error_tenfold():
    overrides = {
        "loop.delay_s": 2e-6,
        "controller.beam_feedforward": 0,
        "amplifier.droop_percent_per_ms": 3,
    }
    station = ideal("xfel", overrides | {"controller.learning_gain": 0.5, "controller.kp": 30})
    first = errors(station)[0]
    station.advance(2)
    assert errors(station)[0] < first / 10
    station.set("controller.forget", True)
    assert errors(station)[0] == pytest.approx(first, rel=1e-3)


def test_the_tuner_loop_takes_out_a_step_of_detuning():
    station = Station.from_preset("cesr", {"start": "operating", "controller.tuner_time_s": 0.1})
    station.set("cavity.detuning_hz", station.get("cavity.detuning_hz") + 400)
    assert station.run(0.005).detuning_hz.mean() > -3280 + 300
    station.advance(0.8)
    assert station.run(0.05).detuning_hz.mean() == pytest.approx(-3280, abs=80)


@pytest.mark.parametrize("preset", ["lcls2", "cesr"])
def test_the_source_is_handed_over_and_back_without_a_bump(preset):
    station = Station.from_preset(preset, {"start": "operating"})
    station.advance(0.01)
    setpoint = derived.setpoint(station._config)
    for source in ("PV", "Internal"):
        station.set("controller.source", source)
        assert abs(station.run(1e-4).field / setpoint - 1).max() < 5e-3


def test_a_loop_that_is_opened_leaves_the_feed_forward_alone():
    station = ideal("cesr", {"loop.delay_s": 1e-6, "amplifier.gain_db": -1})
    station.advance(0.02)
    station.set("controller.feedback", False)
    assert station.run(1e-3).forward == pytest.approx(487.382e3**0.5 * 10**-0.05, rel=1e-5)


def test_a_loop_that_runs_away_never_overflows():
    station = cw({"controller.kp": 1e6, "controller.ki_per_s": 1e12, "loop.delay_s": 1e-5})
    station.advance(0.1)
    block = station.run(1e-3)
    assert all(np.isfinite(signal).all() for signal in (block.field, block.forward, block.reverse))
    assert abs(block.forward).max() > 1e8
