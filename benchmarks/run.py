"""Runs the benchmarks, or those that are named. Nothing else should run on the machine."""

import json
import os
import platform
import sys
import time
import warnings
from dataclasses import asdict
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import psutil

import classroom
import deadlines
import files
import kernel
import ring
import service
from llrf_emulator.recording.layout import fingerprint

warnings.filterwarnings("ignore", "An ill-conditioned matrix")
began, rows, stolen_s = time.perf_counter(), [], psutil.cpu_times().steal
modules = (kernel, ring, files, service, deadlines, classroom)
for benchmark in (each for module in modules for each in module.BENCHMARKS):
    for row in benchmark() if benchmark.__name__ in sys.argv or len(sys.argv) == 1 else ():
        target = " to ".join(
            f"{limit:g}" for limit in (row.at_least, row.at_most) if limit is not None
        )
        target = (
            target
            if " to " in target or not target
            else ("≥ " if row.at_most is None else "≤ ") + target
        )
        verdict = {True: "holds", False: "MISSED", None: ""}[row.holds]
        print(
            f"{row.work:56} {row.value:9.4g} {row.unit:18} {target:13} {verdict:7}{row.note}",
            flush=True,
        )
        rows.append(asdict(row) | {"holds": row.holds})

took_s = time.perf_counter() - began
stolen_percent = 100 * (psutil.cpu_times().steal - stolen_s) / took_s / os.cpu_count()
output = Path(__file__).resolve().parents[1] / "build/bench.json"
output.parent.mkdir(exist_ok=True)
machine = fingerprint() | {"cores": os.cpu_count(), "python": platform.python_version()}
machine["stolen_percent"] = stolen_percent
output.write_text(
    json.dumps({"format": 1, "machine": machine, "rows": rows}, indent=2, default=float)
)
missed = sum(row["holds"] is False for row in rows)
print(
    f"\nTargets missed: {missed}. It took {took_s:.0f} s, and wrote build/bench.json. "
    f"The host took {stolen_percent:.1f} % of the processors' time for others."
)
