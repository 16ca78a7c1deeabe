"""A slow loop through PVs alone: it trims the drive until the field is at 2 MV. Run it beside

llrf-emu serve cesr
"""

import sys
import time

from llrf_clients import EpicsClient

TARGET_MV = 2.0

with EpicsClient(*sys.argv[1:]) as pvs:
    pvs.put("BEAM:ENABLE", 0)
    pvs.put("CTRL:SOURCE", "PV")
    for _ in range(30):
        # The readback is the mean of the last 20 ms of simulated time.
        settled_s = pvs.get("SIM:TIME") + 0.05
        while pvs.get("SIM:TIME") < settled_s:
            time.sleep(0.02)
        voltage_mv = pvs.get("CAV1:VOLTAGE")
        print(f"{voltage_mv:.4f} MV")
        if is_there := abs(voltage_mv / TARGET_MV - 1) < 0.005:
            break
        pvs.put("DRIVE:AMP", pvs.get("DRIVE:AMP") + 250 * (TARGET_MV - voltage_mv))
    pvs.put("CTRL:SOURCE", "Internal")
    pvs.put("BEAM:ENABLE", 1)

raise SystemExit(int(not is_there))
