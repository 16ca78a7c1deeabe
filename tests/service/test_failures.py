"""A part of the service fails, and the service says so and cleans up."""

import contextlib
import json
import signal
import socket
import subprocess

import psutil
import pytest

from llrf_clients import Client, RunningService
from support import LIGHT, LLRF_EMU, cli, fetch, is_gone, read_ready_file, started, wait_until


def child_of(pid, module):
    return next(child for child in psutil.Process(pid).children() if module in child.cmdline()[-1])


@pytest.mark.parametrize(
    ("module", "status", "line"),
    [
        ("engine", 1, "Error: The engine stopped, with status -9 (Killed)."),
        ("writer", 0, "The recorder stopped, with status -9 (Killed). The station runs on."),
    ],
)
def test_a_child_that_dies_costs_one_line_and_leaves_nothing(tmp_path, module, status, line):
    ready, sockets = tmp_path / "ready.json", tmp_path.parent / f"s{module}"
    sockets.mkdir()
    command = [*LLRF_EMU, "serve", "--ports=auto", "--no-web", "--clock=lockstep", "--prefix=DIES:"]
    command += [f"--ready-file={ready}", f"--record={tmp_path / 'run.h5'}"]
    with started(
        command, {"XDG_RUNTIME_DIR": str(sockets)}, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        facts, children = read_ready_file(ready, process), psutil.Process(process.pid).children()
        child_of(process.pid, module).kill()
        if module == "writer":
            with Client(facts["zmq"], 30) as client:
                wait_until(lambda: line in client.get("trouble"))
            process.terminate()
        errors = process.communicate(timeout=60)[1]
    (only,) = [each for each in errors.splitlines() if "ompiling" not in each]
    assert only.endswith(line) and process.returncode == status
    assert not ready.exists() and not list(sockets.iterdir()) and all(map(is_gone, children))


@pytest.mark.parametrize("flag", ["--ca-port", "--zmq-port", "--web-port"])
def test_a_failed_start_touches_nothing(tmp_path, flag):
    ready = tmp_path / "ready.json"
    ready.write_text(text := json.dumps({"format": 1, "pid": psutil.Process().pid}))
    files = [f"--ready-file={ready}", "--record=run.h5", "--autosave=saved.json"]
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = cli("serve", "--ports=auto", flag, taken.getsockname()[1], *files, cwd=tmp_path)
    assert result.returncode == 1 and "Cannot open" in result.stderr
    assert list(tmp_path.iterdir()) == [ready] and ready.read_text() == text


def test_a_start_that_fails_at_its_last_step_takes_its_recording_back(tmp_path):
    flags = ["--ports=auto", "--no-web", "--record=run.h5", "--ready-file=/proc/ready.json"]
    result = cli("serve", *flags, cwd=tmp_path)
    assert result.returncode == 2 and "Cannot write the ready file" in result.stderr
    assert not list(tmp_path.iterdir())


def test_the_ready_file_of_a_service_that_was_killed_goes_at_the_next_start(tmp_path):
    (gone := subprocess.Popen(["true"])).wait()
    (ready := tmp_path / "ready.json").write_text(json.dumps({"format": 1, "pid": gone.pid}))
    with socket.create_server(("127.0.0.1", 0)) as taken:
        cli("serve", "--ca-port", taken.getsockname()[1], "--ready-file", ready)
    assert not ready.exists()


def test_a_page_that_hangs_is_told_of_and_started_again():
    with RunningService(clock="lockstep", web=True) as service:
        (page := child_of(service.process.pid, "web")).suspend()
        wait_until(lambda: "The page does not answer" in service.client.get("trouble"))
        wait_until(lambda: is_gone(page))
        wait_until(lambda: not service.client.get("trouble"), 200)
        assert "hung, and is started again" in service.log
        assert "llrf_up 1" in fetch(f"{service.web}metrics")[1]


def test_a_record_or_post_mortem_that_is_cut_is_warned_of_with_the_length_kept():
    long = {"sample_rate_hz": 1e6, "timing.window_s": 10, "interlocks.post_mortem_s": 10}
    with RunningService("cesr", overrides=long, clock="lockstep") as service:
        record, post_mortem = (line for line in service.log.splitlines() if "Warning" in line)
        service.advance(2)
        service.client.set("interlocks.trip", True)
        service.advance(2)
        status, kept = service.client.status(), service.client.post_mortem()
    assert [event["text"] in record for event in status.events].count(True) == 1
    assert f"{kept.probe.shape[1] / 2e6:.4g} s on either side" in post_mortem
    span_s = float(record.split("last ")[1].split()[0])
    time_s = status.waveforms["time.waveform"]
    assert time_s[-1] - time_s[0] == pytest.approx(span_s, rel=3e-3)


@contextlib.contextmanager
def linac_of_two(folder):
    settings = ", ".join(f"{key} = {json.dumps(value)}" for key, value in LIGHT.items())
    station = '[[stations]]\nprefix = "LEASE{}:"\nstation = "cesr"\nsettings = {{ {} }}\n'
    (folder / "linac.toml").write_text("".join(station.format(n, settings) for n in range(2)))
    command = [*LLRF_EMU, "linac", "linac.toml", "--ports=auto", "--ready-file=ready.json"]
    with started(command, cwd=folder, stdout=subprocess.DEVNULL) as process:
        first, second = read_ready_file(folder / "ready.json", process)["stations"]
        with Client(first["zmq"], 30) as one, Client(second["zmq"], 30) as other:
            yield process, one, other


def test_a_linacs_permit_is_a_lease_and_the_hand_wins(tmp_path):
    with linac_of_two(tmp_path) as (linac, one, other):

        def permits():
            return [client.get("beam.permit") for client in (one, other)]

        wait_until(lambda: permits() == [True, True])
        linac.send_signal(signal.SIGSTOP)
        wait_until(lambda: permits() == [False, False])
        assert any("ran out" in event["text"] for event in other.status().events)
        other.set("beam.permit", True)
        assert not other.get("beam.permit")

        # What the linac heard before this trip is still in its queue when it goes on.
        one.set("interlocks.trip", True)
        wait_until(lambda: one.get("is_tripped"))
        last = other.status().events[-1]["number"]
        linac.send_signal(signal.SIGCONT)
        other.advance(1)
        assert other.status().events[-1]["number"] == last and permits() == [False, False]

        one.set("beam.permit", False)
        one.reset()
        wait_until(lambda: other.get("beam.permit"))
        one.advance(0.6)
        assert not one.get("beam.permit")
        one.set("beam.permit", True)
        wait_until(lambda: permits() == [True, True])
