"""Runs llrf_stream_pi.vhd, whose pins are packed into streams, against a station."""

import cmath
import json
import math
import os
from pathlib import Path

import cocotb
from cocotb.clock import Clock
from cocotb.triggers import ClockCycles

from llrf_clients.cocotb_driver import Driver, Field
from llrf_emulator import Station
from llrf_emulator.physics.diagnostics import rms_errors

CASE = json.loads(os.environ.get("LLRF_CASE", "{}"))


@cocotb.test()
async def the_controller_locks_the_field(dut):
    setpoint = cmath.rect(5.2, math.radians(CASE.get("phase_deg", 0)))
    i, q = (round(part / 8 * 2**15) & 0xFFFF for part in (setpoint.real, setpoint.imag))
    dut.setpoint.value = q << 16 | i
    dut.reset.value, dut.s_axis_tvalid.value = 1, 0
    Clock(dut.clk, 50, "ns").start()
    await ClockCycles(dut.clk, 2)
    dut.reset.value = 0

    station_file = Path(__file__).with_name("stream_station.toml")
    station = Station.from_file(station_file, CASE.get("overrides"))
    pins = {
        "adc_i": Field(dut.s_axis_tdata, 0),
        "adc_q": Field(dut.s_axis_tdata, 16),
        "dac_i": Field(dut.m_axis_tdata, 0),
        "dac_q": Field(dut.m_axis_tdata, 16),
    }
    adc = {"adc_valid": dut.s_axis_tvalid, "adc_ready": dut.s_axis_tready}
    dac = {"dac_valid": dut.m_axis_tvalid, "dac_ready": dut.m_axis_tready}
    with Driver(dut, station, dut.clk, pins, **adc, **dac) as driver:
        await driver.run(200e-6)

    last = station.recent(40e-6)
    errors = rms_errors(last.field[0], setpoint)
    Path("errors.json").write_text(json.dumps(errors))
    assert last.beam_gate.all() and max(errors) < 0.1
