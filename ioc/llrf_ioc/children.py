"""The service's own processes, from the parent's side."""

import asyncio
import contextlib
import json
import os
import sys
from typing import Any

from llrf_emulator.errors import InputError, LlrfError
from llrf_emulator.wire.children import READY_MARK

# numpy's and numba's thread pools would only spin beside the one thread that works.
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")


class Child:
    def __init__(self, name: str, process: asyncio.subprocess.Process) -> None:
        self.name, self.process = name, process

    @classmethod
    async def start(
        cls, name: str, module: str, order: dict[str, Any], descriptors: tuple[int, ...] = ()
    ) -> "Child":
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
        assert process.stdin
        process.stdin.write(f"{json.dumps(order)}\n".encode())
        return cls(name, process)

    async def ready(self) -> dict[str, Any]:
        assert self.process.stdout
        while line := await self.process.stdout.readline():
            if line.startswith(READY_MARK):
                report = json.loads(line.removeprefix(READY_MARK))
                if "error" in report:
                    raise (InputError if report["is_bad_input"] else LlrfError)(report["error"])
                return dict(report)
            sys.stderr.write(line.decode(errors="replace").lstrip("\n"))
        raise LlrfError(
            f"The {self.name} stopped before it was ready, with status {await self.process.wait()}."
        )

    async def stop(self, patience_s: float) -> None:
        assert self.process.stdin
        self.process.stdin.transport.abort()
        try:
            await asyncio.wait_for(self.process.wait(), patience_s)
        except TimeoutError:
            with contextlib.suppress(ProcessLookupError):
                self.process.kill()
            await self.process.wait()
