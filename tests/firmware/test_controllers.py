"""The Verilog and C controllers, and plugins."""

import re
import runpy
import sys

import numpy as np
import pytest

from llrf_clients import RunningService
from llrf_emulator import InputError, LlrfError, Station
from support import ROOT, assert_same_bits, needs, run

FIRMWARE = runpy.run_path(str(ROOT / "examples/firmware.py"))
C_STATION = ROOT / "clients/c/station.toml"
ADC = Station.from_file(ROOT / "clients/hdl/station.toml").get("frontend.adc")[0]
CASES = {
    "+30°": (30, {}, ""),
    "conjugated": (
        30,
        {"frontend.adc": [ADC | {"conjugate": True}]},
        "Set conjugate = false in the probe's",
    ),
    "delayed": (0, {"loop.delay_s": 8e-6}, None),
}


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    return tmp_path_factory.mktemp("firmware")


@needs("iverilog", "verilator", "g++", "make")
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("simulator", ["under_icarus", "under_verilator"])
def test_the_verilog_controller_locks_unless_the_loop_is_wrong(build, simulator, case, monkeypatch):
    phase_deg, overrides, cause = CASES[case]
    if cause is None:  # with so long a delay, the diagnosis would take a million clocks
        monkeypatch.setenv("LLRF_SKIP_DIAGNOSIS", "1")
    assert FIRMWARE["is_locked"](FIRMWARE[simulator](build, phase_deg, overrides)) == (cause == "")
    if simulator == "under_icarus" and cause:
        assert cause in (build / "icarus.log").read_text()


@needs("verilator", "g++", "make")
@pytest.mark.parametrize(
    ("phase_deg", "printed"),
    [
        (0, r"Final errors: 0\.0\d+ % and 0\.0\d+° rms"),
        (180, r"First trip: \w.* CAV1, at [\d.]+ µs"),
    ],
)
def test_the_verilator_harness_prints_how_the_run_went(build, phase_deg, printed):
    program, settings = FIRMWARE["build_harness"](build), {"amplifier.phase_deg": phase_deg}
    settings["interlocks.field_mv"] = 21
    station = ROOT / "clients/hdl/station.toml"
    with RunningService(station, overrides=settings, clock="lockstep") as service:
        assert re.match(printed, run([program, "1e-3"], env=service.environment).stderr)


@needs("yosys")
def test_the_verilog_is_synthesisable():
    script = "read_verilog llrf_controller.v; synth -top llrf_controller -run :fine; check -assert"
    result = run(["yosys", "-q", "-p", script], cwd=ROOT / "clients/hdl")
    assert result.returncode == 0, result.stderr


def test_a_missing_tool_is_named_with_its_package(tmp_path):
    result = run([sys.executable, ROOT / "examples/firmware.py"], {"PATH": str(tmp_path)})
    assert result.returncode == 1 and "apt-get install iverilog verilator" in result.stderr


def control(first_sample, samples, drive, memory):
    if first_sample == 0:
        memory[0], memory[1] = drive[0].drive.real, drive[0].drive.imag
    for row in range(len(samples)):
        error = 5.7 - np.complex128(samples[row].vector_sum)
        memory[0] += 4 * error.real
        memory[1] += 4 * error.imag
        drive[row].drive = complex(memory[0] + 370 * error.real, memory[1] + 370 * error.imag)


@needs("cc")
def test_plugins_in_c_and_in_numba_give_the_bits_of_the_same_loop_in_python(build):
    stations = [Station.from_file(C_STATION) for _ in range(3)]
    for station in stations:
        station.set("cavity.detuning_hz", -2800, at_sample=1001)
    stations[0].plug_in(FIRMWARE["build_c_plugin"](build))
    stations[1].plug_in(control)
    with stations[2].loop() as loop:
        drive, memory = (
            np.rec.array(np.full(4, loop.present_drive), [("drive", complex)]),
            np.zeros(2),
        )
        for _ in range(1000):
            block = loop.receive()
            control(block.first_sample, block.rows.view(np.recarray), drive, memory)
            loop.send(drive.drive)
    expected = stations[2].recent(4e-3)
    for station in stations[:2]:
        assert_same_bits(station.run(4e-3), expected)
    assert expected.field[0, -1] == pytest.approx(5.7, abs=5e-3)


def gives_nan(first_sample, samples, drive, memory):
    drive[0].drive = np.nan


def raises(first_sample, samples, drive, memory):
    raise ValueError


@pytest.mark.parametrize(
    ("plugin", "message"), [(gives_nan, "must be finite"), (raises, "failed at sample 4")]
)
def test_a_plugin_that_goes_wrong_loses_the_drive(plugin, message):
    station = Station.from_file(C_STATION)
    station.plug_in(plugin)
    with pytest.raises(LlrfError, match=message):
        station.run(1e-3)
    assert abs(station.run(1e-4).forward[0, -1]) < 50 and station.first_fault == "Controller lost"


def test_only_code_can_load_a_plugin(tmp_path):
    (tmp_path / "station.toml").write_text('preset = "cesr"\nplugin = "x.so"\n')
    with pytest.raises(InputError, match="Unknown key 'plugin'"):
        Station.from_file(tmp_path / "station.toml")
    (tmp_path / "empty.py").touch()
    with pytest.raises(InputError, match="has no function 'control'"):
        Station.from_preset("cesr").plug_in(tmp_path / "empty.py")


@needs("ghdl")
def test_the_vhdl_controller_locks_to_another_phase(build):
    assert FIRMWARE["is_locked"](FIRMWARE["under_ghdl"](build, -40))
