"""The service's own processes, from the parent's side."""

import asyncio
import contextlib
import json
import os
import signal
import sys
from pathlib import Path
from typing import Any

from llrf_emulator.errors import InputError, LlrfError
from llrf_emulator.wire.children import READY_MARK

# numpy's and numba's thread pools would only spin beside the one thread that works.
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")
_LOOK_S = 0.5


class ChildEndedError(LlrfError):
    pass


class Child:
    def __init__(self, name: str, process: asyncio.subprocess.Process) -> None:
        self.name, self.process = name, process

    @classmethod
    async def start(
        cls, name: str, module: str, order: dict[str, Any] | None, descriptors: tuple[int, ...] = ()
    ) -> "Child":
        """Without an order, it loads its code and then waits for one."""
        pipe = asyncio.subprocess.PIPE
        # -P, so that a file in the working folder is never taken for one of our modules.
        process = await asyncio.create_subprocess_exec(
            sys.executable,
            "-P",
            "-m",
            module,
            stdin=pipe,
            stdout=pipe,
            pass_fds=descriptors,
            env=os.environ | _ONE_THREAD,
        )
        child = cls(name, process)
        if order is not None:
            child.order(order)
        return child

    def order(self, values: dict[str, Any]) -> None:
        assert self.process.stdin
        self.process.stdin.write(f"{json.dumps(values)}\n".encode())

    async def ready(self) -> dict[str, Any]:
        while (report := await self.next_report(_LOOK_S, " before it was ready.")) is None:
            pass
        if "error" in report:
            raise (InputError if report["is_bad_input"] else LlrfError)(report["error"])
        return report

    async def next_report(self, patience_s: float, when: str = "") -> dict[str, Any] | None:
        """None if it stays silent. Raises ChildEndedError if it has ended."""
        assert self.process.stdout
        # Counted in short looks, so that a suspension of this process is not blamed on the child.
        # Nor is the time that it has to wait for a busy machine.
        silent_s, queued_s = 0.0, self._queued_s()
        while silent_s - max(self._queued_s() - queued_s, 0) < patience_s:
            try:
                async with asyncio.timeout(_LOOK_S):
                    line = await self.process.stdout.readline()
            except TimeoutError:
                silent_s += _LOOK_S
                continue
            if not line:
                raise ChildEndedError(await self.ending() + when)
            if line.startswith(READY_MARK):
                return dict(json.loads(line.removeprefix(READY_MARK)))
            sys.stderr.write(line.decode(errors="replace").lstrip("\n"))
        return None

    def _queued_s(self) -> float:
        """How long it has been ready to run and had no processor, where Linux tells."""
        with contextlib.suppress(OSError, IndexError):
            return 1e-9 * int(Path(f"/proc/{self.process.pid}/schedstat").read_text().split()[1])
        return 0.0

    async def ending(self) -> str:
        """Waits until it has ended, and says how."""
        status = await self.process.wait()
        cause = f" ({signal.strsignal(-status)})" if status < 0 else ""
        return f"The {self.name} stopped, with status {status}{cause}"

    async def stop(self, patience_s: float) -> None:
        assert self.process.stdin
        # That of a child that has died is closed already.
        if not self.process.stdin.transport.is_closing():
            self.process.stdin.transport.abort()
        try:
            await asyncio.wait_for(self.process.wait(), patience_s)
        except TimeoutError:
            with contextlib.suppress(ProcessLookupError):
                self.process.kill()
            await self.process.wait()
