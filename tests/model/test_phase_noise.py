import numpy as np
import pytest
from pytest import approx
from scipy.signal import welch

from llrf_emulator import InputError
from support import assert_same_bits, cw, in_pieces

POINTS = [(1, -50), (10, -90), (100, -105), (1e3, -108), (1e4, -135), (1e6, -150)]
MASK = [{"offset_hz": offset_hz, "dbc_hz": level} for offset_hz, level in POINTS]
STEADY = {"start": "operating", "controller.feedback": False}


def misses_db(phase_rad, rate_hz, lowest_hz):
    """Welch's estimate over the mask, averaged in half octaves."""
    length = round(8 * rate_hz / lowest_hz)
    offsets_hz, density = welch(phase_rad, rate_hz, "blackmanharris", length, detrend=False)
    offsets_hz, density = offsets_hz[1:], density[1:]
    points = np.array(POINTS)
    wanted = 2 * 10 ** (np.interp(np.log(offsets_hz), np.log(points[:, 0]), points[:, 1]) / 10)
    bands = np.floor(2 * np.log2(offsets_hz / lowest_hz))
    return [10 * np.log10((density / wanted)[bands == n].mean()) for n in set(bands[bands >= 0])]


@pytest.mark.parametrize(
    ("key", "signal"),
    [
        ("measurement.probe_phase_noise", "probe"),
        ("measurement.forward_phase_noise", "forward"),
        ("measurement.reverse_phase_noise", "reverse"),
        ("measurement.reference_phase_noise", "reference"),
        ("measurement.lo_phase_noise", "probe"),
        ("amplifier.phase_noise", "forward"),
    ],
)
def test_welchs_method_gives_the_mask_back(key, signal):
    values = getattr(cw(STEADY | {key: MASK}).run(0.1), signal).ravel()
    assert np.abs(values).std() < 1e-6 * np.abs(values).mean()
    assert np.abs(misses_db(np.angle(values / values[0]), 1e7, 2e4)).max() < 1


def test_the_mask_holds_from_1_hz_up():
    station = cw(STEADY | {"sample_rate_hz": 4e3, "measurement.probe_phase_noise": MASK})
    probe = station.run(1000).probe[0]
    assert np.abs(misses_db(np.angle(probe).astype(float), 4e3, 1)).max() < 1


def test_the_oscillators_noise_cancels_against_the_reference_and_a_channels_own_does_not():
    two = STEADY | {"cavity.count": 2}
    block = cw(two | {"measurement.lo_phase_noise": MASK}).run(1e-3)
    assert np.angle(block.probe).std() > 1e-4 > 1e-7 > np.angle(block.probe / block.reference).std()
    assert np.angle(block.forward / block.reference).std() < 1e-7
    block = cw(two | {"measurement.probe_phase_noise": MASK}).run(1e-3)
    assert abs(np.corrcoef(np.diff(np.angle(block.probe)))[0, 1]) < 0.05
    assert (block.reference == 1).all() and np.ptp(np.angle(block.forward)) == 0


@pytest.mark.parametrize(
    ("part", "tracks", "left"), [(1, False, 1), (1, True, 0), (0.75, True, 0.25)]
)
def test_tracking_takes_out_the_part_of_the_drift_that_the_reference_shares(part, tracks, left):
    drift = {"measurement.probe_drift_deg_per_s": 200, "measurement.reference_drift_part": part}
    station = cw(drift | {"start": "operating", "controller.track_reference": tracks})
    block = station.run(0.01)
    assert np.angle(block.reference[-1], deg=True) == approx(2 * part, abs=0.01)
    assert np.angle(block.field[0, -1], deg=True) == approx(-2 * left, abs=0.01)


def test_tracking_keeps_the_oscillators_noise_out_of_the_field():
    station = cw({"start": "operating", "measurement.lo_phase_noise": MASK})
    assert np.abs(np.angle(station.run(5e-3).field)).max() > 1e-4
    station.set("controller.track_reference", True)
    station.advance(1e-3)
    assert np.abs(np.angle(station.run(5e-3).field)).max() < 1e-6


def test_phase_noise_gives_the_same_bits_in_any_cuts_and_unwatched():
    masks = dict.fromkeys(["amplifier.phase_noise", "measurement.lo_phase_noise"], MASK)
    whole, cut, unwatched = (cw(masks | {"timing.fill_s": 1e-4}) for _ in range(3))
    for station in (whole, cut, unwatched):
        station.set("rf.enable", False, at_sample=2001)
        station.set("rf.enable", True, at_sample=7003)
    pieces = in_pieces(lambda start, stop: cut.run((stop - start) / 1e7), 8000)
    assert_same_bits(whole.run(8e-4), pieces)
    unwatched.advance(8e-4)
    assert_same_bits(whole.run(1e-4), unwatched.run(1e-4))


def test_a_mask_may_be_an_analysers_table(tmp_path):
    rows = "".join(f"{offset_hz / 1e3},{level}\n" for offset_hz, level in POINTS)
    (tmp_path / "lo.csv").write_text("Offset (kHz),Phase noise (dBc/Hz)\n" + rows)
    station = cw({"measurement.lo_phase_noise": str(tmp_path / "lo.csv")})
    assert station.get("measurement.lo_phase_noise") == MASK


def test_a_spur_is_warned_of_and_a_falling_offset_refused():
    spur = [{"offset_hz": hz, "dbc_hz": db} for hz, db in [(50, -120), (60, -80), (70, -120)]]
    with pytest.warns(UserWarning, match="will miss the mask"):
        cw({"amplifier.phase_noise": spur})
    with pytest.raises(InputError, match="offset_hz must rise"):
        cw({"amplifier.phase_noise": MASK[::-1]})
