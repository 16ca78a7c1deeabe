"""Runs a check or a simulation at many settings, and keeps each result as it comes."""

import contextlib
import csv
import hashlib
import itertools
import json
import math
import multiprocessing
import os
import random
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from llrf_emulator.config import loader
from llrf_emulator.config.declaration import find
from llrf_emulator.config.setting import Kind
from llrf_emulator.config.station_config import Given, StationConfig
from llrf_emulator.errors import InputError, LlrfError, missing_extra, shown
from llrf_emulator.wire.plan import Clock, Plan

FORMAT = 1
MOST_POINTS = 100_000
_IN_FLIGHT = 64


@dataclass(frozen=True)
class Axis:
    key: str
    values: list[Any]  # of a grid, or to draw from
    span: tuple[float, float] | None = None  # to draw from instead
    is_logarithmic: bool = False

    @classmethod
    def parse(cls, key: str, text: str) -> "Axis":
        """`1,2,5`, or `LOW:HIGH[:COUNT][:log]`."""
        words = text.split(":")
        if len(words) == 1:
            axis = cls(key, [loader.parse_value(word) for word in text.split(",")])
        else:
            is_log = words[-1] == "log"
            try:
                low, high, count = map(float, [*words[: -1 if is_log else None], "5"][:3])
                if (
                    len(words) - is_log > 3
                    or not (1 <= count <= MOST_POINTS and count.is_integer())
                    or (is_log and min(low, high) <= 0)
                ):
                    raise ValueError
            except ValueError:
                raise InputError(
                    f"--vary {key} takes A,B,C or LOW:HIGH[:COUNT][:log], with a count from 1 to "
                    f"{MOST_POINTS} and positive ends for log, not {shown(text)}."
                ) from None
            axis = cls(key, [], (low, high), is_log)
            axis.values.extend(axis.at(part) for part in np.linspace(0, 1, int(count)))
        for value in axis.values:
            Given.of(key, value)
        return axis

    def at(self, part: float) -> Any:
        if self.span is None:
            return self.values[int(part * len(self.values))]
        low, high = self.span
        exact = low * (high / low) ** part if self.is_logarithmic else low + (high - low) * part
        value = float(f"{exact:.6g}")
        return (
            round(value)
            if find(self.key)[0].kind is Kind.INTEGER and math.isfinite(value)
            else value
        )


def points_of(axes: list[Axis], draws: int, seed: int) -> list[dict[str, Any]]:
    if (count := draws or math.prod(len(axis.values) for axis in axes)) > MOST_POINTS:
        raise InputError(f"The sweep has {count} points. The limit is {MOST_POINTS}.")
    chance, keys = random.Random(seed), [axis.key for axis in axes]
    drawn = ([axis.at(chance.random()) for axis in axes] for _ in range(draws))
    return [
        dict(zip(keys, values, strict=True))
        for values in (drawn if draws else itertools.product(*(axis.values for axis in axes)))
    ]


def evaluate(
    station: dict[str, Any], seed: int, seconds: float | None, plugin: str
) -> dict[str, Any]:
    """One point, in a worker: a simulation of so many seconds, or else a check."""
    from llrf_tools.check.bench import Bench
    from llrf_tools.check.trials import run_trials
    from llrf_tools.simulate import summary

    try:
        if seconds is not None:
            found = summary(StationConfig.from_dict(station), seed, seconds)
            limits = {
                "amplitude error": station["check.amplitude_rms_percent"],
                "phase error": station["check.phase_rms_deg"],
            }
            return {"passed": all(found[name] <= limit for name, limit in limits.items())} | found
        with contextlib.closing(
            Bench(Plan(station, seed, Clock.FREE, plugin=plugin), math.inf)
        ) as bench:
            results = run_trials(bench)
    except LlrfError as error:
        return {"passed": False, "error": str(error)}
    return {"passed": all(result.has_passed for result in results)} | {
        result.name: float(result.value) for result in results
    }


class Journal:
    """One line of JSON for each point that is done. A line that a kill cut short is done again."""

    def __init__(self, path: Path, purpose: Any) -> None:
        head = {"format": FORMAT, "sweep": hashlib.sha256(json.dumps(purpose).encode()).hexdigest()}
        self._path, self.results = path, {}
        whole = path.read_bytes().rpartition(b"\n")[0] if path.exists() else b""
        if not whole:
            path.write_text(f"{json.dumps(head)}\n")
            return
        try:
            first, *lines = map(json.loads, whole.split(b"\n"))
            self.results = dict(lines)
        except (ValueError, TypeError):
            first = None
        if first != head:
            raise InputError(
                f"{path} is of another sweep or format, or is damaged. Name another --output."
            )
        os.truncate(path, len(whole) + 1)

    def add(self, index: int, result: dict[str, Any]) -> None:
        self.results[index] = result
        with self._path.open("a") as file:
            file.write(f"{json.dumps([index, result])}\n")


def run(
    journal: Journal,
    count: int,
    arguments: Callable[[int], tuple],
    executor: futures.Executor,
    on_progress: Callable[[float], None],
) -> None:
    waiting = [index for index in reversed(range(count)) if index not in journal.results]
    running: dict[futures.Future, int] = {}
    while waiting or running:
        while waiting and len(running) < _IN_FLIGHT:
            index = waiting.pop()
            try:
                running[executor.submit(evaluate, *arguments(index))] = index
            except InputError as error:
                journal.add(index, {"passed": False, "error": str(error)})
        for done in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
            try:
                journal.add(running.pop(done), done.result())
            # Whatever a worker or the cluster raises, the journal has what was done.
            except Exception as error:
                raise LlrfError(
                    f"A worker failed ({error!r}). Run the same command again to resume."
                ) from None
        on_progress(len(journal.results) / count)


@contextlib.contextmanager
def executor_for(scheduler: str | None, jobs: int | None) -> Iterator[futures.Executor]:
    if scheduler is None:
        pool = futures.ProcessPoolExecutor(
            jobs, multiprocessing.get_context("spawn"), _end_with_parent
        )
        try:
            yield pool
        except BaseException:
            for worker in multiprocessing.active_children():
                worker.kill()
            raise
        finally:
            pool.shutdown(cancel_futures=True)
        return
    try:
        from distributed import Client
    except ImportError:
        raise missing_extra("dask.distributed", "cluster") from None
    try:
        client = Client(scheduler, timeout=10)
    except (OSError, ValueError) as error:
        raise LlrfError(f"No Dask scheduler answers at {scheduler}: {error}") from None
    with client:
        yield client.get_executor(pure=False)


def _end_with_parent() -> None:
    def watch() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def write_table(path: Path, rows: list[dict[str, Any]]) -> None:
    def cell(value: Any) -> Any:
        # A spreadsheet would run text that starts like a formula.
        return (
            f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value
        )

    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(name for row in rows for name in row)))
        writer.writeheader()
        writer.writerows({name: cell(value) for name, value in row.items()} for row in rows)
