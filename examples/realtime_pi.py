"""A PI loop against the wall clock, over ZMQ. Run it beside

    llrf-emu serve lcls2 --set start=operating \\
        --set controller.amplitude_mv=5 --set cavity.detuning_hz=22

Three milliseconds of delay allow a crossover of some 30 Hz. At 16 MV that cannot hold lcls2 against
its own Lorentz force, which is why real stations use an FPGA. At 5 MV it can.
"""

import sys

from llrf_clients import Client

KP, KI_PER_S = 10, 700  # √W for each √J
SECONDS = float(sys.argv[1]) if len(sys.argv) > 1 else 3

with Client() as client:
    setpoint = client.get("controller.amplitude_sqrt_j")
    # One row a millisecond, which is the mean of its samples.
    per_row = round(1e-3 * client.get("sample_rate_hz"))
    with client.loop(rows=1, decimation=per_row, delay_samples=3 * per_row) as loop:
        integral, errors = loop.present_drive, []
        client.set("beam.enable", False)  # something to fight
        while len(errors) < 1000 * SECONDS:
            errors.append(setpoint - loop.receive().vector_sum[0])
            integral += KI_PER_S * 1e-3 * errors[-1]
            loop.send(integral + KP * errors[-1])
    client.set("beam.enable", True)
    late = client.get("late_count")

error_percent = 100 * abs(sum(errors[-500:])) / 500 / setpoint
print(f"Mean field error: {error_percent:.3f} %. Late answers: {late}.")
raise SystemExit(int(error_percent > 2))
