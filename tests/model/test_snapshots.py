import copy
import pickle

import numpy as np
import pytest

from llrf_emulator import InputError, Station, snapshot
from support import SINGLE_PRESETS, assert_same_bits, cw


def eventful(preset, overrides=None):
    """In the middle of a tile and of a fault, with changes still to come."""
    station = Station.from_preset(preset, overrides, seed=9)
    station.set("fault.drifting_channel", True, at_sample=2000)
    station.set("cavity.detuning_hz", 55.0, at_sample=9001)
    station.set("fault.quench", True, at_sample=11_000)
    station.trigger(at_sample=7777)
    station.run(5003 / station.sample_rate_hz)
    return station


@pytest.mark.parametrize("preset", [*SINGLE_PRESETS, "xfel-station"])
def test_a_restored_station_goes_on_with_the_same_bits(preset):
    station = eventful(preset)
    kept = station.snapshot()
    expected, fault = station.run(2e-3), station.first_fault
    for key, value in {"amplifier.saturation_kw": 7, "cavity.q_ext": 1e5}.items():
        station.set(key, value)
    station.set("rf.enable", False, at_sample=station.sample + 10**6)
    for _ in range(2):
        station.step(np.ones(77), beam=1e-3, piezo=2)
        station.restore(kept)
        assert station.sample == kept.sample == 5003
        assert_same_bits(station.run(2e-3), expected)
        assert station.first_fault == fault


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize("model", ["kernel", "reference"])
def test_a_copy_keeps_what_was_learnt_and_its_tables_and_goes_its_own_way(clone, model, tmp_path):
    (tmp_path / "shape.csv").write_text("time_s,i,q\n0,0,0\n2e-5,1,0.1\n")
    overrides = {"controller.learning_gain": 0.7, "timing.repetition_rate_hz": 1e4}
    overrides |= {"timing.fill_s": 2e-5, "timing.flat_top_s": 3e-5, "timing.decay_s": 1e-5}
    overrides |= {"beam.pulse_length_s": 2e-5, "controller.setpoint_table": f"{tmp_path}/shape.csv"}
    station = Station.from_preset("ess-rfq", overrides, model=model)
    station.advance(1.234e-4)
    station.set("controller.phase_deg", 2.0, at_sample=1500)
    twin, forgetful = clone(station), clone(station)
    forgetful.set("controller.forget", True)
    expected = station.run(1e-4)
    del station
    assert_same_bits(twin.run(1e-4), expected)
    assert not np.array_equal(forgetful.run(1e-4).field, expected.field)


def test_a_snapshot_brings_its_seed_to_a_station_that_is_built_alike():
    station, other = eventful("xfel"), Station.from_preset("xfel", {"beam.current_ma": 1}, seed=1)
    other.restore(pickle.loads(pickle.dumps(station.snapshot())))
    assert_same_bits(other.run(1e-3), station.run(1e-3))


def test_another_release_refuses_a_snapshot(monkeypatch):
    stored = pickle.dumps(cw())
    monkeypatch.setattr(snapshot, "_release", lambda: "9.0.0")
    with pytest.raises(InputError, match=r"belongs to llrf-emulator 0\.\d.*and this is 9\.0\.0"):
        pickle.loads(stored)


def test_another_station_refuses_a_snapshot_and_stays_as_it_is():
    kept, other = cw().snapshot(), cw({"cavity.count": 2})
    other.run(1e-5)
    with pytest.raises(InputError, match=r"another station: cavity\.count"):
        other.restore(kept)
    assert other.sample == 100
    with pytest.raises(InputError, match='model="kernel"'):
        Station.from_preset("lcls2", model="reference").restore(kept)
    with pytest.raises(InputError, match="what snapshot"):
        other.restore(None)


def test_a_snapshot_is_refused_only_while_an_outside_controller_is_attached():
    station = cw({"loop.delay_s": 1e-6})
    kept = station.snapshot()

    def close_the_loop():
        with station.loop() as loop:
            for _ in range(20):
                loop.send(3 - loop.receive().vector_sum)
            with pytest.raises(InputError, match="Close the loop first"):
                station.snapshot()
            return station.recent(1e-5)

    first = close_the_loop()
    station.restore(kept)
    assert_same_bits(close_the_loop(), first)


def test_a_snapshot_does_not_grow_with_the_triggers_that_have_passed():
    overrides = {"beam.mode": "pulsed", "beam.pulse_length_s": 1e-6}
    station = Station.from_preset("cesr", overrides | {"timing.repetition_rate_hz": 2e5})
    station.advance(1e-4)
    early = len(pickle.dumps(station.snapshot()))
    station.advance(0.1)
    assert station._machine.state.timing.trigger_count > 20_000
    assert len(pickle.dumps(station.snapshot())) == pytest.approx(early, abs=100)


def test_a_copy_can_go_back_past_a_change_of_the_tables_that_snapshots_share():
    station = eventful("xfel")
    station.set("controller.setpoint_table", [[0, 0], [1e-3, 1]])
    station.advance(0.15)
    twin = pickle.loads(pickle.dumps(station))
    kept = twin.snapshot()
    twin.set("amplifier.saturation_kw", 7)
    twin.set("controller.setpoint_table", [[0, 0], [1e-4, 1], [1e-3, 1]])
    twin.advance(0.1)
    twin.restore(kept)
    assert_same_bits(twin.run(0.06), station.run(0.06))
