import json
import os
import re
import sys
import textwrap
import tomllib

import pytest
from p4p.client.thread import Context, RemoteError

from llrf_clients import Client, EpicsClient
from llrf_clients.ports import UdpPort
from llrf_emulator import InputError, LlrfError
from llrf_emulator.wire.access import write_keys
from llrf_emulator.wire.frames import AttachRequest
from llrf_emulator.wire.loop_client import Loop
from support import ROOT, cli, fetch, needs_namespaces, refused, run

pytestmark = pytest.mark.llrf(clock="lockstep")


@pytest.fixture
def keys(tmp_path, request):
    server, client = write_keys(tmp_path / "keys")
    server.write_text(server.read_text().replace('["127.0.0.1"]', '["127.0.0.2"]'))
    request.node.add_marker(
        pytest.mark.llrf(web=True, arguments=[f"--keys={server}", "--pva"]), append=False
    )
    return tomllib.loads(server.read_text()) | {"client": client}


def test_keys_keep_out_whoever_is_not_listed(keys, llrf_service, tmp_path):
    with Client(llrf_service.zmq, 30, keys["client"]) as client:
        with client.loop() as loop, client.statuses() as statuses:
            assert len(loop.receive()) and statuses.receive(30).readings["controller"] == "ZMQ"
        stranger = tomllib.loads(write_keys(tmp_path / "other")[1].read_text())["secret_key"]
        (tmp_path / "stranger.toml").write_text(
            re.sub(
                'secret_key = ".*"',
                lambda _: f'secret_key = "{stranger}"',
                keys["client"].read_text(),
            )
        )
        for file in (None, tmp_path / "stranger.toml"):
            with (
                Client(llrf_service.zmq, 1, file) as refused_client,
                pytest.raises(LlrfError, match="No answer"),
            ):
                refused_client.set("controller.phase_deg", 1)
        with pytest.raises(InputError, match="may not write"):
            EpicsClient(llrf_service.prefix, 30).put("CTRL:PHASE", 2)
        with pytest.raises(InputError, match="may not write"):
            client.loop(port="udp")
        addresses = {
            "EPICS_PVA_ADDR_LIST": f"127.0.0.1:{llrf_service.facts['pva_search_port']}",
            "EPICS_PVA_AUTO_ADDR_LIST": "NO",
        }
        with (
            Context("pva", conf=addresses, useenv=False) as pva,
            pytest.raises(RemoteError, match="may not write"),
        ):
            pva.put(llrf_service.prefix + "CTRL:PHASE", 3, timeout=30)
        assert client.get("controller.phase_deg") == 0
        port = UdpPort(("127.0.0.1", llrf_service.facts["udp_port"]), client.status, "127.0.0.2")
        with Loop(AttachRequest(), port.exchange, port.close) as loop:
            assert len(loop.receive())

    page, instructor = (
        {"Authorization": f"Bearer {keys[name]}"} for name in ("page_token", "instructor_token")
    )
    assert [
        fetch(llrf_service.web, **given)[0]
        for given in ({}, {"Authorization": "Bearer x"}, page, instructor)
    ] == [401, 401, 200, 200]
    assert [fetch(llrf_service.web + "instructor", **given)[0] for given in (page, instructor)] == [
        401,
        200,
    ]


@pytest.mark.llrf(arguments=["--read-only"])
def test_a_read_only_service_refuses_every_write(llrf_service):
    client, pvs = llrf_service.client, EpicsClient(llrf_service.prefix, 30)
    writes = [
        client.trigger,
        client.reset,
        lambda: client.set("rf.enable", 0),
        lambda: client.advance(1),
        lambda: pvs.put("RF:ENABLE", 0),
    ]
    for write in writes + [
        lambda port=port: client.loop(port=port) for port in ("zmq", "udp", "shm")
    ]:
        with pytest.raises(InputError, match="read-only"):
            write()
    assert pvs.get("RF:ENABLE") == 1


@pytest.mark.llrf(web=True)
def test_the_page_refuses_a_foreign_host_or_origin_and_gives_metrics(llrf_service):
    web = llrf_service.web
    assert fetch(web, Origin=web.rstrip("/"))[0] == fetch(web, Host="localhost:1")[0] == 200
    for path in ("", "metrics", "_nicegui_ws/socket.io/?EIO=4&transport=polling"):
        assert (
            fetch(web + path, Host="example.invalid")[0]
            == fetch(web + path, Origin="http://example.invalid")[0]
            == 403
        )
    metrics = dict(
        line.split() for line in fetch(web + "metrics")[1].splitlines() if line[0] != "#"
    )
    assert (
        metrics["llrf_up"] == "1.0"
        and metrics["llrf_late_blocks_total"] == metrics["llrf_dropped_blocks_total"] == "0.0"
    )
    assert "llrf_real_time_ratio" in metrics


def test_keys_are_private_and_are_never_overwritten(tmp_path):
    server, _ = write_keys(tmp_path)
    assert server.stat().st_mode & 0o077 == 0
    assert "has keys already" in refused("keys", tmp_path)
    server.write_text(server.read_text().replace("127.0.0.1", "console-1"))
    assert "write_hosts takes addresses" in refused("serve", "--keys", server)


def in_namespace(code):
    """With a link to a second namespace, and a default route over it."""
    preamble = """
        import json, os, subprocess, sys, psutil
        from llrf_clients import RunningService
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        far = subprocess.Popen(["unshare", "-n", "sh", "-c", "echo; exec cat"], **pipes)
        far.stdout.readline()
        there = ["nsenter", "-n", "-t", str(far.pid)]
        def ip(text, where=()):
            subprocess.run([*where, "ip", *text.split()], check=True)
        ip(f"link add near type veth peer name far netns {far.pid}")
        for where, name, number in [((), "near", 1), (there, "far", 2)]:
            ip("link set lo up", where)
            ip(f"link set {name} addrgenmode none", where)
            ip(f"address add 192.0.2.{number}/24 broadcast + dev {name}", where)
            ip(f"link set {name} up", where)
        ip("route add default via 192.0.2.2")
    """
    plain = {name: value for name, value in os.environ.items() if not name.startswith("EPICS")}
    command = [
        "env",
        "-i",
        *(f"{name}={value}" for name, value in plain.items()),
        "unshare",
        "-rn",
        sys.executable,
        "-c",
    ]
    result = run([*command, textwrap.dedent(preamble) + textwrap.dedent(code)])
    assert result.returncode == 0, result.stdout + result.stderr
    return json.loads(result.stdout.splitlines()[-1])


@needs_namespaces
def test_by_default_nothing_listens_or_sends_beyond_loopback():
    found = in_namespace("""
        def sent():
            return psutil.net_io_counters(pernic=True)["near"].packets_sent
        with RunningService(web=True, arguments=["--ports=default"]) as service:
            service.advance(2)
            bound = sorted({c.laddr.ip for c in psutil.net_connections("inet")})
        quiet = sent()
        with RunningService(arguments=["--pva"]) as service:
            service.advance(2)
        with_pva = sent()
        with RunningService(arguments=["--bind=192.0.2.1", "--open"]) as service:
            service.advance(0.5)
        print(json.dumps([bound, quiet, with_pva, sent()]))
    """)
    assert found[:3] == [["127.0.0.1"], 0, 0] and found[3] > 0


@needs_namespaces
def test_a_client_in_another_namespace_reads_pvs_and_closes_the_loop():
    voltage, printed = in_namespace(f"""
        flags = ["--bind=192.0.2.1", "--open", "--set=start=operating"]
        with RunningService("cesr", clock="lockstep", arguments=flags) as service:
            def remotely(*command):
                os.environ.update(service.environment)
                return subprocess.check_output([*there, sys.executable, *command], text=True)
            printed = remotely("{ROOT / "examples/lockstep_pi.py"}")
            service.advance(0)
            read = "import epics; print(epics.caget('SIM:LLRF:CAV1:VOLTAGE', timeout=30))"
            voltage = remotely("-c", read)
        print(json.dumps([float(voltage.split()[-1]), printed]))
    """)
    assert voltage == pytest.approx(2.85, rel=1e-3) and "Field error" in printed


@needs_namespaces
def test_it_runs_with_the_install_and_the_home_read_only(tmp_path):
    code = "from llrf_clients import RunningService as S; s = S(web=True); "
    code += "s.wait_until_regulated(); "
    code += "print(s.client.get('name'), 'cannot be kept' in s.log); s.close()"
    script = 'for d in "$1" "$HOME"; do mount --bind "$d" "$d" &&'
    script += ' mount -o remount,ro,bind "$d" || exit 1'
    script += '; done; cd "$1"; shift; exec "$@"'
    caches = {"HOME": str(tmp_path), "XDG_CACHE_HOME": "", "LLRF_CACHE_DIR": ""}
    result = run(
        ["unshare", "-rm", "sh", "-c", script, "sh", ROOT, sys.executable, "-c", code], caches
    )
    assert result.stdout.strip() == "xfel True", result.stderr
    assert not list(tmp_path.iterdir())


def test_compile_says_where_the_cache_is_or_that_it_cannot_be_written(tmp_path):
    assert "The compiled model is in" in cli("compile").stdout
    (tmp_path / "file").touch()
    result = cli("compile", env={"LLRF_CACHE_DIR": str(tmp_path / "file/cache")})
    assert result.returncode == 1 and "Name another folder in LLRF_CACHE_DIR" in result.stderr
