"""The least loop delay at which an outside controller keeps up with `--clock realtime`."""

import contextlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from llrf_clients import RunningService
from measure import Row
from service import ECHO, ROOT, child

STATION = ROOT / "clients/c/station.toml"  # at 1 MS/s, so a sample is a microsecond
TRIED_US = 10_000_000
# The same as hold_drive.c, over ZMQ.
HOLD_DRIVE = """
import sys
from llrf_clients import Client
delay, blocks = map(int, sys.argv[1:])
with Client() as client, client.loop(1, delay, decimation=delay // 2) as loop:
    for _ in range(blocks):
        loop.receive()
        loop.send(loop.present_drive)
"""
ECHO_P999_US = """
import sys, time, numpy, zmq
socket, stamps = zmq.Context().socket(zmq.REQ), []
socket.connect(f"tcp://127.0.0.1:{sys.argv[1]}")
for _ in range(50_000):
    socket.send(b"x")
    socket.recv()
    stamps.append(time.perf_counter())
print(1e6 * numpy.percentile(numpy.diff(stamps), 99.9))
"""


@contextlib.contextmanager
def started_on(cores):
    """Processes that are started meanwhile stay on these cores."""
    usual = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        yield
    finally:
        os.sched_setaffinity(0, usual)


def missed_blocks(service):
    readings = service.client.status().readings
    return np.array([readings["late_count"], readings["dropped_count"]])


def least_delay_rows(work, service, command, delays_us, at_most):
    """A block is half the delay. One stall makes one answer late, and may drop many blocks."""
    tried = {}
    for delay_us in delays_us:
        blocks, before = 2 * TRIED_US // delay_us, missed_blocks(service)
        environment = os.environ | service.environment
        subprocess.run([*command, str(delay_us), str(blocks)], env=environment, check=True)
        tried[delay_us] = 1e3 * (missed_blocks(service) - before) / blocks
        if tried[delay_us].sum() < 1:
            break
    for name, column, limit in ((work, 0, at_most), ("    counting dropped blocks too", 1, None)):
        counts = {delay_us: each.cumsum()[column] for delay_us, each in tried.items()}
        least_us = min((delay_us for delay_us in counts if counts[delay_us] < 1), default=np.inf)
        note = ", ".join(f"{count:.2f} at {delay_us}" for delay_us, count in counts.items())
        yield Row(name, least_us, "µs", at_most=limit, note=f"in 1,000: {note}")


def placed(where, service_cores, controller_cores, program):
    with (
        started_on(service_cores),
        child(ECHO) as port,
        RunningService(STATION) as service,
        started_on(controller_cores),
    ):
        with child(ECHO_P999_US, int(port)) as printed:
            echo_us = float(printed)
        yield Row(f"A bare echo {where}, p99.9", echo_us, "µs")
        python, delays_us = [sys.executable, "-c", HOLD_DRIVE], (1000, 2000, 4000, 6000)
        work = "  the least real-time delay, Python over ZMQ"
        yield from least_delay_rows(work, service, python, delays_us, max(1000, 2 * echo_us))
        work, delays_us = "  the same, C over shared memory", (100, 300, 1000, 2000, 4000)
        yield from least_delay_rows(work, service, [program], delays_us, 100)


def least_delays():
    cores = sorted(os.sched_getaffinity(0))
    with tempfile.TemporaryDirectory() as folder:
        program, source = Path(folder) / "hold", Path(__file__).with_name("hold_drive.c")
        subprocess.run(["cc", "-O2", "-I", STATION.parent, source, "-o", program], check=True)
        yield from placed("with a core for each side", cores[:1], cores[-1:], program)
        yield from placed("as the system places it", cores, cores, program)


BENCHMARKS = [least_delays]
