"""Starting and stopping, and what a user types."""

import json
import os
import signal
import socket
import subprocess
import sys

import psutil
import pytest

from llrf_clients import Client, EpicsClient, RunningService
from support import (
    LIGHT,
    LLRF_EMU,
    ROOT,
    cli,
    is_gone,
    read_ready_file,
    refused,
    run,
    started,
    wait_until,
)


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_leaves_no_process_and_no_file(tmp_path, sent):
    ready, sockets = tmp_path / "ready.json", tmp_path.parent / f"s{sent}"
    sockets.mkdir()
    command = [
        *LLRF_EMU,
        "serve",
        "--ports=auto",
        f"--ready-file={ready}",
        f"--record={tmp_path / 'run.h5'}",
    ]
    with started(
        command, {"XDG_RUNTIME_DIR": str(sockets)}, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        facts = read_ready_file(ready, process)
        children = psutil.Process(process.pid).children(recursive=True)
        assert len(children) == 3 and facts["prefix"] == "SIM:LLRF:"
        with Client(facts["zmq"], 30) as client:
            client.advance(0.2)
        process.send_signal(sent)
        printed, errors = process.communicate(timeout=30)
    wait_until(lambda: all(map(is_gone, children)))
    assert not list(sockets.iterdir()) and "Traceback" not in errors
    assert f"EPICS_CA_ADDR_LIST=127.0.0.1:{facts['ca_port']}" in printed and facts["web"] in printed
    assert (process.returncode, ready.exists()) == (
        (-9, True) if sent == signal.SIGKILL else (0, False)
    )
    assert "agree bit for bit" in cli("replay", tmp_path / "run.h5").stdout


@pytest.mark.parametrize(
    ("flag", "kind"),
    [
        ("--ca-port", socket.SOCK_STREAM),
        ("--ca-port", socket.SOCK_DGRAM),
        ("--zmq-port", socket.SOCK_STREAM),
        ("--web-port", socket.SOCK_STREAM),
    ],
)
def test_a_taken_port_is_named(flag, kind):
    with socket.socket(type=kind) as taken:
        taken.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        taken.bind(("127.0.0.1", 0))
        if kind == socket.SOCK_STREAM:
            taken.listen()
        port = taken.getsockname()[1]
        result = cli("serve", "--ports=auto", flag, port)
    assert (
        result.returncode == 1
        and f"Cannot open 127.0.0.1:{port}" in result.stderr
        and "Traceback" not in result.stderr
    )


def test_both_variables_for_the_server_port_are_honoured():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = str(taken.getsockname()[1])
        for name in ("EPICS_CAS_SERVER_PORT", "EPICS_CA_SERVER_PORT"):
            assert f"127.0.0.1:{port} for Channel Access" in cli("serve", env={name: port}).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["serve", "xfell"], "Did you mean xfel?"),
        (["serve", "--set", "cavity.detuning=5"], "Did you mean cavity.detuning_hz?"),
        (
            ["serve", "--set", "cavity.detuning_hz=nan"],
            "cavity.detuning_hz must be a finite number",
        ),
        (["serve", "--set", "oops"], "KEY=VALUE"),
        (["serve", "--clock", "fast"], "--clock"),
        (["serve", "--speed", "0"], "--speed"),
        (["serve", "--speed", "nan"], "--speed"),
        (["serve", "--prefix", "A B"], "prefix"),
        (["serve", "--bind", "0.0.0.0"], "--keys"),
        (
            ["serve", "--ports=auto", "--no-web", "--plugin", "missing.so"],
            "missing.so does not exist",
        ),
        (
            ["serve", "--set", 'epics.aliases=[{name="A", pv="CTRL:AMPP"}]'],
            "Did you mean CTRL:AMP?",
        ),
        (["info", "missing.toml"], "Cannot read missing.toml"),
        (["drill", "bringup"], "Did you mean bring-up?"),
        (["replay", __file__], "not a readable recording"),
        (["get", "name", "--zmq", "nowhere"], "is not an address"),
    ],
)
def test_bad_input_is_named(arguments, message):
    assert message in refused(*arguments)


def test_info_gives_both_notations_and_the_optimum():
    values = json.loads(cli("info", "ESS-DTL", "--ideal", "--json").stdout)
    assert values["circuit_notation"]["q_loaded"] == pytest.approx(352.21e6 / 24e3)
    assert values["circuit_notation"]["beta"] == pytest.approx(8.8 / 3.2)
    assert values["optimum"]["detuning_hz"] == pytest.approx(1495.60, abs=0.01)
    assert values["operating_point"]["forward_kw"] == pytest.approx(2232.44, abs=0.01)
    assert json.loads(cli("info", "--json").stdout)["circuit_notation"]["q_0"] is None
    assert "r/Q, linac" in cli("info").stdout


@pytest.mark.llrf("lcls2", overrides=LIGHT)
def test_get_set_watch_and_health(llrf_service):
    assert (
        cli("set", "CTRL:PHASE", "-5").returncode
        == cli("set", "beam.enable=false", "CAV1:DETUNING=225").returncode
        == 0
    )
    assert cli(
        "get", "controller.phase_deg", "BEAM:ENABLE", "cavity.detuning_hz"
    ).stdout.split() == ["-5.0", "Off", "225.0"]
    assert "Did you mean CAV1:VOLTAGE?" in refused("get", "CAV1:VOLTAG")
    assert "cannot change while the station runs" in refused("set", "sample_rate_hz", "5")
    assert "15.9" in cli("watch", "--count", "1").stdout
    assert cli("health", "--timeout=30").returncode == 0
    llrf_service.process.send_signal(signal.SIGSTOP)
    result = cli("health", "--timeout=1")
    llrf_service.process.send_signal(signal.SIGCONT)
    assert result.returncode == 1


@pytest.mark.llrf("lcls2", overrides=LIGHT)
def test_a_prefix_that_is_served_already_is_warned_of(llrf_service):
    def warns():
        with RunningService(prefix=llrf_service.prefix, clock="lockstep") as twin:
            return f"already served at 127.0.0.1:{llrf_service.ca_port}" in twin.log

    # The other server has a quarter of a second to answer, which a busy machine may not give it.
    wait_until(warns)


@pytest.mark.llrf("lcls2", overrides=LIGHT)
def test_the_whole_service_comes_back_from_a_suspension(llrf_service):
    family = [parent := psutil.Process(llrf_service.process.pid), *parent.children()]
    pvs = EpicsClient(llrf_service.prefix, 30)
    pvs.get("CAV1:VOLTAGE")
    for process in family:
        process.suspend()
    assert cli("get", "name", "--timeout=10").returncode == 1
    for process in family:
        process.resume()
    wait_until(lambda: pvs.get("RT:SLIP_COUNT") > 0 and pvs.get("CAV1:VOLTAGE.SEVR") == 0)
    pvs.put("CTRL:PHASE", 1)
    assert pvs.get("ILK:TRIPPED") == 0


def test_a_client_carries_on_with_a_service_that_is_started_again():
    with RunningService(clock="lockstep") as first:
        client, port = Client(first.zmq, 30), int(first.zmq.rpartition(":")[2])
        client.advance(0.1)
    with RunningService("cesr", clock="lockstep", arguments=[f"--zmq-port={port}"]), client:
        assert client.get("name") == "cesr"


def test_the_service_imports_neither_pyepics_nor_numba_beside_the_ioc():
    code = "import llrf_clients.cli.app, llrf_ioc.service, llrf_ioc.ca.server, sys\n"
    code += "print({'epics', 'numba'} & set(sys.modules))"
    assert run([sys.executable, "-c", code]).stdout.strip() == "set()"


@pytest.mark.parametrize(
    ("example", "station", "options"),
    [
        ("lockstep_pi.py", "cesr", {"clock": "lockstep", "overrides": {"start": "operating"}}),
        ("slow_pv_loop.py", "cesr", {"overrides": {"sample_rate_hz": 1e6, "start": "operating"}}),
        # Slowed down, so that a busy machine cannot add to the loop's delay.
        ("realtime_pi.py 0.5", "lcls2", {"speed": 0.05, "overrides": LIGHT}),
    ],
)
def test_the_examples_close_their_loops(example, station, options):
    name, *arguments = example.split()
    with RunningService(station, **options) as service:
        result = run(
            [sys.executable, ROOT / "examples" / name, *arguments], os.environ | service.environment
        )
    assert result.returncode == 0, result.stdout + result.stderr
