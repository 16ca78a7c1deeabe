"""A PI loop in lockstep, with the station's own 1 µs of delay. Run it beside

llrf-emu serve cesr --clock lockstep --set start=operating
"""

import numpy as np

from llrf_clients import Client

SETPOINT_SQRT_J, KP, KI = 5.7, 1400, 6  # the gains are in √W for each √J, and KI is for each sample

with Client() as client, client.loop() as loop:
    client.set("cavity.detuning_hz", -2900)  # something to fight
    integral = loop.present_drive
    for _ in range(2000):
        error = SETPOINT_SQRT_J - loop.receive().vector_sum
        integrals = integral + KI * np.cumsum(error)
        loop.send(integrals + KP * error)
        integral = integrals[-1]
    error_percent = 100 * abs(error.mean()) / SETPOINT_SQRT_J

print(f"Field error after 2 ms: {error_percent:.4f} %")
raise SystemExit(int(error_percent > 0.05))
