"""Learns a feed-forward table from pulse to pulse, with pyepics alone. Run it beside

llrf-emu serve xfel --clock lockstep
"""

import sys

import epics
import numpy as np

PREFIX = sys.argv[1] if len(sys.argv) > 1 else "SIM:LLRF:"
# A low gain at the end averages over microphonics, which no table can foresee.
GAINS = [0.6] * 10 + [0.15] * 20
FILL_S, FLAT_TOP_S = 780e-6, 650e-6
ALPHA_MV_PER_SQRT_J = 2.9


def get(name):
    return epics.caget(PREFIX + name, use_monitor=False, timeout=60)


def put(name, value):
    # pyepics does not report a refusal, so watch the count of them.
    refusals = get("ERROR_COUNT")
    if epics.caput(PREFIX + name, value, wait=True) != 1 or get("ERROR_COUNT") != refusals:
        sys.exit(f"The put to {name} failed. {get('LAST_ERROR')}")


def waveform(signal):
    return get(f"{signal}:I_WF") + 1j * get(f"{signal}:Q_WF")


def load(drive):
    put("CTRL:FF:I_WF", drive.real)
    put("CTRL:FF:Q_WF", drive.imag)
    put("CTRL:FF:LOAD", 1)


put("CTRL:LEARN_GAIN", 0)
put("CTRL:FORGET", 1)
put("CTRL:FEEDBACK", 0)
put("PULSE:WAIT", 2)

# The table starts as the forward wave of the built-in feed-forward.
time_s, drive = get("TIME_WF"), waveform("CAV1:FWD")
step_s = time_s[1] - time_s[0]
is_driven = time_s < FILL_S + FLAT_TOP_S - step_s
is_flat = (time_s > FILL_S)[is_driven]
time_s, drive = time_s[is_driven], drive[is_driven]
put("CTRL:FF:DT", step_s)

gamma = 2 * np.pi * get("CTRL:MODEL_GAMMA")
coupling = np.sqrt(4 * np.pi * get("CTRL:MODEL_GAMMA_EXT"))
setpoint = get("CTRL:AMP") / ALPHA_MV_PER_SQRT_J * np.exp(1j * np.radians(get("CTRL:PHASE")))
wanted = setpoint * np.minimum(np.expm1(-gamma * time_s) / np.expm1(-gamma * FILL_S), 1)

errors = []
for gain in GAINS:
    error = wanted - waveform("VSUM")[is_driven]
    errors.append(100 * np.sqrt(np.mean(np.abs(error[is_flat] / setpoint) ** 2)))
    print(f"Pulse {get('PULSE:ID'):.0f}: {errors[-1]:.3f} % rms")
    # The cavity equation, solved for the drive that would have made up the error.
    correction = (np.gradient(error, step_s) + gamma * error) / coupling
    drive = drive + gain * np.convolve(np.pad(correction, 4, "edge"), np.ones(9) / 9, "valid")
    load(drive)
    put("PULSE:WAIT", 1)

print(f"The flat-top error fell by a factor of {errors[0] / np.mean(errors[-10:]):.1f}.")
