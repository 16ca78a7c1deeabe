"""Fits to recordings of stations whose every figure is known."""

import numpy as np
import pytest
from scipy.io import savemat

from llrf_emulator import InputError, Station
from llrf_tools.fit import Channels, fit_station
from recordings import copper, self_excited, superconducting


def sigmas_off(figure, truth):
    return abs(figure.value - truth) / figure.sigma


def relative_rms(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def static_lorentz(lab):
    return sum(mode["lorentz_hz_per_mv2"] for mode in lab.settings["cavity.mechanical_modes"])


def assert_is_the_cavity(fit, lab, within=0.01):
    cavity, truth = fit.figures["cavities"][0], lab.settings
    half_hz = truth["cavity.gamma_ext_hz"] + truth.get("cavity.gamma_0_hz", 0)
    assert fit.is_good and fit.figures["lock_error_percent"] < 1
    assert cavity["half_bandwidth_hz"].value == pytest.approx(half_hz, rel=within)
    assert cavity["detuning_hz"].value == pytest.approx(
        truth["cavity.detuning_hz"], abs=5 * within * half_hz
    )


def test_random_stations_are_recovered_within_their_stated_uncertainties(tmp_path):
    misses = []
    for lab in [*map(superconducting, range(6)), *map(copper, range(6))]:
        is_copper, truth = "cavity.gamma_0_hz" in lab.settings, lab.settings
        sign = lab.phase_sign if is_copper else None
        fit = lab.fit(tmp_path, validate=lab.another_pulse(tmp_path), phase_sign=sign)
        assert_is_the_cavity(fit, lab)
        assert fit.figures["validation"][0]["rms_percent"] < 1 and not fit.warnings
        cavity, gamma_0_hz = fit.figures["cavities"][0], truth.get("cavity.gamma_0_hz", 0)
        assert cavity["phase_sign"].value == lab.phase_sign
        delay_s = (lab.delays[1] - lab.delays[0]) / truth["sample_rate_hz"]
        misses += [
            sigmas_off(cavity["half_bandwidth_hz"], truth["cavity.gamma_ext_hz"] + gamma_0_hz),
            sigmas_off(cavity["detuning_hz"], truth["cavity.detuning_hz"]),
            sigmas_off(cavity["channels"]["forward"]["delay_s"], delay_s),
            sigmas_off(cavity["beta"], truth["cavity.gamma_ext_hz"] / gamma_0_hz)
            if is_copper
            else sigmas_off(cavity["lorentz_hz_per_mv2"], static_lorentz(lab)),
        ]
    assert 0.55 < np.mean(np.array(misses) < 1) < 0.85
    assert np.mean(np.array(misses) < 2) > 0.87


def test_the_files_give_back_the_true_waves_and_a_station_that_follows_them(tmp_path):
    lab = superconducting(1, delays=(0, 3, 5), phase_sign=-1)
    fit = lab.fit(tmp_path)
    fit.write(tmp_path / "fitted.toml")
    table = np.genfromtxt(tmp_path / "fitted.csv", delimiter=",", names=True)
    probe, forward = (table[f"{name}_i"] + 1j * table[f"{name}_q"] for name in ("probe", "forward"))
    truth, station = lab.truth(), Station.from_file(tmp_path / "fitted.toml")
    assert relative_rms(probe[20:], truth.probe[0, :-20]) < 0.003
    assert relative_rms(forward[20:], truth.forward[0, :-20]) < 0.02
    assert relative_rms(station.step(forward).probe[0], probe) < 0.003
    stronger = lab.truth(1.2)
    assert relative_rms(fit.station().step(stronger.forward[0]).field, stronger.field) < 0.003

    channels = fit.figures["cavities"][0]["channels"]
    for name, gain, leak in zip(("forward", "reverse"), lab.gains[1:], lab.leaks, strict=True):
        found = {key: figure.value for key, figure in channels[name].items()}
        assert found["gain"] * np.exp(1j * np.radians(found["phase_deg"])) == pytest.approx(
            gain, rel=0.005
        )
        size = 10 ** (-found["directivity_db"] / 20)
        assert size * np.exp(1j * np.radians(found["leak_deg"])) == pytest.approx(leak, abs=1e-3)
    assert channels["reverse"]["delay_s"].value == pytest.approx(5e-6, abs=3e-7)
    noise_sqrt_j = lab.noises[0] * abs(truth.probe).max()
    assert channels["probe"]["noise_rms"].value == pytest.approx(noise_sqrt_j, rel=0.1)
    for key in ("timing.fill_s", "timing.flat_top_s", "controller.amplitude_mv"):
        assert station.get(key) == pytest.approx(lab.settings[key], rel=0.005)


def test_a_decimated_record_of_a_self_excited_loop(tmp_path):
    lab = self_excited(1)
    fit = lab.fit(tmp_path)
    assert_is_the_cavity(fit, lab)
    assert fit.figures["cavities"][0]["lorentz_hz_per_mv2"].value == pytest.approx(
        static_lorentz(lab), rel=0.01
    )
    assert fit.figures["rms_percent"] < 0.2 and fit.settings["sample_rate_hz"] == 1e6


def test_a_replay_that_the_lorentz_force_would_drive_off_is_kept_on_course(tmp_path):
    lab = self_excited(3)
    lab.settings |= {"controller.mode": "SEL", "controller.amplitude_mv": 16}
    fit = lab.fit(tmp_path)
    assert fit.is_good and "the calibrated forward wave is changed" in fit.warnings[-1]
    fit.write(tmp_path / "fitted.toml")
    _, *columns = np.loadtxt(tmp_path / "fitted.csv", delimiter=",", skiprows=1).T
    probe, forward = columns[0] + 1j * columns[1], columns[2] + 1j * columns[3]
    block = Station.from_file(tmp_path / "fitted.toml").step(np.repeat(forward, 200))
    assert relative_rms(block.probe[0, ::200], probe) < 0.01


def test_offsets_are_taken_from_before_the_pulse(tmp_path):
    lab = superconducting(1)
    fit = lab.fit(tmp_path, lambda w: {name: x + 0.01 * abs(x).max() for name, x in w.items()})
    assert_is_the_cavity(fit, lab, within=0.002)


def test_microphonics_in_a_long_record_are_named_and_replayed(tmp_path):
    lab = self_excited(0)
    lab.settings |= {"microphonics.noise_rms_hz": 4, "controller.amplitude_mv": 5}
    fit = lab.fit(tmp_path)
    assert fit.is_good and "taken for microphonics" in fit.warnings[0]
    half_hz = fit.figures["cavities"][0]["half_bandwidth_hz"].value
    assert half_hz == pytest.approx(lab.settings["cavity.gamma_ext_hz"], rel=0.01)
    waves = fit._replays[0][0].waves
    probe = fit.station().step(np.repeat(waves.forward, 200)).probe[0, ::200]
    assert relative_rms(probe, waves.probe) < 0.01


@pytest.mark.parametrize("is_recorded", [True, False])
def test_a_beam_s_loading_and_phase(tmp_path, is_recorded):
    lab = superconducting(2, delays=(0, 2, 1))
    beam = {"current_ma": 4, "phase_deg": -25, "delay_s": 1e-4, "pulse_length_s": 3e-4}
    lab.settings |= {f"beam.{key}": value for key, value in beam.items()}
    toroid = 0.37 * np.r_[np.zeros(20), lab.truth().beam_gate[:-20]]
    fit = lab.fit(tmp_path, lambda waves: waves | {"beam": toroid} if is_recorded else waves)
    assert_is_the_cavity(fit, lab)
    assert {key: fit.settings[f"beam.{key}"].value for key in beam} == pytest.approx(
        beam, rel=0.025
    )
    assert any("No beam was recorded" in each for each in fit.warnings) != is_recorded
    waves = fit._replays[0][0].waves
    assert relative_rms(fit.station().step(waves.forward).probe[0], waves.probe) < 0.005


def test_a_beam_that_the_station_cannot_copy_is_pointed_out(tmp_path):
    lab = copper(1, delays=(0, 0, 0), phase_sign=1)
    slot_s = lab.settings["timing.flat_top_s"] / 3
    lab.settings |= {"beam.current_ma": 100, "beam.pattern": [1, 0], "beam.slot_s": slot_s}
    block = lab.truth()
    is_on, rows = np.zeros(len(block)), np.flatnonzero(block.beam_gate)
    is_on[rows] = (rows - rows[0]) / lab.settings["sample_rate_hz"] // slot_s % 2 == 0
    fit = lab.fit(tmp_path, lambda waves: waves | {"beam": np.r_[np.zeros(20), is_on[:-20]]})
    assert_is_the_cavity(fit, lab)
    assert "not one rectangular pulse" in fit.warnings[0]


def test_a_piezo_s_effect(tmp_path):
    lab = superconducting(1, delays=(0, 0, 0), phase_sign=-1)
    lab.settings["cavity.mechanical_modes"][0]["piezo_hz_per_v"] = 3.0
    time_s = 1e-6 * np.arange(round(1e6 * lab.seconds))
    volts = 30 * np.sin(2e3 * time_s) ** 3
    lab.settings["piezo.table"] = np.c_[time_s, volts][::10].tolist()
    fit = lab.fit(tmp_path, lambda waves: waves | {"piezo_v": np.r_[np.zeros(20), volts[:-20]]})
    assert_is_the_cavity(fit, lab)
    modes = fit.figures["cavities"][0]["mechanical_modes"]
    assert sum(mode["piezo_hz_per_v"].value for mode in modes) == pytest.approx(3, rel=0.05)
    waves = fit._replays[0][0].waves
    assert relative_rms(fit.station().step(waves.forward).probe[0], waves.probe) < 0.005


def clipped(wave, part):
    limit = part * max(abs(wave.real).max(), abs(wave.imag).max())
    return wave.real.clip(-limit, limit) + 1j * wave.imag.clip(-limit, limit)


@pytest.mark.parametrize(
    ("channel", "part", "others"),
    [
        ("probe", 0.9, "all"),
        ("forward", 0.85, "all"),
        ("reverse", 0.7, "all"),
        ("forward", 0.97, "none"),
    ],
)
def test_a_channel_that_clips_is_named_and_left_out(tmp_path, channel, part, others):
    lab = superconducting(8)
    channels = Channels(reverse=None if others == "all" else "none")
    fit = lab.fit(tmp_path, lambda w: w | {channel: clipped(w[channel], part)}, channels=channels)
    assert_is_the_cavity(fit, lab)
    assert len(fit.warnings) == 1 and f"The {channel} channel clips" in fit.warnings[0]


@pytest.mark.parametrize("channel", ["probe", "forward", "reverse"])
def test_a_channel_that_does_not_add_up_is_named_and_left_out(tmp_path, channel):
    def spoil(waves):
        waves[channel][800:1000] *= 0.7 + 0.3j
        return waves

    lab = superconducting(8)
    fit = lab.fit(tmp_path, spoil)
    assert_is_the_cavity(fit, lab)
    assert len(fit.warnings) == 1 and f"The {channel} channel does not add up" in fit.warnings[0]


def test_a_quench_makes_a_poor_fit_that_says_where(tmp_path):
    lab = superconducting(8)
    lab.settings["cavity.quench_limit_mv"] = 0.98 * lab.settings["controller.amplitude_mv"]
    fit = lab.fit(tmp_path, channels=Channels(beam="none"))
    assert not fit.is_good and "It misses most from" in fit.failures[-1]


def test_what_a_record_cannot_show_is_not_invented(tmp_path):
    lab = copper(1, phase_sign=1)
    fit = lab.fit(
        tmp_path, lambda w: {name: w[name][: len(w[name]) // 5] for name in ("probe", "forward")}
    )
    cavity, remarks = fit.figures["cavities"][0], " ".join(fit.undetermined)
    assert not cavity["beta"].is_determined and not cavity["phase_sign"].is_determined
    assert not cavity["mechanical_modes"] and "no decay" in remarks and "is CW" in remarks
    half_hz = lab.settings["cavity.gamma_0_hz"] + lab.settings["cavity.gamma_ext_hz"]
    assert 0.01 * half_hz < cavity["half_bandwidth_hz"].sigma
    assert sigmas_off(cavity["half_bandwidth_hz"], half_hz) < 3


def test_a_known_beta_is_kept(tmp_path):
    lab = copper(2)
    block = lab.truth()
    path = lab.save(tmp_path / "pulse.csv", lab.measured(block))
    fit = fit_station(path, lab.known | {"cavity.beta": 1.7}, lab.peak_mv(block))
    assert fit.station().get("cavity.beta") == pytest.approx(1.7)


def test_several_pulses_are_fitted_together_each_with_its_own_detuning(tmp_path):
    lab = superconducting(2)
    block = lab.truth()
    first, peak_mv = lab.save(tmp_path / "first.csv", lab.measured(block)), lab.peak_mv(block)
    detuning_hz = lab.settings["cavity.detuning_hz"]
    second = lab.another_pulse(tmp_path, 0.6, **{"cavity.detuning_hz": detuning_hz + 30})
    fit = fit_station([first, second], lab.known, peak_mv, validate=second)
    assert_is_the_cavity(fit, lab)
    assert fit.figures["records"][1]["detuning_hz"] == pytest.approx([detuning_hz + 30], abs=1)
    (validation,) = fit.figures["validation"]
    assert validation["rms_percent"] > 3 and validation["retuned_rms_percent"] < 0.2
    assert "predicts other.csv only" in fit.warnings[0]


def test_a_matrix_of_cavities_gives_a_vector_sum_station(tmp_path):
    lab = superconducting(1)
    own = {"cavity.gamma_ext_hz": [200, 260], "cavity.power_share": [0.8, 1.2]}
    block = lab.truth(**own, **{"cavity.count": 2})
    each = [lab.measured(block, cavity) for cavity in range(2)]
    cables = {"probe": [1, 1j], "forward": [1, -3j], "reverse": [2, 1]}
    matrices = {name: np.c_[each[0][name], each[1][name]] * cables[name] for name in cables}
    variables = {"a": abs(matrices["probe"]), "b": np.angle(matrices["probe"]), "fs": 1e6}
    savemat(
        tmp_path / "module.mat",
        variables | {"Vfor": matrices["forward"], "Vref": matrices["reverse"]},
    )
    channels = Channels(probe="a,b", form="amplitude-radians")
    fit = fit_station(tmp_path / "module.mat", lab.known, lab.peak_mv(block), channels)
    assert fit.is_good and fit.figures["rms_percent"] < 0.2
    for key, values in own.items():
        assert fit.station().get(key) == pytest.approx(values, rel=0.005)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"peak_mv": None}, "--peak-mv"),
        ({"peak_mv": float("nan")}, "--peak-mv must be"),
        ({"settings": {}}, "frequency or R/Q"),
        ({"settings": {"cavity.q_loaded": 3e6}}, "The fit finds cavity.q_loaded"),
        ({"channels": Channels(probe="probe_i")}, "needs its phase too"),
        ({"channels": Channels(probe="pickup")}, "no column 'pickup'.*2 'probe_i'"),
        ({"channels": Channels(probe="probe_i,reverse_i")}, "Add --form"),
        ({"channels": Channels(probe="2,3", form="polar coordinates")}, "--form must be"),
        ({"channels": Channels(cavity=2)}, "from 1 to 1"),
        ({"channels": Channels(time="probe_i")}, "even steps"),
    ],
)
def test_what_is_missing_or_unclear_is_refused(tmp_path, change, message):
    lab = copper(0)
    path = lab.save(tmp_path / "pulse.csv", lab.measured(lab.truth()))
    with pytest.raises(InputError, match=message):
        fit_station(path, **{"settings": lab.known, "peak_mv": 3} | change)


def test_noise_alone_is_refused(tmp_path):
    lab = copper(0, noises=np.full(3, 100.0))
    with pytest.raises(InputError, match="no field above its noise"):
        lab.fit(tmp_path)
