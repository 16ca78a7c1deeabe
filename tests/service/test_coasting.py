"""An engine that coasts is as punctual as one that takes whole turns. Wall time is simulated."""

import time

import numpy as np
import pytest

from llrf_emulator import Station
from llrf_emulator.config.loader import load_preset
from llrf_emulator.engine import clock
from llrf_emulator.engine.engine import Engine
from llrf_emulator.engine.streams import Topics
from llrf_emulator.wire.plan import Plan
from llrf_emulator.wire.stream import TRIGGER_TOPIC

STEP_S = 1.1e-3


class Bench:
    """Wall time passes only while the engine waits."""

    def __init__(self, monkeypatch, preset, overrides):
        self.now_s, self.input_s, self.turns = 1000.0, np.inf, 0
        monkeypatch.setattr(time, "monotonic", lambda: self.now_s)
        monkeypatch.setattr(clock, "readable", self._wait)
        overrides = {"start": "operating"} | overrides
        self.engine = Engine(Plan(load_preset(preset, overrides).to_dict(), seed=3))
        self.station = Station.from_preset(preset, overrides, seed=3)
        self.machine, self.rate_hz = self.engine.machine, self.station.sample_rate_hz
        self.engine.start()

    def _wait(self, pollables, within_s):
        self.now_s = max(min(self.now_s + within_s, self.input_s), self.now_s) + 1e-6
        return list(pollables[:1]) if self.now_s >= self.input_s else []

    def until(self, condition):
        while not condition():
            assert self.machine.sample < 5 * self.rate_hz
            self.engine.turn()
            self.turns += 1


@pytest.fixture
def bench(monkeypatch):
    made = []

    def make(preset, overrides=None):
        made.append(Bench(monkeypatch, preset, overrides or {}))
        return made[0]

    yield make
    made[0].engine.close()


@pytest.mark.parametrize("preset", ["xfel", "lcls2"])
def test_the_model_steps_every_millisecond_in_far_fewer_turns(bench, preset):
    run, records = bench(preset), []
    run.engine.acquisition.on_record = run.engine.acquisition.on_window = lambda: records.append(0)
    run.until(lambda: run.machine.sample > 2 * run.rate_hz)
    assert run.engine.pace.lateness_ms()["p100"] < 1e3 * STEP_S
    assert run.turns < 1000
    assert len(records) in (19, 20, 21)


def test_a_trip_ends_the_coast_and_has_the_bits_of_a_station_that_keeps_every_sample(bench):
    run = bench("cesr", {"fault.random_per_hour": 3600})
    interlocks, acquisition = run.machine.state.interlocks, run.engine.acquisition
    run.until(lambda: interlocks.trip_count)
    assert run.engine.port.watched_from > interlocks.trip_sample  # it came in unwatched time
    assert run.machine.sample - interlocks.trip_sample < STEP_S * run.rate_hz
    run.until(lambda: acquisition.post_mortem)
    kept = acquisition.post_mortem
    assert kept.first_sample + len(kept) // 2 == interlocks.trip_sample
    run.station.advance(kept.first_sample / run.rate_hz)
    expected = run.station.run(len(kept) / run.rate_hz)
    assert np.array_equal(kept.probe, expected.probe)
    assert np.array_equal(kept.reverse, expected.reverse)


@pytest.mark.parametrize("after_s", [0.0123, 0.0456, 0.0789])
def test_input_ends_the_coast_at_once(bench, after_s):
    run = bench("xfel")
    run.input_s = run.now_s + after_s
    run.until(lambda: run.now_s >= run.input_s)
    assert run.now_s - run.input_s < 1e-5


@pytest.mark.parametrize("at_s", [0.0333, 0.0366, 0.0399])
def test_a_trigger_between_pulses_is_published_within_a_step(bench, monkeypatch, at_s):
    run, sent = bench("xfel"), []
    run.until(lambda: run.machine.sample > 0.02 * run.rate_hz)
    monkeypatch.setattr(Topics, "is_taken", lambda _, topic: topic == TRIGGER_TOPIC)
    monkeypatch.setattr(Topics, "send", lambda *_: sent.append(run.machine.sample))
    at_sample = run.machine.set("beam.trigger", True, round(at_s * run.rate_hz))
    run.until(lambda: sent)
    assert 0 < sent[0] - at_sample < STEP_S * run.rate_hz
