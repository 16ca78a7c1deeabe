"""The released import path of the classes that `Station.loop` and `Client.loop` return."""

from llrf_emulator.wire.loop_client import Loop, LoopState, Measured

__all__ = ["Loop", "LoopState", "Measured"]
