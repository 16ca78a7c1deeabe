"""Fits to a record of detuning and to a network analyser's sweep, and the command itself."""

import json

import numpy as np
import pytest

from llrf_emulator import InputError, Station
from llrf_tools.fit import fit_station
from recordings import copper
from support import cli, refused

R_OVER_Q = {"cavity.r_over_q_ohm": 100}


def test_a_record_of_detuning_gives_back_its_lines_and_noise(tmp_path):
    lines = [
        {"frequency_hz": 29.37, "amplitude_hz": 3.0, "phase_deg": 40.0},
        {"frequency_hz": 118.6, "amplitude_hz": 0.8, "phase_deg": -100.0},
    ]
    noise = {"noise_rms_hz": 2.0, "noise_centre_hz": 55.0, "noise_bandwidth_hz": 9.0}
    overrides = {
        "microphonics": noise | {"lines": lines},
        "sample_rate_hz": 5e4,
        "rf.enable": False,
    }
    detuning_hz = Station.from_preset("cesr", overrides, ideal=True).run(30).detuning_hz[0, ::50]
    detuning_hz += np.random.default_rng(0).normal(0, 0.2, len(detuning_hz))
    np.savetxt(tmp_path / "df.txt", detuning_hz / 1e3, header="rate: 1 kHz\ndetuning (kHz)")
    fit = fit_station(tmp_path / "df.txt", preset="lcls2")
    fit.write(tmp_path / "mine.toml")
    station = Station.from_file(tmp_path / "mine.toml")
    found = fit.figures["microphonics"]
    for truth, figures in (*zip(lines, found["lines"], strict=True), (noise, found)):
        for key, value in truth.items():
            assert abs(figures[key].value - value) < 3 * figures[key].sigma < 0.3 * abs(value)
    assert station.get("microphonics.noise_centre_hz") == pytest.approx(55, abs=1)
    assert not fit.warnings


def sweep(path, modes, span_hz, is_transmission=False):
    """From the equivalent circuit, behind a lossy cable. Each mode has a frequency, Q_0 and β."""
    centre_hz = np.mean([mode[0] for mode in modes])
    hz = centre_hz + span_hz * np.linspace(-0.5, 0.5, 1601)
    impedance = sum(beta / (1 + 1j * q_0 * (hz / f_0 - f_0 / hz)) for f_0, q_0, beta in modes)
    cable = 0.8 * np.exp(1j * (1 - 2 * np.pi * (hz - centre_hz) * 40e-9))
    noise = 1e-3 * np.random.default_rng(0).normal(size=(len(hz), 4, 2)) @ [1, 1j]
    s = np.c_[cable * (impedance - 1) / (impedance + 1)] + noise[:, :1]
    if is_transmission:
        s = np.c_[cable, 0.1 * cable * impedance / (impedance + 1), 0 * hz, cable] + noise
    rows = np.c_[hz / 1e6, np.ascontiguousarray(s).view(float)]
    np.savetxt(path, rows, "%.14g", header="! A comment\n# MHz S RI R 50", comments="")
    return path


@pytest.mark.parametrize("beta", [0.3, 1.0, 2.5])
def test_a_reflection_gives_frequency_loaded_q_and_beta(tmp_path, beta):
    fit = fit_station(sweep(tmp_path / "a.s1p", [(2.9985e9, 14e3, beta)], 5e6), R_OVER_Q)
    station = fit.station()
    assert fit.is_good and station.get("cavity.frequency_hz") == pytest.approx(2.9985e9, abs=300)
    assert station.get("cavity.beta") == pytest.approx(beta, rel=0.01)
    assert station.get("cavity.q_0") == pytest.approx(14e3, rel=0.01)


def test_a_sweep_of_the_passband_gives_its_modes(tmp_path):
    modes = [(1.3e9, 4e4, 1.2), (1.2992e9, 4e4, 2), (1.297e9, 4e4, 1.8)]
    fit = fit_station(sweep(tmp_path / "a.s1p", modes, 6e6), R_OVER_Q)
    station = fit.station()
    assert station.get("cavity.passband_offsets_hz") == pytest.approx([-8e5, -3e6], rel=0.01)
    assert station.get("cavity.q_loaded") == pytest.approx(4e4 / 2.2, rel=0.02)


@pytest.mark.parametrize(("name", "beta"), [("a.s2p", 1), ("a.s1p", 5e3)])
def test_a_transmission_or_a_superconducting_cavity_does_not_show_beta(tmp_path, name, beta):
    path = sweep(tmp_path / name, [(1.3e9, 3e6 * (1 + beta), beta)], 6e3, name == "a.s2p")
    figures = fit_station(path, R_OVER_Q).figures["touchstone"]
    assert figures["q_loaded"].value == pytest.approx(3e6, rel=0.01)
    assert not figures["beta"].is_determined


def test_a_sweep_with_no_resonance_or_no_numbers_is_refused(tmp_path):
    with pytest.raises(InputError, match="no resonance"):
        fit_station(sweep(tmp_path / "a.s1p", [(1.3e9, 1e4, 1e-9)], 1e6), R_OVER_Q)
    (tmp_path / "b.s1p").write_text("# MHz S RI R 50\nwords\n")
    with pytest.raises(InputError, match=r"b\.s1p"):
        fit_station(tmp_path / "b.s1p", R_OVER_Q)


def test_the_command_writes_its_files_and_exits_1_on_a_poor_fit(tmp_path):
    lab = copper(3)
    waves = lab.measured(lab.truth())
    lab.save(tmp_path / "pulse.csv", waves)
    flags = [f"--set={key}={value}" for key, value in lab.known.items()] + ["--peak-mv=3 MV"]
    assert "is an input" in refused("fit", "pulse.csv", *flags, "-o", "pulse.toml", cwd=tmp_path)
    found = json.loads(cli("fit", "pulse.csv", *flags, "--json", cwd=tmp_path).stdout)
    assert found["is_good"] and found["files"] == ["fitted.toml", "fitted.png", "fitted.csv"]
    assert "gamma_ext_hz = " in (text := (tmp_path / "fitted.toml").read_text()) and "# ± " in text
    assert "--force" in refused("fit", "pulse.csv", *flags, cwd=tmp_path)
    lab.save(tmp_path / "pulse.csv", {"probe": waves["probe"] ** 3, "forward": waves["forward"]})
    result = cli("fit", "pulse.csv", *flags, "--force", cwd=tmp_path)
    assert result.returncode == 1 and "Poor fit: pulse.csv: the model misses" in result.stdout
