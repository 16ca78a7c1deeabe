"""A class of ten, each with a browser on the Drill view, and the instructor on the console."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from llrf_clients import Client
from measure import Row

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from browser import chromium

TRAINEES, WATCHED_S = 10, 45
FIELD_ON = {"interlocks.reset": True, "rf.enable": True}


def class_of_ten():
    for drill, changes in (("bring-up", FIELD_ON), ("flatten-pulse", {})):
        with _class(drill) as (process, facts), chromium() as browser:
            yield from _watch(drill, changes, process, facts, browser)


@contextlib.contextmanager
def _class(drill):
    with tempfile.TemporaryDirectory() as folder:
        ready, names = Path(folder, "ready.json"), ",".join(map(str, range(TRAINEES)))
        flags = ["--ports=auto", "--stop-with-input", f"--output={folder}", f"--ready-file={ready}"]
        command = [sys.executable, "-m", "llrf_clients.cli", "class", drill, "--trainees", names]
        with subprocess.Popen(
            [*command, *flags], stdin=subprocess.PIPE, stdout=subprocess.DEVNULL
        ) as process:
            while not ready.exists():
                assert process.poll() is None, "The class did not start"
                time.sleep(0.1)
            yield psutil.Process(process.pid), json.loads(ready.read_text())


def _watch(drill, changes, process, facts, browser):
    for url in [*(trainee["link"] for trainee in facts["trainees"]), facts["console"]]:
        page = browser.new_page(viewport={"width": 1280, "height": 720})
        page.goto(url, timeout=120_000)
        page.wait_for_function("window.did_handshake", timeout=120_000)
    # A class's browsers run on other machines, so here they get only the time that is left over.
    for each in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error, OSError):
            if "chrom" in each.name():
                each.nice(19)
                # Linux may share time between sessions first, and the browser has its own.
                if os.getsid(each.pid) != os.getsid(0):
                    Path(f"/proc/{each.pid}/autogroup").write_text("19")
    page.get_by_role("button", name="Start all").first.click(timeout=120_000)
    parts = [process, *process.children(recursive=True)]
    with contextlib.ExitStack() as stack:
        clients = [stack.enter_context(Client(each["zmq"], 30)) for each in facts["trainees"]]
        for client in clients:
            while client.get("drill.state") == "waiting":
                time.sleep(0.1)
            for key, value in changes.items():
                client.set(key, value)
        before, used_s = [client.status() for client in clients], _cpu_s(parts)
        time.sleep(WATCHED_S)
        used_s, after = _cpu_s(parts) - used_s, [client.status() for client in clients]
    ratios = [
        (late.readings["time_s"] - early.readings["time_s"])
        / (late.wall_time_s - early.wall_time_s)
        for early, late in zip(before, after, strict=True)
    ]
    name, rate = f"A class of ten, {drill}", f"{after[0].settings['sample_rate_hz'] / 1e6:.3g} MS/s"
    memories = [part.memory_full_info() for part in parts]
    yield Row(f"{name}: the slowest station", min(ratios), "× real time", at_least=0.99, note=rate)
    yield Row(f"{name}: processor time", used_s / WATCHED_S, "cores", at_most=2)
    note = f"{sum(each.pss for each in memories) / 1e6:.0f} MB with shared pages counted once"
    resident_mb = sum(each.rss for each in memories) / 1e6
    yield Row(f"{name}: resident memory", resident_mb, "MB", at_most=2000, note=note)


def _cpu_s(processes):
    return sum(sum(process.cpu_times()[:2]) for process in processes)


BENCHMARKS = [class_of_ten]
