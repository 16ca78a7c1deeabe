import json

import numpy as np
import pytest

from llrf_emulator import Station, design
from llrf_emulator.config import loader
from llrf_emulator.config.station_config import StationConfig
from llrf_tools.linac import read_linac
from llrf_tools.simulate import simulate
from support import cli

OUTPUTS = [10, 20, 30, 40, 48, 54, 58, 60]


def write_curve(path, gain=1, phase_deg=0):
    rows = (f"{10 * n / gain},{output},{phase_deg}\n" for n, output in enumerate(OUTPUTS, 1))
    path.write_text("drive,amplitude,phase_deg\n" + "".join(rows))
    return path


def settled(curve):
    """The forward power in kW and the voltage in MV that lcls2 has with that amplifier."""
    station = Station.from_preset("lcls2", {"amplifier.table": curve})
    station.advance(0.2)
    block = station.run(0.02)
    voltage_mv = abs(block.field).mean() * station.get("cavity.alpha_mv_per_sqrt_j")
    return 1e-3 * np.mean(abs(block.forward) ** 2), voltage_mv


def test_a_curve_replaces_the_amplifier_of_a_preset(tmp_path):
    (tmp_path / "weak.csv").write_text("drive,output\n10,10\n20,19\n40,30\n")
    assert settled(tmp_path / "weak.csv") == pytest.approx((0.848, 11.7), rel=0.02)


@pytest.mark.parametrize(("gain", "phase_deg"), [(1, 0), (100, 0), (1, 137)])
def test_a_curve_s_own_gain_and_phase_do_not_reach_the_loop(tmp_path, gain, phase_deg):
    curve = write_curve(tmp_path / "curve.csv", gain, phase_deg)
    assert settled(curve) == pytest.approx((2.45, 15.95), rel=0.02)
    config = loader.load("lcls2", {"amplifier.table": curve})
    assert design.margins(config).gain_margin_db == pytest.approx(18.4, abs=0.1)


def test_info_says_how_each_table_was_read(tmp_path):
    write_curve(tmp_path / "curve.csv", 100, 137)
    (tmp_path / "trace.csv").write_text("x,dw (rad/s),Time (msec)\n1,6.2831853,0\n1,0,4\n")
    (tmp_path / "mine.toml").write_text(
        'preset = "lcls2"\nmicrophonics.recording = "trace.csv"\n'
        '[amplifier]\nkind = "klystron"\ntable = "curve.csv"\n'
    )
    result = cli("info", tmp_path / "mine.toml", "--json")
    trace, curve = json.loads(result.stdout)["tables"].values()
    assert trace == {
        "file": "trace.csv",
        "rows": 2,
        "span": [0, 0.004],
        "range": pytest.approx([0, 1]),
        "columns": ["Time (msec)", "dw (rad/s)"],
        "units": ["msec", "rad/s"],
        "in_use": True,
    }
    assert (curve["removed_gain_db"], curve["removed_phase_deg"]) == pytest.approx((40, 137))
    assert not curve["in_use"] and "amplifier.table is not in use" in result.stderr


def test_a_stored_table_comes_back_as_it_was(tmp_path):
    curve = write_curve(tmp_path / "curve.csv", 100, 137)
    stored = loader.load("xfel", {"amplifier.table": curve, "piezo.table": [[0, 1], [1, 2]]})
    assert StationConfig.from_dict(stored.to_dict()).to_dict() == stored.to_dict()


@pytest.mark.parametrize("name", ["run.csv", "run.h5"])
def test_the_output_of_simulate_is_a_table(tmp_path, name):
    simulate(Station.from_preset("xfel"), 0, 1e-4, 1, tmp_path / name, lambda _: None)
    block = Station.from_preset("xfel").run(1e-4)
    tables = {
        "microphonics.recording": block.detuning_hz,
        "controller.feedforward_table": block.forward,
    }
    config = loader.load("xfel", dict.fromkeys(tables, tmp_path / name))
    for key, values in tables.items():
        assert config[key].y == pytest.approx(values[0], rel=1e-6)


def test_a_linac_s_table_is_found_beside_the_linac_file(tmp_path):
    write_curve(tmp_path / "curve.csv")
    (tmp_path / "linac.toml").write_text(
        '[[stations]]\nprefix = "A:"\nstation = "lcls2"\nsettings.amplifier.table = "curve.csv"\n'
        '[[stations]]\nprefix = "B:"\nstation = "lcls2"\n'
        'settings = { "amplifier.table" = { file = "curve.csv", columns = [1, 2] } }\n'
    )
    for member in read_linac(tmp_path / "linac.toml"):
        assert loader.load("lcls2", member.settings)["amplifier.table"].y.tolist() == OUTPUTS
