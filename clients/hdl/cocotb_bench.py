"""Runs llrf_controller.v against a station in the simulator's own process."""

import cmath
import json
import math
import os
from pathlib import Path

import cocotb
from cocotb.clock import Clock
from cocotb.triggers import ClockCycles

from llrf_clients.cocotb_driver import Driver
from llrf_emulator import Station
from llrf_emulator.physics.diagnostics import rms_errors

CASE = json.loads(os.environ.get("LLRF_CASE", "{}"))


@cocotb.test()
async def the_controller_locks_the_field(dut):
    setpoint = cmath.rect(5.2, math.radians(CASE.get("phase_deg", 0)))
    dut.setpoint_i.value = round(setpoint.real / 8 * 2**17)
    dut.setpoint_q.value = round(setpoint.imag / 8 * 2**17)
    dut.reset.value = 1
    Clock(dut.clk, 10_606, "ps").start()
    await ClockCycles(dut.clk, 2)
    dut.reset.value = 0

    settings = {"controller.phase_deg": CASE.get("phase_deg", 0)} | (CASE.get("overrides") or {})
    station = Station.from_file(Path(__file__).with_name("station.toml"), settings)
    with Driver(dut, station, dut.clk) as driver:
        await driver.run(180e-6)
        last = station.recent(40e-6)
        errors = rms_errors(last.field[0], setpoint)
        Path("errors.json").write_text(json.dumps(errors))
        if max(errors) >= 0.1 and "LLRF_SKIP_DIAGNOSIS" not in os.environ:
            print(await driver.diagnose())
    assert last.beam_gate.all() and max(errors) < 0.1
