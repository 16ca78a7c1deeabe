"""A station from a data sheet locks, or its user is told why not."""

import json
import math
import re
import warnings

import numpy as np
import pytest

from data_sheets import draw_sheet
from llrf_emulator import Station
from llrf_emulator.config import derived, loader
from support import ROOT, cli

C100 = """
[cavity]
frequency_hz = 1497e6
q_loaded = 3e7
q_0 = 8e9
r_over_q_ohm = 869
cells = 7
passband_offsets_hz = [-2.7e6]
mechanical_modes = [{frequency_hz = 250, q = 30, lorentz_hz_per_mv2 = 4.08}]
[microphonics]
lines = [{frequency_hz = 10.5, amplitude_hz = 4}, {frequency_hz = 46, amplitude_hz = 3}]
[beam]
current_ma = 0.46
[loop]
delay_s = 1.3e-6
[amplifier]
kind = "klystron"
saturation_kw = 13
[controller]
amplitude_mv = 13.4
"""
QUARTER_WAVE = """
sample_rate_hz = 2e6
cavity.frequency_hz = 80.5e6
cavity.q_loaded = 2e6
cavity.q_0 = 2e9
cavity.r_over_q_ohm = 455
cavity.mechanical_modes = [{frequency_hz = 45, q = 30, lorentz_hz_per_mv2 = 25}]
beam = {current_ma = 0.35, phase_deg = -30}
loop.delay_s = 2e-6
amplifier.saturation_kw = 2.5
controller.amplitude_mv = 1.78
"""
GUN = """
sample_rate_hz = 249.9e6
cavity = {frequency_hz = 2998.8e6, q_0 = 13600, beta = 2, r_over_q_ohm = 300}
timing = {mode = "pulsed", repetition_rate_hz = 100, flat_top_s = 1e-6}
loop.delay_s = 1e-6
amplifier = {kind = "klystron", saturation_kw = 25000}
controller.amplitude_mv = 7
"""
TESLA = """
start = "operating"
controller.gradient_mv_per_m = 16
[cavity]
frequency_hz = 1.3e9
q_loaded = 4e7
q_0 = 2.7e10
r_over_q_ohm = 1036
length_m = 1.038
lorentz_hz_per_mv_per_m2 = 1.0
"""
MIXED = """
controller.amplitude_mv = 0.5
[cavity]
count = 2
frequency_hz = [499.654e6, 1498.962e6]
q_0 = [29500, 17000]
beta = [2.5, 0.01]
r_over_q_circuit_ohm = [112, 88]
"""


@pytest.fixture
def load(tmp_path):
    """A file's settings, and all that loading it warned of."""

    def loaded(text, overrides=None, version=2, ideal=False):
        (tmp_path / "station.toml").write_text(f"format = {version}\n{text}", "utf-8")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            config = loader.load_file(tmp_path / "station.toml", overrides, ideal)
        return config, "\n".join(str(each.message) for each in caught)

    return loaded


def settled(config):
    """Samples from late in a CW start, or from the second half of the third flat-top."""
    station, fill_s = Station(config), config["timing.fill_s"]
    if not derived.is_pulsed(config):
        station.advance(1.8 * fill_s)
        return station.run(min(0.2 * fill_s, 5e-3))
    flat_top_s = config["timing.flat_top_s"]
    station.advance(2 / config["timing.repetition_rate_hz"] + fill_s + flat_top_s / 2)
    return station.run(0.48 * flat_top_s)


def error(config):
    return np.abs(settled(config).field.mean(0) / derived.setpoint(config) - 1).max()


def voltage_mv(config, block):
    return np.abs(block.field).mean() * config["cavity.alpha_mv_per_sqrt_j"]


@pytest.mark.parametrize(
    ("text", "setpoint_mv", "forward_kw", "detuning_hz", "mode"),
    [
        (C100, 13.4, 6.2, 4.08 * 13.4**2, "SELAP"),
        (QUARTER_WAVE, 1.78, 1.17, 25 * 1.78**2 + 0.35e-3 * 455 * 80.5e6 / 4 / 1.78e6, "SELAP"),
        (GUN, 7, 13_500, 0, "PI"),
        (TESLA, 16.608, 1.67, 256, "SELAP"),
    ],
    ids=["c100", "quarter-wave", "gun", "tesla"],
)
def test_a_data_sheet_locks(load, text, setpoint_mv, forward_kw, detuning_hz, mode):
    config, warned = load(text)
    block = settled(config)
    assert not warned
    assert voltage_mv(config, block) == pytest.approx(setpoint_mv, rel=1e-3)
    assert np.abs(np.angle(block.field, deg=True)).max() < 0.1
    assert 1e-3 * np.mean(np.abs(block.forward) ** 2) == pytest.approx(forward_kw, rel=0.015)
    assert config["cavity.detuning_hz"] == pytest.approx(detuning_hz)
    assert config["controller.mode"] == mode


@pytest.mark.parametrize("model", ["kernel", "reference"])
def test_a_gun_fills_in_a_few_time_constants_and_is_flat_from_the_start(load, model):
    config, _ = load(GUN, {"amplifier.am_pm_deg": 15})
    assert 2 < config["timing.fill_s"] / (13600 / 3 / math.pi / 2998.8e6) < 6
    block = Station(config, model=model).run(4e-6)
    assert np.abs(block.field[0, block.flat_top] / derived.setpoint(config) - 1).max() < 2e-3


def test_a_wide_cavity_with_a_passband_gets_its_sample_rate_and_probe_calibration(load):
    text = GUN.replace("sample_rate_hz = 249.9e6", "")
    sheet = {"cavity.cells": 3, "cavity.passband_offsets_hz": [-14e6], "timing.flat_top_s": 1e-4}
    config, warned = load(text, sheet)
    assert not warned and config["sample_rate_hz"] > 28e6 and error(config) < 2e-3
    config, warned = load(GUN, sheet, version=1)
    assert "probe also sees the passband" in warned and error(config) > 0.02


def test_a_hundred_data_sheets_lock_or_are_warned_of(load):
    rng, locked = np.random.default_rng(12), 0
    for _ in range(100):
        sheet = draw_sheet(rng)
        config, warned = load("", sheet)
        locks = error(config) <= 0.01
        assert locks or warned, sheet
        locked += locks and not warned
    assert locked >= 90


def test_untuned_and_underpowered_stations_are_warned_of_and_few_others(load):
    rng, failed, false_alarms = np.random.default_rng(13), 0, 0
    for number in range(30):
        sheet = draw_sheet(rng)
        if number % 2 and "amplifier.saturation_kw" in sheet:
            sheet["amplifier.saturation_kw"] *= 0.55
        config, warned = load("", sheet, version=1 + number % 2)
        locks = error(config) <= 0.01
        assert locks or warned, sheet
        failed, false_alarms = failed + (not locks), false_alarms + (locks and bool(warned))
    assert failed >= 8 and false_alarms <= 2


def test_format_1_keeps_its_meaning_and_is_told_what_format_2_would_choose(load):
    config, warned = load(C100, version=1)
    assert (config["cavity.detuning_hz"], config["controller.mode"]) == (0, "PI")
    assert not config.reasons() and error(config) > 0.5
    advice = dict(re.findall(r"([\w.]+) = (\S+?)[,.](?: |$)", warned.partition("chooses")[2]))
    assert "format = 2" in warned and advice["cavity.detuning_hz"] == "732.6"
    config, warned = load(C100, {key: json.loads(text) for key, text in advice.items()}, 1)
    assert not warned and error(config) < 1e-3


@pytest.mark.parametrize(
    ("text", "by_hand", "figure", "to_mv"),
    [
        (
            C100,
            {"cavity.detuning_hz": 732.6, "controller.notch": True},
            r"stalls at about ([\d.]+) MV.*SELAP",
            lambda mv: mv,
        ),
        (
            GUN,
            {"timing.fill_s": 2e-6},
            r"will be (-[\d.]+) %.*invert_amplifier = true",
            lambda percent: 7 * (1 + percent / 100),
        ),
    ],
    ids=["stall", "compression"],
)
def test_a_warning_foresees_the_field_that_the_kernel_gives(load, text, by_hand, figure, to_mv):
    config, warned = load(text, by_hand, version=1)
    foreseen_mv = to_mv(float(re.search(figure, warned)[1]))
    assert foreseen_mv == pytest.approx(voltage_mv(config, settled(config)), rel=0.05)
    assert error(config) > 0.08


@pytest.mark.parametrize(
    ("text", "overrides", "message"),
    [
        (C100, {"amplifier.saturation_kw": 5}, "needs 6.21 kW .* saturates at 5 kW. Raise"),
        (C100, {"controller.drive_limit_sqrt_w": 70}, "drive limit. Raise controller.drive_limit"),
        (C100, {"cavity.q_loaded": 1e6}, r"Q_ext = 3\.3.e\+07 it would need 6.19 kW"),
        (C100, {"microphonics.scale": 10}, "Microphonics of 70 Hz peak need"),
        (C100, {"controller.kp": 2e4}, "unstable.*Without your controller.kp it would work"),
        (C100, {"amplifier.phase_deg": 137}, "unstable.*output_phase_deg"),
        (C100, {"cavity.quench_limit_mv": 12}, "needs 13.4 MV, but cavity.quench_limit_mv is 12"),
        (GUN, {"controller.kp": 3}, "loop is unstable"),
        (GUN, {"timing.fill_s": 1e-7}, "fill is too short.*Without your timing.fill_s"),
        (MIXED, {}, "499.654 to 1498.962 MHz, but one amplifier has one frequency"),
        (TESLA, {"cavity.frequency_hz": 1300}, "frequency_hz is 1300 Hz.* Did you mean MHz?"),
        (TESLA, {"cavity.gamma_ext_hz": 4e7}, r"If the figure is a Q, write cavity.q_ext = 4e\+07"),
        (TESLA, {"cavity.q_loaded": 16}, "half-bandwidth in Hz, give it as cavity.gamma_ext_hz"),
        (TESLA, {"controller.amplitude_mv": 500}, "Did you mean kV?"),
        (C100, {"cavity.passband_offsets_hz": [-2.7]}, "Did you mean MHz?"),
        ('preset = "xfel"', {"cavity.lorentz_hz_per_mv_per_m2": 4, "cavity.length_m": 1}, "hold"),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else "",
)
def test_a_station_that_cannot_work_is_warned_of(load, text, overrides, message):
    assert re.search(message, load(text, overrides)[1])


@pytest.mark.parametrize("name", loader.preset_names())
def test_presets_draw_no_warning_and_keep_their_tuning(load, name):
    config, warned = load(f'preset = "{name}"')
    assert not warned
    assert set(config.differences(loader.load(name))) == {"name", "controller.invert_amplifier"}


def test_a_presets_tuning_gives_way_once_a_file_has_outgrown_it(load):
    config, warned = load('preset = "lcls2"\ntuner.hz_per_step = 0\ncontroller.amplitude_mv = 12')
    assert not warned and error(config) < 1e-3
    assert config["cavity.detuning_hz"] == pytest.approx(0.89 * 12**2)


def test_what_is_written_is_kept_cavity_by_cavity(load):
    config, _ = load(TESLA, {"cavity.count": 3, "cavity.2.detuning_hz": 250, "timing.fill_s": 0.3})
    assert config.get("cavity.detuning_hz") == pytest.approx([256, 250, 256])
    assert config["timing.fill_s"] == 0.3 and "timing.fill_s" not in config.reasons()


def test_an_ideal_station_needs_no_remedies(load):
    config, warned = load(C100, ideal=True)
    assert not warned and set(config.reasons()) == {"timing.fill_s"}


def test_the_kept_file_of_format_2_keeps_its_meaning():
    config = loader.load_file(ROOT / "tests/formats/station-2.toml")
    beam_hz = 0.46e-3 * 869 * 1497e6 * math.sin(math.radians(10)) / 2 / 13.3e6
    assert config["cavity.detuning_hz"] == pytest.approx(2 * 19**2 + beam_hz)
    assert config["controller.mode"] == "SELAP"
    assert config["controller.notch"] and config["controller.invert_amplifier"]
    assert voltage_mv(config, settled(config)) == pytest.approx(13.3, rel=1e-4)


def test_the_commands_warn_and_say_what_was_derived_and_reached(tmp_path):
    (tmp_path / "gun.toml").write_text(f"format = 2\n{GUN}")
    (tmp_path / "tesla.toml").write_text(f"format = 2\n{TESLA}")
    chosen = json.loads(cli("info", "tesla.toml", "--json", cwd=tmp_path).stdout)["derived"]
    assert chosen["cavity.detuning_hz"]["value"] == pytest.approx(256)
    assert "representative" in chosen["cavity.mechanical_modes"]["reason"]
    good = cli("simulate", "gun.toml", "--model", "reference", cwd=tmp_path)
    assert "was reached: 7.00" in good.stdout and "13.5 MW" in good.stdout and not good.stderr
    weak = ("--set", "amplifier.saturation_kw=10 MW", "--force")
    bad = cli("simulate", "gun.toml", *weak, cwd=tmp_path)
    assert bad.returncode == 0 and "NOT reached" in bad.stdout
    assert "Warning: The setpoint needs 13.5 MW" in bad.stderr
