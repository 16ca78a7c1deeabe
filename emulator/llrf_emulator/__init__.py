"""An accelerator's RF station: amplifier, cavities, beam, measurement and controller."""

from typing import TYPE_CHECKING, Any

from llrf_emulator.block import Block
from llrf_emulator.errors import InputError, LlrfError

if TYPE_CHECKING:
    from llrf_emulator.station import Station

__all__ = ["Block", "InputError", "LlrfError", "Station"]


def __getattr__(name: str) -> Any:
    # Station brings numba with it, which the IOC and the clients have no use for.
    if name == "Station":
        from llrf_emulator.station import Station

        return Station
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
