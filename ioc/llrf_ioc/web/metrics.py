"""`/metrics`, in Prometheus' text format."""

import math

from fastapi import FastAPI
from starlette.responses import PlainTextResponse

from llrf_ioc.mirror import Mirror

_METRICS = {
    "llrf_real_time_ratio": ("ratio", "Simulated time over wall time."),
    "llrf_too_slow": ("is_too_slow", "Whether the machine fails to hold real time."),
    "llrf_tripped": ("is_tripped", "Whether an interlock is latched."),
    "llrf_simulated_seconds_total": ("time_s", "Simulated time."),
    "llrf_late_blocks_total": ("late_count", "Blocks of drive that came after their sample."),
    "llrf_dropped_blocks_total": (
        "dropped_count",
        "Blocks that a controller in real time never saw.",
    ),
    "llrf_slips_total": ("slip_count", "Times that simulated time fell behind and stayed there."),
    "llrf_trips_total": ("trip_count", "Trips of the interlocks."),
    "llrf_refusals_total": ("error_count", "Requests that were refused."),
}


def add_route(app: FastAPI, mirror: Mirror) -> None:
    @app.get("/metrics")
    async def metrics() -> PlainTextResponse:
        values = {"llrf_up": (float(not mirror.is_stale), "Whether the engine answers.")}
        if not mirror.is_stale:
            values |= {
                name: (mirror.status.number_of(key), text) for name, (key, text) in _METRICS.items()
            }
        lines = [
            f"# HELP {name} {text}\n# TYPE {name} "
            f"{'counter' if name.endswith('_total') else 'gauge'}\n"
            f"{name} {'NaN' if math.isnan(value) else value}\n"
            for name, (value, text) in values.items()
        ]
        return PlainTextResponse("".join(lines), media_type="text/plain; version=0.0.4")
