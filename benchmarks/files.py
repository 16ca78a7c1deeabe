"""Loading a table of the largest size, in a process of its own as a command would."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from llrf_emulator.config.readers import MOST_ROWS
from measure import Row

LOAD = """
import re, sys
from llrf_emulator.config import loader
config = loader.load("lcls2", {"microphonics.recording": sys.argv[1]})
assert len(config["microphonics.recording"].x) == int(sys.argv[2])
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def long_table():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "detuning.csv")
        table = np.c_[np.arange(MOST_ROWS) / 2, np.random.default_rng(0).normal(size=MOST_ROWS)]
        np.savetxt(path, table, "%.9g", ",", header="Time (ms),Detuning (Hz)", comments="")
        began = time.perf_counter()
        np.loadtxt(path, delimiter=",", skiprows=1)
        bare_s, began = time.perf_counter() - began, time.perf_counter()
        peak_kib = subprocess.check_output([sys.executable, "-c", LOAD, path, str(MOST_ROWS)])
        took_s = time.perf_counter() - began
    note = f"{took_s / bare_s:.1f} × numpy's loadtxt alone"
    yield Row("Start and load a table of two million rows", took_s, "s", at_most=3, note=note)
    yield Row("Its peak memory", int(peak_kib) * 1024 / 1e6, "MB", at_most=300)


BENCHMARKS = [long_table]
