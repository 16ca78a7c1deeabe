"""Runs a check or a simulation at many settings, and keeps each result as it comes."""

import contextlib
import itertools
import json
import math
import multiprocessing
import os
import random
import shlex
import shutil
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from llrf_emulator.config import loader
from llrf_emulator.config.declaration import find
from llrf_emulator.config.setting import Kind
from llrf_emulator.config.station_config import Given, StationConfig
from llrf_emulator.errors import InputError, LlrfError, missing_extra, shown
from llrf_tools.sources import RELEASE, digest, file_digests, release_digest

FORMAT = 2
JOURNAL, TABLE, PLOT = "journal.jsonl", "results.csv", "results.png"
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


@dataclass(frozen=True)
class Work:
    """What is done at every point: a simulation of so many seconds, or else a check."""

    seed: int
    seconds: float | None
    plugin: str
    command: str
    timeout_s: float
    release: str = version("llrf-emulator")

    def __post_init__(self) -> None:
        if self.plugin and (self.command or self.seconds is not None):
            raise InputError("--plugin goes with --run check.")
        try:
            words = shlex.split(self.command)
        except ValueError as error:
            raise InputError(f"--run cannot read {shown(self.command)}: {error}.") from None
        if self.command and not (words and shutil.which(words[0])):
            raise InputError(
                f"--run takes check, simulate or a controller's command, and {shown(self.command)} "
                "starts with no program that can be run."
            )


def evaluate(station: dict[str, Any], work: Work) -> dict[str, Any]:
    """One point, in a worker."""
    if (release := version("llrf-emulator")) != work.release:
        raise LlrfError(f"it has release {release}, and the sweep has {work.release}")
    try:
        config = StationConfig.from_dict(station)
        return _checked(config, work) if work.seconds is None else _simulated(config, work)
    except LlrfError as error:
        return {"passed": False, "error": str(error)}


def _simulated(config: StationConfig, work: Work) -> dict[str, Any]:
    from llrf_tools.simulate import summary

    found = summary(config, work.seed, work.seconds or 0.0)
    limits = {
        "amplitude error": config["check.amplitude_rms_percent"],
        "phase error": config["check.phase_rms_deg"],
    }
    failed = [name for name, limit in limits.items() if not found[name] <= limit]
    notes = "; ".join(f"{name}: FAIL" for name in failed)
    return {"passed": not failed} | found | {"notes": notes}


def _checked(config: StationConfig, work: Work) -> dict[str, Any]:
    from llrf_tools.check import reports
    from llrf_tools.check.results import Outcome
    from llrf_tools.check.session import Subject, run_check

    outcome = Outcome("", work.seed)
    run_check(config, Subject(work.plugin, work.command, timeout_s=work.timeout_s), outcome)
    notes = []
    for name, *_, verdict, note in map(reports.row, outcome.found):
        if words := ", ".join(filter(None, (verdict * (verdict != "pass"), note))):
            notes.append(f"{name}: {words}")
    row: dict[str, Any] = {"passed": outcome.has_passed}
    row |= {result.name: float(result.value) for result in outcome.results}
    row["notes"] = "; ".join(notes)
    row["causes"] = ", ".join(outcome.diagnosis.causes) if outcome.diagnosis else ""
    row["diagnosis"] = " ".join(reports.explanation(outcome).splitlines())
    if outcome.error:
        last_lines = reports.printable(outcome.controller_output).splitlines()[-1:]
        row["error"] = " ".join([outcome.error, *last_lines])
    return row


class Journal:
    """One line of JSON for each point that is done. A line that a kill cut short is done again.

    Args:
        path: The file.
        purpose: What is swept. A journal of another purpose is refused.
        sources: A digest of each thing that the results depend on, by its name. If any has
            changed, the journal is put aside and `changed` names them.
    """

    def __init__(self, path: Path, purpose: Any, sources: dict[str, str]) -> None:
        head = {"format": FORMAT, "sweep": digest(purpose), "sources": sources}
        self._path, self.results, self.changed = path, {}, []
        if whole := path.read_bytes().rpartition(b"\n")[0] if path.exists() else b"":
            try:
                first, *lines = map(json.loads, whole.split(b"\n"))
                # The first format did not say which code its results were of.
                is_old = first["format"] == 1
                is_same = is_old or (first["format"], first["sweep"]) == (FORMAT, head["sweep"])
                before, results = dict({} if is_old else first["sources"]), dict(lines)
            except (ValueError, TypeError, KeyError):
                is_same = False
            if not is_same:
                raise InputError(
                    f"{path} belongs to another sweep, or is damaged. Name another --output, "
                    "or add --fresh."
                )
            if before == sources:
                self.results = results
                os.truncate(path, len(whole) + 1)
                return
            names = (sources | before) if before else [RELEASE]
            self.changed = [name for name in names if before.get(name) != sources.get(name)]
        put_aside(path.parent)
        path.write_text(f"{json.dumps(head)}\n")

    def add(self, index: int, result: dict[str, Any]) -> None:
        self.results[index] = result
        with self._path.open("a") as file:
            file.write(f"{json.dumps([index, result])}\n")


def open_journal(
    folder: Path, base: StationConfig, points: list[dict[str, Any]], work: Work
) -> Journal:
    """The folder's journal, with its results only if the code, tables and release are the same."""
    settings, words = base.to_dict(), shlex.split(work.command)
    tables = {key: digest(value) for key, value in settings.items() if isinstance(value, dict)}
    varied = {str(value) for point in points for value in point.values() if _may_name_a_file(value)}
    files = file_digests([work.plugin, *words, *varied], "".join(words[:1]))
    purpose = [
        {key: value for key, value in settings.items() if key not in tables},
        points,
        [work.seed, work.seconds, work.plugin, work.command],
    ]
    return Journal(folder / JOURNAL, purpose, {RELEASE: release_digest()} | tables | files)


def _may_name_a_file(value: Any) -> bool:
    return isinstance(value, str | dict)


def put_aside(folder: Path) -> None:
    """Move an earlier sweep's files to `previous`, so that none is taken for the new one's."""
    if found := [path for name in (JOURNAL, TABLE, PLOT) if (path := folder / name).exists()]:
        (aside := folder / "previous").mkdir(exist_ok=True)
        for name in (JOURNAL, TABLE, PLOT):
            (aside / name).unlink(missing_ok=True)
        for path in found:
            path.rename(aside / path.name)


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
