"""A station typed as its data sheet prints it, and the mistakes that are made on the way."""

import itertools
import re

import pytest

from llrf_emulator import InputError, Station
from llrf_emulator.config import loader
from llrf_emulator.config.station_config import StationConfig

COPPER = "[cavity]\nfrequency_hz = 5e8\nr_over_q_ohm = 230\n"
QUALITIES = {"q_0": 30000, "q_loaded": 7500, "q_ext": 10000, "beta": 3}
TESLA = "[cavity]\nfrequency_hz = 1.3e9\nq_loaded = 4e7\nr_over_q_ohm = 1036\nlength_m = 2\n"


@pytest.fixture
def load(tmp_path):
    def loaded(text, **overrides):
        (tmp_path / "station.toml").write_text(text, "utf-8")
        return loader.load_file(tmp_path / "station.toml", overrides)

    return loaded


@pytest.mark.parametrize(
    "names", [names for n in (2, 3, 4) for names in itertools.combinations(QUALITIES, n)]
)
def test_any_two_qualities_fix_the_rest(load, names):
    config = load(COPPER + "".join(f"{name} = {QUALITIES[name]}\n" for name in names))
    assert {name: config.get(f"cavity.{name}") for name in QUALITIES} == pytest.approx(QUALITIES)


def test_qualities_go_by_cavity_and_a_later_one_moves_only_the_coupler(load):
    text = COPPER + "count = 3\nq_loaded = 7500\nbeta = [1, 2, 3]\n3.q_ext = 1e4\n3.beta = 2"
    assert load(text).get("cavity.q_0") == pytest.approx([15000, 22500, 20000])
    moved = load(text, **{"cavity.beta": 4})
    assert moved.get("cavity.q_loaded") == pytest.approx([3000, 4500, 4000])


@pytest.mark.parametrize("sign", "+-")
def test_the_lorentz_coefficient_lowers_the_frequency_with_either_sign(load, sign):
    text = f'{TESLA}lorentz_hz_per_mv_per_m2 = "{sign}1.5 Hz/(MV/m)^2"\ndetuning_hz = 160\n'
    config = load(f'start = "operating"\n{text}[controller]\ngradient_mv_per_m = "10 MV/m"')
    assert config["controller.amplitude_mv"] == 20
    assert Station(config).run(1e-3).detuning_hz[0, -1] == pytest.approx(160 - 150, abs=0.01)
    assert "representative" in config.reasons()["cavity.mechanical_modes"]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_lorentz_coefficient_scales_the_modes_that_there_are():
    sheet = {"cavity.length_m": 2, "cavity.lorentz_hz_per_mv_per_m2": -7.12}
    config = StationConfig.from_dict(loader.load("lcls2", sheet).to_dict())
    for mode, before in zip(
        *(each["cavity.mechanical_modes"] for each in (config, loader.load("lcls2"))), strict=True
    ):
        assert mode == pytest.approx(
            before | {"lorentz_hz_per_mv2": 2 * before["lorentz_hz_per_mv2"]}
        )


def test_a_running_station_takes_a_gradient(load):
    station = Station(load(TESLA))
    station.set("controller.gradient_mv_per_m", "500 kV/m")
    assert station.get("controller.amplitude_mv") == 1
    assert station.get("controller.gradient_mv_per_m") == 0.5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (COPPER + "q_0 = 3e4\nq_loaded = 1e4\nbeta = 3", "Q_L = 1e+04 and 7500"),
        (COPPER + "q_ext = 1e4\nq_loaded = 2e4", "q_loaded must be below cavity.q_ext"),
        (COPPER + "q_ext = [1e4, 2e4]\nbeta = [1, 2, 3]", "lists of different lengths"),
        (COPPER + "q_ext = 1e4\ngamma_ext_hz = 1e3", "give the same quantity"),
        (COPPER + "q_ext = 1e4\nlorentz_hz_per_mv_per_m2 = 1", "needs cavity.length_m"),
        (COPPER + "q_ext = 1e4\n[controller]\ngradient_mv_per_m = 1", "needs cavity.length_m"),
        ("[cavity]\nfrequency_hz = 352.2", 'It is in Hz, unless it has a unit, as in "1.3 GHz"'),
        ("[cavity]\nfrequency_hz = 1.3 GHz # L band", 'write frequency_hz = "1.3 GHz"'),
        ("[cavity]\nfrequency_hz = 352,2e6\n", "write frequency_hz = 352200000"),
        ("[cavity]\nq_0 = 2.7×10^10\n", "write q_0 = 27000000000"),
        ("[beam]\nphase_deg = −10\n", "beam.phase_deg, write phase_deg = -10"),
        ("[beam]\ncurrent_ma = .5", "write current_ma = 0.5"),
        ("[beam]\ncurrent_ma: 5", "write current_ma = 5"),
        ("[beam]\ncurrent_ma =\n", "beam.current_ma has no value"),
        ("[beam]\nramp_s = 1\nramp_s = 2\n", "line 3: beam.ramp_s is given twice"),
        ("[controller]\nnotch = True", "controller.notch, write notch = true"),
        ("[timing]\nmode = pulsed", 'timing.mode, write mode = "pulsed"'),
        ("[timing]\nmode = “pulsed”", 'write mode = "pulsed"'),
        ('[amplifier]\ntable = "C:\\Users\\rf\\a.csv"', "write table = 'C:\\Users\\rf\\a.csv'"),
        ('[amplifier]\ntable = {file = "D:\\lab.csv"}', "write table = {file = 'D:\\lab.csv'}"),
        ('[amplifier]\ntable = "rf\\tube.csv"', "Write 'rf\\tube.csv'"),
        ("[cavity]\npassband_offsets_hz = [-0.8 MHz, -3e6]", '= ["-0.8 MHz", -3e6]'),
        (
            "[cavity]\nmechanical_modes = [\n  { frequency_hz = 250 Hz, q = 30 },\n]",
            'in cavity.mechanical_modes, write { frequency_hz = "250 Hz", q = 30 },',
        ),
        ("[cavity]\nR/Q = 1036", "Did you mean cavity.r_over_q_ohm?"),
        ("[cavity]\nβ = 2", "Did you mean cavity.beta?"),
    ],
)  # fmt: skip
def test_a_mistake_gets_its_key_and_how_to_write_it(load, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(text)


@pytest.mark.parametrize(
    ("typed", "hint"),
    [
        ("cavity.Q_L", "cavity.q_loaded?"),
        ("QL", "cavity.q_loaded?"),
        ("cavity.Q0", "cavity.q_0?"),
        ("cavity.Qext", "cavity.q_ext?"),
        ("cavity.RoQ", "cavity.r_over_q_ohm?"),
        ("cavity.Eacc", "controller.gradient_mv_per_m?"),
        ("cavity.gradient_mv_per_m", "controller.gradient_mv_per_m?"),
        ("cavity.voltage_kv", "controller.amplitude_mv? It is in MV"),
        ("cavity.K_L", "cavity.lorentz_hz_per_mv_per_m2?"),
        ("cavity.L_eff", "cavity.length_m?"),
        ("cavity.frequency_mhz", "cavity.frequency_hz? It is in Hz"),
        ("piezo.frequency", "piezo.frequency_hz?"),
        ("loop.delay_us", "loop.delay_s?"),
        ("beam.phase", "beam.phase_deg?"),
        ("amplifier.power_kw", "amplifier.saturation_kw?"),
        ("cavity.shunt_impedance_mohm", "the shunt impedance over Q_0"),
        ("controller.feedbak", "controller.feedback?"),
    ],
)
def test_hints_know_the_spellings_of_the_field(typed, hint):
    with pytest.raises(InputError, match=re.escape(hint)):
        loader.load("xfel", {typed: 1})


@pytest.mark.parametrize(
    ("key", "typed", "value"),
    [
        ("beam.phase_deg", "−10", -10),
        ("beam.current_ma", "0,5", 0.5),
        ("cavity.passband_offsets_hz", "[-800 kHz, −3 MHz]", [-8e5, -3e6]),
        ("controller.notch", "False", False),
        ("name", "1,5 cells", "1,5 cells"),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_command_line_needs_no_quotes(key, typed, value):
    assert loader.load("xfel", {key: loader.parse_value(typed)}).get(key) == value
