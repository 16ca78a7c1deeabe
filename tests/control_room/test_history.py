import asyncio
import tempfile
from types import SimpleNamespace

import numpy as np
import pytest

from llrf_ioc.web.history import Trips

SAMPLES, RATE_HZ = 100_000, 1e7  # 2.5 MB for each trip


class TrippingMirror:
    """Each trip's probe is its number, times the index of the sample."""

    def trip(self, number):
        readings = {"trip_count": number, "post_mortem.count": number, "trip_sample": 0}
        settings = {"sample_rate_hz": RATE_HZ, "cavity.count": 1, "interlocks.post_mortem_s": 5e-3}
        self.number, shown = number, {"post_mortem.probe": np.zeros((1, 1))}
        self.status = SimpleNamespace(
            readings=readings, settings=settings, waveforms=shown, wall_time_s=0.0
        )

    async def ask(self, command):
        probe = (self.number * np.arange(SAMPLES, dtype=np.complex64))[None]
        arrays = {"flags": np.ones(SAMPLES, np.uint8), "probe": probe}
        facts = {"trip_count": self.number, "first_sample": 0, "trip_sample": 0}
        return facts, arrays | {"forward": probe, "reverse": probe}


@pytest.mark.parametrize("can_write", [True, False])
def test_earlier_trips_keep_their_own_samples_up_to_the_limit(can_write, monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path if can_write else tmp_path / "gone"))
    trips = Trips(mirror := TrippingMirror())
    for number in range(1, 26):
        mirror.trip(number)
        asyncio.run(trips.note())
    assert [trip.number for trip in trips.kept] == list(range(6, 26))
    assert [trip.number for trip in trips.kept if trip.full_rate] == list(range(13, 26))
    record = asyncio.run(trips.full_rate(trips.kept[7], 0))
    assert np.array_equal(record.signals["probe"], 13 * np.arange(SAMPLES))
    assert not list(tmp_path.iterdir())
