"""The one-call diagnosis on a `Station` and a `Client`. Each cure that it names must work."""

import cmath
import math
import re
import threading

import numpy as np
import pytest

from llrf_clients import AsyncClient, Client, RunningService
from llrf_emulator import InputError, Station
from llrf_emulator.diagnosis import Cause
from support import assert_same_bits

BRIEF = {"start": "operating", "check.warm_up_s": 0.01}


def cures(finding):
    pairs = re.findall(r"([a-z]+\.[a-z_]+) = (true|[-+\d.e]*\d)", finding.cure)
    return {key: value == "true" or float(value) for key, value in pairs}


@pytest.mark.parametrize(
    ("preset", "fault", "cause", "figure"),
    [
        ("cesr", {"amplifier.phase_deg": 115}, Cause.LOOP_PHASE, 115),
        ("ess-dtl", {"measurement.probe_phase_deg": -130}, Cause.LOOP_PHASE, -130),
        ("xfel", {"controller.output_phase_deg": 180}, Cause.WRONG_SIGN, 180),
        (
            "cesr",
            {"controller.kp": 300, "controller.ki_per_s": 1e6},
            Cause.DELAY_OSCILLATION,
            223e3,
        ),
        ("lcls2", {"controller.notch": False}, Cause.PASSBAND_OSCILLATION, -800e3),
        ("cesr", {"controller.kp": 0.5}, Cause.LOW_GAIN, None),
        ("cesr", {"measurement.probe_gain_db": 1}, Cause.SETPOINT_SCALE, 10 ** (-1 / 20)),
        ("cesr", {"measurement.probe_phase_deg": 3}, Cause.SETPOINT_PHASE, -3),
        ("cesr", {"measurement.probe_full_scale_sqrt_j": 5}, Cause.ADC_CLIPPING, 114),
        ("cesr", {"controller.feedback": False}, Cause.NO_ANSWER, None),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_the_cure_for_the_built_in_controller_works(preset, fault, cause, figure):
    (finding,) = Station.from_preset(preset, BRIEF | fault).diagnose().findings
    assert finding.cause == cause and figure in (None, pytest.approx(finding.value, rel=0.05))
    settings = BRIEF | {"check.warm_up_s": 0.6} | fault | cures(finding)
    cured = Station.from_preset(preset, settings).diagnose()
    assert not cured.has_failed and not cured.findings, f"{finding}\n{cured}"


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"controller.drive_limit_sqrt_w": 600}, Cause.DAC_CLIPPING),
        ({"amplifier.saturation_kw": 400}, Cause.AMPLIFIER_SATURATION),
        ({"cavity.detuning_hz": 1500, "controller.tuner_loop": False}, Cause.DETUNING),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_drive_at_its_limit_is_traced_to_its_reason(fault, cause):
    assert Station.from_preset("cesr", BRIEF | fault).diagnose().causes == [cause]


def test_a_trip_that_the_controller_did_not_cause_has_no_cause_and_the_station_is_untouched():
    station, twin = (Station.from_preset("cesr", BRIEF) for _ in range(2))
    for each in (station, twin):
        each.set("fault.cavity_arc", True, at_sample=1000)
        each.run(1e-3)
    found = station.diagnose()
    assert found.has_failed and not found.findings and "No cause was found" in str(found)
    assert found.first_trip == "Arc CAV1" and found.trip_time_s == pytest.approx(1e-4, rel=0.2)
    assert_same_bits(station.run(1e-4), twin.run(1e-4))


class Pi:
    def __init__(self, loop, phase_deg=0, limit=math.inf):
        self.loop, self.turn, self.limit = loop, cmath.rect(1, math.radians(phase_deg)), limit
        self.integral = loop.present_drive / self.turn

    def answer(self, blocks=1):
        for _ in range(blocks):
            error = 5.7 - self.loop.receive().vector_sum
            integrals = self.integral + 6 * np.cumsum(error)
            asked = integrals + 1400 * error
            if abs(asked[-1]) < self.limit:
                self.integral = integrals[-1]
            self.loop.send(self.turn * asked / np.maximum(abs(asked) / self.limit, 1))


def test_a_python_loop_is_diagnosed_from_its_own_samples_after_it_has_closed():
    station = Station.from_preset("cesr", BRIEF)
    with station.loop() as loop:
        with pytest.raises(InputError, match="Run the loop first"):
            station.diagnose()
        Pi(loop, phase_deg=-110).answer(500)
    found = station.diagnose()
    assert found.first_trip and found.causes == [Cause.LOOP_PHASE]
    assert found.findings[0].value == pytest.approx(-110, abs=0.1)


def test_a_sound_python_loop_has_no_cause():
    station = Station.from_preset("cesr", BRIEF)
    with station.loop() as loop:
        Pi(loop).answer(500)
        found = station.diagnose()
    assert not found.has_failed and "within its limits" in str(found)
    assert found.amplitude_error_percent < 0.1 and found.phase_error_deg < 0.1


def test_a_drive_that_never_leaves_its_limit_needs_the_loop_held_open_which_gives_no_rf():
    station = Station.from_preset("cesr", {"beam.enable": False, "interlocks.field_mv": 0})
    with station.loop() as loop:
        controller = Pi(loop, phase_deg=150, limit=1000)
        controller.answer(300)
        blind = station.diagnose()
        assert blind.has_failed and not blind.findings and "held open" in blind.measured
        while station.hold_loop_open():
            controller.answer()
        assert abs(station.recent(1e-4).forward).max() < 20
    assert station.diagnose().findings[0].value == pytest.approx(150, abs=0.1)


def self_excited(first_sample, samples, drive, memory):
    for row in range(len(samples)):
        probe = np.conj(samples[row].vector_sum) if memory[9] else samples[row].vector_sum
        errors = (5.5 - abs(probe), -np.angle(probe))
        parts = [0.0, 0.0]
        for axis, (kp, low, high) in enumerate(((3000, 5, 70), (8000, -30, 30))):
            parts[axis] = min(max(memory[axis] + kp * errors[axis], low), high)
            if low < parts[axis] < high:
                memory[axis] += 2e-3 * kp * errors[axis]
        direction = (probe + 1e-9) / abs(probe + 1e-9)
        drive[row].drive = complex(parts[0], parts[1]) * direction


@pytest.mark.parametrize(
    ("fault", "phase_deg"),
    [({"amplifier.phase_deg": 100}, 100), ({"measurement.probe_phase_deg": -140}, -140)],
)
@pytest.mark.filterwarnings("ignore")
def test_a_self_excited_plugin_has_its_loop_phase_found(fault, phase_deg):
    station = Station.from_preset("lcls2", fault | {"cavity.passband_offsets_hz": []})
    station.plug_in(self_excited)
    station.advance(0.01)
    found = station.diagnose()
    assert found.causes == [Cause.LOOP_PHASE], found
    assert found.findings[0].value == pytest.approx(phase_deg, abs=2)


async def test_a_client_opens_the_loop_of_another_programs_controller():
    with RunningService("cesr", overrides={"sample_rate_hz": 4e6}, clock="lockstep") as service:
        has_tripped, is_done = threading.Event(), threading.Event()

        def control():
            with Client(service.zmq, timeout_s=60) as client, client.loop() as loop:
                controller = Pi(loop, phase_deg=120, limit=1000)
                controller.answer(2000)
                has_tripped.set()
                while not is_done.is_set():
                    controller.answer()

        (thread := threading.Thread(target=control)).start()
        try:
            assert has_tripped.wait(60)
            with Client(service.zmq, timeout_s=60) as client:
                found = client.diagnose()
        finally:
            is_done.set()
            thread.join()
        assert found.causes == [Cause.LOOP_PHASE], found
        assert found.findings[0].value == pytest.approx(120, abs=0.1)
        async with AsyncClient(service.zmq, timeout_s=60) as client:
            assert (await client.diagnose()).causes == found.causes
