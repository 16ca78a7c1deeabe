import math
import subprocess
import sys

import numpy as np
import pytest

from llrf_emulator import InputError
from llrf_emulator.config import loader, units
from llrf_emulator.config.declaration import SETTINGS


@pytest.mark.parametrize(
    ("key", "text", "number"),
    [
        ("cavity.frequency_hz", "1.3 GHz", 1.3e9),
        ("cavity.frequency_hz", "352,2 MHz", 352.2e6),
        ("cavity.frequency_hz", "1\u202f497 Mhz", 1497e6),
        ("cavity.frequency_hz", "1,300,000 kHz", 1.3e9),
        ("cavity.frequency_hz", "1.3×10⁹ Hz", 1.3e9),
        ("sample_rate_hz", "81.25 MS/s", 81.25e6),
        ("sample_rate_hz", "125MSPS", 125e6),
        ("loop.delay_s", "2 us", 2e-6),
        ("loop.delay_s", "2.3 µs", 2.3e-6),
        ("loop.delay_s", "0,125 msec", 125e-6),
        ("controller.amplitude_mv", "500 kV", 0.5),
        ("amplifier.saturation_kw", "0.15 MW", 150),
        ("amplifier.saturation_kw", "70 dBm", 10),
        ("drive.amplitude_sqrt_w", "2.5 kW", 50),
        ("beam.phase_deg", "55 deg", 55),
        ("beam.phase_deg", "−10°", -10),
        ("beam.current_ma", "100 μA", 0.1),
        ("cavity.r_over_q_ohm", "1.036 kΩ", 1036),
        ("cavity.r_over_q_ohm", "1036 Ohms", 1036),
        ("helium.sensitivity_hz_per_mbar", "0.3 Hz/Pa", 30),
        ("thermal.coefficient_ppm_per_k", "-17 ppm/°C", -17),
        ("tuner.hz_per_step", "1.4 Hz/step", 1.4),
        ("controller.learning_gain", "40 %", 0.4),
        ("controller.ki_per_s", "3 /ms", 3000),
    ],
)
def test_a_number_with_its_unit_is_the_same_as_the_bare_number(key, text, number):
    assert SETTINGS[key].validate(text, key) == number


@pytest.mark.parametrize(
    ("unit", "to", "values"),
    [
        ("rad/s", "Hz", [1 / math.tau, 4 / math.tau]),
        ("rpm", "Hz", [1 / 60, 4 / 60]),
        ("mrad", "deg", [0.18 / math.pi, 0.72 / math.pi]),
        ("Seconds", "ms", [1e3, 4e3]),
        ("√kW", "√W", [1000**0.5, 4 * 1000**0.5]),
        ("sqrt(W)", "kW", [1e-3, 16e-3]),
        ("W", "√W", [1, 2]),
        ("dBW", "√W", [10**0.05, 10**0.2]),
        ("Hz/(MV/m)^2", "Hz/(MV/m)²", [1, 4]),
        ("Hz·m²/MV2", "Hz/(MV/m)²", [1, 4]),
    ],
)
def test_columns_are_converted(unit, to, values):
    assert units.convert(np.array([1.0, 4.0]), unit, to) == pytest.approx(values)


@pytest.mark.parametrize(
    ("key", "text", "message"),
    [
        ("cavity.frequency_hz", "2 us", "of another quantity. Use Hz"),
        ("cavity.gamma_ext_hz", "880 1/s", "of another quantity"),
        ("controller.amplitude_mv", "16 MV/m", "of another quantity"),
        ("cavity.q_0", "3 Hz", "no unit"),
        ("beam.phase_deg", "5 %", "of another quantity"),
        ("cavity.frequency_hz", "1,300 MHz", "Write 1.300 or 1300"),
        ("cavity.frequency_hz", "1300 mhz", "m is milli and M is mega"),
        ("cavity.frequency_hz", "1.3 furlongs", "is unknown"),
        ("cavity.frequency_hz", "1 Hz^9^9^9", "is unknown"),
        ("cavity.frequency_hz", "1 (Hz", "is unknown"),
        ("thermal.water_k", "30 °C", "Use K"),
        ("drive.amplitude_sqrt_w", "-1 kW", "cannot be negative"),
        ("amplifier.saturation_kw", "1e5 dBm", "finite"),
        ("beam.current_ma", "5", "Write 5 without quotes"),
    ],
)
def test_a_wrong_unit_is_refused_with_its_key(key, text, message):
    with pytest.raises(InputError, match=f"{key}.*{message}"):
        loader.load("xfel", {key: text})


def test_every_declared_unit_is_known():
    declared = {each.unit for setting in SETTINGS.values() for each in (setting, *setting.fields)}
    assert [unit for unit in declared if not units.is_known(unit)] == []


def test_pint_is_not_imported_until_a_unit_appears():
    code = (
        "import sys; from llrf_emulator.config import loader; loader.load('xfel'); "
        "assert 'pint' not in sys.modules; loader.load('xfel', {'loop.delay_s': '2 us'}); "
        "assert 'pint' in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
