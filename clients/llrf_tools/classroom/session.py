"""Runs a class: the stations, the console and the saving of results."""

import asyncio
import contextlib
import os
import re
import secrets
import socket
import sys
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from llrf_emulator.config.drill import drawn, load_drill
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.errors import InputError, LlrfError
from llrf_emulator.wire.access import Access
from llrf_emulator.wire.plan import Plan
from llrf_ioc.ca import network
from llrf_ioc.engine_process import EngineProcess
from llrf_ioc.profiles.profile import load_profiles
from llrf_ioc.ready_file import ReadyFile
from llrf_ioc.service import Service, ServiceOptions
from llrf_tools.classroom import sizing
from llrf_tools.classroom.results import Results
from llrf_tools.classroom.trainee import Trainee

_BETWEEN_LOOKS_S = 0.5
_LAST_WORD_S = 10.0
_LARGEST_SEED = 2**63


@dataclass(frozen=True)
class ClassOptions:
    seed: int  # of the first trainee, and one more for each of the others
    overrides: dict[str, Any]
    access: Access
    web_port: int  # of the console, with the trainees' pages after it. Zero is any free ports.
    output: Path
    ready_file: Path | None
    profiles: tuple[str, ...] = ()  # each as NAME=PREFIX
    may_serve_site_names: bool = False


class Classroom:
    def __init__(self, source: str, names: list[str], options: ClassOptions) -> None:
        names = sizing.checked_names(names)
        if options.web_port + len(names) > 65535:
            raise InputError(f"--web-port must leave {len(names)} ports above it for the trainees.")
        self._options, self._warned, self._trouble = options, set[str](), ""
        config, script = self._load(source, len(names))
        self._station, self._results = config, Results(options.output, script["title"])
        self._profiles = load_profiles(options.profiles, config.count)
        token = options.access.instructor_token or secrets.token_urlsafe(12)
        self._access = replace(options.access, instructor_token=token)
        count = sizing.engine_processes(len(names))
        processes = [EngineProcess(len(names[n::count])) for n in range(count)]
        self._trainees = [
            self._trainee(name, place, script, processes[place % count])
            for place, name in enumerate(names)
        ]

    async def run(self) -> None:
        async with contextlib.AsyncExitStack() as exits:
            ready_file = ReadyFile(self._options.ready_file)
            ready_file.remove_if_stale()
            exits.callback(ready_file.remove_if_own)
            listening = exits.enter_context(
                network.listening("the console", self._access.bind, self._options.web_port)
            )
            exits.push_async_callback(self._close)
            await _all([trainee.start() for trainee in self._trainees])
            try:
                self._results.save(self._trainees)
            except OSError as error:
                raise InputError(f"Cannot write {self._results.table}: {error.strerror}.") from None
            exits.push_async_callback(self._end_drills)
            console = _console(self._trainees, self._access, self._saving)
            facts = self._facts(listening.getsockname()[1])
            self._announce(facts)
            ready_file.write(facts)
            stations = [trainee.service.run() for trainee in self._trainees]
            await _all([_serve(console, listening), self._follow(), *stations])

    def _load(self, source: str, trainees: int) -> tuple[StationConfig, dict[str, Any]]:
        seed, overrides = self._options.seed, self._options.overrides
        full, script = load_drill(source, seed, overrides)
        if "sample_rate_hz" in overrides or not (lighter := sizing.lighter_rate(full, trainees)):
            return full, script
        with warnings.catch_warnings(action="ignore"):
            light, _ = load_drill(source, seed, overrides | lighter)
        self._warn(
            f"The stations run at {lighter['sample_rate_hz'] / 1e3:g} kS/s, so that {trainees} "
            "keep real time on this machine. To choose the rate, add --set sample_rate_hz=RATE."
        )
        return load_drill(source, seed, overrides | lighter | sizing.corrections(full, light))

    def _trainee(
        self, name: str, place: int, script: dict[str, Any], process: EngineProcess
    ) -> Trainee:
        seed, token = (self._options.seed + place) % _LARGEST_SEED, secrets.token_urlsafe(9)
        plan = Plan(
            station=self._station.to_dict(),
            seed=seed,
            access=replace(self._access, page_token=token),
            drill=drawn(script, self._station, seed) | {"started_by": "instructor"},
        )
        first_port = self._options.web_port
        options = ServiceOptions(
            f"CLASS:{place + 1}:",
            web_port=first_port and first_port + place + 1,
            profiles=self._profiles,
            may_serve_site_names=self._options.may_serve_site_names,
        )
        return Trainee(name, Service(plan, options, self._warn, process), token)

    def _facts(self, port: int) -> dict[str, Any]:
        access = self._access
        host = socket.gethostname() if access.bind == "0.0.0.0" else access.bind
        token = "" if access.secret_key else f"?token={access.instructor_token}"
        return {
            "format": 1,
            "pid": os.getpid(),
            "console": f"http://{host}:{port}/instructor{token}",
            "trainees": [
                {"name": each.name, "link": each.link(host)}
                | {key: each.service.facts[key] for key in ("prefix", "ca_port", "zmq")}
                for each in self._trainees
            ],
        }

    def _announce(self, facts: dict[str, Any]) -> None:
        width = max(len(each["name"]) for each in facts["trainees"])
        token = "?token=TOKEN (from the keys)" * bool(self._access.secret_key)
        lines = [
            f"{self._trainees[0].drill['title']}. Give each trainee their own link:",
            "",
            *(f"  {each['name']:{width}}  {each['link']}" for each in facts["trainees"]),
            *self._site_addresses(facts, width),
            "",
            f"Keep the console to yourself: {facts['console']}{token}",
            f"{self._saving()} Ctrl-C ends the class.",
        ]
        print("\n".join(lines), flush=True)

    def _site_addresses(self, facts: dict[str, Any], width: int) -> list[str]:
        if not self._profiles:
            return []
        host = socket.gethostname() if self._access.bind == "0.0.0.0" else self._access.bind
        heading = "Every station has the same site names, so each trainee needs their own address:"
        variables = f"EPICS_CA_AUTO_ADDR_LIST=NO EPICS_CA_ADDR_LIST={host}"
        rows = (f"  {t['name']:{width}}  {variables}:{t['ca_port']}" for t in facts["trainees"])
        return ["", heading, "", *rows]

    def _saving(self) -> str:
        results = self._results
        return self._trouble or f"The results are saved in {results.table} and {results.report}."

    async def _follow(self) -> None:
        while True:
            await asyncio.sleep(_BETWEEN_LOOKS_S)
            await self._catch_up()

    async def _catch_up(self) -> None:
        await asyncio.gather(*(trainee.catch_up() for trainee in self._trainees))
        try:
            self._results.save(self._trainees)
            self._trouble = ""
        except OSError as error:
            self._trouble = (
                f"The results cannot be saved in {self._options.output}: {error.strerror}."
            )
            self._warn(self._trouble)

    async def _end_drills(self) -> None:
        """Whoever is still at work gets a score and a debrief in the report."""

        async def end(trainee: Trainee) -> None:
            with contextlib.suppress(LlrfError):
                await trainee.mirror.ask("replay", speed=0)
                await trainee.mirror.refresh()
                if trainee.status.readings["drill.state"] == "running":
                    await trainee.mirror.ask("finish")

        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_LAST_WORD_S):
                await asyncio.gather(*map(end, self._trainees))
                await self._catch_up()

    async def _close(self) -> None:
        await asyncio.gather(*(trainee.close() for trainee in self._trainees))

    def _warn(self, text: str) -> None:
        """Once, since every station would say the same but for its figures."""
        if (words := re.sub(r"[\d.e+-]", "", text)) not in self._warned:
            self._warned.add(words)
            print(text, file=sys.stderr, flush=True)


async def _all(work: list[Any]) -> None:
    """Waits for all of it, and stops the rest if a part fails."""
    try:
        async with asyncio.TaskGroup() as group:
            for each in work:
                group.create_task(each)
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None


async def _serve(server: Any, listening: socket.socket) -> None:
    """When it is cancelled, the server shuts down in order, which it must do to stay silent."""
    serving = asyncio.create_task(server.serve([listening]))
    try:
        await asyncio.shield(serving)
    finally:
        server.should_exit = True
        await asyncio.wait([serving], timeout=_LAST_WORD_S)


def _console(trainees: list[Trainee], access: Access, saving: Any) -> Any:
    from llrf_ioc.web.server import page_server

    def add_pages(_: Any) -> None:
        from llrf_tools.classroom.console import add_console

        add_console(trainees, saving)

    return page_server(access, add_pages)
