"""No failure of `check` or `sweep` looks like a success, or leaves a process behind."""

import csv
import signal
import sys
from xml.etree import ElementTree

import psutil
import pytest

from llrf_tools.sources import file_digests
from support import LLRF_EMU, cli, is_gone, needs, refused, started, wait_until

GREEN = '<testsuites><testsuite tests="1" failures="0"/></testsuites>'
STATION = """
format = 1
preset = "cesr"
sample_rate_hz = 1e6
start = "operating"
loop.delay_s = 4e-6

[check]
warm_up_s = 0.002
steady_s = 0.002
settling_s = 60e-6
beam_transient_percent = 5
detuning_percent = 5
recovery_percent = 12
"""
CONTROLLER = """
import os, sys, numpy as np
from gains import KP
from llrf_clients import Client
open(os.environ["STARTED"], "w").close()
with Client(timeout_s=60).loop() as loop:
    integral = loop.present_drive
    for block in loop:
        if block.first_sample > int(sys.argv[1]):
            print("overflow in <stage 3>\\x1b[0m\\x00")
            os._exit(7)
        error = 5.7 - block.vector_sum.astype(complex)
        integrals = integral + KP / 60 * np.cumsum(error)
        asked = integrals + KP * error
        if block.rf_permit[-1] and abs(asked[-1]) < 1100:
            integral = integrals[-1]
        loop.send(asked * np.minimum(1, 1100 / abs(asked)))
"""
REPORTS = ["--junit", "report.xml", "--html", "report.html"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    files = {
        "station.toml": STATION,
        "controller.py": CONTROLLER,
        "gains.py": "KP = 700",
        "wrap.sh": f"trap '' TERM\n{sys.executable} -B controller.py 1000000000\necho done",
        "report.xml": GREEN,
        "report.html": "<h1>passed</h1>",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("STARTED", "flag.started")
    return tmp_path


def error_in(folder):
    page = (folder / "report.html").read_text()
    suite = ElementTree.parse(folder / "report.xml").find("testsuite")
    assert "FAILED" in page and suite.get("errors") == "1"
    return suite.find(".//error").text


def test_a_controller_that_dies_leaves_its_status_and_last_words_in_both_reports(folder):
    command = f"{sys.executable} controller.py 4200"
    result = cli("check", "station.toml", "--seed=5", "--run", command, *REPORTS)
    assert result.returncode == 1 and "exited with status 7" in " ".join(result.stderr.split())
    assert "status 7" in error_in(folder) and "overflow in <stage 3>" in error_in(folder)
    cases = {case.get("name"): case for case in ElementTree.parse("report.xml").iter("testcase")}
    assert cases["phase error"].find("failure") is None
    assert "Not run" in cases["gain margin"].find("failure").get("message")
    page = (folder / "report.html").read_text()
    for text in ("overflow in &lt;stage 3&gt;", "status 7", "<td>5</td>", "Release", "--seed=5"):
        assert text in page


def test_a_station_file_that_is_refused_replaces_a_green_report(folder):
    assert "controller.kq" in refused("check", "station.toml", "--set=controller.kq=1", *REPORTS)
    assert "controller.kq" in error_in(folder)


@needs("cc")
def test_a_plugin_that_crashes_the_check_leaves_no_green_report(folder):
    (folder / "crash.c").write_text("int raise(int); int llrf_control(void) { return raise(9); }")
    with started(["cc", "-shared", "-fPIC", "crash.c", "-o", "crash.so"]) as compiler:
        assert compiler.wait() == 0
    assert cli("check", "station.toml", "--plugin=./crash.so", *REPORTS).returncode == -9
    assert "stopped before it could finish" in error_in(folder)


@pytest.mark.parametrize(
    "flags",
    [
        ["--junit", "station.toml"],
        ["--html", "link.html"],
        ["--run", "sh wrap.sh", "--junit", "gains.py"],
        ["--run", "./controller --config=report.xml", "--junit", "report.xml"],
        ["--junit", "report.xml", "--html", "./report.xml"],
    ],
)
def test_a_report_never_replaces_an_input(folder, flags):
    (folder / "link.html").symlink_to("station.toml")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert "file" in refused("check", "station.toml", *flags)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize("ending", [None, signal.SIGTERM, signal.SIGKILL])
def test_the_controller_behind_a_wrapper_ends_with_the_check(folder, ending):
    flags = ["--run", "sh wrap.sh", *REPORTS] + ["--set=check.warm_up_s=100"] * bool(ending)
    # The wrapper's second child would not notice that the check has gone.
    (folder / "wrap.sh").write_text(f"sleep 1000 &\n{(folder / 'wrap.sh').read_text()}")
    with started([*LLRF_EMU, "check", "station.toml", *flags]) as check:
        wait_until((folder / "flag.started").exists)
        children = psutil.Process(check.pid).children(recursive=True)
        assert "sleep" in [child.name() for child in children]
        if ending:
            check.send_signal(ending)
        assert (check.wait(200) != 0) == bool(ending)
    wait_until(lambda: all(map(is_gone, children)))
    assert not ending or "stopped before it could finish" in error_in(folder)


def test_a_sweep_of_a_command_starts_again_when_a_module_behind_its_wrapper_changes(folder):
    (folder / "wrap.sh").write_text(f"{sys.executable} -B controller.py 1000000000")
    sweep = ["sweep", "station.toml", "--vary=amplifier.phase_deg=0,180", "--run=sh wrap.sh"]
    first = cli(*sweep, "--jobs=1", "--require=any")
    assert first.returncode == 0 and "1 of 2 points passed" in first.stdout
    again = cli(*sweep, "--require=all")
    assert again.returncode == 1 and "Resuming, with 2 of 2" in again.stdout

    (folder / "gains.py").write_text("KP = -700")
    assert "a change in gains.py" in cli(*sweep, "--jobs=1").stdout
    rows = list(csv.DictReader((folder / "sweep/results.csv").read_text().splitlines()))
    assert [row["passed"] for row in rows] == ["False", "True"]
    assert rows[0]["causes"] == "wrong sign" and "tripped" in rows[0]["notes"]
    assert (folder / "sweep/previous/results.csv").exists()


def test_a_sweep_starts_again_when_a_table_changes_and_fails_if_no_point_passes(folder):
    sweep = ["sweep", "station.toml", "--run=simulate", "--seconds=0.001", "--require=any"]
    sweep += ["--vary=amplifier.table=curve.csv", "--jobs=1"]
    (folder / "curve.csv").write_text("500,500\n1500,1500\n")
    assert cli(*sweep).returncode == 0
    (folder / "curve.csv").write_text("200,200\n400,400\n")
    result = cli(*sweep)
    assert result.returncode == 1 and "a change in curve.csv" in result.stdout


def test_the_files_of_a_plugin_include_what_it_loads_and_nothing_else(folder):
    (folder / "my plugins").mkdir()
    (folder / "my plugins/pi.py").write_text("import filters\nTAPS = open('data/taps.txt')")
    (folder / "my plugins/filters.py").write_text("from gains import KP")
    (folder / "data").mkdir()
    (folder / "data/taps.txt").write_text("1 2 3")
    expected = {"my plugins/pi.py", "my plugins/filters.py", "gains.py", "data/taps.txt"}
    assert set(file_digests(["my plugins/pi.py:control"], "")) == expected


def test_a_misspelt_kind_of_sweep_is_not_taken_for_a_command(folder):
    assert "check, simulate" in refused("sweep", "cesr", "--vary=name=a", "--run=simulat")


def test_a_plugin_that_runs_away_until_it_is_refused_still_has_its_cause_named(folder):
    (folder / "plugin.py").write_text(
        "def control(first_sample, samples, drive, memory):\n"
        "    for row in range(len(samples)):\n"
        "        drive[row].drive = 700 * (samples[row].vector_sum - 5.7)\n"
    )
    result = cli("check", "station.toml", "--ideal", "--plugin=plugin.py", *REPORTS)
    assert result.returncode == 1
    assert "Wrong sign" in error_in(folder) and "The drive must be finite" in error_in(folder)
