"""The cocotb driver, on the shapes that real designs have."""

from pathlib import Path

import pytest
from cocotb_tools.runner import get_results, get_runner

from support import needs

DESIGNS = Path(__file__).with_name("designs")


@needs("iverilog", "ghdl")
@pytest.mark.parametrize(
    ("simulator", "top"),
    [("icarus", "plain"), ("ghdl", "plain"), ("icarus", "packed_bus"), ("icarus", "stalling")],
)
def test_every_shape_of_ports_gives_the_bits_of_its_law(tmp_path, monkeypatch, simulator, top):
    monkeypatch.syspath_prepend(DESIGNS)
    source, flags = ("shapes.vhd", ["--std=08"]) if simulator == "ghdl" else ("shapes.v", [])
    runner = get_runner(simulator)
    runner.build(sources=[DESIGNS / source], hdl_toplevel=top, build_dir=tmp_path, build_args=flags)
    results = runner.test("shapes_bench", top, testcase=top, test_args=flags)
    assert get_results(results) == (1, 0)
