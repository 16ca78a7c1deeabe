"""Pulses by number, waiting for them, and tables that are loaded over PVs."""

import re
import sys

import numpy as np
import pytest

from circuits import CHAR, VALUE, Circuit, values
from llrf_clients.running import RunningService
from support import ROOT, cli, run

OK = "ECA_NORMAL"
LIGHT = {"sample_rate_hz": 1e6, "cavity.passband_offsets_hz": [], "controller.notch": False}
FF = "controller.feedforward_table"


def stamps(events):
    return [event.metadata.timestamp for event in events]


def follow(ioc, count):
    """The numbers of the next pulses, of which the waveform and mean must have come first."""
    numbers, others = ioc.monitor("PULSE:ID"), ["CAV1:PROBE:AMP_WF", "CAV1:VOLTAGE", "TIME_WF"]
    others = [ioc.monitor(name, VALUE) for name in others]
    assert ioc.put("PULSE:WAIT", count) == OK
    order = {id(event): place for place, event in enumerate(ioc.arrivals)}
    for events in others:
        places = dict(zip(stamps(events), (order[id(event)] for event in events), strict=True))
        assert all(places[e.metadata.timestamp] < order[id(e)] for e in numbers[-count // 10 :])
    return values(numbers)


@pytest.mark.llrf("xfel", overrides=LIGHT | {"timing.repetition_rate_hz": 70}, clock="lockstep")
def test_lockstep_delivers_every_pulse_and_a_wait_advances_time(llrf_service):
    with Circuit(llrf_service.ca_port, llrf_service.prefix) as ioc:
        assert follow(ioc, 280) == list(range(281))
        assert ioc.value("SIM:TIME") == pytest.approx(4) and ioc.value("PULSE:SKIPPED") == 0
        # A pulse that is under way began before the put, and does not count.
        llrf_service.advance(1e-3)
        assert ioc.put("PULSE:WAIT", 1) == OK and ioc.value("PULSE:ID") == 282
        for number in range(283, 290):
            assert ioc.put("PULSE:WAIT", 1) == OK and ioc.value("PULSE:ID") == number
        assert ioc.put("PULSE:WAIT", 0) == OK and ioc.value("PULSE:ID") == 289
        assert {ioc.put("PULSE:WAIT", bad) for bad in (-1, 1.5, np.nan)} == {"ECA_PUTFAIL"}


@pytest.mark.llrf("xfel", overrides=LIGHT | {"timing.repetition_rate_hz": 120}, regulated=False)
def test_real_time_delivers_every_pulse_at_120_hz_and_counts_what_it_skips_above(llrf_service):
    with Circuit(llrf_service.ca_port, llrf_service.prefix) as ioc:
        assert set(np.diff(follow(ioc, 100))) == {1}
    with Circuit(llrf_service.ca_port, llrf_service.prefix) as ioc:
        skipped, numbers = ioc.monitor("PULSE:SKIPPED"), ioc.monitor("PULSE:ID")
        for rate_hz in (300, 10):
            ioc.put("TIMING:RATE", rate_hz)
            ioc.put("PULSE:WAIT", rate_hz // 3)
        missing = np.sum(np.diff(values(numbers)) - 1)
        assert values(skipped)[-1] - values(skipped)[0] == missing > 0


def test_a_table_is_staged_loaded_read_back_recorded_and_replayed(tmp_path):
    flags, path = ["--record", str(tmp_path / "run.h5")], tmp_path / "run.h5"
    plain = LIGHT | {"controller.feedback": False, "beam.enable": False}
    drive = np.random.default_rng(0).uniform(-1, 1, (2, 65_536)) + np.array([[60], [-80]])
    with (
        RunningService("xfel", overrides=plain, ideal=True, clock="lockstep", arguments=flags) as s,
        Circuit(s.ca_port, s.prefix) as ioc,
    ):

        def refusal(name, value):
            assert ioc.put(name, value) == "ECA_PUTFAIL"
            return ioc.get("LAST_ERROR.VAL$", CHAR).data.tobytes().decode()

        def forward():
            ioc.put("PULSE:WAIT", 1)
            return complex(ioc.value("CAV1:FWD:I"), ioc.value("CAV1:FWD:Q"))

        built_in, active = forward(), ioc.monitor("CTRL:FF:ACTIVE:Q_WF")
        assert "No table is staged" in refusal("CTRL:FF:LOAD", 1)
        assert "Point 1 is nan" in refusal("CTRL:FF:I_WF", [1, np.nan])
        ioc.put("CTRL:FF:I_WF", drive[0])
        assert "65536 points and CTRL:FF:Q_WF has 0" in refusal("CTRL:FF:LOAD", 1)
        ioc.put("CTRL:FF:Q_WF", drive[1])
        assert "DT is 0" in refusal("CTRL:FF:LOAD", 1)
        ioc.put("CTRL:FF:DT", 3e-8)
        assert forward() == pytest.approx(built_in, rel=1e-3)
        s.advance(1e-3)
        assert ioc.put("CTRL:FF:LOAD", 1) == OK and len(active) == 1
        assert forward() == pytest.approx(60 - 80j, rel=3e-3)
        assert len(active) == 2 and np.array_equal(active[1].data, drive[1])
        assert ioc.value("CTRL:FF:ACTIVE:TIME_WF")[-1] == pytest.approx(65_535 * 3e-8)
        assert np.array_equal(s.client.table(FF).y, drive[0] + 1j * drive[1])

        s.client.set(FF, {"rate_hz": 1e3, "y": np.array([30j, 30j])})
        assert forward() == pytest.approx(30j, rel=1e-3) and list(active[2].data) == [30, 30]
        ioc.put("CTRL:FF:CLEAR", 1)
        assert forward() == pytest.approx(built_in, rel=1e-3) and s.client.table(FF) is None

        voltage_mv = ioc.value("CAV1:VOLTAGE")
        ioc.put("CTRL:FEEDBACK", 1)
        for name, value in {"I_WF": [0, 0.5, 0.5], "Q_WF": [0] * 3, "DT": 7e-4, "LOAD": 1}.items():
            assert ioc.put(f"CTRL:SP:{name}", value) == OK
        forward()
        assert ioc.value("CAV1:VOLTAGE") == pytest.approx(voltage_mv / 2, rel=0.01)
        ioc.put("PIEZO:TABLE:V_WF", [1, 2])
        ioc.put("PIEZO:TABLE:DT", 1e-3)
        assert "would have no effect" in refusal("PIEZO:TABLE:LOAD", 1)
        # At a sample of the user's choosing, within a pulse.
        s.client.set(FF, [[0, 5, 0], [1, 5, 0]], s.client.status().sample + 900)
        forward()
    result = cli("replay", path)
    assert result.returncode == 0, result.stdout + result.stderr


def example(name, service):
    result = run([sys.executable, ROOT / "examples" / name, service.prefix], service.environment)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.llrf("xfel", clock="lockstep")
def test_the_learning_example_cuts_the_flat_top_error_tenfold(llrf_service):
    def next_error():
        llrf_service.advance(0.1)
        waveforms = llrf_service.client.status().waveforms
        is_flat = (waveforms["time.waveform"] > 785e-6) & (waveforms["time.waveform"] < 1425e-6)
        return np.sqrt(np.mean(np.abs(waveforms["probe.waveform"][0, is_flat] / 8.1 - 1) ** 2))

    llrf_service.client.set("controller.feedback", False)
    llrf_service.advance(0.3)
    before = np.mean([next_error() for _ in range(5)])
    output = example("learning_feedforward.py", llrf_service)
    assert float(re.search(r"factor of ([\d.]+\d)", output)[1]) > 10
    assert np.mean([next_error() for _ in range(10)]) < before / 10
    assert not llrf_service.client.get("controller.feedback")


@pytest.mark.llrf("xfel", overrides=LIGHT)
def test_each_point_of_the_bluesky_scan_is_its_own(llrf_service):
    lines = example("bluesky_phase_scan.py", llrf_service).splitlines()[-9:]
    pulse, wanted, measured = np.loadtxt(lines).T
    assert list(wanted) == list(range(-20, 21, 5)) and (np.diff(pulse) > 0).all()
    assert measured == pytest.approx(wanted, abs=0.3)
    code = f"""
from ophyd import EpicsSignal
for name, value in [("ILK:RESET", 1), ("BEAM:TRIG", 1), ("CAV1:Q_EXT", 4.6e6)]:
    signal = EpicsSignal("{llrf_service.prefix}" + name, timeout=60)
    signal.wait_for_connection(60)
    signal.set(value, timeout=60).wait()
"""
    assert run([sys.executable, "-c", code], llrf_service.environment).returncode == 0
