"""The running service, with real clients."""

import contextlib
import json
import os
import runpy
import select
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import zmq

from llrf_clients import RunningService
from llrf_emulator import Station
from llrf_emulator.config.loader import preset_names
from measure import Row

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT / "tests"))
from browser import chromium  # noqa: E402

WATCHED_S = 2.5
ADC_CLOCK_HZ = 1320e6 / 14
# A CA monitor and a subscriber, in a process of their own as a user's would be.
VIEWER = """
import sys
from llrf_clients import Client, EpicsClient
pvs, cavities = EpicsClient(), int(sys.argv[1])
for name in [f"CAV{n + 1}:{pv}" for n in range(cavities) for pv in ("VOLTAGE", "PROBE:AMP_WF")]:
    pvs.monitor(name, lambda value: None)
client = Client()
with client.samples(100) if sys.argv[2] == "samples" else client.statuses() as messages:
    print(flush=True)
    for _ in messages:
        pass
"""
PUTS = """
import json, queue, time
from llrf_clients import EpicsClient
pvs, phases, waits = EpicsClient(), queue.Queue(), []
pvs.monitor("CAV1:PROBE:PHASE", phases.put)
for step in range(1, 21):
    time.sleep(0.013 * step % 0.1)
    began = time.perf_counter()
    pvs.put("CTRL:PHASE", 0.1 * step)
    while abs(phases.get(timeout=5) - 0.1 * step) > 0.03:
        pass
    waits.append(1e3 * (time.perf_counter() - began))
print(json.dumps(waits))
"""
ECHO = """
import zmq
socket = zmq.Context().socket(zmq.REP)
print(socket.bind_to_random_port("tcp://127.0.0.1"), flush=True)
reply = bytes(32 + 10 * 36)
while socket.recv():
    socket.send(reply)
"""


@contextlib.contextmanager
def child(code, *arguments, environment=None):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    with subprocess.Popen(
        command,
        env=os.environ | (environment or {}),
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    ) as process:
        try:
            yield process.stdout.readline()
        finally:
            process.kill()


def ratio_over(service, seconds=WATCHED_S):
    first = service.client.status()
    time.sleep(seconds)
    last = service.client.status()
    assert not last.readings["is_tripped"]
    return (last.readings["time_s"] - first.readings["time_s"]) / (
        last.wall_time_s - first.wall_time_s
    ), last.readings


def real_time_row(work, service):
    _, readings = ratio_over(service)
    note = f"engine load {readings['load_percent']:.0f} %"
    return Row(work, readings["ratio"], "RT:RATIO", at_least=0.99, at_most=1.01, note=note)


def load_row(preset, service):
    station = Station.from_preset(preset, {"start": "operating"})
    alone_percent = 100 * np.median(timed(lambda: station.advance(0.5), 3)) / 0.5
    load_percent = ratio_over(service)[1]["load_percent"]
    note = f"the model alone, unwatched: {alone_percent:.0f} %"
    return Row("  the engine's load", load_percent, "%", at_most=36, note=note)


def memory_mb(service):
    parent = psutil.Process(service.process.pid)
    return sum(process.memory_info().rss for process in (parent, *parent.children())) / 1e6


def starting():
    with tempfile.TemporaryDirectory() as cache:
        usual = os.environ.copy()
        os.environ["LLRF_CACHE_DIR"] = cache
        for work, limit_s in (("The first start", 12), ("A later start", 5)):
            began = time.perf_counter()
            with RunningService(web=True) as service:
                yield Row(work, time.perf_counter() - began, "s", at_most=limit_s)
                service.advance(2)
                yield Row("  memory of its three processes", memory_mb(service), "MB", at_most=500)
                began = time.perf_counter()
                service.process.terminate()
                service.process.wait()
        yield Row("Stopping", time.perf_counter() - began, "s", at_most=2)
        os.environ.clear()
        os.environ.update(usual)


def presets_in_real_time():
    for preset in preset_names():
        for ideal in (False, True):
            with RunningService(preset, ideal=ideal) as service:
                cavities = service.client.get("cavity.count")
                with child(VIEWER, cavities, "statuses", environment=service.environment):
                    yield real_time_row(f"{preset}{', ideal' * ideal}, with monitors", service)
                    if cavities == 1 and not ideal:
                        yield load_row(preset, service)
                topic = "samples" if cavities == 1 else "statuses"
                with child(VIEWER, cavities, topic, environment=service.environment):
                    if cavities == 1 and not ideal:
                        yield real_time_row("  and a subscriber to the samples", service)
                    if preset in ("xfel", "lcls2") and not ideal:
                        with child(PUTS, environment=service.environment) as printed:
                            yield Row(
                                "  a put to the measured phase, the slowest of 20",
                                max(json.loads(printed)),
                                "ms",
                                at_most=150,
                            )


def percentiles(times_s):
    return (
        ", ".join(f"p{rank:g} {1e6 * np.percentile(times_s, rank):.0f}" for rank in (50, 99, 99.9))
        + " µs"
    )


def timed(call, count=1000):
    stamps = [time.perf_counter()]
    for _ in range(count):
        call()
        stamps.append(time.perf_counter())
    return list(np.diff(stamps))


def ports():
    options = {"overrides": {"start": "operating"}, "clock": "lockstep"}
    with (
        RunningService("cesr", **options) as service,
        child(ECHO) as port,
        zmq.Context() as context,
        context.socket(zmq.REQ) as echo,
    ):
        echo.connect(f"tcp://127.0.0.1:{int(port)}")
        request, times_s = bytes(32 + 10 * 16), {name: [] for name in ("echo", "zmq", "udp", "shm")}
        for _ in range(4):
            times_s["echo"] += timed(lambda: (echo.send(request), echo.recv()))
            for name in ("zmq", "udp", "shm"):
                with service.client.loop(port=name) as loop:
                    drive = np.full(10, loop.present_drive)
                    times_s[name] += timed(
                        lambda loop=loop, drive=drive: (loop.receive(), loop.send(drive))
                    )
    ratio = np.median(times_s["zmq"]) / np.median(times_s["echo"])
    yield Row(
        "A lockstep exchange over ZMQ",
        ratio,
        "× a bare echo",
        at_most=2,
        note=f"echo: {percentiles(times_s['echo'])}",
    )
    for name in ("zmq", "udp", "shm"):
        yield Row(
            f"Exchanges from Python over {name}",
            1 / np.mean(times_s[name]),
            "/s",
            note=percentiles(times_s[name]),
        )

    firmware = runpy.run_path(str(ROOT / "examples/firmware.py"))
    station = ROOT / "clients/c/station.toml"
    with tempfile.TemporaryDirectory() as folder:
        program = firmware["build_c_program"](Path(folder))
        for speed in (None, 1):
            with RunningService(station, clock="lockstep", speed=speed) as service:
                found = json.loads(firmware["call"](program, 3, env=service.environment))
            note = (
                ", ".join(f"{key[:-3]} {found[key]:.1f}" for key in found if key.endswith("_us"))
                + " µs"
            )
            if speed:
                yield Row(
                    "C over shm at 1 MS/s, 4 samples of delay, paced",
                    found["ratio"],
                    "of real time",
                    at_least=0.99,
                    at_most=1.01,
                )
            else:
                yield Row("Exchanges from C over shm", found["exchanges_per_s"], "/s", note=note)
        with RunningService(
            station,
            clock="lockstep",
            arguments=[f"--plugin={firmware['build_c_plugin'](Path(folder))}"],
        ) as service:
            yield Row(
                "Exchanges with a C plugin", 250_000 / timed(lambda: service.advance(1), 1)[0], "/s"
            )


def full_rate_stream():
    with (
        RunningService("lcls2", overrides={"start": "operating"}) as service,
        service.client.samples() as messages,
    ):
        first = messages.receive()
        began, expected, gaps = time.perf_counter(), first.first_sample + len(first), 0
        while time.perf_counter() - began < 60:
            message = messages.receive()
            gaps += message.first_sample != expected
            expected = message.first_sample + len(message)
        ratio = (expected - first.first_sample) / 10e6 / (time.perf_counter() - began)
    yield Row(
        "lcls2's full-rate stream for 60 s",
        gaps,
        "gaps",
        at_most=0,
        note=f"at {ratio:.3f} of real time",
    )


def with_browsers():
    with chromium() as browser:
        pages = [browser.new_page() for _ in range(2)]
        for preset in ("xfel", "lcls2"):
            with RunningService(preset, web=True) as service:
                for page in pages:
                    page.goto(service.web)
                yield real_time_row(f"{preset} with two browsers", service)
        pages.pop().close()
        highest = Row("The highest rate of lcls2 with the IOC and a page", 0, "MS/s")
        untried_hz = [10e6, 14e6, 19e6, 25e6, 33e6, 44e6, 58e6, 76e6, ADC_CLOCK_HZ]
        while untried_hz:
            rate_hz = untried_hz[middle := len(untried_hz) // 2]
            overrides = {"sample_rate_hz": rate_hz, "start": "operating"}
            with RunningService("lcls2", overrides=overrides, web=True) as service:
                pages[0].goto(service.web)
                ratio = ratio_over(service, 4)[1]["ratio"]
                lateness = service.client._link.ask("lateness")[0]["lateness_ms"]
            holds = ratio > 0.99 and lateness["p50"] < 5
            untried_hz = untried_hz[middle + 1 :] if holds else untried_hz[:middle]
            if holds:
                late = ", ".join(f"{rank} {ms:.1f}" for rank, ms in lateness.items())
                highest.value, highest.note = rate_hz / 1e6, f"late by {late} ms"
        yield highest


def station_run_rate(overrides):
    station = Station.from_preset("lcls2", overrides)
    seconds = 65_536 / overrides["sample_rate_hz"]
    return 65_536 / np.median(timed(lambda: station.run(seconds), 300))


def bare_timer_lags_ms(count):
    """How far behind a model that costs nothing would be on waking, as the engine counts it."""
    return 1e3 * np.array(timed(lambda: select.select([], [], [], 1e-3), count))


def served_with_a_page():
    with chromium() as browser:
        page = browser.new_page()
        overrides = {"sample_rate_hz": ADC_CLOCK_HZ, "start": "operating"}
        alone_hz = station_run_rate(overrides)
        with (
            RunningService("lcls2", overrides=overrides, web=True) as service,
            child(VIEWER, 1, "statuses", environment=service.environment),
        ):
            page.goto(service.web)
            time.sleep(WATCHED_S)
            served_hz = ratio_over(service, 4)[0] * ADC_CLOCK_HZ
        yield Row(
            "lcls2 at its ADC clock, with monitors and a page",
            served_hz / min(alone_hz, 0.99 * ADC_CLOCK_HZ),
            "× Station.run",
            at_least=1,
            note=f"{served_hz / 1e6:.1f} MS/s served, and {alone_hz / 1e6:.1f} alone",
        )
        for preset in ("lcls2", "xfel"):
            with RunningService(preset, overrides={"start": "operating"}, web=True) as service:
                page.goto(service.web)
                time.sleep(WATCHED_S)
                # The engine keeps its last 5,000 steps, which all follow the page's loading.
                bare_ms = np.percentile(bare_timer_lags_ms(5000), 99)
                lateness = service.client._link.ask("lateness")[0]["lateness_ms"]
            late = ", ".join(f"{rank} {ms:.2f}" for rank, ms in lateness.items())
            yield Row(
                f"Lateness of {preset} with a page, p99, over a bare timer",
                lateness["p99"] - bare_ms,
                "ms",
                at_most=1,
                note=f"engine: {late}; timer: p99 {bare_ms:.2f}",
            )


BENCHMARKS = [
    starting,
    presets_in_real_time,
    ports,
    full_rate_stream,
    with_browsers,
    served_with_a_page,
]
