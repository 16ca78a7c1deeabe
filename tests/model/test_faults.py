"""Each fault's signature in the waveforms, and the interlock that it trips."""

import numpy as np
import pytest

from llrf_emulator import InputError, Station
from support import ideal

TAU = 2 * np.pi
BYPASSED = {
    f"interlocks.bypass_{name}": True for name in ("arc", "quench", "field", "forward", "reverse")
}


def running(preset="lcls2", **overrides):
    station = Station.from_preset(preset, {"start": "operating"} | overrides, seed=1)
    station.advance(0.02)
    return station


def after(station, fault, seconds):
    station.set(f"fault.{fault}", True)
    return station.run(seconds)


def half_width_hz(signal):
    return (
        -np.log(abs(signal[-200:].mean() / signal[:200].mean())) * 1e7 / (len(signal) - 200) / TAU
    )


def test_a_quench_raises_the_forward_power_collapses_the_field_and_latches():
    station = running()
    block = after(station, "quench", 1e-3)
    trip = np.argmin(block.rf_permit)
    assert station.first_fault == "Quench CAV1" and 0 < trip < 5000
    assert abs(block.forward[0, trip - 100 : trip]).mean() > 1.1 * 49.2
    assert not block.beam_gate[trip:].any() and abs(block.forward[0, trip + 30 :]).max() < 1
    assert half_width_hz(block.probe[0, trip : trip + 1000]) > 16 / 0.6
    assert abs(block.field[0, -1]) < 0.1
    with pytest.raises(InputError, match=r"still there \(Quench\)"):
        station.set("interlocks.reset", True)
    station.advance(1)
    assert station.first_fault == "Quench CAV1"
    station.set("interlocks.reset", True)
    station.advance(1.5)
    assert station.first_fault == "" and station.run(1e-3).field == pytest.approx(5.5, abs=2e-3)


def test_a_cavity_quenches_above_its_limit():
    station = running(**{"cavity.quench_limit_mv": 16.5})
    station.set("controller.amplitude_mv", 17)
    station.advance(0.02)
    assert station.first_fault == "Quench CAV1"


def test_a_fault_between_pulses_waits_for_the_field_and_names_its_cavity():
    station = running("xfel-station", **{"cavity.count": 4, "amplifier.saturation_kw": 1250})
    station.set("fault.3.quench", True)
    station.advance(0.07)
    assert station.first_fault == ""
    station.advance(0.02)
    assert station.first_fault == "Quench CAV3"


def test_a_cavity_arc_takes_the_field_in_microseconds():
    station = running(**{"interlocks.bypass_arc": True})
    assert abs(after(station, "cavity_arc", 1e-5).field[0, -1]) < 0.01
    assert station.first_fault == "Quench CAV1"
    station = running()
    after(station, "cavity_arc", 1e-5)
    assert station.first_fault == "Arc CAV1"


def test_a_waveguide_arc_reflects_everything_and_the_cavity_rings_down_as_usual():
    block = after(running(**BYPASSED, **{"beam.enable": False}), "waveguide_arc", 2e-3)
    assert abs(block.reverse[0, 100:]).mean() == pytest.approx(
        abs(block.forward[0, 100:]).mean(), rel=0.03
    )
    assert half_width_hz(block.probe[0]) == pytest.approx(16, rel=0.01)
    station = running()
    after(station, "waveguide_arc", 1e-4)
    assert station.first_fault == "Arc CAV1"


def test_a_probe_glitch_is_taken_for_a_quench_of_a_healthy_cavity():
    station = running()
    block = after(station, "probe_glitch", 2e-3)
    assert abs(block.probe[0, 100] / block.field[0, 100]) == pytest.approx(0.7, abs=1e-3)
    assert station.first_fault == "Quench CAV1"
    assert half_width_hz(block.probe[0, 1000:]) == pytest.approx(16, rel=0.01)


def test_a_dead_probe_makes_the_loop_overdrive_the_cavity():
    station = running("cesr", **{"interlocks.bypass_quench": True, "interlocks.forward_kw": 1200})
    block = after(station, "dead_channel", 2e-4)
    assert abs(block.probe[0, 10:]).max() < 0.01 and abs(block.field[0]).max() > 5.9
    assert station.first_fault == "Forward power CAV1"


def test_a_drifting_probe_turns_the_true_field_the_other_way():
    station = running()
    block = after(station, "drifting_channel", 0.2)
    assert np.angle([block.probe[0, -1], block.field[0, -1]], deg=True) == pytest.approx(
        [0, -1], abs=0.02
    )
    assert station.first_fault == ""


def test_an_amplifier_trip_gives_a_clean_decay():
    station = running(**{"beam.enable": False})
    block = after(station, "amplifier_trip", 2e-3)
    assert abs(block.forward[0, 100:]).max() < 1 and station.first_fault == ""
    assert half_width_hz(block.probe[0]) == pytest.approx(16, rel=0.01)


def test_an_amplifier_sag_saturates_the_drive():
    station = running("cesr", **{"fault.strength": 2})
    block = after(station, "amplifier_sag", 2e-3)
    assert abs(block.forward[0, -1000:]) ** 2 == pytest.approx(1500e3 / 4, rel=0.03)
    assert abs(block.field[0, -1]) < 0.95 * 5.7


@pytest.mark.parametrize("fault", ["microphonics_burst", "helium_step"])
def test_extra_detuning_swings_the_forward_power_into_saturation(fault):
    station = running(**{"fault.duration_s": 0.1, "controller.tuner_loop": False})
    block = after(station, fault, 0.09)
    assert abs(block.detuning_hz).max() > 25
    assert (abs(block.forward[0].reshape(-1, 1000).mean(1)) ** 2).max() > 3500
    station.advance(1)
    assert station.first_fault == "" and station.run(1e-3).field == pytest.approx(5.5, abs=2e-3)


@pytest.mark.parametrize(
    ("fault", "change"), [("beam_loss", 1), ("beam_off_phase", 1 - np.exp(-1j * np.pi / 6))]
)
def test_a_wrong_beam_gives_a_transient_against_the_feed_forward(fault, change):
    station = ideal("lcls2", {"start": "operating", "controller.feedback": False})
    field = after(station, fault, 1e-4).field[0]
    assert field[-1] - 5.5 == pytest.approx(1.45e6 * 1e-4 * 1e-4 * change, rel=0.01)


def test_a_stuck_tuner_does_not_move_until_the_fault_has_run_its_course():
    station = ideal(
        "lcls2", {"tuner.hz_per_step": 1, "fault.duration_s": 0.05, "sample_rate_hz": 1e6}
    )
    station.set("tuner.target_steps", 10)
    detuning_hz = after(station, "stuck_tuner", 0.1).detuning_hz[0]
    assert not detuning_hz[100:49_000].any() and detuning_hz[-1] == pytest.approx(10)


@pytest.mark.parametrize(
    ("key", "limit", "name"),
    [
        ("field_mv", 15, "Field limit"),
        ("forward_kw", 2, "Forward power"),
        ("reverse_kw", 0.5, "Reverse power"),
    ],
)
def test_a_limit_trips_at_a_known_sample_unless_it_is_bypassed(key, limit, name):
    station = running(**{f"interlocks.bypass_{key.split('_')[0]}": True, "controller.kp": 100})
    station.set(f"interlocks.{key}", limit)
    assert station.run(1e-3).rf_permit.all()
    station.set(f"interlocks.bypass_{key.split('_')[0]}", False)
    assert not station.run(1e-5).rf_permit.any()
    assert station.first_fault == f"{name} CAV1"


def test_faults_come_at_set_times_or_from_the_seed():
    schedule = [{"kind": "amplifier_trip", "time_s": 1e-3}]
    station = ideal("lcls2", {"fault.schedule": schedule, "fault.delay_s": 1e-4})
    assert np.argmin(station.step(np.ones(20_000)).forward[0].real) == 11_000

    def outages(seed):
        fault = {"random_per_hour": 3600 * 500, "random_kind": "amplifier_trip", "duration_s": 1e-5}
        forward = (
            ideal("lcls2", {"fault": fault, "sample_rate_hz": 1e6}, seed)
            .step(np.ones(10**6))
            .forward[0]
        )
        return list(np.flatnonzero(np.diff(forward.real) < 0))

    assert outages(1) == outages(1) != outages(2)
    assert len(outages(1)) == pytest.approx(500, rel=0.15)


@pytest.mark.parametrize("preset", ["ess-medium-beta", "xfel", "xfel-station", "lcls2", "cesr"])
@pytest.mark.parametrize("part_of_beam", [0, 0.3, 0.7, 1, 1.1])
def test_a_quench_trips_at_any_beam_current_and_nothing_else_does(preset, part_of_beam):
    current_ma = part_of_beam * Station.from_preset(preset).get("beam.current_ma")
    station = running(preset, **{"beam.current_ma": current_ma})
    assert station.first_fault == ""
    station.set("fault.1.quench", True)
    station.advance(0.1)
    assert station.first_fault == "Quench CAV1"
