"""The released import path of the loop's frames, which are in `llrf_emulator.wire.frames`."""

from llrf_emulator.wire.frames import *  # noqa: F403
from llrf_emulator.wire.frames import AttachRequest

Wish = AttachRequest
