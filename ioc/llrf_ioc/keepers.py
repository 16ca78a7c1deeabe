"""Look after the page's process and the recorder's, whose failure does not stop the station."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

from llrf_emulator.errors import LlrfError
from llrf_ioc.children import Child, ChildEndedError

# Takes a part of the service and what is wrong with it, or no text once it is well again.
TellTrouble = Callable[[str, str], Awaitable[None]]

_STALLED_S = 4.0
_PAGE_HUNG_S = 10.0
_PAGE_START_S = 120.0
_RECORDER_STOP_S = 3.5  # in which to write what is still queued


async def keep_page(
    page: Child, start_page: Callable[[], Awaitable[Child]], tell: TellTrouble
) -> None:
    """Start the page again whenever it ends or hangs."""
    patience_s = _STALLED_S
    while True:
        try:
            if await page.next_report(patience_s) is None:
                await tell("page", "The page does not answer.")
                if await page.next_report(_PAGE_HUNG_S - _STALLED_S) is None:
                    await page.stop(0)
                    raise ChildEndedError("The page's process hung")
            await tell("page", "")
            patience_s = _STALLED_S
        except ChildEndedError as ending:
            await tell("page", f"{ending}, and is started again.")
            await asyncio.sleep(1)
            page, patience_s = await start_page(), _PAGE_START_S


class RecorderKeeper:
    def __init__(self, recorder: Child, path: Path, rate_hz: float) -> None:
        self._recorder, self._path, self._rate_hz = recorder, path, rate_hz
        self._has_file = self._is_stalled = self._has_told_of_loss = False
        self._written_s = 0.0

    async def begin(self, order: dict[str, Any]) -> None:
        """Have the file made."""
        self._has_file = not self._path.exists()
        self._recorder.order(order | {"path": str(self._path)})
        try:
            await self._recorder.ready()
        except LlrfError as error:
            # A recorder that refuses has made no file, so one that is there is not ours.
            self._has_file &= isinstance(error, ChildEndedError)
            raise

    async def discard(self) -> None:
        """After a failed start, whose empty file would stand in the way of the next."""
        await self._recorder.stop(0)
        self._has_told_of_loss = True
        if self._has_file:
            with contextlib.suppress(OSError):
                self._path.unlink()

    async def watch(self, tell: TellTrouble) -> str:
        """Returns why the recording has stopped."""
        name, gap = f"The recording to {self._path}", ""
        while True:
            try:
                report = await self._recorder.next_report(_STALLED_S)
            except ChildEndedError as ending:
                report = {"error": f"{ending}."}
            self._is_stalled = report is None
            if report is None:
                stall = f"{name} has stalled at {self._written_s:.1f} s. Is its disk too slow?"
                await tell("recorder", gap or stall)
            elif "error" in report:
                self._has_told_of_loss = True
                return (
                    f"{name} has stopped at {self._written_s:.1f} s. {report['error']} "
                    "The station runs on."
                )
            else:
                self._written_s = report["end_sample"] / self._rate_hz
                if report["replayable_end"] < report["end_sample"]:
                    self._has_told_of_loss = True
                    gap = (
                        f"{name} has a gap at {report['replayable_end'] / self._rate_hz:.1f} s, "
                        "where the recorder fell behind. A replay ends there."
                    )
                await tell("recorder", gap)

    async def finish(self) -> str:
        """Returns a warning if the file lacks something that has not been told yet."""
        await self._recorder.stop(1.0 if self._is_stalled else _RECORDER_STOP_S)
        if self._has_told_of_loss or self._recorder.process.returncode == 0:
            return ""
        return (
            f"The recording to {self._path} is incomplete. `llrf-emu replay` says which part of "
            "the run it holds."
        )
