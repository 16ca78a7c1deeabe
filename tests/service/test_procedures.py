"""The procedures and slow loops, in an engine of this process whose time the test moves."""

import contextlib
import math

import numpy as np
import pytest

from llrf_clients.running import RunningService
from llrf_emulator import InputError, Station
from llrf_emulator.config import loader
from llrf_emulator.config.declaration.procedures import PROCEDURES
from llrf_emulator.engine.commands import Commands
from llrf_emulator.engine.engine import Engine
from llrf_emulator.physics import identification
from llrf_emulator.physics.grid import NEVER
from llrf_emulator.recording.replay import replay
from llrf_emulator.wire.plan import Clock, Plan
from support import assert_same_bits

SLOW = {"sample_rate_hz": 250e3, "cavity.passband_offsets_hz": [], "controller.filter_hz": 0}
OFF = SLOW | {"rf.enable": False}
STEADY = SLOW | {"start": "operating", "controller.tuner_loop": False, "beam.enable": False}


class Rig:
    def __init__(self, engine):
        self.engine, self.set = engine, engine.machine.set

    def wait(self, seconds):
        engine = self.engine
        engine.stop_at = engine.machine.sample + round(seconds * self["sample_rate_hz"])
        while engine.machine.sample < engine.stop_at:
            engine.turn()

    def __getitem__(self, key):
        status = self.engine.reports.status(0, is_whole=True)
        value = status.readings.get(key, status.settings.get(key))
        return value[0] if isinstance(value, list) and len(value) == 1 else value

    def run(self, name):
        self.set(f"{name}.start", True)
        while self[f"{name}.state"] == "Running":
            self.wait(0.05)
        return self[f"{name}.state"]


@pytest.fixture
def rig(monkeypatch):
    # As if a client had asked for all the time there is, so that `stop_at` alone holds it.
    monkeypatch.setattr(Commands, "advance_end", NEVER)
    with contextlib.ExitStack() as engines:

        def made(overrides, preset="lcls2"):
            station = loader.load_preset(preset, overrides).to_dict()
            engine = Engine(Plan(station=station, seed=1, clock=Clock.LOCKSTEP, zmq_port=0))
            engines.callback(engine.close)
            engine.stop_at = 0
            engine.start()
            return Rig(engine)

        yield made


def test_the_amplifier_calibration_finds_the_gain_and_the_curve(rig):
    station = rig(OFF | {"amplifier.gain_db": -2, "measurement.directivity_db": 200})
    assert station.run("amplifier_calibration") == "Done"
    gain = 10 ** (-2 / 20)
    top = 0.8 * 1.6 * gain
    assert station["amplifier_calibration.slope"] == pytest.approx(gain, rel=0.005)
    power_kw = 3.8 * (top / (1 + top**5) ** 0.2) ** 2
    assert station["amplifier_calibration.power_kw"] == pytest.approx(power_kw, rel=0.01)
    station.set("amplifier_calibration.apply", True)
    assert station["controller.output_gain_db"] == pytest.approx(2, abs=0.05)
    # A miscalibrated forward channel is believed, and a strong amplifier saturates on the ramp.
    station.set("amplifier.gain_db", 6)
    station.set("measurement.forward_gain_db", -6)
    station.run("amplifier_calibration")
    assert station["amplifier_calibration.slope"] == pytest.approx(1, rel=0.01)
    # The curve's slope (1 + x^5)^-1.2 is a tenth at x = 1.42.
    largest = 100 * 1.42 / 1.6 / 2
    assert station["amplifier_calibration.largest_drive_percent"] == pytest.approx(largest, abs=2)


@pytest.mark.parametrize("detuning_hz", [-7300, 0, 41000])
def test_a_chirp_finds_the_detuning(rig, detuning_hz):
    station = rig(OFF | {"cavity.detuning_hz": detuning_hz, "measurement.probe_phase_deg": 70})
    assert station.run("chirp") == "Done"
    assert station["chirp.detuning_hz"] == pytest.approx(detuning_hz, abs=5)


def test_a_chirp_that_misses_the_resonance_fails(rig):
    station = rig(OFF | {"cavity.detuning_hz": 6000, "chirp.from_hz": -5e3, "chirp.to_hz": 5e3})
    assert station.run("chirp") == "Failed"
    assert station["chirp.detuning_hz"] is None and "Widen" in station["chirp.message"]


def test_noise_has_no_resonance():
    for probe, forward in np.random.default_rng(0).normal(size=(20, 2, 4096, 2)) @ [1, 1j]:
        assert identification.resonances_hz(probe, forward, 1e6, 9) == []


def test_a_scan_finds_the_passband_modes(rig):
    station = rig({"rf.enable": False, "cavity.detuning_hz": 2000})
    assert station.run("mode_scan") == "Done"
    found = [station[f"mode_scan.mode_{n}_hz"] for n in (1, 2, 3)]
    assert found == [pytest.approx(-800e3, abs=20), pytest.approx(-3e6, abs=20), None]


def test_the_characterisation_measures_q_and_corrects_the_probe(rig):
    station = rig(OFF | {"cavity.detuning_hz": 900, "measurement.probe_gain_db": 1})
    station.set("cavity.q_loaded", 3e7)
    assert station.run("characterisation") == "Done"
    assert station["characterisation.q_loaded"] == pytest.approx(3e7, rel=0.003)
    assert station["characterisation.probe_scale"] == pytest.approx(10 ** (-1 / 20), rel=0.003)
    for _ in range(2):
        station.set("characterisation.apply_scale", True)
        station.set("characterisation.apply_q", True)
        assert station["measurement.probe_gain_db"] == pytest.approx(0, abs=0.03)
        assert station["controller.model_gamma_hz"] == pytest.approx(1.3e9 / 6e7, rel=0.003)
    # The reverse channel is the yardstick, so its error goes into the result.
    station.set("measurement.reverse_gain_db", 2)
    station.run("characterisation")
    assert station["characterisation.probe_scale"] == pytest.approx(10 ** (2 / 20), rel=0.005)


def test_a_pulsed_station_runs_them_in_its_pulses_and_regulates_again(rig):
    overrides = {"sample_rate_hz": 4e6, "cavity.count": 2, "cavity.passband_offsets_hz": [-800e3]}
    station = rig(overrides, "xfel")
    station.wait(0.21)
    assert [station.run(name) for name in PROCEDURES] == ["Done"] * 4
    assert station["mode_scan.mode_1_hz"] == pytest.approx([-800e3] * 2, abs=500)
    assert station["characterisation.q_loaded"] == pytest.approx(station["true.q_loaded"], rel=0.01)
    station.wait(0.3)
    assert station["is_regulated"] and not station["trip_count"]


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        *((name, "amplifier_trip") for name in PROCEDURES),
        *((name, "dead_channel") for name in ("chirp", "mode_scan", "characterisation")),
    ],
)
def test_a_fault_makes_a_procedure_fail(rig, name, fault):
    station = rig(OFF | {"interlocks.quench": False})
    station.set(f"fault.{fault}", True)
    assert station.run(name) == "Failed"


@pytest.mark.parametrize(
    ("key", "value", "state"),
    [
        ("procedure.abort", True, "Aborted"),
        ("rf.enable", False, "Aborted"),
        ("interlocks.trip", True, "Failed"),
    ],
)
def test_an_interrupted_procedure_gives_every_setting_back(rig, key, value, state):
    station = rig(SLOW | {"start": "operating"})
    before = station.engine.machine.config
    station.set("characterisation.start", True)
    station.wait(0.1)
    assert 0 < station["characterisation.progress_percent"] < 100
    with pytest.raises(InputError, match="is running"):
        station.set("chirp.start", True)
    station.set(key, value)
    station.wait(0.01)
    assert station["characterisation.state"] == state
    assert station.engine.machine.config.differences(before) == [key] * (key == "rf.enable")


def test_going_back_into_a_procedure_ends_it(rig):
    station = rig(STEADY)
    before = station.engine.machine.config
    station.set("chirp.start", True)
    station.wait(0.09)
    station.engine.training.timeline.save("during")
    station.wait(0.1)
    station.set("stepper.move_steps", 3)
    station.engine.training.go_back("during")
    station.engine.training.freeze(False)
    station.wait(0.01)
    assert station["chirp.state"] == "Aborted" and not station["stepper.is_moving"]
    assert station.engine.machine.config.differences(before) == []


def test_a_raw_self_excited_loop_holds_its_drive(rig):
    station = rig(OFF | {"procedure.repeat": "Raw SEL", "cavity.detuning_hz": 300})
    station.set("rf.enable", True)
    station.wait(0.3)
    voltage_mv = 2.9 * 0.16 * math.sqrt(3800) * math.sqrt(2 / (math.tau * 16))
    assert station["true.voltage_mv"] == pytest.approx(voltage_mv, rel=0.01)


def test_the_piezo_holds_the_detuning_within_its_range(rig):
    station = rig(STEADY | {"controller.mode": "SELA", "piezo_loop.mode": "Feedback"})
    station.set("piezo_loop.enable", True)
    station.set("cavity.detuning_hz", 226.4 + 100)
    station.wait(2)
    assert abs(station["true.detuning_hz"]) < 5
    assert station["piezo_loop.integrator_v"] == pytest.approx(-100 / 20, abs=0.25)
    station.set("piezo_loop.range_v", 2)
    station.wait(0.3)
    assert station["piezo.bias_v"] == -2
    station.set("piezo_loop.enable", False)
    station.wait(0.1)
    assert station["piezo.bias_v"] == 0


def test_the_stepper_carries_parts_stops_at_its_limit_and_aborts(rig):
    station = rig(OFF | {"tuner.travel_steps": 500, "controller.tuner_loop": False})
    for _ in range(5):
        station.set("stepper.move_steps", 0.4)
        station.wait(0.1)
    assert station["tuner_steps"] == 2
    station.set("stepper.move_steps", -400)
    station.wait(0.1)
    assert station["stepper.is_moving"] and not station["stepper.is_done"]
    station.set("stepper.abort", True)
    station.wait(0.2)
    assert station["tuner_steps"] == pytest.approx(-98, abs=1) and station["stepper.is_done"]
    assert (station["stepper.signed_steps"], station["stepper.total_steps"]) == (-98, 102)
    station.set("stepper.move_steps", 5000)
    station.wait(0.8)
    assert station["tuner_steps"] == 500
    assert station["stepper.is_at_high_limit"] and station["stepper.is_done"]


def test_a_protected_amplifier_latches_its_fault(rig):
    station = rig(STEADY | {"amplifier.protection": True, "fault.duration_s": 0.2})
    station.set("fault.amplifier_trip", True)
    station.wait(0.1)
    assert (station["amplifier.state"], station["rf.enable"]) == ("Fault", False)
    with pytest.raises(InputError, match="the cause is still there"):
        station.set("amplifier.reset", True)
    station.wait(0.2)
    with pytest.raises(InputError, match="Reset it first"):
        station.set("amplifier.enable", True)
    station.set("amplifier.reset", True)
    with pytest.raises(InputError, match="the amplifier is off"):
        station.set("rf.enable", True)
    assert (station["amplifier.state"], station["rf.enable"]) == ("Off", False)


def test_the_samples_do_not_depend_on_how_time_is_cut(rig):
    def last_samples(pieces):
        station = rig(STEADY | {"piezo_loop.enable": True, "piezo_loop.mode": "Feedback"})
        station.set("stepper.move_steps", 5)
        station.set("chirp.start", True, at_sample=12_345)
        for _ in range(pieces):
            station.wait(0.5 / pieces)
        assert station["chirp.state"] == "Done" and station["piezo_loop.integrator_v"]
        return station.engine.acquisition.block(124_000, 125_000)

    assert_same_bits(last_samples(1), last_samples(125))


def test_a_station_without_a_service_does_not_ignore_them():
    with pytest.raises(InputError, match="only in a service"):
        Station.from_preset("lcls2", SLOW).set("chirp.start", True)
    with pytest.warns(UserWarning, match="piezo_loop.enable has no effect"):
        Station.from_preset("lcls2", SLOW | {"piezo_loop.enable": True})


def test_a_recording_of_them_replays(tmp_path):
    flags = [f"--record={tmp_path / 'run.h5'}"]
    with RunningService("lcls2", overrides=STEADY, clock="lockstep", arguments=flags) as service:
        client = service.client
        client.set("piezo_loop.mode", "Feedback")
        client.set("piezo_loop.enable", True)
        client.set("stepper.move_steps", 4)
        for name in PROCEDURES:
            client.set(f"{name}.start", True)
            client.advance(0.4)
            assert client.get(f"{name}.state") == "Done"
    result = replay(tmp_path / "run.h5")
    assert result.is_whole and result.compared_samples and result.first_difference is None
