"""`llrf-emu health`."""

import sys

from llrf_clients.cli import options
from llrf_clients.client import Client
from llrf_emulator.errors import LlrfError


def health(address: options.Address = None, timeout_s: options.Timeout = 5.0) -> None:
    """Check the engine, the PVs, the page, the recording and autosave. Exit 1 if one fails."""
    from llrf_tools.heartbeat import await_heartbeat

    with Client(address, timeout_s) as client:
        served, status = client.describe()["served"], client.status()
        host = client.address.rpartition(":")[0].removeprefix("tcp://")
    if not served:
        raise LlrfError("The service is still starting.")
    await_heartbeat(f"{served['prefix']}HEARTBEAT", host, served["ca_port"], timeout_s)
    if trouble := status.readings.get("trouble"):
        raise LlrfError(trouble)
    if status.readings["is_too_slow"]:
        print("Warning: this machine is too slow to keep real time.", file=sys.stderr)
    print(f"Healthy: {status.readings['station']}, {status.readings['time_s']:.1f} s simulated")
