"""A CW station that runs by itself keeps only some samples, and shows the same bits."""

import select
import time

import numpy as np
import pytest
import zmq

from llrf_emulator import Station
from llrf_emulator.config.loader import load_preset
from llrf_emulator.engine import windows
from llrf_emulator.engine.engine import Engine
from llrf_emulator.engine.points import averaged
from llrf_emulator.engine.sockets import readable
from llrf_emulator.wire.plan import Plan

WINDOW, POST_MORTEM = 40_000, 20_000
OVERRIDES = {
    "start": "operating",
    "timing.window_s": WINDOW / 10e6,
    "interlocks.post_mortem_s": POST_MORTEM / 10e6,
}


class Run:
    """A free engine, and a `Station` that is given the same changes and keeps every sample."""

    def __init__(self):
        self.engine = Engine(Plan(load_preset("lcls2", OVERRIDES).to_dict(), seed=3, clock="free"))
        self.machine, self.port = self.engine.machine, self.engine.port
        self.acquisition = self.engine.acquisition
        self.station = Station.from_preset("lcls2", OVERRIDES, seed=3)
        self.engine.start()

    def until(self, condition):
        limit = self.machine.sample + 30_000_000
        while not condition():
            assert self.machine.sample < limit
            self.engine.turn()

    def into_a_gap(self):
        unwatched = [0, self.machine.sample]

        def is_deep_in_one():
            sample = self.machine.sample
            is_in_one = self.port.watched_from == sample
            unwatched[:] = (unwatched[0] + sample - unwatched[1]) * is_in_one, sample
            return unwatched[0] > POST_MORTEM

        self.until(is_deep_in_one)

    def set(self, key, value, after_samples=0):
        at_sample = self.machine.set(key, value, self.machine.sample + after_samples)
        self.station.set(key, value, at_sample=at_sample)
        return at_sample

    def expected(self, start, samples):
        self.station.advance((start - self.station.sample) / 10e6)
        block = self.station.run(samples / 10e6)
        assert (block.first_sample, len(block)) == (start, samples)
        return block


@pytest.fixture
def run(monkeypatch):
    """Windows follow simulated time here, so that the speed of the machine does not matter."""
    made = Run()

    class SimulatedTime:
        monotonic = staticmethod(lambda: made.machine.sample / 3e6)

    monkeypatch.setattr(windows, "time", SimulatedTime)
    yield made
    made.engine.close()


def test_most_samples_are_not_kept_and_a_window_is_exact(run):
    run.into_a_gap()
    run.acquisition.full_rate.of(0)
    first, number, kept = run.machine.sample, run.acquisition.record_number, 0
    while run.acquisition.record_number < number + 3:
        before = run.machine.sample
        run.engine.turn()
        kept += (run.machine.sample - before) * (run.port.watched_from <= before)
    assert kept < 0.4 * (run.machine.sample - first)

    expected = run.expected(run.acquisition.saved()["_shown_start"], WINDOW)
    for name in ("probe", "forward", "reverse"):
        samples = getattr(expected, name)
        assert np.array_equal(run.acquisition.waveforms[f"{name}.waveform"], averaged(samples, 40))
        assert np.array_equal(run.acquisition.full_rate.of(0)[name], samples[0])


@pytest.mark.parametrize("after_samples", [0, 25_000])
def test_a_trip_in_a_gap_has_its_whole_post_mortem(run, after_samples):
    changes = []
    run.into_a_gap()
    note_change = run.machine.on_change
    run.machine.on_change = lambda key, value: (changes.append(key), note_change(key, value))
    run.set("controller.phase_deg", 0.2, after_samples // 2)
    trip_sample = run.set("interlocks.trip", True, after_samples)
    run.until(lambda: run.acquisition.post_mortem is not None)

    found = run.acquisition.post_mortem
    expected = run.expected(trip_sample - POST_MORTEM, 2 * POST_MORTEM)
    for name in ("probe", "forward", "reverse", "field", "flags"):
        assert np.array_equal(getattr(found, name), getattr(expected, name))
    assert changes == ["controller.phase_deg", "interlocks.trip"]
    assert run.port.witness.trip.end_sample == trip_sample


def test_a_recall_leaves_the_present_as_it_was(run):
    run.into_a_gap()
    sample = run.machine.sample
    run.acquisition.refresh(is_awaited=True)
    assert run.machine.sample == sample
    expected = run.expected(sample - WINDOW, WINDOW)
    assert np.array_equal(run.acquisition.waveforms["probe.waveform"], averaged(expected.probe, 40))

    run.into_a_gap()
    later = run.acquisition.block(run.machine.sample - 1000, run.machine.sample)
    assert np.array_equal(later.probe, run.expected(later.first_sample, 1000).probe)


def test_a_trigger_in_a_gap_has_its_run_up(run):
    run.into_a_gap()
    start = run.set("beam.trigger", True) - WINDOW // 10
    run.until(lambda: run.acquisition.saved()["_shown_start"] == start)
    expected = run.expected(start, WINDOW)
    assert np.array_equal(run.acquisition.waveforms["probe.waveform"], averaged(expected.probe, 40))


def test_a_wait_of_less_than_a_millisecond_hears_a_message(monkeypatch):
    with zmq.Context() as context, context.socket(zmq.PAIR) as a, context.socket(zmq.PAIR) as b:
        a.bind("inproc://pair")
        b.connect("inproc://pair")
        began_s = time.monotonic()
        assert readable((a,), 5e-4) == []
        assert time.monotonic() - began_s >= 5e-4
        wait = select.select
        monkeypatch.setattr(select, "select", lambda *given: (b.send(b"x"), wait(*given))[1])
        assert readable((a,), 5e-4) == [a]


def test_pulses_that_are_analysed_in_slices_read_the_same(monkeypatch):
    def readings_and_slices():
        station = load_preset("xfel", {"start": "operating"}).to_dict()
        engine, readings, slices = Engine(Plan(station, seed=3)), [], 0
        acquisition = engine.acquisition
        acquisition.on_record = lambda: readings.append(dict(acquisition.readings))
        engine.start()
        while len(readings) < 4:
            engine.turn()
            slices += acquisition.work()
        engine.close()
        return readings[:4], slices

    sliced = readings_and_slices()
    monkeypatch.setattr(Engine, "_may_put_off_a_pulse", lambda engine: False)
    whole = readings_and_slices()
    assert whole[1] == 0 < sliced[1]
    np.testing.assert_equal(sliced[0], whole[0])
