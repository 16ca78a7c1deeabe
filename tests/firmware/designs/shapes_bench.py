"""Each design must give the bits of its control law written in numpy."""

import cocotb
import numpy as np
import pytest
from cocotb.clock import Clock
from cocotb.triggers import ClockCycles, Timer

from llrf_clients.cocotb_driver import Driver, Field
from llrf_emulator import InputError, Station

SAMPLES = 400
SETTINGS = {
    "sample_rate_hz": 10e6,
    "timing.mode": "cw",
    "beam.mode": "pulsed",
    "beam.delay_s": 20e-6,
    "frontend.adc": [{"name": "adc", "signal": "probe", "format": "iq", "bits": 16}],
    "frontend.dac": [{"name": "dac", "format": "iq", "bits": 16}],
}


def station():
    return Station.from_preset("ess-dtl", SETTINGS)


async def hold_to_the_law(dut, **options):
    expected, last = station(), np.zeros((1, 2), int)
    with expected.loop(words=True) as loop:
        for _ in range(SAMPLES // loop.terms.rows):
            block = loop.receive()
            law = [4000, 0] - (block.adc >> 1) + block.beam_gate[:, None] * [500, 0]
            loop.send(np.r_[last, law[:-1]])
            last = law[-1:]
    driven = station()
    Clock(dut.clk, 100, "ns").start(start_high=True)
    with Driver(dut, driven, dut.clk, **options) as driver:
        await driver.run(SAMPLES / 10e6)
    seen, right = (each.recent(SAMPLES / 10e6) for each in (driven, expected))
    assert right.beam_gate.any() and abs(right.forward).max() > 100
    assert np.array_equal(seen.forward, right.forward)


async def rest(dut, *inputs):
    for each in inputs:
        each.value = 0
    await Timer(1, "ns")


@cocotb.test()
async def plain(dut):
    # Inputs for which the law gives zero, which is where the other side starts.
    dut.adc_i.value = 8000
    await rest(dut, dut.adc_q, dut.beam_gate)
    await hold_to_the_law(dut)


@cocotb.test()
async def packed_bus(dut):
    dut.s_tdata.value = 85 << 33 | 8000
    await rest(dut)
    pins = {
        "adc_i": Field(dut.s_tdata, 0),
        "adc_q": Field(dut.s_tdata, 16),
        "beam_gate": Field(dut.s_tdata, 32),
        "dac_i": Field(dut.m_tdata, 0),
        "dac_q": Field(dut.m_tdata, 16),
    }
    for wrong, message in [
        (pins | {"adc_q": Field(dut.s_tdata, 15)}, "overlaps"),
        (pins | {"adc_q": Field(dut.s_tdata, 25)}, "only bits 0 to 39"),
        (pins | {"adc_j": dut.s_tdata}, "Did you mean adc_"),
        ({name: pin for name, pin in pins.items() if name != "adc_i"}, "not an input port"),
    ]:
        with pytest.raises(InputError, match=message):
            Driver(dut, station(), dut.clk, wrong)
    await hold_to_the_law(dut, pins=pins)


@cocotb.test()
async def stalling(dut):
    await rest(dut, dut.s_valid, dut.m_ready)
    await hold_to_the_law(
        dut,
        adc_valid=dut.s_valid,
        adc_ready=dut.s_ready,
        dac_valid=dut.m_valid,
        dac_ready=dut.m_ready,
    )
    await ClockCycles(dut.clk, 20)
    assert dut.taken.value == SAMPLES
