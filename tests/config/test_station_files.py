import json
import resource

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from llrf_emulator import InputError, Station
from llrf_emulator.config import loader
from llrf_emulator.config.declaration import SETTINGS
from llrf_emulator.config.drill import load_drill
from llrf_emulator.config.setting import Kind
from llrf_emulator.config.station_config import StationConfig
from support import ROOT, cli, refused

CAVITY = "[cavity]\nfrequency_hz = 1e9\n"
SAVED = {
    "a byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "Windows-1252 and CRLF": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
}


def from_text(tmp_path, text, **options):
    (tmp_path / "station.toml").write_text(text)
    return loader.load_file(tmp_path / "station.toml", **options)


@pytest.mark.parametrize(
    "keys",
    [
        "gamma_0_hz = 5e3\ngamma_ext_hz = 2e4\nalpha_mv_per_sqrt_j = 1.1209982432795857",
        "q_0 = 1e5\nq_ext = 2.5e4\nr_over_q_ohm = 200",
        "q_0 = 1e5\nq_loaded = 2e4\nr_over_q_circuit_ohm = 100",
        "gamma_0_hz = 5e3\nbeta = 4\nr_over_q_ohm = 200",
    ],
)
def test_every_notation_gives_the_same_cavity(tmp_path, keys):
    config = from_text(tmp_path, CAVITY + keys)
    names = (
        "gamma_0_hz",
        "gamma_ext_hz",
        "alpha_mv_per_sqrt_j",
        "q_loaded",
        "beta",
        "r_over_q_circuit_ohm",
    )
    assert [config.get(f"cavity.{name}") for name in names] == pytest.approx(
        [5e3, 2e4, 1.12099824, 2e4, 4, 100]
    )


def test_the_order_is_preset_file_ideal_and_overrides(tmp_path):
    text = 'preset = "CESR"\nstart = "Operating"\n'
    text += "[cavity]\nq_ext = 5e5\ndetuning_hz = 9\n[loop]\ndelay_s = 3e-6"
    keys = ("cavity.gamma_ext_hz", "cavity.detuning_hz", "loop.delay_s", "amplifier.kind", "start")
    assert list(map(from_text(tmp_path, text).get, keys)) == [500, 9, 3e-6, "klystron", "operating"]
    config = from_text(tmp_path, text, ideal=True, overrides={"loop.delay_s": 2e-6})
    assert list(map(config.get, keys)) == [
        500,
        pytest.approx(-3279.75),
        2e-6,
        "linear",
        "operating",
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            CAVITY + "q_ext = 1e6\nq_loaded = 1e6",
            "cavity.q_ext and cavity.q_loaded give the same quantity",
        ),
        (CAVITY + "r_over_q_ohm = 1", "needs cavity.gamma_ext_hz or cavity.q_ext"),
        (CAVITY + "beta = 2\nr_over_q_ohm = 1", "no meaning without wall losses"),
        ('preset = "xfel"\n[cavity]\ndetuning_hz = [1, 2]', "has 2 values, but cavity.count is 1"),
        ('preset = "xfel"\n[cavty]\ndetuning_hz = 1', "Did you mean cavity.detuning_hz"),
        ('preset = "xfel"\n[beam]\ncurrent_ma = "5"', "beam.current_ma must be a number"),
        ('preset = "xfel"\n[timing]\nrepetition_rate_hz = 1e3', "too short"),
        ('format = 3\npreset = "xfel"', "format = 3 is unknown"),
        ("[cavity", "not valid TOML"),
    ],
)
def test_a_wrong_file_is_refused_with_its_key_and_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        from_text(tmp_path, text)


@pytest.mark.parametrize("way", SAVED)
def test_files_open_however_they_were_saved(tmp_path, way):
    folder = tmp_path / "mes cavités"
    folder.mkdir()
    texts = {
        name: (ROOT / f"tests/formats/{name}-1.toml").read_text() + "\n# 5 µs, 20 °C\n"
        for name in ("station", "drill")
    }
    texts["station"] = 'description = "Cavité n° 1"\n' + texts["station"]
    for name, text in texts.items():
        (folder / f"{name}-1.toml").write_bytes(SAVED[way](text))
        (tmp_path / f"{name}-1.toml").write_text(text)
    (config, script), (clean_config, clean_script) = (
        load_drill(str(each / "drill-1.toml"), 1) for each in (folder, tmp_path)
    )
    assert (config.to_dict(), script) == (clean_config.to_dict(), clean_script)
    assert config["description"] == "Cavité n° 1"


def capped():
    resource.setrlimit(resource.RLIMIT_AS, (1 << 30, 1 << 30))
    resource.setrlimit(resource.RLIMIT_CPU, (10, 10))


@pytest.mark.parametrize(
    "setting",
    [
        "cavity.count=100000000",
        "sample_rate_hz=1e30",
        "loop.delay_s=10",
        "cavity.cells=1000000",
        f"cavity.passband_offsets_hz={[1] * 100}",
    ],
)
def test_past_a_limit_the_refusal_is_quick_and_names_the_key(setting):
    assert setting.partition("=")[0] in refused("serve", "--set", setting, preexec_fn=capped)


def test_a_file_or_a_block_that_is_too_large_is_refused(tmp_path):
    with (tmp_path / "huge.toml").open("wb") as file:
        file.truncate(1 << 34)
    assert "larger than the limit" in refused("info", tmp_path / "huge.toml", preexec_fn=capped)
    with pytest.raises(InputError, match="Run in shorter calls"):
        Station.from_preset("xfel").run(1000)


@pytest.mark.parametrize("preset", loader.preset_names())
def test_a_resolved_station_survives_json(preset):
    values = loader.load(preset).to_dict()
    assert (
        StationConfig.from_dict(json.loads(json.dumps(values, allow_nan=False))).to_dict() == values
    )


ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["q", "frequency_hz", "1"]), inner, max_size=2)
    ),
    max_leaves=4,
)


@given(st.lists(st.tuples(st.sampled_from(sorted(SETTINGS)), ANYTHING), min_size=5, max_size=10))
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_any_value_is_taken_or_refused_by_name(pairs):
    for key, value in pairs:
        try:
            loader.load("xfel", {key: value})
        except InputError as error:
            assert key.partition(".")[0] in str(error) or "." in str(error).split()[0]


@st.composite
def within_limits(draw):
    setting = draw(
        st.sampled_from([s for s in SETTINGS.values() if s.live and s.kind is Kind.NUMBER])
    )
    return setting.key, draw(st.sampled_from(setting.limits) | st.floats(*setting.limits))


@given(
    st.sampled_from(["lcls2", "ess-rfq", "xfel"]),
    st.lists(within_limits(), min_size=3, max_size=12),
)
def test_no_settings_within_their_limits_bring_nan_into_the_model(preset, changes):
    station = Station.from_preset(
        preset,
        {"start": "operating"}
        | {f"interlocks.bypass_{name}": True for name in ("quench", "field", "forward", "reverse")},
    )
    for key, value in changes:
        try:
            station.set(key, value)
        except InputError:
            continue
        block = station.run(2e-4)
        assert all(
            np.isfinite(signal).all()
            for signal in (
                block.field,
                block.probe,
                block.forward,
                block.reverse,
                block.detuning_hz,
            )
        ), key


def test_the_sources_can_be_copied_out(tmp_path):
    assert cli("files", tmp_path / "mine").returncode == 0
    assert {"llrf.h", "llrf_controller.v", "xfel.toml", "bring-up.toml"} <= {
        path.name for path in tmp_path.rglob("*")
    }
    assert "exists" in refused("files", tmp_path / "mine")
