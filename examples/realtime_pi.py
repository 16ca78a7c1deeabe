"""Holds lcls2 at its full 16 MV against microphonics, in real time over ZMQ. Run it beside

    llrf-emu serve lcls2 --set start=operating

The loop's delay is 1 ms, which allows a PI loop a crossover of about 100 Hz. That leaves little
gain at the microphonics' lines, so the phase has one more integrator for each of them.
"""

import sys

import numpy as np

from llrf_clients import Client

KP, KI_PER_S = 45, 7000  # √W for each √J
LINES_HZ, LINE_GAIN_PER_S = np.array([30, 47]), 1500
BLOCK_S = 0.5e-3
SECONDS = float(sys.argv[1]) if len(sys.argv) > 1 else 3

with Client() as client:
    setpoint = client.get("controller.amplitude_sqrt_j")
    # One row in each block, which is the mean of its samples.
    per_row = round(BLOCK_S * client.get("sample_rate_hz"))
    with client.loop(rows=1, decimation=per_row, delay_samples=2 * per_row) as loop:
        integral, lines, fields = loop.present_drive, np.zeros(len(LINES_HZ), complex), []
        while len(fields) < SECONDS / BLOCK_S:
            block = loop.receive()
            fields.append(complex(block.vector_sum[0]))
            error = setpoint - fields[-1]
            integral += KI_PER_S * BLOCK_S * error
            turns = np.exp(2j * np.pi * LINES_HZ * block.first_sample / loop.sample_rate_hz)
            lines += LINE_GAIN_PER_S * BLOCK_S * error.imag / turns
            loop.send(integral + KP * error + 1j * (lines @ turns).real)
    readings = client.status().readings

settled = np.array(fields[len(fields) // 2 :]) / setpoint
amplitude_percent = 100 * np.sqrt(np.mean((np.abs(settled) - 1) ** 2))
phase_deg = np.sqrt(np.mean(np.angle(settled, deg=True) ** 2))
print(
    f"At {readings['voltage_mv'][0]:.2f} MV the rms errors are {amplitude_percent:.3f} % and "
    f"{phase_deg:.3f}°. Late answers: {readings['late_count']} of {len(fields)}."
)
raise SystemExit(int(readings["is_tripped"] or amplitude_percent > 0.5 or phase_deg > 1))
