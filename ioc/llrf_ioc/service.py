"""Starts the engine and everything that shows it, and stops them all together."""

import asyncio
import contextlib
import json
import os
import secrets
import shutil
import socket
import tempfile
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from llrf_emulator.errors import InputError, LlrfError, missing_extra
from llrf_emulator.wire.plan import Plan
from llrf_ioc.ca import network
from llrf_ioc.children import Child
from llrf_ioc.mirror import Mirror
from llrf_ioc.pvs import DEFAULT_PREFIX, PvTable

DEFAULT_WEB_PORT, DEFAULT_PVA_PORT = 7680, 5075
_PATIENCE_S = 1.3
_SHOWS_INVALID_S = 0.5  # before the connections close, so that clients see why
_SAYS_WHY_SLOW_AFTER_S = 4.0
_LONGEST_SOCKET_FOLDER = 70


@dataclass(frozen=True)
class ServiceOptions:
    """What is served beside the engine's own ports. A port of zero is any free one."""

    prefix: str = DEFAULT_PREFIX
    ca_port: int = 0
    web_port: int | None = None
    pva_port: int | None = None
    record: Path | None = None
    ready_file: Path | None = None


class Service:
    def __init__(self, plan: Plan, options: ServiceOptions, warn: Callable[[str], None]) -> None:
        self._plan, self._options, self._warn = plan, options, warn
        station = plan.station
        self._table = PvTable(options.prefix, station["cavity.count"], station["epics.aliases"])
        self._children: dict[str, Child] = {}
        self._tasks: list[asyncio.Task] = []
        self._exits = contextlib.AsyncExitStack()
        self._was_too_slow = False
        self.facts: dict[str, Any] = {}

    async def start(self) -> None:
        options, access = self._options, self._plan.access
        pva_server = _pva_server() if options.pva_port is not None else None
        if options.ready_file:
            self._remove_ready_file()
            self._exits.callback(self._remove_ready_file)
        other = asyncio.create_task(network.other_server(f"{options.prefix}HEARTBEAT", access.bind))
        tcp, udp = map(self._exits.enter_context, network.open_port(access.bind, options.ca_port))
        self._plan = plan = replace(self._plan, private_folder=self._private_folder())
        self.facts = {
            "format": 1,
            "prefix": options.prefix,
            "ca_port": tcp.getsockname()[1],
            "pid": os.getpid(),
            "has_aliases": bool(plan.station["epics.aliases"]),
        }
        self._children["engine"] = await Child.start("engine", "llrf_emulator.engine", asdict(plan))
        if options.record:
            order = {"plan": asdict(plan), "path": str(options.record)}
            self._children["recorder"] = await Child.start(
                "recorder", "llrf_emulator.recording.writer", order
            )
            await self._children["recorder"].ready()
        if options.web_port is not None:
            page_socket = self._exits.enter_context(
                network.listening("the page", access.bind, options.web_port)
            )
            await self._start_page(page_socket)
        if address := await other:
            self._warn(
                f"{options.prefix} is already served at {address}. Clients may reach either. "
                "Choose another --prefix."
            )
        from llrf_ioc.ca.server import CaServer

        ports = await self._engine_ports()
        self.mirror = mirror = Mirror(plan, gives_receipts=True)
        self._exits.callback(mirror.close)
        await mirror.refresh()
        mirror.listeners.append(self._watch_pace)
        is_ready = asyncio.Event()
        self._tasks += map(
            asyncio.create_task,
            (mirror.follow(), CaServer(mirror, self._table, tcp, udp).serve(is_ready)),
        )
        await asyncio.wait(
            [asyncio.create_task(is_ready.wait()), *self._tasks],
            return_when=asyncio.FIRST_COMPLETED,
        )
        if pva_server:
            pva = pva_server(mirror, self._table, options.pva_port)
            self._exits.push_async_callback(pva.close)
            self.facts |= {"pva_port": pva.port, "pva_search_port": pva.search_port}
        if "page" in self._children:
            await self._children["page"].ready()
            self._tasks.append(asyncio.create_task(self._keep_page(page_socket)))
        self.facts |= {
            "zmq": f"tcp://{access.local_host}:{ports['control']}",
            "host": access.local_host,
            "udp_port": ports["udp"],
        }
        self.facts |= {"engine_pid": self._children["engine"].process.pid, "clock": plan.clock}
        self.facts["shared_memory"] = ports.get("shared_memory", "")
        await mirror.ask("start", served={name: self.facts[name] for name in ("prefix", "ca_port")})
        if options.ready_file:
            write_whole(options.ready_file, json.dumps(self.facts, indent=2))

    async def run(self) -> None:
        """Raises once the service cannot go on."""
        engine = asyncio.create_task(self._children["engine"].process.wait())
        self._tasks.append(engine)
        if recorder := self._children.get("recorder"):
            watching = asyncio.create_task(self._watch_recorder(recorder))
            self._exits.callback(watching.cancel)
        done, _ = await asyncio.wait(self._tasks, return_when=asyncio.FIRST_COMPLETED)
        if engine not in done:
            raise LlrfError(f"The IOC failed: {done.pop().exception()!r}")
        await self.mirror.mark_stale()
        await asyncio.sleep(_SHOWS_INVALID_S)
        raise LlrfError(f"The engine stopped, with status {engine.result()}.")

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await asyncio.gather(*(child.stop(_PATIENCE_S) for child in self._children.values()))
        await self._exits.aclose()

    async def _engine_ports(self) -> dict[str, Any]:
        note = "Compiling the model. That takes about 20 s, and only the first time."
        timer = asyncio.get_running_loop().call_later(_SAYS_WHY_SLOW_AFTER_S, self._warn, note)
        try:
            return dict((await self._children["engine"].ready())["ports"])
        finally:
            timer.cancel()

    def _private_folder(self) -> str:
        for parent in (
            os.environ.get("XDG_RUNTIME_DIR"),
            os.environ.get("TMPDIR"),
            "/tmp",
            "/dev/shm",
        ):
            # The path of a socket has room for 107 bytes.
            if parent and len(os.fsencode(parent)) <= _LONGEST_SOCKET_FOLDER:
                with contextlib.suppress(OSError):
                    folder = tempfile.mkdtemp(prefix="llrf-emu-", dir=parent)
                    self._exits.callback(shutil.rmtree, folder, ignore_errors=True)
                    return folder
        raise LlrfError(
            "There is no folder for the service's sockets. Set TMPDIR to a writable one."
        )

    async def _start_page(self, listening: socket.socket) -> None:
        access, port = self._plan.access, listening.getsockname()[1]
        if "web" not in self.facts:
            # In a drill the instructor's view needs a token even without keys.
            self._instructor_token = access.instructor_token or (
                secrets.token_urlsafe(12) if self._plan.drill else ""
            )
            root = f"http://{access.local_host}:{port}/"
            self.facts["web"] = root
            self.facts["instructor"] = f"{root}instructor" + (
                f"?token={self._instructor_token}"
                if self._plan.drill and not access.secret_key
                else ""
            )
        plan = replace(self._plan, access=replace(access, instructor_token=self._instructor_token))
        order = {
            "plan": asdict(plan),
            "prefix": self._options.prefix,
            "descriptor": listening.fileno(),
        }
        self._children["page"] = await Child.start(
            "page", "llrf_ioc.web", order, (listening.fileno(),)
        )

    async def _keep_page(self, listening: socket.socket) -> None:
        while True:
            status = await self._children["page"].process.wait()
            self._warn(f"The page's process stopped with status {status}, and is started again.")
            await asyncio.sleep(1)
            await self._start_page(listening)

    async def _watch_recorder(self, recorder: Child) -> None:
        await recorder.process.wait()
        reason = f"The recording to {self._options.record} has stopped. The station runs on."
        self._warn(reason)
        with contextlib.suppress(LlrfError):
            await self.mirror.ask("refuse", reason=reason)

    async def _watch_pace(self) -> None:
        readings = self.mirror.status.readings
        if readings["is_too_slow"] and not self._was_too_slow:
            self._was_too_slow = True
            rate_hz = (
                0.8
                * self._plan.station["sample_rate_hz"]
                * readings["ratio"]
                / (self._plan.speed or 1)
            )
            self._warn(
                f"This machine runs the station at {readings['ratio']:.3g} of real time. No "
                "sample is left "
                f"out, but time runs slow. It could hold about sample_rate_hz = {rate_hz:.2g}."
            )

    def _remove_ready_file(self) -> None:
        with contextlib.suppress(OSError):
            if self._options.ready_file:
                self._options.ready_file.unlink()


def write_whole(path: Path, text: str) -> None:
    """A reader finds the whole file, or none."""
    unfinished = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        unfinished.write_text(f"{text}\n")
        unfinished.replace(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            unfinished.unlink()
        raise InputError(f"Cannot write the ready file {path}: {error.strerror}.") from None


def _pva_server() -> Any:
    try:
        from llrf_ioc.pva import PvaServer
    except ImportError:
        raise missing_extra("p4p", "pva") from None
    return PvaServer
