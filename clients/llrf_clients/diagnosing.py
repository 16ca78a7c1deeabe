"""The requests that diagnose a service, for the blocking and the asyncio client alike.

The service only hands over samples. The analysis runs in the client, so it cannot slow the loop.
"""

import time
from collections.abc import Generator
from typing import Any

from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.diagnosis import Diagnosis
from llrf_emulator.wire.link import Reply

BETWEEN_REQUESTS_S = 0.02


def requests(may_open: bool, timeout_s: float) -> Generator[dict[str, Any], Reply, Diagnosis]:
    """Yields the arguments of each request, and is sent its reply."""
    reply = yield {"command": "evidence"}
    found = _diagnosis(*reply)
    if not (found.has_failed and may_open and reply[0]["can_open"]):
        return found
    sample, moved_s = None, time.monotonic()
    while (state := (yield {"command": "hold_open"})[0])["is_open"]:
        if state["sample"] != sample:
            sample, moved_s = state["sample"], time.monotonic()
        elif time.monotonic() - moved_s > timeout_s:
            yield {"command": "hold_open", "is_cancelled": True}
            break
    return _diagnosis(*(yield {"command": "evidence"}))


def _diagnosis(values: dict[str, Any], arrays: dict[str, Any]) -> Diagnosis:
    from llrf_emulator.diagnosis.causes import diagnose_record
    from llrf_emulator.diagnosis.open_loop import Measurements
    from llrf_emulator.diagnosis.record import LoopRecord

    def part(name: str) -> dict[str, Any]:
        own = (key for key in arrays if key.startswith(f"{name}."))
        return values[name] | {key.partition(".")[2]: arrays[key] for key in own}

    opened = Measurements(**part("opened")) if "opened" in values else None
    config = StationConfig.from_dict(values["station"])
    return diagnose_record(config, LoopRecord(**part("record")), opened)
