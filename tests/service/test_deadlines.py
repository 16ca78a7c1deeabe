"""Who is blamed for a late answer in real time. The wall clock is simulated, so nothing flakes."""

import contextlib
import math
import socket
import time

import pytest

from llrf_emulator.config.loader import load_preset
from llrf_emulator.engine import clock
from llrf_emulator.engine.engine import Engine
from llrf_emulator.engine.sockets import readable
from llrf_emulator.wire.frames import AttachRequest
from llrf_emulator.wire.loop_client import LoopState
from llrf_emulator.wire.plan import Plan

RATE_HZ, BLOCK, DELAY = 1e6, 500, 1000
OVERRIDES = {"sample_rate_hz": RATE_HZ, "start": "operating"}


class Bench:
    """An engine and a controller over UDP. Wall time passes only while the engine waits."""

    def __init__(self, monkeypatch):
        self.now_s = 1000.0
        monkeypatch.setattr(time, "monotonic", lambda: self.now_s)
        monkeypatch.setattr(clock, "readable", self._wait)
        self.engine = Engine(Plan(load_preset("cesr", OVERRIDES).to_dict(), clock="realtime"))
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.connect(("127.0.0.1", self.engine.ports["udp"]))
        self.socket.setblocking(False)
        self.answer_s, self.engine_pause_s = 2e-4, 0.0
        self.loop, self.blocks = None, []  # the first sample of each, and the wall clock's then
        self._request, self._due_s = AttachRequest(1, BLOCK, DELAY).pack(), self.now_s
        self.engine.start()

    def _wait(self, pollables, within_s):
        with contextlib.suppress(BlockingIOError):
            self._answer(self.socket.recv(2048))
        if not pollables:
            within_s, self.engine_pause_s = within_s + self.engine_pause_s, 0.0
        self.now_s = max(min(self.now_s + within_s, self._due_s), self.now_s) + 1e-6
        if self._due_s <= self.now_s:
            self.socket.send(self._request)
            self._due_s = math.inf
        return readable(pollables, 0)

    def _answer(self, reply):
        if self.loop:
            block = self.loop._read(reply)
            self.blocks.append((block.first_sample, self.engine.pace.present_sample()))
            self.loop.send(self.loop.present_drive)
        else:
            self.loop = LoopState(reply)
        self._request, self._due_s = self.loop._request(), self.now_s + self.answer_s

    def exchange(self, blocks):
        """Returns how many answers were late meanwhile, and how many blocks were dropped."""
        port, wanted = self.engine.port, len(self.blocks) + blocks
        before = port.exchange.late_count, port.dropped_count
        while len(self.blocks) < wanted:
            self.engine.turn()
        return port.exchange.late_count - before[0], port.dropped_count - before[1]

    @property
    def lag_s(self):
        first_sample, wall_sample = self.blocks[-1]
        return (wall_sample - first_sample - BLOCK) / RATE_HZ


@pytest.fixture
def bench(monkeypatch):
    bench = Bench(monkeypatch)
    bench.exchange(10)
    yield bench
    bench.socket.close()
    bench.engine.close()


def test_a_block_leaves_when_it_has_ended_and_no_sooner(bench):
    bench.answer_s = 4.5e-4
    assert bench.exchange(100) == (0, 0)
    assert all(0 <= wall - first - BLOCK < 20 for first, wall in bench.blocks[10:])


def test_a_pause_of_the_engine_makes_no_answer_late_and_is_made_up(bench):
    bench.engine_pause_s = 0.005
    assert bench.exchange(100) == (0, 0)
    assert max(wall - first for first, wall in bench.blocks) > 5000
    assert bench.lag_s < 2e-5


@pytest.mark.parametrize("engine_pause_s", [0, 0.005])
def test_a_slow_answer_is_late_whatever_the_engine_does(bench, engine_pause_s):
    bench.answer_s, bench.engine_pause_s = 6e-4, engine_pause_s
    assert bench.exchange(20)[0] >= 18


def test_a_controller_that_is_always_slow_cannot_hold_time_back(bench):
    bench.answer_s = 9e-4
    late, dropped = bench.exchange(300)
    assert late > 290 and dropped > 150
    assert bench.lag_s < 0.022
