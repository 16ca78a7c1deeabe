"""Leaves a service running under load: `soak.py [MINUTES]`.

It fails if time slips or memory grows.
"""

import contextlib
import random
import sys
import time

from llrf_clients import RunningService
from llrf_emulator import InputError
from service import child, chromium, memory_mb

CA_CLIENT = """
import os, time
from llrf_clients import EpicsClient
parent = os.getppid()
pvs = EpicsClient(timeout_s=60)
for name in ("CAV1:VOLTAGE", "CAV1:FWD:POWER", "CAV1:PROBE:AMP_WF", "ILK:FIRST", "HEARTBEAT"):
    pvs.monitor(name, lambda value: None)
print(flush=True)
while os.getppid() == parent:
    time.sleep(5)
    pvs.get("BEAM:TRIG_COUNT")
"""
MINUTES = float(sys.argv[1]) if len(sys.argv) > 1 else 30
LARGEST_GROWTH = 0.05

chance = random.Random(0)
with contextlib.ExitStack() as stack:
    service = stack.enter_context(
        RunningService(overrides={"fault.random_per_hour": 360}, web=True)
    )
    client, page = service.client, stack.enter_context(chromium()).new_page()
    for _ in range(20):
        assert stack.enter_context(child(CA_CLIENT, environment=service.environment))
    page.goto(service.web)
    first, began_s, sizes_mb = client.status(), time.monotonic(), []
    while (minutes := (time.monotonic() - began_s) / 60) < MINUTES:
        subscribe = chance.choice(
            [client.pulses, client.triggers, client.statuses, lambda: client.samples(100)]
        )
        with subscribe() as messages:
            for _ in range(chance.randrange(1, 30)):
                messages.receive(10)
        if client.get("is_tripped"):
            with contextlib.suppress(InputError):
                client.reset()
        if minutes >= len(sizes_mb) + 1:
            sizes_mb.append(memory_mb(service))
            print(
                f"{minutes:4.0f} min  {sizes_mb[-1]:.1f} MB  ratio {client.get('ratio'):.4f}",
                flush=True,
            )
        page.wait_for_timeout(500)
    sizes_mb.append(memory_mb(service))
    last, is_live = client.status(), page.locator("#stale").is_hidden()

ratio = (last.readings["time_s"] - first.readings["time_s"]) / (
    last.wall_time_s - first.wall_time_s
)
growth = max(sizes_mb) / sizes_mb[0] - 1
print(
    f"Real-time ratio {ratio:.5f}, slips {last.readings['slip_count']}, trips "
    f"{last.readings['trip_count']}."
)
print(
    f"Memory grew by {100 * growth:.2f} % after the first minute. The page is "
    f"{'live' if is_live else 'STALE'}."
)
sys.exit(not (abs(ratio - 1) < 0.01 and growth < LARGEST_GROWTH and is_live))
