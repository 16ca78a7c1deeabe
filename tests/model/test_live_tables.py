"""A table that is set in a run acts from the next pulse, whole."""

import numpy as np
import pytest

from llrf_emulator import InputError, Station
from llrf_emulator.config import loader
from support import assert_same_bits, cw

PERIOD, FF = 4000, "controller.feedforward_table"
MODE = {"frequency_hz": 2000, "q": 2, "piezo_hz_per_v": 10}
PULSED = {
    "sample_rate_hz": 1e6,
    "timing.repetition_rate_hz": 250,
    "cavity.mechanical_modes": [MODE],
    "controller.feedback": False,
}
TABLES = {
    FF: ([[0, 50, 0], [1e-3, 90, 10]], [[0, 10, 70], [1e-3, 0, 20]]),
    "controller.setpoint_table": ([[0, 0], [1e-3, 0.5]], [[0, 0], [5e-4, 0.3]]),
    "piezo.table": ([[-4e-4, 0], [0, 9], [1e-3, 0]], [[-2e-4, 0], [5e-4, -5], [2e-3, 0]]),
}


def pulsed(overrides, model="kernel"):
    return Station(loader.load("xfel", PULSED | overrides, ideal=True), model=model)


@pytest.mark.parametrize("key", TABLES)
@pytest.mark.parametrize("offset", [1, 700, 1429, 3000, 3900])
def test_no_pulse_mixes_two_tables(key, offset):
    old, new = TABLES[key]
    live, planned = pulsed({key: old}), pulsed({key: old})
    # A piezo waveform that has begun ahead of its pulse is played to its end.
    is_too_late = key == "piezo.table" and offset > PERIOD - 400
    planned.set(key, new, (2 + is_too_late) * PERIOD - 1000)
    for station in (live, planned):
        station.run((PERIOD + offset) * 1e-6)
    live.set(key, new)
    first, second = (station.run(3 * PERIOD * 1e-6) for station in (live, planned))
    assert first.field == pytest.approx(second.field, abs=1e-5)
    assert np.array_equal(live.table(key).x, np.array(new)[:, 0])


@pytest.mark.parametrize("model", ["kernel", "reference"])
@pytest.mark.parametrize("key", TABLES)
def test_a_table_that_is_set_before_the_first_pulse_is_as_one_from_the_file(key, model):
    table = [row for row in TABLES[key][1] if row[0] >= 0]
    live, without = pulsed({}, model), pulsed({}, model)
    live.set(key, np.array(table))
    block = live.run(1e-3)
    assert_same_bits(block, pulsed({key: table}, model).run(1e-3))
    assert abs(block.field - without.run(1e-3).field).max() > 1e-3


def test_the_later_of_two_tables_wins_and_a_snapshot_keeps_both():
    station = pulsed({})
    station.run(1e-4)
    kept = station.snapshot()
    station.set("piezo.table", [[0, 1], [3e-3, 1]])
    station.set("piezo.table", [[0, 2], [1e-3, 2]])
    station.run(PERIOD * 1e-6)
    assert station.table("piezo.table").y[0] == 2
    station.restore(kept)
    assert station.table("piezo.table") is None
    assert_same_bits(station.run(5e-3), (other := pulsed({}), other.run(1e-4))[0].run(5e-3))


def test_a_cw_station_takes_a_table_at_once_and_bad_tables_are_refused():
    station = cw({"controller.feedback": False})
    station.run(1e-4)
    station.set(FF, [[0, 3, 4], [1, 3, 4]])
    assert station.run(1e-5).forward[0, -1] == pytest.approx(3 + 4j, rel=1e-4)
    for value in ("table.csv", [[0, 1]], [[1, 1], [0, 1]], [[0, np.nan], [1, 1]], 5):
        with pytest.raises(InputError, match=FF):
            station.set(FF, value)
    with pytest.raises(InputError, match="cannot change while"):
        station.set("amplifier.table", [[0, 0], [1, 1]])
    assert station.table(FF).y[0] == 3 + 4j
