import numpy as np
import pytest

from llrf_emulator import Station
from support import SINGLE_PRESETS, assert_same_bits, cw, in_pieces

CASES = [(preset, ideal, {}) for preset in SINGLE_PRESETS for ideal in (False, True)] + [
    ("xfel-station", False, {"cavity.count": 3}),
    ("xfel-station", True, {"cavity.count": 3, "measurement.probe_noise_dbc_hz": -140}),
    ("lcls2", False, {"sample_rate_hz": 1320e6 / 14, "start": "operating"}),
    ("lcls2", False, {"loop.delay_s": 3e-7, "start": "operating"}),
    ("xfel-station", False, {"cavity.count": 3, "loop.delay_s": 1e-7}),
    ("cesr", False, {"sample_rate_hz": 1.7e6, "fault.random_per_hour": 1e6}),
    ("cesr", True, {"measurement.probe_noise_dbc_hz": -140, "loop.delay_s": 3e-7}),
]


def twins(preset, ideal, overrides):
    stations = [Station.from_preset(preset, overrides, ideal, seed=5) for _ in range(2)]
    for station in stations:
        station.set("cavity.detuning_hz", 77.0, at_sample=5003)
        station.set("controller.phase_deg", 1.0, at_sample=9001)
        station.trigger(at_sample=11_111)
    return stations


@pytest.mark.parametrize(("preset", "ideal", "overrides"), CASES)
def test_a_run_gives_the_same_bits_however_it_is_cut(preset, ideal, overrides):
    whole, cut = twins(preset, ideal, overrides)
    rate_hz = whole.sample_rate_hz
    pieces = in_pieces(lambda start, stop: cut.run((stop - start) / rate_hz), 45_000)
    assert_same_bits(whole.run(45_000 / rate_hz), pieces)


@pytest.mark.parametrize(("preset", "ideal", "overrides"), CASES)
def test_outside_drive_gives_the_same_bits_however_it_is_cut(preset, ideal, overrides):
    whole, cut = twins(preset, ideal, overrides)
    drive = np.random.default_rng(1).normal(size=(30_000, 2)) @ [10, 10j] + 20
    drive[:1003] = drive[12_000:25_005] = 0
    assert_same_bits(
        whole.step(drive), in_pieces(lambda start, stop: cut.step(drive[start:stop]), 30_000)
    )


@pytest.mark.parametrize("preset", SINGLE_PRESETS)
def test_watching_changes_nothing(preset):
    watched, unwatched = twins(preset, False, {})
    for station in (watched, unwatched):
        station.set("rf.enable", False, at_sample=1_100_003)
        station.set("beam.enable", False, at_sample=1_100_003)
        station.set("rf.enable", True, at_sample=1_150_001)
    for _ in range(12):
        watched.run(100_003 / watched.sample_rate_hz)
    unwatched.advance(watched.sample / watched.sample_rate_hz)
    assert_same_bits(watched.run(0.11), unwatched.run(0.11))


@pytest.mark.parametrize(
    ("preset", "overrides"),
    [
        ("xfel", {"sample_rate_hz": 94e6}),
        ("xfel", {"sample_rate_hz": 33e6}),
        ("xfel", {"cavity.passband_offsets_hz": [-800e3], "amplifier.bandwidth_hz": 0}),
        ("xfel", {"helium.drift_rms_mbar": 20, "helium.drift_time_s": 0.01}),
        ("xfel-station", {"cavity.count": 11}),
    ],
)
def test_watching_changes_nothing_while_the_field_rings_down(preset, overrides):
    watched, unwatched = twins(preset, False, overrides)
    watched.run(3e-3)
    unwatched.advance(3e-3)
    for _ in range(4):
        watched.run(1e-3)
        unwatched.advance(1e-3)
        last = watched.run(1e-4)
        assert_same_bits(last, unwatched.run(1e-4))
    assert last.field.all() and not last.rf_gate.any()


def test_another_seed_gives_other_noise():
    first, second = (
        cw({"measurement.probe_noise_rms_sqrt_j": 1}, seed).run(1e-3) for seed in (1, 2)
    )
    assert abs(np.corrcoef(first.probe[0].real, second.probe[0].real)[0, 1]) < 0.05


@pytest.mark.llrf("lcls2", overrides={"start": "operating"})
def test_a_block_and_its_views_stay_valid_after_later_calls(llrf_station):
    view = llrf_station.run(0.005).probe
    copy = view.copy()
    for _ in range(4):
        llrf_station.run(0.005)
    assert np.array_equal(view, copy)


@pytest.mark.parametrize("delay_s", [0, 3e-7, 1e-6])
def test_cavities_under_a_beam_that_follows_their_fields_lock_in_any_cuts(delay_s):
    overrides = {"cavity.count": 2, "cavity.drive_phase_deg": [0, 10], "start": "operating"}
    overrides["sample_rate_hz"] = 1e7
    whole, cut = (
        Station.from_preset("ess-rfq", overrides | {"loop.delay_s": delay_s}, ideal=True)
        for _ in range(2)
    )
    block = whole.run(1e-3)
    assert np.angle(block.vector_sum[-500:], deg=True) == pytest.approx(0, abs=1e-4)
    assert_same_bits(block, in_pieces(lambda start, stop: cut.run((stop - start) / 1e7), 10_000))


@pytest.mark.parametrize("phase_deg", [0, 77])
def test_a_self_excited_loop_without_noise_starts_at_the_phase_of_its_setpoint(phase_deg):
    station = cw({"controller.mode": "SELA", "controller.phase_deg": phase_deg})
    assert np.angle(station.run(1e-4).field[0, -1], deg=True) == pytest.approx(phase_deg, abs=0.01)
