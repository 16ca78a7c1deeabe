"""The paper's equation, against answers that are reached another way."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from llrf_emulator import InputError, design
from support import cw, ideal

TAU = 2 * np.pi
# Δω*/2π in Hz, ΔE in MeV, forward and reverse in kW, fg0, |ib0|, γ_ext*/2π in Hz
ROWS = {
    "ess-rfq": (6813.92, 3.507, 997.289, 6.0085, 1.114, 0.161, 30813.9),
    "ess-dtl": (1495.60, 17.437, 2232.44, 55.263, 1.267, 0.295, 6407.3),
    "ess-medium-beta": (149.41, 14.064, 881.609, 2.6169, 2.115, 1.155, 557.6),
    "xfel": (0, 23.490, 117.459, 0.0089, 2.018, 1.018, 142.5),
    "lcls2": (0, 15.950, 2.4226, 0.8276, 1.262, 0.262, 4.2),
    "cesr": (-3279.75, 0.975, 487.382, 0.0033, 1.995, 2.909, 1193.7),
}


@pytest.mark.parametrize("preset", ROWS)
def test_an_ideal_preset_runs_at_its_row_of_the_table(preset):
    detuning_hz, gain_mev, forward_kw, reverse_kw, fg, ib, coupling_hz = ROWS[preset]
    station = ideal(preset)
    station.advance(0.2 * (station.get("timing.mode") == "cw"))
    block = station.run(3e-3)
    last = np.flatnonzero(block.beam_gate & block.flat_top)[-10]
    assert block.detuning_hz[0, last] == pytest.approx(detuning_hz, abs=0.006)
    assert abs(block.forward[0, last]) ** 2 / 1e3 == pytest.approx(forward_kw, rel=2e-5)
    assert abs(block.reverse[0, last]) ** 2 / 1e3 == pytest.approx(reverse_kw, rel=2e-5, abs=6e-5)
    assert np.angle(block.forward[0, last]) == pytest.approx(0, abs=1e-5)
    point = design.operating_point(station)
    assert block.field[0, last] == pytest.approx(point.field_sqrt_j, rel=1e-6)
    found = (point.energy_gain_ev / 1e6, abs(point.normalised_drive), abs(point.normalised_beam))
    assert found == pytest.approx((gain_mev, fg, ib), abs=6e-4)
    assert point.optimal_gamma_ext_per_s / TAU == pytest.approx(coupling_hz, abs=0.06)


def decades(low, high):
    return st.floats(low, high).map(lambda exponent: 10**exponent)


@given(
    decades(0, 6), st.just(0) | decades(0, 6), st.floats(-30, 30), decades(4, 8), st.integers(0, 99)
)
def test_random_cavities_match_the_closed_form(gamma_ext_hz, gamma_0_hz, detuning, rate_hz, seed):
    rng = np.random.default_rng(seed)
    drive, beam = rng.normal(size=2) @ [300, 300j], rng.normal(size=2) @ [1e-4, 1e-4j]
    detuning_hz = detuning * gamma_ext_hz
    keys = ("cavity.gamma_ext_hz", "cavity.gamma_0_hz", "cavity.detuning_hz", "sample_rate_hz")
    station = cw(dict(zip(keys, (gamma_ext_hz, gamma_0_hz, detuning_hz, rate_hz), strict=True)))
    block = station.step(np.full(20_000, drive), beam=beam)
    pole, coupling = (
        TAU * complex(-gamma_0_hz - gamma_ext_hz, detuning_hz),
        np.sqrt(2 * TAU * gamma_ext_hz),
    )
    expected = (
        (coupling * drive + 1.45e6 * beam) * np.expm1(pole * np.arange(20_000) / rate_hz) / pole
    )
    assert np.abs(block.field[0] - expected).max() < 1e-9 * np.abs(expected).max()
    assert block.reverse[0] == pytest.approx(coupling * expected - drive, rel=1e-6, abs=1e-6)


def test_the_phase_of_a_free_decay_advances_with_positive_detuning():
    station = cw({"cavity.detuning_hz": 500, "start": "operating"})
    field = station.step(np.zeros(1001)).field[0]
    assert field[1000] == pytest.approx(5.5 * np.exp(TAU * (-1e3 + 500j) * 1e-4), rel=1e-12)


def test_the_energy_balances():
    rate_hz, time_s = 1e9, np.arange(200_000) / 1e9
    station = cw({"sample_rate_hz": rate_hz, "cavity.gamma_0_hz": 400, "cavity.detuning_hz": 700})
    beam = -0.02 * np.exp(0.4j) * (time_s > 5e-5)
    block = station.step(900 * np.exp(1j * TAU * 2e3 * time_s), beam=beam)
    field, forward, reverse = (
        x[0].astype(complex) for x in (block.field, block.forward, block.reverse)
    )
    power_w = abs(forward) ** 2 - abs(reverse) ** 2 - 2 * TAU * 400 * abs(field) ** 2
    power_w += (2.9e6 * beam.conj() * field).real
    assert power_w[:-1].sum() / rate_hz == pytest.approx(abs(field[-1]) ** 2, rel=2e-5)


@pytest.mark.parametrize("form", ["Tückmantel", "Schilcher"])
def test_the_circuit_forms_give_the_same_voltage(form):
    omega, q_0, q_ext, circuit_ohm, detuning = TAU * 704e6, 4e5, 1e5, 200.0, TAU * 3e3
    station = ideal("lcls2", {
        "cavity.frequency_hz": 704e6, "cavity.q_0": q_0, "cavity.q_ext": q_ext,
        "cavity.r_over_q_circuit_ohm": circuit_ohm, "cavity.detuning_hz": 3e3,
    })  # fmt: skip
    forward, beam = 500 * np.exp(0.3j), 0.02 * np.exp(2.5j)
    # Tückmantel's P = ½ (r/Q) Q_ext |Ig|².
    generator, beam_rf = forward * np.sqrt(2 / (circuit_ohm * q_ext)), 2 * beam
    q_loaded = 1 / (1 / q_0 + 1 / q_ext)

    def slope(_, voltage):
        if form == "Tückmantel":
            damping = omega / (2 * q_ext) + omega / (2 * q_0) - 1j * detuning
            return -damping * voltage + omega * circuit_ohm * (generator + beam_rf / 2)
        half_width, resistance = omega / (2 * q_loaded), circuit_ohm * q_loaded
        return (-half_width + 1j * detuning) * voltage + resistance * half_width * (
            2 * generator + beam_rf
        )

    time_s = np.arange(2000) / station.sample_rate_hz
    expected = solve_ivp(slope, (0, time_s[-1]), [0j], "DOP853", time_s, rtol=1e-12, atol=1e-6).y[0]
    field = station.step(np.full(2000, forward), beam=beam).field[0]
    voltage = 1e6 * station.get("cavity.alpha_mv_per_sqrt_j") * field
    assert np.abs(voltage - expected).max() < 1e-9 * np.abs(expected).max()


@pytest.mark.parametrize(("convention", "angle_deg"), [("linac", 180 - 20), ("circular", 270 - 20)])
def test_the_beam_induces_a_field_at_its_own_angle(convention, angle_deg):
    station = cw({"beam.current_ma": 1, "beam.phase_deg": 20, "beam.convention": convention})
    field = station.step(np.zeros(50_000)).field[0, -1]
    assert field == pytest.approx(1.45e3 / (TAU * 1e3) * np.exp(1j * np.radians(angle_deg)))


def test_the_rfqs_beam_follows_the_field_and_is_nothing_without_one():
    overrides = {"timing.mode": "cw", "beam.mode": "cw"}
    straight, turned = (
        ideal("ess-rfq", overrides).step(np.full(3000, 998.643 * turn)) for turn in (1, 1j)
    )
    assert straight.field[0, -1] == pytest.approx(1.6, rel=1e-5)
    assert turned.field[0] == pytest.approx(1j * straight.field[0])
    assert not ideal("ess-rfq", overrides).step(np.zeros(100)).field.any()


@pytest.mark.parametrize(
    ("key", "value"), [("cavity.q_ext", 1e5), ("cavity.alpha_mv_per_sqrt_j", 1)]
)
def test_the_field_is_continuous_when_coupling_or_alpha_changes(key, value):
    changed, unchanged = (cw({"start": "operating", "beam.current_ma": 5}) for _ in range(2))
    for station in (changed, unchanged):
        station.step(np.full(1003, 100.0))
    changed.set(key, value)
    after, otherwise = (
        station.step(np.full(500, 100.0)).field[0] for station in (changed, unchanged)
    )
    assert after[0] == pytest.approx(otherwise[0], rel=1e-13)
    assert abs(after[-1] - otherwise[-1]) > 0.01


@pytest.mark.parametrize("rate_hz", [10e6, 94e6])
def test_passband_modes_match_their_closed_form(rate_hz):
    offsets_hz = [-800e3, -3e6, -4e6, -4.5e6]
    station = cw(
        {"cavity.cells": 9, "cavity.passband_offsets_hz": offsets_hz, "sample_rate_hz": rate_hz}
    )
    index = np.arange(30_000)
    drive = 100 * np.exp(-1j * TAU * 800e3 * index / rate_hz)
    block, coupling, probe, emitted = station.step(drive), np.sqrt(2 * TAU * 1e3), 0, 0
    for n, offset_hz in zip(range(9, 4, -1), [0, *offsets_hz], strict=True):
        weight = 1 if n == 9 else np.sqrt(2) * np.sin(n * np.pi / 18)
        pole = TAU * complex(-(weight**2) * 1e3, offset_hz)
        step, turn = np.exp(pole / rate_hz), drive[1] / drive[0]
        amplitude = (
            (step - 1)
            / pole
            * weight
            * coupling
            * 100
            * (turn**index - step**index)
            / (turn - step)
        )
        probe, emitted = probe + (-1) ** (9 - n) * weight * amplitude, emitted + weight * amplitude
    assert np.abs(block.probe[0] - probe).max() < 1e-6 * np.abs(probe).max()
    assert np.abs(block.reverse[0] - (coupling * emitted - drive)).max() < 3e-4


def test_a_passband_mode_beyond_half_the_sample_rate_is_warned_of():
    with pytest.warns(UserWarning, match="beyond half the sample rate"):
        cw({"cavity.cells": 9, "cavity.passband_offsets_hz": [-6e6]})


def test_each_cavity_has_its_own_share_phase_and_calibration():
    station = cw({
        "cavity.count": 2, "cavity.power_share": [1, 3], "cavity.2.drive_phase_deg": 90,
        "measurement.1.probe_gain_db": 20, "cavity.1.detuning_hz": 1e3,
    })  # fmt: skip
    block = station.step(np.full(60_000, 100.0))
    on_resonance = 100 * np.sqrt(2 / (TAU * 1e3))
    fields = on_resonance * np.array([0.5 / (1 - 1j), 1j * np.sqrt(0.75)])
    assert block.field[:, -1] == pytest.approx(fields)
    assert block.vector_sum[-1] == pytest.approx((10 * fields[0] + fields[1]) / 2)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e300])
def test_a_bad_drive_is_refused_before_anything_moves(bad):
    station = cw()
    with pytest.raises(InputError, match=r"drive\[2\]"):
        station.step([1, 1, bad])
    with pytest.raises(InputError, match=r"beam\[0\]"):
        station.step([1], beam=bad)
    assert station.sample == 0
