import numpy as np
import pytest
from scipy import signal
from scipy.integrate import solve_ivp

from llrf_emulator import Station
from support import cw, ideal

TAU = 2 * np.pi
TESLA_MODES = Station.from_preset("xfel").get("cavity.mechanical_modes")


@pytest.mark.parametrize("rate_hz", [1e6, 9e6, 81e6])
def test_a_pulse_with_lorentz_detuning_matches_an_ode_solver(rate_hz):
    overrides = {
        "sample_rate_hz": rate_hz,
        "cavity.mechanical_modes": TESLA_MODES,
        "cavity.detuning_hz": 200,
        "cavity.passband_offsets_hz": [-450e3],
    }
    omega, q, k = (
        np.array([mode[key] for mode in TESLA_MODES])
        for key in ("frequency_hz", "q", "lorentz_hz_per_mv2")
    )
    omega, gamma, weight = TAU * omega, TAU * 140, np.sqrt(2) * np.sin(8 * np.pi / 18)

    def slope(_, y, drive, beam):
        field, x, v = y[0], y[1:6].real, y[6:11].real
        turning, push = 1j * (TAU * 200 + x.sum()), np.sqrt(2 * gamma) * drive
        return np.r_[
            (turning - gamma) * field + push + 1.45e6 * beam,
            v,
            -omega / q * v - omega**2 * (x + TAU * k * abs(2.9 * field) ** 2),
            (turning - gamma * weight**2 - 1j * TAU * 450e3) * y[11] + weight * push,
        ]

    station, state = ideal("xfel", overrides), np.zeros(12, complex)
    for length_s, drive, beam in [(780e-6, 343, 0), (650e-6, 343, -5e-3), (600e-6, 0, 0)]:
        time_s = np.arange(round(length_s * rate_hz) + 1) / rate_hz
        solved = solve_ivp(
            slope,
            (0, time_s[-1]),
            state,
            "DOP853",
            time_s,
            args=(drive, beam),
            rtol=1e-9,
            atol=1e-8,
        ).y
        block, state = station.step(np.full(len(time_s) - 1, drive), beam=beam), solved[:, -1]
        assert np.abs(block.field[0] - solved[0, :-1]).max() < 1e-5 * 8
        probe = solved[0, :-1] - weight * solved[11, :-1]
        assert np.abs(block.probe[0] - probe).max() < 1e-5 * 8
    assert np.abs(solved[1:6].sum(0)).max() > TAU * 200


def test_the_field_drops_when_the_drive_passes_the_fold_of_the_resonance():
    mode = {"frequency_hz": 20e3, "q": 0.7, "lorentz_hz_per_mv2": 100}
    station = cw(
        {"cavity.mechanical_modes": [mode], "sample_rate_hz": 1e6, "cavity.gamma_ext_hz": 100}
    )
    drive, peak_j = 1.0 * np.sqrt(TAU * 100 / 2), 1.0

    def stable_energies_j(detuning_hz):
        """U (1 + ((Δf − K α² U)/f½)²) = U_peak."""
        a, b = detuning_hz / 100, 2.9**2
        roots = np.roots([b * b, -2 * a * b, 1 + a * a, -peak_j])
        return np.sort(roots[abs(roots.imag) < 1e-9].real)

    energies_j = {}
    for detuning_hz in range(0, 901, 5):
        station.set("cavity.detuning_hz", detuning_hz)
        energies_j[detuning_hz] = abs(station.step(np.full(30_000, drive)).field[0, -1]) ** 2
    assert len(stable_energies_j(700)) == 3 and len(stable_energies_j(860)) == 1
    assert energies_j[700] == pytest.approx(stable_energies_j(700)[-1], rel=1e-3)
    assert energies_j[860] == pytest.approx(stable_energies_j(860)[0], rel=1e-3)
    assert energies_j[820] > 0.9 > 0.02 > energies_j[860]


def detuning_hz(station, seconds):
    return station.step(np.zeros(round(seconds * station.sample_rate_hz))).detuning_hz[0]


def test_a_piezo_step_rings_more_than_eight_modes_as_oscillators():
    modes = [{"frequency_hz": 200 + 50 * n, "q": 10, "piezo_hz_per_v": 1 + n} for n in range(11)]
    found = cw({"cavity.mechanical_modes": modes, "sample_rate_hz": 5e5}).step(
        np.zeros(5000), piezo=2.0
    )
    time_s, expected = np.arange(5000) / 5e5, 0
    for mode in modes:
        omega = TAU * mode["frequency_hz"]
        system = ([2 * mode["piezo_hz_per_v"] * omega**2], [1, omega / 10, omega**2])
        expected += np.interp(time_s + 2e-6, time_s, signal.step(system, T=time_s)[1])
    assert found.detuning_hz[0, :-1] == pytest.approx(expected[:-1], abs=1e-3)


def test_microphonic_lines_and_a_recording_add_up(tmp_path):
    (tmp_path / "pump.csv").write_text("time_s,detuning_hz\n0,0\n0.01,10\n0.02,0\n")
    line = {"frequency_hz": 30, "amplitude_hz": 4, "phase_deg": 90}
    station = cw(
        {
            "microphonics.lines": [line],
            "microphonics.recording": tmp_path / "pump.csv",
            "sample_rate_hz": 1e6,
        }
    )
    time_s = np.arange(50_000) / 1e6
    expected = 4 * np.cos(TAU * 30 * time_s) + 10 - 1e3 * np.abs(time_s % 0.02 - 0.01)
    assert detuning_hz(station, 0.05) == pytest.approx(expected, abs=0.04)


@pytest.mark.parametrize(
    ("overrides", "peak_hz"),
    [
        (
            {
                "microphonics.noise_rms_hz": 3,
                "microphonics.noise_centre_hz": 200,
                "microphonics.noise_bandwidth_hz": 10,
            },
            200,
        ),
        ({"cavity.mechanical_modes": [{"frequency_hz": 300, "q": 10, "vibration_rms_hz": 3}]}, 300),
        (
            {
                "helium.drift_rms_mbar": 0.1,
                "helium.drift_time_s": 0.01,
                "helium.sensitivity_hz_per_mbar": 30,
            },
            0,
        ),
    ],
)
def test_random_detuning_has_the_rms_and_the_band_that_were_asked_for(overrides, peak_hz):
    found = detuning_hz(cw(overrides | {"sample_rate_hz": 5e5}), 10)[::10]
    assert found.std() == pytest.approx(3, rel=0.07)
    frequency_hz, density = signal.welch(found, 5e4, nperseg=5000, detrend=False)
    assert frequency_hz[density.argmax()] == pytest.approx(peak_hz, abs=15)


def test_the_tuner_has_speed_backlash_and_end_stops():
    tuner = {"hz_per_step": 2, "speed_steps_per_s": 1000, "backlash_steps": 10, "travel_steps": 150}
    station = cw({"tuner": tuner, "sample_rate_hz": 5e5})
    station.set("tuner.target_steps", 100)
    moving = detuning_hz(station, 0.15)
    assert moving[[25_000, -1]] == pytest.approx([2 * (50 - 5), 2 * (100 - 5)], abs=2)
    station.set("tuner.target_steps", 92)
    assert detuning_hz(station, 0.05)[-1] == pytest.approx(190)
    station.set("tuner.target_steps", -1000)
    assert detuning_hz(station, 0.4)[-1] == pytest.approx(2 * (-150 + 5))


def test_copper_warms_and_its_resonance_falls():
    thermal = {"resistance_k_per_kw": 0.01, "time_constant_s": 0.05}
    station = ideal(
        "ess-dtl",
        {"thermal": thermal, "timing.mode": "cw", "beam.enable": False, "cavity.detuning_hz": 0},
    )
    station.advance(0.1)
    rise_k = 0.01 * 2 * TAU * 3.2e3 * 5.2**2 / 1e3 * -np.expm1(-(0.1 - 75e-6) / 0.05)
    assert station.run(1e-6).detuning_hz[0, 0] == pytest.approx(-16.7 * 352.21 * rise_k, rel=1e-3)


def test_the_piezo_cuts_the_detuning_on_the_flat_top():
    def swing_hz(overrides):
        station = Station.from_preset("xfel", overrides)
        station.advance(1)
        block = station.run(2e-3)
        return np.ptp(block.detuning_hz[0, block.flat_top])

    assert swing_hz({}) < swing_hz({"piezo.amplitude_v": 0}) / 10
