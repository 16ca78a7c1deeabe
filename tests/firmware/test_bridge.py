"""The UDP bridge and the Verilator harness, against the real service."""

import contextlib
import random
import runpy
import socket
import threading

import h5py
import numpy as np
import pytest

from llrf_clients import RunningService
from llrf_emulator import InputError, Station
from llrf_emulator.config import loader
from llrf_tools.pin_header import verilog_header
from support import ROOT, cli, needs, run

FIRMWARE = runpy.run_path(str(ROOT / "examples/firmware.py"))
HDL = ROOT / "clients/hdl"
STATION, RATE_HZ, SAMPLES = HDL / "station.toml", 1320e6 / 14, 23_000
FATES = ("lost", "doubled", "late", "cut")
needs_verilator = needs("verilator", "g++", "make")


@pytest.fixture(scope="module")
def bridge(tmp_path_factory):
    return FIRMWARE["build_bridge"](tmp_path_factory.mktemp("bridge"))


@contextlib.contextmanager
def bad_network(port):
    """Each fate meets a tenth of the datagrams. The first ATTACH also comes again and again."""
    rng, counts, must_stop = random.Random(1), dict.fromkeys(FATES, 0), threading.Event()

    def relay():
        board, attach, delayed, clock = None, None, [], 0
        while not must_stop.is_set():
            with contextlib.suppress(TimeoutError):
                data, sender = middle.recvfrom(2048)
                board, attach, clock = board or sender, attach or data, clock + 1
                receiver = service if sender == board else board
                fate = rng.choice([*FATES, *[""] * 6])
                counts[fate] = counts.get(fate, 0) + 1
                if fate == "late":
                    delayed.append((clock + rng.randint(1, 30), data, receiver))
                elif fate == "cut" and receiver == board:
                    middle.sendto(data[: rng.randrange(1, len(data))], receiver)
                for _ in range({"": 1, "doubled": 2}.get(fate, 0)):
                    middle.sendto(data, receiver)
                if clock % 200 == 0:
                    middle.sendto(attach, service)
                for _, *datagram in (each for each in delayed if each[0] == clock):
                    middle.sendto(*datagram)

    service = ("127.0.0.1", port)
    with socket.socket(type=socket.SOCK_DGRAM) as middle:
        middle.bind(("127.0.0.1", 0))
        middle.settimeout(0.05)
        (thread := threading.Thread(target=relay)).start()
        try:
            yield middle.getsockname()[1], counts
        finally:
            must_stop.set()
            thread.join()


def recorded(path, drive):
    """Every sample of a run with a trip in it, so that the flags matter too."""
    flags = [f"--record={path}", "--record-every=1"]
    with RunningService(STATION, clock="lockstep", seed=5, arguments=flags) as service:
        service.client.set("interlocks.trip", True, at_sample=21_000)
        drive(service)
        assert service.client.get("controller.source") == "Internal"
    with h5py.File(path) as file:
        names = ("inputs/sample", "inputs/drive", "waveforms/probe", "waveforms/field")
        return [file[name][()] for name in names]


@needs_verilator
def test_over_a_bad_network_the_bridge_gives_the_bits_of_the_harness(tmp_path, bridge):
    def by_harness(service):
        program = FIRMWARE["build_harness"](tmp_path)
        assert not run([program, SAMPLES / RATE_HZ - 1e-9, 20], service.environment).returncode

    def by_bridge(service):
        with bad_network(service.facts["udp_port"]) as (port, counts):
            result = run([bridge, port, SAMPLES, 20], timeout=300)
        assert result.returncode == 0, result.stderr
        assert min(counts.values()) > 80

    expected, bridged = (
        recorded(tmp_path / "a.h5", by_harness),
        recorded(tmp_path / "b.h5", by_bridge),
    )
    assert [each.tobytes() for each in bridged] == [each.tobytes() for each in expected]
    field = bridged[-1][:, 0]
    assert len(field) == SAMPLES and field[20_000] == pytest.approx(5.2 * np.exp(0.349j), rel=2e-3)


@needs_verilator
@pytest.mark.parametrize("wrong", ["pins", "clock"])
def test_the_bridge_fails_on_a_service_that_it_was_not_built_for(bridge, wrong):
    adc = Station.from_file(STATION).get("frontend.adc")[0] | {"bits": 14}
    options = {"pins": {"overrides": {"frontend.adc": [adc]}, "clock": "lockstep"}}
    slow = {"speed": 1e-6, "overrides": {"loop.watchdog_s": 3600}}
    with RunningService(STATION, **options.get(wrong, slow)) as service:
        result = run([bridge, service.facts["udp_port"], 100], timeout=120)
        assert result.returncode == 1 and "The bridge has failed" in result.stderr
        assert ("other pins" in service.client.get("last_error")) == (wrong == "pins")
        assert service.client.get("controller.source") == "Internal"


@needs("yosys")
def test_the_bridge_is_synthesisable_and_keeps_its_frames_in_memories(tmp_path):
    assert cli("header", STATION, "-o", tmp_path / "llrf_pins.vh").returncode == 0
    script = "synth -top llrf_bridge -run :fine; check -assert; select -assert-count 2 t:$mem_v2"
    result = run(["yosys", "-q", "-p", script, HDL / "llrf_bridge.v"], cwd=tmp_path)
    assert result.returncode == 0, result.stderr


def test_a_name_that_is_no_identifier_never_reaches_the_header():
    for name in ('a`include "x"', "dac"):
        config = loader.load(
            str(HDL / "stream_station.toml"), {"frontend.adc": [{"name": name, "signal": "probe"}]}
        )
        with pytest.raises(InputError, match="needs a `name` of its own"):
            verilog_header(config)


@needs("g++")
def test_the_harness_finds_pins_by_name_in_fields_of_wide_ports(tmp_path):
    source, program = ROOT / "tests/firmware/designs/pin_map.cpp", tmp_path / "pin_map"
    FIRMWARE["call"](
        "g++", "-Wall", "-Werror", "-I", HDL, "-I", ROOT / "clients/c", source, "-o", program
    )
    with Station.from_file(HDL / "stream_station.toml").loop(25, words=True) as loop:
        for _ in range(2):
            block = loop.receive()
            loop.send(np.tile([1000, -2000], (25, 1)))

    i, q = (int(word) & 0xFFFF for word in block.adc[-1])
    expected = ~(0xFFFF << 20 | 0xFFFF << 61 | 1 << 95) & 2**96 - 1 | i << 20 | q << 61
    with RunningService(HDL / "stream_station.toml", clock="lockstep") as service:
        result = run([program, "adc_i", 20], service.environment)
        assert result.stdout == f"25 {expected:024x}\n", result.stderr
        assert service.client.status().sample == 50 and i and q
        for arguments, message in [
            (["adc_j", 0], "no pin adc_j. It has adc_i adc_q"),
            (["adc_i", 81], "do not fit"),
            (["adc_i", 0, "open"], "dac_i is not connected"),
        ]:
            assert message in run([program, *arguments], service.environment).stderr
