"""Diagnoses a `Station` on a copy of it, so that the station itself is left as it is."""

import math
from dataclasses import replace

from llrf_emulator.config import derived
from llrf_emulator.diagnosis import Diagnosis
from llrf_emulator.diagnosis.causes import diagnose_record
from llrf_emulator.diagnosis.open_loop import Measurements
from llrf_emulator.errors import LlrfError
from llrf_emulator.kernel.blocks.timing import NEVER
from llrf_emulator.kernel.schedule.machine import Machine
from llrf_emulator.loop_port.plugin import Plugin
from llrf_emulator.loop_port.port import LoopPort
from llrf_emulator.loop_port.witness import LONGEST_RECORD_SAMPLES
from llrf_emulator.wire.frames import LARGEST_FRAME_BYTES, AttachRequest

_STEP_SAMPLES = 1 << 18


def of_built_in(machine: Machine) -> Diagnosis:
    """A station keeps no samples of its own controller, so the copy runs from the start."""
    config, twin = machine.config, Machine(machine.config, machine.seed)
    clock, end = twin.state.timing, derived.samples(config, "check.warm_up_s")
    while twin.sample < end and not twin.first_fault():
        twin.advance(min(end - twin.sample, _STEP_SAMPLES))
    end = twin.sample + LONGEST_RECORD_SAMPLES
    if twin.first_fault():
        end = twin.state.interlocks.trip_sample + 1
        twin = Machine(config, machine.seed)
    elif clock.is_pulsed:
        end = clock.next_pulse_start + clock.fill_samples + clock.flat_top_samples
    twin.advance(max(end - LONGEST_RECORD_SAMPLES - twin.sample, 0))
    port = LoopPort(twin, 4 * LONGEST_RECORD_SAMPLES)
    port.run(end, True)
    found = diagnose_record(config, port.witness.take()[0])
    if not machine.first_fault():
        return found
    if not found.first_trip:
        found = replace(found, amplitude_error_percent=math.nan, phase_error_deg=math.nan)
    trip_s = machine.state.interlocks.trip_sample / config["sample_rate_hz"]
    return replace(found, has_failed=True, first_trip=machine.first_fault(), trip_time_s=trip_s)


def of_plugin(machine: Machine, plugin: Plugin) -> Measurements | None:
    """The open-loop experiment on a fresh instance. None if the plugin fails in it."""
    port = LoopPort(Machine(machine.config, machine.seed), 1 << 12)
    asked = AttachRequest(words=bool(machine.config["frontend.adc"]))
    (fresh := plugin.afresh(port.grant(asked, False, LARGEST_FRAME_BYTES))).attach(port)
    try:
        while port.hold_open():
            port.handle(port.serve(NEVER) or b"", NEVER)
            port.run(port.block_end(), True)
            port.due_reply()
    except LlrfError:
        return None
    del fresh  # its memory had to last until here
    return port.witness.opened
