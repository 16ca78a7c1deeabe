"""Starts the engine and everything that shows it, and stops them all together."""

import asyncio
import contextlib
import os
import secrets
import shutil
import tempfile
from collections.abc import Awaitable, Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from llrf_emulator.errors import LlrfError, missing_extra
from llrf_emulator.wire.plan import Plan
from llrf_ioc.ca import network
from llrf_ioc.children import Child
from llrf_ioc.database import Database
from llrf_ioc.engine_process import EngineProcess
from llrf_ioc.keepers import RecorderKeeper, keep_page
from llrf_ioc.profiles.profile import Profile
from llrf_ioc.profiles.site import SiteNames, check_may_serve
from llrf_ioc.pv_mirror import PvMirror
from llrf_ioc.pvs import DEFAULT_PREFIX, PvTable
from llrf_ioc.ready_file import ReadyFile
from llrf_ioc.ready_file import write_whole as write_whole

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
    profiles: tuple[Profile, ...] = ()
    may_serve_site_names: bool = False  # beyond loopback
    serves_shared_pvs: bool = True


class Service:
    def __init__(
        self,
        plan: Plan,
        options: ServiceOptions,
        warn: Callable[[str], None],
        engine_process: EngineProcess | None = None,
    ) -> None:
        self._engine_process = engine_process or EngineProcess()
        self._plan, self._options, self._warn = plan, options, warn
        station = plan.station
        self._table = PvTable(options.prefix, station["cavity.count"], station["epics.aliases"])
        check_may_serve(options.profiles, plan.access.bind, options.may_serve_site_names)
        self._site = SiteNames(options.profiles, self._table, options.serves_shared_pvs)
        self._children: dict[str, Child] = {}
        self._tasks: list[asyncio.Task] = []
        self._exits = contextlib.AsyncExitStack()
        self._was_too_slow = False
        self._recorder: RecorderKeeper | None = None
        self._troubles: dict[str, str] = {}
        self.facts: dict[str, Any] = {}

    @property
    def plan(self) -> Plan:
        """Once the service has started, it names the private sockets."""
        return self._plan

    async def start(self) -> None:
        """A start that fails leaves every file as it was."""
        ready_file = ReadyFile(self._options.ready_file)
        ready_file.remove_if_stale()
        self._exits.callback(ready_file.remove_if_own)
        try:
            await self._open()
            ready_file.write(self.facts)
        except BaseException:
            if self._recorder:
                await self._recorder.discard()
            raise

    async def _open(self) -> None:
        options, access = self._options, self._plan.access
        pva_server = _pva_server() if options.pva_port is not None else None
        others = asyncio.create_task(self._warn_of_other_servers())
        tcp, udp = map(self._exits.enter_context, network.open_port(access.bind, options.ca_port))
        self._plan = plan = replace(self._plan, private_folder=self._private_folder())
        self.facts = {
            "format": 1,
            "prefix": options.prefix,
            "ca_port": tcp.getsockname()[1],
            "pid": os.getpid(),
            "has_aliases": bool(plan.station["epics.aliases"] or options.profiles),
            "profiles": [{"name": each.name, "prefix": each.prefix} for each in options.profiles],
        }
        self._children["engine"] = await self._engine_process.take(plan)
        if options.record:
            writer = await Child.start("recorder", "llrf_emulator.recording.writer", None)
            self._recorder = RecorderKeeper(writer, options.record, plan.station["sample_rate_hz"])
        if options.web_port is not None:
            self._page_socket = self._exits.enter_context(
                network.listening("the page", access.bind, options.web_port)
            )
            await self._start_page()
        await others
        from llrf_ioc.ca.server import CaServer

        ports = await self._engine_ports()
        await self._while_the_engine_lives(
            self._serve(ports, lambda database: CaServer(database, tcp, udp), pva_server)
        )

    async def _warn_of_other_servers(self) -> None:
        async def ask(prefix: str, name: str, cure: str) -> None:
            if address := await network.other_server(name, self._plan.access.bind):
                self._warn(
                    f"{prefix} is already served at {address}. Clients may reach either. {cure}"
                )

        own, profiles = self._options.prefix, self._options.profiles
        for profile in profiles:
            if profile.unplaced:
                self._warn(
                    f"{profile.prefix} does not have the form of a {profile.name} prefix, so "
                    f"{len(profile.unplaced)} PVs that lie outside it are not served."
                )
        await asyncio.gather(
            ask(own, f"{own}HEARTBEAT", "Choose another --prefix."),
            *(ask(each.prefix, each.telltale, "It may be the real machine.") for each in profiles),
        )

    async def _serve(self, ports: dict[str, Any], ca_server: Any, pva_server: Any) -> None:
        options, plan, access = self._options, self._plan, self._plan.access
        self.mirror = mirror = PvMirror(plan)
        self._exits.callback(mirror.close)
        await mirror.open()
        database = Database(mirror, self._table, self._site)
        mirror.listeners.append(self._watch_pace)
        is_ready = asyncio.Event()
        self._tasks += map(
            asyncio.create_task,
            (mirror.follow(), ca_server(database).serve(is_ready)),
        )
        await asyncio.wait(
            [asyncio.create_task(is_ready.wait()), *self._tasks],
            return_when=asyncio.FIRST_COMPLETED,
        )
        if pva_server:
            pva = pva_server(database, options.pva_port)
            self._exits.push_async_callback(pva.close)
            self.facts |= {"pva_port": pva.port, "pva_search_port": pva.search_port}
        if "page" in self._children:
            await self._children["page"].ready()
            keeping = keep_page(self._children["page"], self._start_page, self._tell_trouble)
            self._tasks.append(asyncio.create_task(keeping))
        self.facts |= {
            "zmq": f"tcp://{access.local_host}:{ports['control']}",
            "host": access.local_host,
            "udp_port": ports["udp"],
        }
        self.facts |= {"engine_pid": self._children["engine"].process.pid, "clock": plan.clock}
        self.facts["shared_memory"] = ports.get("shared_memory", "")
        if self._recorder:
            await self._recorder.begin({"plan": asdict(plan)})
        await mirror.ask("start", served={name: self.facts[name] for name in ("prefix", "ca_port")})

    async def _while_the_engine_lives(self, work: Awaitable[None]) -> None:
        """Or the work would end in a time-out that hides the cause."""
        working = asyncio.ensure_future(work)
        ending = asyncio.create_task(self._children["engine"].ending())
        try:
            await asyncio.wait([working, ending], return_when=asyncio.FIRST_COMPLETED)
            if ending.done():
                raise LlrfError(f"{ending.result()}.")
            working.result()
        finally:
            working.cancel()
            ending.cancel()
            await asyncio.gather(working, ending, return_exceptions=True)

    async def run(self) -> None:
        """Raises once the service cannot go on."""
        engine = asyncio.create_task(self._children["engine"].ending())
        self._tasks.append(engine)
        if self._recorder:
            self._tasks.append(asyncio.create_task(self._watch_recorder(self._recorder)))
        done, _ = await asyncio.wait(self._tasks, return_when=asyncio.FIRST_COMPLETED)
        if engine not in done:
            raise LlrfError(f"The IOC failed: {done.pop().exception()!r}")
        await self.mirror.mark_stale()
        await asyncio.sleep(_SHOWS_INVALID_S)
        raise LlrfError(f"{engine.result()}.")

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        async with self._exits:
            await asyncio.gather(*self._tasks, return_exceptions=True)
            stopping = [child.stop(_PATIENCE_S) for child in self._children.values()]
            await asyncio.gather(*stopping, self._finish_recording())

    async def _finish_recording(self) -> None:
        if self._recorder:
            # An engine that has died is the one cause to tell of.
            has_engine = self._children["engine"].process.returncode is None
            if (warning := await self._recorder.finish()) and has_engine:
                self._warn(warning)

    async def _engine_ports(self) -> dict[str, Any]:
        note = "Still starting. A first start compiles the model, which takes about 15 seconds."
        timer = asyncio.get_running_loop().call_later(_SAYS_WHY_SLOW_AFTER_S, self._warn, note)
        try:
            report = await self._engine_process.ready(self._plan)
        finally:
            timer.cancel()
        for warning in report["warnings"]:
            self._warn(f"Warning: {warning}")
        return dict(report["ports"])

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

    async def _start_page(self) -> Child:
        listening = self._page_socket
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
            "page's process", "llrf_ioc.web", order, (listening.fileno(),)
        )
        return self._children["page"]

    async def _watch_recorder(self, recorder: RecorderKeeper) -> None:
        reason = await recorder.watch(self._tell_trouble)
        await self._tell_trouble("recorder", reason)
        with contextlib.suppress(LlrfError):
            await self.mirror.ask("refuse", reason=reason)
        await asyncio.Future()  # since a task that ends would end the service

    async def _tell_trouble(self, part: str, text: str) -> None:
        if text != self._troubles.get(part, ""):
            self._warn(text or f"The {part} works again.")
            while self._troubles.get(part, "") != text:
                with contextlib.suppress(LlrfError):
                    await self.mirror.ask("trouble", part=part, text=text)
                    self._troubles[part] = text
                await asyncio.sleep(0.05)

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


def _pva_server() -> Any:
    try:
        from llrf_ioc.pva import PvaServer
    except ImportError:
        raise missing_extra("p4p", "pva") from None
    return PvaServer
