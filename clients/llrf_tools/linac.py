"""Several stations on a common trigger and beam permit.

Each station starts on a whole second of the wall clock, so pulses at whole rates coincide, on other
hosts too as far as their clocks agree. Each host watches all stations, and leases the permit to
its own. A lease that is not renewed runs out, so a linac that hangs takes the beam away.
"""

import asyncio
import contextlib
import math
import os
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from llrf_clients.async_client import AsyncClient
from llrf_clients.client import Client
from llrf_clients.running import RunningService
from llrf_emulator.config import derived, loader
from llrf_emulator.config.setting import Kind, Setting
from llrf_emulator.errors import InputError, LlrfError
from llrf_emulator.wire.plan import DEFAULT_ZMQ_PORT
from llrf_emulator.wire.status import Status
from llrf_emulator.wire.whole_files import write_whole
from llrf_ioc import overview
from llrf_ioc.profiles import profile as profiles
from llrf_ioc.pvs import PvTable
from llrf_ioc.ready_file import ReadyFile

MOST_STATIONS = 200
_SILENT_S = 1.5
_LEASE_S, _BETWEEN_RENEWALS_S = 2.0, 0.25
_TRIGGER_AHEAD_S = _BETWEEN_OVERVIEWS_S = 0.5


def _port(key: str, description: str) -> Setting:
    return Setting(key, description, 0, limits=(0, 65532), kind=Kind.INTEGER)


FIELDS = (
    Setting("prefix", "The start of its PVs' names.", None, kind=Kind.TEXT),
    Setting("station", "A preset, or a station file beside this one.", None, kind=Kind.TEXT),
    Setting("host", "The address of the machine that serves it.", "127.0.0.1", kind=Kind.TEXT),
    Setting(
        "seed",
        "By default its place in the file, from 0.",
        -1,
        limits=(-1, 2**53),
        kind=Kind.INTEGER,
    ),
    Setting(
        "profile",
        "A site's own PV names, as NAME=PREFIX. A file is looked for beside this one.",
        "",
        kind=Kind.TEXT,
    ),
    _port("zmq_port", "By default 7600, 7610 and so on. Its page is four above."),
    _port("ca_port", "By default 5064, 5066 and so on."),
)


@dataclass(frozen=True)
class Member:
    prefix: str
    station: str
    host: str
    seed: int
    zmq_port: int
    ca_port: int
    settings: dict[str, Any]
    profile: str = ""
    site_names: frozenset[str] = frozenset()  # under the profile's prefix
    shared_names: frozenset[str] = frozenset()

    @property
    def address(self) -> str:
        return f"tcp://{self.host}:{self.zmq_port}"

    @property
    def web_port(self) -> int:
        return self.zmq_port + 4


def read_linac(path: Path) -> list[Member]:
    document = loader.read_toml(path)
    loader.check_format(document, path)
    entries = document.get("stations")
    if (
        set(document) != {"stations"}
        or not isinstance(entries, list)
        or not 0 < len(entries) <= MOST_STATIONS
    ):
        raise InputError(
            f"{path} must have from 1 to {MOST_STATIONS} [[stations]], and nothing else."
        )
    try:
        members = [
            _member(entry, index, path.resolve().parent) for index, entry in enumerate(entries)
        ]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if len({member.prefix for member in members}) < len(members):
        raise InputError(f"{path}: two stations have the same prefix.")
    names = [name for member in members for name in member.site_names]
    if len(set(names)) < len(names):
        raise InputError(f"{path}: two stations give their profiles the same prefix.")
    return members


def _member(entry: Any, index: int, folder: Path) -> Member:
    name = f"stations[{index + 1}]"
    settings = entry.pop("settings", {}) if isinstance(entry, dict) else {}
    if not isinstance(settings, Mapping):
        raise InputError(f"{name}.settings must be a table of keys and values.")
    values = Setting("", "", fields=FIELDS).validate_record(entry, name)
    values["station"] = loader.beside(folder, values["station"])
    settings = loader.with_tables_beside(folder, settings)
    config = loader.load(values["station"], settings)
    PvTable(values["prefix"], config.count)
    if derived.is_pulsed(config) and config["timing.repetition_rate_hz"] % 1:
        raise InputError(f"{name}: a common trigger needs a whole timing.repetition_rate_hz.")
    if values["profile"]:
        values["profile"] = profiles.beside(folder, values["profile"])
        (profile,) = profiles.load_profiles([values["profile"]], config.count)
        values["shared_names"] = shared = frozenset(profile.shared_names)
        values["site_names"] = frozenset(profile.whole_names.values()) - shared
    values["seed"] = index if values["seed"] < 0 else values["seed"]
    values["zmq_port"] = values["zmq_port"] or DEFAULT_ZMQ_PORT + 10 * index
    values["ca_port"] = values["ca_port"] or 5064 + 2 * index
    return Member(**values, settings=dict(settings))


def trigger(addresses: Sequence[str]) -> list[int]:
    """Fire one beam pulse in every station at the same moment, and return its sample in each."""
    with contextlib.ExitStack() as stack:
        clients = [stack.enter_context(Client(address)) for address in addresses]
        statuses = [client.status() for client in clients]
        # A station that has just come up is still waiting for its whole second.
        now_s = max(time.time(), *(status.readings["epoch_wall_s"] for status in statuses))
        moment_s = math.ceil(100 * (now_s + _TRIGGER_AHEAD_S)) / 100
        return [
            client.trigger(
                round(
                    round(moment_s - round(status.readings["epoch_wall_s"]), 2)
                    * status.settings["sample_rate_hz"]
                )
            )
            for client, status in zip(clients, statuses, strict=True)
        ]


class Linac:
    def __init__(
        self,
        path: Path,
        host: str,
        flags: list[str],
        web: bool,
        takes_any_ports: bool,
        ready_file: Path | None,
    ) -> None:
        self._members, self._host = read_linac(path), host
        self._flags, self._web, self._takes_any_ports = flags, web, takes_any_ports
        self._ready_file = ReadyFile(ready_file)
        self._own = [member for member in self._members if member.host == host]
        if not self._own:
            raise InputError(f"{path} puts no station on {host}. Give --host one of its addresses.")
        if takes_any_ports and len(self._own) < len(self._members):
            raise InputError(
                "--ports auto needs every station on this host, since the others must know "
                "the ports."
            )
        self._services: dict[str, RunningService] = {}
        self._well_until_s = dict.fromkeys((member.prefix for member in self._members), 0.0)
        self._heard: set[str] = set()
        self._leased: set[str] = set()
        self._statuses: dict[str, Status] = {}

    async def run(self) -> None:
        self._ready_file.remove_if_stale()
        folder = tempfile.TemporaryDirectory(prefix="llrf-linac-")
        # The stations' pages inherit it.
        os.environ[overview.VARIABLE] = overview_file = f"{folder.name}/overview.json"
        try:
            # The first alone, so that the kernel is compiled once.
            for members in (self._own[:1], self._own[1:]):
                for member in members:
                    self._services[member.prefix] = self._launch(member)
                for member in members:
                    while not self._services[member.prefix].is_ready():
                        await asyncio.sleep(0.02)
            await asyncio.gather(
                self._announce_once_leased(),
                self._keep_overview(Path(overview_file)),
                *map(self._watch, self._members),
            )
        finally:
            self._ready_file.remove_if_own()
            for service in self._services.values():
                service.process.terminate()
            for service in self._services.values():
                service.close()
            del os.environ[overview.VARIABLE]
            folder.cleanup()

    def _launch(self, member: Member) -> RunningService:
        flags = [f"--bind={self._host}", "--on-the-second", *self._flags]
        earlier = self._members[: self._members.index(member)]
        if any(member.shared_names & other.shared_names for other in earlier):
            flags.append("--no-shared-pvs")
        if not self._takes_any_ports:
            flags += [
                f"--zmq-port={member.zmq_port}",
                f"--ca-port={member.ca_port}",
                f"--web-port={member.web_port}",
            ]
        options: dict[str, Any] = {
            "overrides": member.settings,
            "seed": member.seed,
            "prefix": member.prefix,
            "web": self._web,
            "profile": member.profile,
        }
        return RunningService(member.station, **options, arguments=flags, waits=False)

    async def _announce_once_leased(self) -> None:
        while len(self._leased) < len(self._own):
            await asyncio.sleep(0.02)
        facts = [
            self._services[m.prefix].facts
            if m in self._own
            else {"prefix": m.prefix, "zmq": m.address, "host": m.host, "ca_port": m.ca_port}
            for m in self._members
        ]
        for each in facts:
            print(f"{each['prefix']:24} {each['zmq']}  {each.get('web', '')}".rstrip())
        addresses = " ".join(f"{each['host']}:{each['ca_port']}" for each in facts)
        print(f'\nexport EPICS_CA_AUTO_ADDR_LIST=NO EPICS_CA_ADDR_LIST="{addresses}"', flush=True)
        self._ready_file.write({"format": 1, "stations": facts})

    async def _keep_overview(self, path: Path) -> None:
        def row(member: Member) -> overview.Row:
            service = self._services.get(member.prefix)
            page = service.web if service else f"http://{member.host}:{member.web_port}/"
            return overview.Row.of(member.prefix, page or "", self._statuses.get(member.prefix))

        while self._web:
            # A full disk is no reason to take the beam away. The pages show that the file is old.
            with contextlib.suppress(OSError):
                write_whole(path, overview.text(map(row, self._members)))
            await asyncio.sleep(_BETWEEN_OVERVIEWS_S)

    async def _watch(self, member: Member) -> None:
        """A station that cannot be heard counts as tripped."""
        service = self._services.get(member.prefix)
        while True:
            with contextlib.suppress(LlrfError):
                async with (
                    AsyncClient(service.zmq if service else member.address, _SILENT_S) as client,
                    await client.statuses() as statuses,
                ):
                    await self._follow(member, client, statuses)
            self._statuses.pop(member.prefix, None)
            self._note(member, False)
            if service and service.process.poll() is not None:
                raise LlrfError(f"{member.prefix} has stopped.\n{service.log[-2000:]}")
            await asyncio.sleep(0.1)

    async def _follow(self, member: Member, client: AsyncClient, statuses: Any) -> None:
        heard_s, renewed_s, permit = time.monotonic(), -math.inf, False
        async for status in statuses:
            now_s = time.monotonic()
            if now_s - heard_s > _SILENT_S:
                return  # This process was held up, so what has queued since is out of date.
            heard_s, self._statuses[member.prefix] = now_s, status
            self._note(member, not status.readings["is_tripped"])
            if member.prefix not in self._services or not self._heard >= self._services.keys():
                continue
            unwell = [prefix for prefix, end_s in self._well_until_s.items() if end_s <= now_s]
            if (not unwell) != permit or now_s - renewed_s > _BETWEEN_RENEWALS_S:
                permit, renewed_s = not unwell, now_s
                holder = ", ".join(unwell[:3]) + ", ..." * (len(unwell) > 3)
                await client._link.ask("permit", seconds=_LEASE_S * permit, holder=holder)
                self._leased.add(member.prefix)

    def _note(self, member: Member, is_well: bool) -> None:
        if self._well_until_s[member.prefix] and not is_well:
            print(
                f"{member.prefix} has tripped or is silent, so the beam permit is off.",
                file=sys.stderr,
            )
        self._heard.add(member.prefix)
        self._well_until_s[member.prefix] = (time.monotonic() + _SILENT_S) * is_well
