"""Scans the phase setpoint with bluesky, and reads a fresh pulse at each point. Run it beside

llrf-emu serve xfel
"""

import sys

from bluesky import RunEngine
from bluesky.plans import scan
from ophyd import Component, Device, EpicsSignal, EpicsSignalRO
from ophyd.signal import EpicsSignalBase

PREFIX = sys.argv[1] if len(sys.argv) > 1 else "SIM:LLRF:"
EpicsSignalBase.set_defaults(timeout=60, connection_timeout=60)


class Cavity(Device):
    # A trigger writes 1 here, and is done when one more whole pulse is on the PVs.
    next_pulse = Component(EpicsSignal, "PULSE:WAIT", trigger_value=1, kind="omitted")
    pulse = Component(EpicsSignalRO, "PULSE:ID")
    phase = Component(EpicsSignalRO, "CAV1:PROBE:PHASE")


def show(name, event):
    data = event["data"]
    print(f"{data['cavity_pulse']:6.0f} {data['setpoint']:8.2f} {data['cavity_phase']:8.2f}")


cavity = Cavity(PREFIX, name="cavity")
setpoint = EpicsSignal(PREFIX + "CTRL:PHASE", name="setpoint")
cavity.wait_for_connection(timeout=60)
print(" pulse      set measured")
RunEngine()(scan([cavity], setpoint, -20, 20, 9), {"event": show})
