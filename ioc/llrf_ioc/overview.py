"""The file through which a linac tells its stations' pages about one another."""

import json
import math
import os
import time
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from llrf_emulator.wire.status import Status

VARIABLE = "LLRF_LINAC_OVERVIEW"


@dataclass(frozen=True)
class Row:
    """One station. The defaults are those of a station that cannot be heard."""

    prefix: str
    page: str = ""
    name: str = ""
    rf: str = "Silent"
    beam: str = ""
    first_fault: str = ""
    permit_holder: str = ""
    cavities: int = 0
    voltage_mv: float = math.nan
    phase_deg: float = math.nan
    forward_kw: float = math.nan

    @classmethod
    def of(cls, prefix: str, page: str, status: Status | None) -> "Row":
        if status is None:
            return cls(prefix, page)
        readings = status.readings
        return cls(
            prefix,
            page,
            status.settings["name"],
            readings["rf.state"],
            readings["beam.state"],
            readings["first_fault"],
            readings["beam.permit_holder"],
            status.settings["cavity.count"],
            float(np.array(readings.get("voltage_mv"), float).sum()),
            status.number_of("vector_sum.phase") if readings["rf.state"] == "On" else math.nan,
            float(np.array(readings.get("forward.power_kw"), float).sum()),
        )


def path() -> Path | None:
    return Path(name) if (name := os.environ.get(VARIABLE)) else None


def text(rows: Iterable[Row]) -> str:
    return json.dumps({"format": 1, "time_s": time.time(), "rows": list(map(asdict, rows))})


def read() -> tuple[float, list[Row]]:
    """When the file was written, and its rows. There are none until the linac has started."""
    try:
        document = json.loads((path() or Path()).read_text())
    except OSError:
        return 0.0, []
    return document["time_s"], [Row(**row) for row in document["rows"]]
