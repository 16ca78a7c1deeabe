"""The amplifier, the measurement, the timing and the beam."""

import numpy as np
import pytest
from scipy import signal, stats

from llrf_emulator import InputError
from support import cw, ideal

TAU = 2 * np.pi


def forward(overrides, drive):
    return cw(overrides).step(drive).forward[0]


def test_a_solid_state_amplifier_saturates():
    x = np.linspace(0, 4, 200) * np.exp(1j)
    expected = 100 * x / (1 + abs(x) ** 5) ** 0.2
    assert forward({"amplifier.saturation_kw": 10}, 100 * x) == pytest.approx(expected, abs=2e-3)


def test_a_klystron_falls_past_saturation_and_turns_the_phase():
    r = np.linspace(0, 1.5, 200)
    amplifier = {"kind": "klystron", "saturation_kw": 10, "am_pm_deg": 20}
    expected = 100 * np.sin(np.pi * r / 2) * np.exp(1j * np.radians(20) * r**2)
    assert forward({"amplifier": amplifier}, 50 * np.pi * r) == pytest.approx(expected, abs=2e-3)


def test_a_measured_curve_is_followed(tmp_path):
    (tmp_path / "curve.csv").write_text(
        "drive,amplitude,phase_deg\n50,50,0\n100,80,10\n200,90,30\n"
    )
    found = forward({"amplifier.table": tmp_path / "curve.csv"}, [25, 100, 150j, 500])
    expected = np.array([25, 80, 85j, 90]) * np.exp(1j * np.radians([0, 10, 20, 30]))
    assert found == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_amplifier_has_a_bandwidth(sign):
    drive = np.exp(sign * 1j * TAU * 1e4 * np.arange(5000) / 1e7)
    assert (forward({"amplifier.bandwidth_hz": 1e4}, drive) / drive)[-1] == pytest.approx(
        1 / (1 + sign * 1j), abs=3e-3
    )


@pytest.mark.parametrize("rate_hz", [1e6, 10e6, 94e6])
def test_the_bandwidth_may_change_at_any_sample(rate_hz):
    station = cw({"sample_rate_hz": rate_hz, "amplifier.bandwidth_hz": 1.0})
    drive, past = np.random.default_rng(0).normal(size=(5, 211, 2)) @ [1, 1j], [0j]
    for part, corner in zip(drive, [0.001, 0.1, 0.4, 0.01, 0.2], strict=True):
        station.set("amplifier.bandwidth_hz", corner * rate_hz)
        pole = np.exp(-TAU * corner)
        expected, past = signal.lfilter([1 - pole], [1, -pole], part, zi=past)
        assert station.step(part).forward[0] == pytest.approx(expected, abs=2e-6)


def test_the_modulator_droops_ripples_and_pushes_the_phase():
    amplifier = {
        "droop_percent_per_ms": 1,
        "ripple_percent": 0.2,
        "ripple_frequency_hz": 2e3,
        "pushing_deg_per_percent": 8,
    }
    station = ideal("xfel", {"amplifier": amplifier})
    time_s = np.arange(12_000) / station.sample_rate_hz
    percent = 0.2 * np.sin(TAU * 2e3 * time_s) - 1e3 * time_s
    expected = (1 + percent / 100) * np.exp(1j * np.radians(8 * percent))
    assert station.step(np.ones(12_000)).forward[0] == pytest.approx(expected, abs=6e-4)


def test_cables_and_directivity_mix_the_waves():
    measurement = {
        "directivity_db": 20, "forward_leak_deg": 90, "reverse_gain_db": -20,
        "probe_phase_deg": 30, "probe_drift_deg_per_s": 300,
    }  # fmt: skip
    true, seen = (
        cw(overrides).step(np.full(100_000, 50.0))
        for overrides in ({}, {"measurement": measurement})
    )
    assert seen.forward == pytest.approx(true.forward + 0.1j * true.reverse, abs=1e-4)
    assert seen.reverse == pytest.approx(0.1 * (true.reverse + 0.1 * true.forward), abs=1e-4)
    assert np.angle(seen.probe[0, -1] / true.probe[0, -1], deg=True) == pytest.approx(33, abs=0.02)
    assert np.array_equal(seen.field, true.field)


def test_the_adc_rounds_and_clips():
    measurement = {"adc_bits": 4, "forward_full_scale_sqrt_w": 8}
    assert list(forward({"measurement": measurement}, [1.4 - 2.6j, 100 - 100j])) == [1 - 3j, 7 - 8j]


def test_the_noise_is_white_gaussian_and_as_dense_as_asked():
    measurement = {
        "probe_noise_dbc_hz": -140,
        "probe_full_scale_sqrt_j": 10,
        "forward_noise_rms_sqrt_w": 2,
    }
    block = cw({"measurement": measurement, "cavity.count": 2}).step(np.zeros(1 << 20))
    _, density = signal.welch(
        block.probe[0], 1e7, nperseg=256, return_onesided=False, detrend=False
    )
    assert 10 * np.log10(density / 10**2) == pytest.approx(-140, abs=0.25)
    assert np.sqrt(np.mean(abs(block.forward) ** 2)) == pytest.approx(2, rel=2e-3)
    parts = [
        block.forward[0].real,
        block.forward[0].imag,
        block.forward[1].real,
        block.probe[0].real,
    ]
    assert np.corrcoef(parts) == pytest.approx(np.eye(4), abs=4e-3)
    assert stats.kstest(parts[0] / np.sqrt(2), "norm").pvalue > 0.01
    assert np.mean(abs(parts[1]) > 4 * np.sqrt(2)) == pytest.approx(2 * stats.norm.sf(4), rel=0.4)
    assert not block.reverse.any()


def test_pulses_keep_their_rate_and_their_gates():
    block = ideal("ess-dtl", {"sample_rate_hz": 1e6}).run(0.5)
    starts = np.round(np.arange(7) * 1e6 / 14)
    assert list(block.pulse_starts) == list(starts)
    assert list(block.triggers) == list(starts + 120 + 50)
    gates = (block.rf_gate, block.flat_top, block.beam_gate)
    assert [gate.sum() / 7 for gate in gates] == [3080, 2960, 2860]
    assert not block.field[0, 20_000:70_000].any()


def test_every_trigger_has_a_sample_of_its_own_and_leaves_a_cw_beam_alone():
    station = ideal("lcls2")
    assert [station.trigger(), station.trigger(), station.trigger(at_sample=50)] == [0, 1, 50]
    block = station.run(0.2)
    assert list(block.triggers) == [0, 1, 50]
    assert block.beam_gate.all()


def beam_a(overrides, samples=4000):
    """The beam of each sample, from the steps of the field in a cavity that hardly decays."""
    field = (
        cw({"cavity.gamma_ext_hz": 1e-6, "beam.current_ma": 10} | overrides)
        .step(np.zeros(samples + 1))
        .field[0]
    )
    return np.diff(field) * 1e7 / 1.45e6


def test_the_beam_has_patterns_and_ramps():
    found = beam_a({"beam.pattern": [1, 2, 0], "beam.slot_s": 1e-6, "beam.ramp_s": 1e-4})
    index = np.arange(4000)
    assert found == pytest.approx(
        -0.01 * np.array([1, 2, 0])[index // 10 % 3] * np.minimum(index / 1000, 1), abs=1e-9
    )


@pytest.mark.parametrize("slot_samples", [0.3, 2.7])
def test_a_sample_of_beam_is_the_mean_of_the_slots_that_it_overlaps(slot_samples):
    found = beam_a({"beam.pattern": [1, 2, 0], "beam.slot_s": slot_samples / 10e6})
    tenths = np.array([1, 2, 0])[np.arange(40_000) // round(10 * slot_samples) % 3]
    assert found == pytest.approx(-0.01 * tenths.reshape(-1, 10).mean(1), abs=1e-9)


def test_too_many_slots_in_a_sample_are_refused():
    with pytest.raises(InputError, match=r"beam\.slot_s .* limit"):
        cw({"beam.pattern": [1, 0], "beam.slot_s": 1e-10, "sample_rate_hz": 1e4})


def test_the_beam_jitters_once_a_slot():
    found = -100 * beam_a({"beam.charge_jitter_percent": 2, "beam.phase_jitter_deg": 1}, 100_000)
    assert found[::10] == pytest.approx(found[9::10], rel=1e-6)
    assert (abs(found).std(), np.angle(found, deg=True).std()) == pytest.approx((0.02, 1), rel=0.03)


def test_only_the_rf_switch_gates_an_outside_drive():
    station = ideal("xfel")
    station.set("rf.enable", False, at_sample=30_000)
    sent = station.step(np.ones(40_000)).forward[0]
    assert (sent[:30_000] == 1).all() and not sent[30_000:].any()
