import json
import sys
from xml.etree import ElementTree

import pytest

from llrf_emulator import design
from llrf_emulator.config import loader
from llrf_tools.check.results import Outcome
from llrf_tools.check.session import Subject, run_check
from support import ROOT, SINGLE_PRESETS, cli

STATION = ROOT / "clients/c/station.toml"
PLUGIN = """
def control(first_sample, samples, drive, memory):
    if first_sample == 0:
        memory[0], memory[1] = drive[0].drive.real, drive[0].drive.imag
    for row in range(len(samples)):
        error = {sign} * (5.7 - samples[row].vector_sum)
        integral = complex(memory[0], memory[1]) + 12 * error
        asked = integral + {kp} * error
        if not {unwinds} or (abs(asked) < 1100 and samples[row].flags & 16):
            memory[0], memory[1] = integral.real, integral.imag
        drive[row].drive = asked * min(1, 1100 / abs(asked))
"""
# What four microseconds of delay allow.
LIMITS = [
    "--set=check.beam_transient_percent=5",
    "--set=check.detuning_percent=5",
    "--set=check.recovery_percent=12",
]


def failures(tmp_path, *arguments):
    result = cli("check", *arguments, "--junit", tmp_path / "junit.xml")
    assert result.returncode in (0, 1) and "Traceback" not in result.stderr, result.stderr
    cases = list(ElementTree.parse(tmp_path / "junit.xml").iter("testcase"))
    failed = {case.get("name") for case in cases if case.find("failure") is not None}
    print(result.stdout)
    assert len(cases) == 10 and result.returncode == bool(failed)
    return failed


@pytest.mark.parametrize("preset", [*SINGLE_PRESETS, "xfel-station"])
def test_every_preset_passes(preset, tmp_path):
    assert not failures(tmp_path, preset)


def test_an_open_loop_fails_and_names_stay_text_in_the_reports(tmp_path):
    flags = [
        "--set=controller.feedback=false",
        "--set=name=<script>&",
        "--html",
        tmp_path / "report.html",
    ]
    assert {"amplitude error", "settling", "gain margin"} <= failures(tmp_path, "xfel", *flags)
    report = (tmp_path / "report.html").read_text()
    assert "<script>" not in report and "data:image/png" in report and 'class="FAIL"' in report


@pytest.mark.parametrize(
    ("fault", "expected", "cause"),
    [
        ({}, set(), None),
        ({"unwinds": False}, {"recovery from saturation", "restart after a trip"}, "windup"),
        ({"kp": 1800}, {"gain margin"}, "oscillation from the delay"),
        ({"sign": -1}, None, "wrong sign"),
    ],
)
def test_a_planted_fault_fails_on_its_own_line(tmp_path, fault, expected, cause):
    (tmp_path / "plugin.py").write_text(
        PLUGIN.format(**{"sign": 1, "kp": 700, "unwinds": True} | fault)
    )
    failed = failures(tmp_path, STATION, "--plugin", tmp_path / "plugin.py", *LIMITS)
    found = ElementTree.parse(tmp_path / "junit.xml").find(".//property[@name='causes']")
    assert (None if found is None else found.get("value")) == cause
    if expected is None:
        assert {"amplitude error", "phase error"} <= failed
    else:
        assert failed - ({"overshoot", "phase margin"} if "kp" in fault else set()) == expected


EXTERNAL = """
import sys, numpy as np
from llrf_clients import Client
with Client(timeout_s=60).loop(rows=4, port=sys.argv[1]) as loop:
    integral = loop.present_drive
    for block in loop:
        error = 5.7 - block.vector_sum.astype(complex)
        integrals = integral + 12 * np.cumsum(error)
        asked = integrals + 700 * error
        if block.rf_permit[-1] and abs(asked[-1]) < 1100:
            integral = integrals[-1]
        loop.send(asked * np.minimum(1, 1100 / abs(asked)))
"""


@pytest.mark.parametrize("port", ["zmq", "udp", "shm"])
def test_an_outside_controller_is_checked_on_any_port(tmp_path, port):
    (tmp_path / "controller.py").write_text(EXTERNAL)
    brief = [
        "--set=check.warm_up_s=0.002",
        "--set=check.settling_s=100e-6",
        "--set=check.steady_s=0.002",
    ]
    assert not failures(
        tmp_path,
        STATION,
        "--run",
        f"{sys.executable} {tmp_path / 'controller.py'} {port}",
        *LIMITS,
        *brief,
    )


def test_a_controller_that_never_attaches_is_an_error():
    result = cli("check", "cesr", "--run", f"{sys.executable} -c pass")
    assert result.returncode == 1 and "No controller attached" in result.stderr


def test_the_measured_margins_are_those_of_the_design(tmp_path):
    arguments = ["cesr", "--ideal", "--set=loop.delay_s=2e-6"]
    designed = json.loads(cli("design", *arguments, "--json", "-o", tmp_path).stdout)
    failures(tmp_path, *arguments)
    found = {
        case.get("name"): case.findtext("system-out").split()[0]
        for case in ElementTree.parse(tmp_path / "junit.xml").iter("testcase")
    }
    assert float(found["gain margin"]) == pytest.approx(designed["gain_margin_db"], abs=0.3)
    assert float(found["phase margin"]) == pytest.approx(designed["phase_margin_deg"], abs=1.5)
    assert len(list(tmp_path.glob("*.png"))) == 5


@pytest.mark.parametrize(
    ("preset", "settings", "mode_hz"),
    [
        ("lcls2", {"controller.notch_width_hz": 20e3, "check.settling_s": 80e-6}, 800e3),
        ("xfel", {"controller.notch_width_hz": 20e3}, 800e3),
        ("ess-medium-beta", {"controller.notch_width_hz": 20e3}, 600e3),
    ],
)
def test_the_gain_margin_is_right_where_a_passband_mode_sets_it(preset, settings, mode_hz):
    config = loader.load(preset, settings | {"start": "operating", "check.warm_up_s": 0.15})
    run_check(config, Subject(), outcome := Outcome("", 0))
    (found,) = (result for result in outcome.results if result.name == "gain margin")
    assert found.value == pytest.approx(design.margins(config).gain_margin_db, abs=0.5)
    assert found.value < 8 and found.open_loop.critical_hz == pytest.approx(mode_hz, rel=0.15)
