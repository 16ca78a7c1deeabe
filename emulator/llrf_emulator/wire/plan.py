"""What an engine is told when it starts."""

from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

from llrf_emulator.wire.access import Access

DEFAULT_ZMQ_PORT = 7600


class Clock(StrEnum):
    REALTIME = "realtime"
    LOCKSTEP = "lockstep"
    FREE = "free"


@dataclass(frozen=True)
class Plan:
    station: dict[str, Any]  # every setting, resolved
    seed: int = 0
    clock: str = Clock.REALTIME
    speed: float | None = None  # None leaves lockstep unpaced
    access: Access = field(default_factory=Access)
    # The control port. The stream, the loop and UDP take the next three. Zero is any free ports.
    zmq_port: int = 0
    private_folder: str = ""  # for the sockets of the service's own processes
    plugin: str = ""
    effects: list[dict[str, str]] = field(default_factory=list)  # from `effects.identity`
    drill: dict[str, Any] | None = None
    record_every: int = 0  # zero is no recording
    record_signals: list[str] = field(default_factory=list)
    starts_on_the_second: bool = False
    spins: bool = False  # and so never sleeps
    autosave: dict[str, Any] | None = None  # from `config.autosave.restore`

    @property
    def private_control(self) -> str:
        return f"ipc://{self.private_folder}/control"

    @property
    def private_stream(self) -> str:
        return f"ipc://{self.private_folder}/stream"

    @property
    def private_pv_feed(self) -> str:
        return f"ipc://{self.private_folder}/pvs"

    @property
    def private_recording(self) -> str:
        return f"ipc://{self.private_folder}/record"

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Plan":
        return replace(cls(**values), access=Access(**values["access"]))
