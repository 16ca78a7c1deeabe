"""The exchange and the offsets that the protocol's page gives, against a real service."""

import json
import re
import shlex
import socket
import struct

import numpy as np
import pytest

from llrf_clients import RunningService
from llrf_emulator import Station
from support import ROOT

PAGE = (ROOT / "docs/reference/protocol.md").read_text()


def test_the_exchange_in_hex_is_what_the_service_does():
    section = PAGE.partition("### A whole exchange")[2]
    command, listing = re.findall(r"```\w+\n(.*?)```", section, re.DOTALL)[:2]
    frames = [bytes.fromhex(text) for text in re.split("[<>]", re.sub("#.*", "", listing))[1:]]
    assert len(frames) == 8
    _, _, station, *flags = shlex.split(command)
    with (
        RunningService(station, arguments=flags) as service,
        socket.socket(type=socket.SOCK_DGRAM) as udp,
    ):
        udp.connect(("127.0.0.1", service.facts["udp_port"]))
        udp.settimeout(30)
        for request, shown in zip(frames[::2], frames[1::2], strict=True):
            udp.send(request)
            while (reply := udp.recv(2048))[8:12] != request[8:12]:
                pass
            start, stop, dtype = {2: (40, 56, "<f8"), 4: (36, 68, "<f4")}.get(
                shown[5], (0, 0, "u1")
            )
            assert reply[:start] + reply[stop:] == shown[:start] + shown[stop:]
            floats, right = (np.frombuffer(frame[start:stop], dtype) for frame in (reply, shown))
            assert floats == pytest.approx(right, rel=1e-6, abs=1e-4)
        assert service.client.status().sample == 2
    # The asked delay of one sample was raised, at the offsets of the page's table.
    assert struct.unpack_from("<I", frames[0], 40) == (1,)
    assert struct.unpack_from("<d16x8I", frames[1], 32) == (10e6, 1, 1, 10, 0, 1, 0, 0, 0)


def test_the_pins_are_those_of_the_example_station():
    shown = re.search(r'```json\n(\{"adc".*?)```', PAGE, re.DOTALL)[1]
    assert json.loads(shown) == Station.from_file(ROOT / "clients/hdl/station.toml").pins
