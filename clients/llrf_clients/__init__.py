"""Clients of a running emulator: over ZMQ, blocking or asyncio, and over Channel Access."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from llrf_clients.async_client import AsyncClient
    from llrf_clients.client import Client
    from llrf_clients.epics_client import EpicsClient
    from llrf_clients.running import RunningService

__all__ = ["AsyncClient", "Client", "EpicsClient", "RunningService"]

_HOMES = {
    "AsyncClient": "async_client",
    "Client": "client",
    "EpicsClient": "epics_client",
    "RunningService": "running",
}


def __getattr__(name: str) -> Any:
    # pytest imports this package on every run, for the plugin, so it must bring nothing with it.
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
