"""Starts `llrf-emu serve` for a test or a script, and stops it again."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Self

from llrf_clients.client import Client
from llrf_emulator.errors import InputError, LlrfError

_START_S, _STOP_S = 300.0, 5.0


def toml_value(value: Any) -> str:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return (
            "{"
            + ", ".join(
                f"{json.dumps(str(key))} = {toml_value(item)}" for key, item in value.items()
            )
            + "}"
        )
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml_value, value)) + "]"
    if isinstance(value, str | PathLike):
        return json.dumps(os.fspath(value), ensure_ascii=False)
    return str(value).lower()


class RunningService:
    """A private service on free loopback ports. It ends when this process does.

    Args:
        station: A preset or a station file, or a drill if `command` is `drill`.
        overrides: Settings that replace the station's own, by dotted key.
        ideal: Whether to remove every imperfection and detune optimally.
        seed: The seed for all noise and random faults.
        clock: `realtime`, `lockstep` or `free`.
        speed: The pace of simulated time, as a multiple of real time.
        prefix: The prefix of every PV name.
        web: Whether to serve the control-room page.
        arguments: Further flags for the command. They win over the arguments above.
        command: `serve` or `drill`.
        waits: Whether to wait until the service is ready. Otherwise, use only `is_ready` and
            `close` until `is_ready` returns true.
        profile: A site's own PV names, as `NAME=PREFIX`, or a list with one for each cavity.

    Attributes:
        client: A `Client` of the service.
        prefix: The prefix of its PV names.
        ca_port: Its Channel Access port.
        zmq: Its ZMQ control address.
        web: The address of its page, if it serves one.
        facts: The contents of its ready file.
        process: Its main process.

    Raises:
        InputError: The service refused the station or a flag.
        LlrfError: The service failed to start.
    """

    def __init__(
        self,
        station: str | PathLike[str] = "xfel",
        *,
        overrides: Mapping[str, Any] | None = None,
        ideal: bool = False,
        seed: int = 0,
        clock: str = "realtime",
        speed: float | None = None,
        prefix: str = "SIM:LLRF:",
        web: bool = False,
        arguments: Sequence[str] = (),
        command: str = "serve",
        waits: bool = True,
        profile: str | Sequence[str] = (),
    ) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="llrf-service-")
        self._log, self._ready_file = (
            Path(self._folder.name, name) for name in ("log", "ready.json")
        )
        flags = [
            f"--seed={seed}",
            f"--clock={clock}",
            f"--prefix={prefix}",
            "--ports=auto",
            "--stop-with-input",
        ]
        flags += [f"--set={key}={toml_value(value)}" for key, value in (overrides or {}).items()]
        uses = [profile] if isinstance(profile, str) else profile
        flags += [f"--profile={use}" for use in uses if use]
        flags += (
            ["--ideal"] * ideal
            + ["--no-web"] * (not web)
            + [f"--speed={speed}"] * (speed is not None)
        )
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(
                [
                    sys.executable,
                    "-P",
                    "-m",
                    "llrf_clients.cli",
                    command,
                    os.fspath(station),
                    f"--ready-file={self._ready_file}",
                    *flags,
                    *arguments,
                ],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
            )
        self.facts: dict[str, Any] = {}
        self._log_text = ""
        deadline_s = time.monotonic() + _START_S
        try:
            while waits and not self.is_ready():
                if time.monotonic() > deadline_s:
                    raise LlrfError(f"The service is not ready after {_START_S:g} s.\n{self.log}")
                time.sleep(0.01)
        except BaseException:
            self.close()
            raise

    def is_ready(self) -> bool:
        """Check on the start, without waiting.

        Returns:
            Whether every port answers.

        Raises:
            InputError: The service refused the station or a flag.
            LlrfError: The service failed to start.
        """
        if not self.facts and self._ready_file.exists():
            self.facts = json.loads(self._ready_file.read_text())
            self.prefix: str = self.facts["prefix"]
            self.ca_port: int = self.facts["ca_port"]
            self.zmq: str = self.facts["zmq"]
            self.web: str | None = self.facts.get("web")
            # Generous, since a busy CI machine is no fault of the service.
            self.client = Client(self.zmq, timeout_s=30)
        if not self.facts and (status := self.process.poll()) is not None:
            raise (InputError if status == 2 else LlrfError)(
                self.log.strip().removeprefix("Error: ")
            )
        return bool(self.facts)

    @property
    def environment(self) -> dict[str, str]:
        """The environment variables that point a client at this service only."""
        address = f"{self.facts['host']}:{self.ca_port}"
        return {
            "EPICS_CA_AUTO_ADDR_LIST": "NO",
            "EPICS_CA_ADDR_LIST": address,
            "LLRF_ZMQ": self.zmq,
            "LLRF_SHM": self.facts["shared_memory"],
        }

    @property
    def log(self) -> str:
        """What the service has printed. It can still be read after `close`."""
        with contextlib.suppress(FileNotFoundError):
            self._log_text = self._log.read_text(errors="replace")
        return self._log_text

    def advance(self, seconds: float) -> None:
        """Let simulated time pass. The PVs show the result when this returns.

        Args:
            seconds: The simulated time in s, which is rounded to whole samples.
        """
        self.client.advance(seconds)

    def wait_until_regulated(self, within_s: float = 10.0) -> None:
        """Let time pass until the field is at its setpoint.

        Args:
            within_s: The longest wait, in s of simulated time, so a slow machine cannot cause a
                failure.

        Raises:
            LlrfError: The station tripped, or the time ran out.
        """
        deadline_s = self.client.get("time_s") + within_s
        while (status := self.client.status()).readings.get("is_regulated") is not True:
            if status.readings["time_s"] > deadline_s or status.readings["is_tripped"]:
                cause = status.readings.get("first_fault") or "none"
                raise LlrfError(
                    f"The field is not regulated after {status.readings['time_s']:.2f} s (trip: "
                    f"{cause})."
                )
            self.advance(0.05)
        self.advance(0)

    def close(self) -> None:
        """Stop the service."""
        if self.facts:
            self.client.close()
        if self.process.stdin:
            self.process.stdin.close()
        self.process.terminate()
        try:
            self.process.wait(_STOP_S)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
        self._log_text = self.log
        self._folder.cleanup()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
