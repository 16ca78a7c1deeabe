"""The command, its files and its refusals. None of this needs a simulator."""

import json
import re

import pytest

from llrf_emulator.errors import InputError
from llrf_emulator.twin import FILES, Twin
from support import ROOT, cli, needs, refused, run

STATION = ROOT / "clients/hdl/station.toml"
pytestmark = pytest.mark.xdist_group("twin-files")


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("twin") / "new/folder"
    result = cli("twin", STATION, "-o", folder, "--set", "measurement.probe_drift_deg_per_s=2")
    assert result.returncode == 0, result.stderr
    return folder, result.stdout


def test_the_command_writes_one_module_and_lists_what_it_leaves_out(written):
    folder, printed = written
    assert sorted(path.name for path in folder.iterdir()) == sorted(FILES)
    assert re.findall(r"^module (\w+)", (folder / "llrf_twin.v").read_text(), re.M) == ["llrf_twin"]
    report = (folder / "llrf_twin.md").read_text()
    for key in (
        "measurement.probe_drift_deg_per_s",
        "beam.charge_jitter_percent",
        "interlocks.arc",
    ):
        assert f"Left out: {key}" in printed and f"`{key}`" in report
    assert "droop" not in printed


@needs("cc")
def test_the_c_header_agrees_with_the_json(written, tmp_path):
    registers = json.loads((written[0] / "llrf_twin.json").read_text())["registers"]
    detuning = next(each for each in registers if each["name"] == "detuning")
    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include "llrf_twin.h"\nint main(void) { printf("%u %.17g %u", '
        "LLRF_TWIN_DETUNING, LLRF_TWIN_DETUNING_RESET * LLRF_TWIN_DETUNING_LSB, "
        "LLRF_TWIN_ACTION_FAULT_QUENCH); return 0; }\n"
    )
    flags = ["-std=c99", "-Wall", "-Werror", "-pedantic", f"-I{written[0]}"]
    assert run(["cc", *flags, "main.c"], cwd=tmp_path).returncode == 0
    address, hz, quench = map(float, run([tmp_path / "a.out"]).stdout.split())
    assert (address, quench) == (detuning["address"], 1 << registers[2]["flags"]["fault.quench"])
    assert hz == pytest.approx(4000, abs=detuning["lsb"])


@needs("iverilog")
def test_under_icarus_no_output_is_unknown_after_one_clock_of_reset(written, tmp_path):
    (tmp_path / "bench.v").write_text(
        """module bench;
        reg clk = 0, rst = 1; wire [15:0] adc; wire overflow; integer k;
        twin_top top (.clk(clk), .rst(rst), .setpoint_i(18'd85000), .setpoint_q(18'd0),
                      .adc(adc), .overflow(overflow));
        initial for (k = 0; k < 200; k = k + 1) begin
            #5 clk = 1; #5 clk = 0; rst = 0; $display("%0d %b", $signed(adc), overflow);
        end endmodule"""
    )
    sources = [written[0] / "llrf_twin.v", STATION.with_name("twin_top.v")]
    built = run(
        ["iverilog", "bench.v", *sources, STATION.with_name("llrf_controller.v")], cwd=tmp_path
    )
    assert built.returncode == 0, built.stderr
    words = run(["vvp", "a.out"], cwd=tmp_path).stdout.split()
    assert set(words[1::2]) == {"0"} and max(map(int, words[0::2])) > 1000


@pytest.mark.parametrize("rate_hz", [9.1e6, 94285714.28571429, 250e6])
def test_too_short_a_delay_is_refused_with_the_least_that_would_do(rate_hz):
    def twin(delay_s):
        return Twin.from_file(STATION, {"sample_rate_hz": rate_hz, "loop.delay_s": delay_s})

    with pytest.raises(InputError, match=r"Set loop\.delay_s to at least") as refusal:
        twin(0)
    least_s = float(str(refusal.value).split()[-1].rstrip("."))
    assert twin(least_s).latency_samples == round(least_s * rate_hz)
    with pytest.raises(InputError, match="at least"):
        twin(least_s - 1 / rate_hz)


def test_a_refusal_leaves_no_folder(tmp_path):
    assert "one cavity" in refused("twin", "xfel-station", "-o", tmp_path / "twin")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["my pin", "clk", "trigger", "s_axi_x", "a);b"])
def test_a_pin_that_verilog_cannot_have_is_refused(name):
    adc = {"signal": "probe", "format": "interleaved", "name": name}
    with pytest.raises(InputError, match=r"frontend\.adc"):
        Twin.from_preset("ess-dtl", {"frontend.adc": [adc]})


def test_a_field_of_a_record_is_listed_when_it_is_left_out():
    adc = {"signal": "probe", "format": "if", "if_m": 1, "if_n": 4, "jitter_s": 1e-12}
    left_out = Twin.from_preset("cesr", {"frontend.adc": [adc]}).left_out
    assert left_out["frontend.adc[1].jitter_s"] == 1e-12
    assert left_out["cavity.mechanical_modes[1].vibration_rms_hz"] == 10


def test_a_write_that_the_twin_cannot_make_is_refused_and_forgotten():
    twin = Twin.from_preset("xfel")
    with pytest.raises(InputError, match=r"no register for amplifier\.gain_db"):
        twin.register_writes("amplifier.gain_db", 1)
    with pytest.raises(InputError, match="holds from"):
        twin.register_writes("beam.current_ma", 5000)
    fresh = Twin.from_preset("xfel").register_writes("beam.phase_deg", 20)
    assert twin.register_writes("beam.phase_deg", 20) == fresh
