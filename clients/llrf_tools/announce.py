"""What a service prints: where it is, and a drill's briefing and debrief."""

import asyncio
import contextlib
import textwrap
from collections.abc import Iterator
from typing import Any

from llrf_emulator.errors import LlrfError
from llrf_emulator.wire.plan import Clock, Plan
from llrf_ioc.debrief import verdict
from llrf_ioc.service import Service


def print_addresses(facts: dict[str, Any], plan: Plan) -> None:
    station, host, prefix = plan.station, facts["host"], facts["prefix"]
    lines = [
        f"Serving {station['name']} at {station['sample_rate_hz'] / 1e6:.4g} MS/s, clock "
        f"{plan.clock}. Ctrl-C stops it.",
        "",
        f"  Channel Access  {host}:{facts['ca_port']}, prefix {prefix}",
        *(
            f"  Profile         {each['name']}, prefix {each['prefix']}"
            for each in facts["profiles"]
        ),
        f"  ZMQ             {facts['zmq']}",
        f"  UDP loop        {host}:{facts['udp_port']}",
    ]
    if "pva_port" in facts:
        lines.append(
            f"  pvAccess        {host}:{facts['pva_port']}, searches on {facts['pva_search_port']}"
        )
    if "web" in facts:
        token = "?token=TOKEN (from the keys)" if plan.access.secret_key else ""
        lines += [
            f"  Page            {facts['web']}{token}",
            f"  Instructor      {facts['instructor']}{token}",
        ]
    lines += [
        "",
        "In another terminal:",
        f"  export EPICS_CA_AUTO_ADDR_LIST=NO EPICS_CA_ADDR_LIST={host}:{facts['ca_port']}",
        f"  export LLRF_ZMQ={facts['zmq']} LLRF_SHM={facts['shared_memory']}",
        f"  caproto-get --no-repeater {prefix}CAV1:VOLTAGE",
        "  llrf-emu watch",
    ]
    if plan.clock == Clock.LOCKSTEP:
        lines += ["", "Time stands still until a controller attaches, or a client calls advance()."]
    print("\n".join(lines), flush=True)


class Coach:
    def __init__(self, service: Service, stays: bool) -> None:
        self._service, self._stays = service, stays
        self._is_over = asyncio.Event()
        self._goals_met, self._message = 0, ""
        self._debrief: dict[str, Any] | None = None
        self.has_failed = False

    async def run(self) -> None:
        mirror = self._service.mirror
        drill = mirror.status.drill or {}
        paragraphs = [textwrap.fill(text, 90) for text in drill["briefing"].split("\n\n")]
        goals = "\n".join(
            f"  {n}. {goal['text']}" for n, goal in enumerate(drill["goals"], start=1)
        )
        print("", drill["title"], *paragraphs, goals, sep="\n\n", flush=True)
        if mirror.status.readings["drill.state"] == "waiting":
            print("\nThe drill waits for Start on the page, or for the PV DRILL:START.", flush=True)
        mirror.listeners.append(self._follow)
        serving, over = (
            asyncio.create_task(self._service.run()),
            asyncio.create_task(self._is_over.wait()),
        )
        try:
            await asyncio.wait(
                [serving] if self._stays else [serving, over], return_when=asyncio.FIRST_COMPLETED
            )
            if serving.done():
                serving.result()
        except asyncio.CancelledError:
            # A trainee who gives up is still told what was wrong.
            has_failed = self.has_failed
            with contextlib.suppress(LlrfError, TimeoutError):
                async with asyncio.timeout(0.4):
                    await mirror.ask("finish")
                    await mirror.refresh()
            self.has_failed = has_failed
            raise
        finally:
            serving.cancel()
            over.cancel()

    async def _follow(self) -> None:
        status = self._service.mirror.status
        if status.readings["is_replay"]:
            return
        drill, message = status.drill or {}, status.readings["drill.message"]
        met = [goal for goal in drill["goals"] if goal["met_s"] is not None]
        for goal in met[self._goals_met :]:
            print(f"Goal met at {goal['met_s']:.1f} s: {goal['text']}", flush=True)
        if message != self._message and message and not message.startswith("Goal met"):
            print(message, flush=True)
        self._goals_met, self._message = len(met), message
        if (debrief := drill["debrief"]) and debrief != self._debrief:
            self._is_over.set()
            self._debrief, self.has_failed = debrief, not debrief["has_passed"]
            print("\n".join(_debrief_lines(drill, debrief)), flush=True)


def _debrief_lines(drill: dict[str, Any], debrief: dict[str, Any]) -> Iterator[str]:
    def indented(text: str) -> str:
        return textwrap.fill(text, 96, initial_indent="  ", subsequent_indent="    ")

    yield f"\nDebrief: {verdict(debrief).lower()}"
    yield indented(
        f"{debrief['reason']} {debrief['goals_met']} of {len(drill['goals'])} goals in "
        f"{debrief['time_s']:.0f} s. Trips: {debrief['trips']}, of which {debrief['own_trips']} "
        f"your own. Wrong answers: {debrief['wrong_answers']}. Seed: {debrief['seed']}."
    )
    if debrief["deductions"]:
        yield "Where you lost points:"
        yield from (indented(f"{each['points']}: {each['why']}") for each in debrief["deductions"])
    yield "What was wrong:"
    yield from (indented(" ".join(lesson.values())) for lesson in debrief["lessons"])
    yield from map(indented, drill["secrets"])
    yield "What happened:"
    yield from (f"  {entry['time_s']:8.1f} s  {entry['text']}" for entry in debrief["log"])
