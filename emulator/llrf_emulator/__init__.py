"""An accelerator's RF station: amplifier, cavities, beam, measurement and controller."""

from typing import TYPE_CHECKING, Any

from llrf_emulator.block import Block
from llrf_emulator.errors import InputError, LlrfError

if TYPE_CHECKING:
    from llrf_emulator.snapshot import Snapshot
    from llrf_emulator.station import Station

__all__ = ["Block", "InputError", "LlrfError", "Snapshot", "Station"]


def __getattr__(name: str) -> Any:
    # These bring every setting's declaration with them, which a client has no use for.
    if name == "Station":
        from llrf_emulator.station import Station

        return Station
    if name == "Snapshot":
        from llrf_emulator.snapshot import Snapshot

        return Snapshot
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
