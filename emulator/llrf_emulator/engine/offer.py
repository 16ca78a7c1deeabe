"""Tells a UDP controller that starts again from a late copy of its ATTACH.

The two have the same bytes. So such an ATTACH only gets an offer of terms, and nothing changes
until DRIVE number 1 comes with the stamp that the offer names. A loop that is running never sends
that frame, since its own first DRIVE named an earlier sample.
"""

import time
from collections.abc import Hashable
from dataclasses import dataclass, field

from llrf_emulator.wire.frames import AttachRequest, FrameKind, Header, Terms

# How long a datagram is taken to be able to stay on its way.
LATEST_COPY_S = 2.0
_AWAITED_S = 1.0


@dataclass
class Offer:
    peer: Hashable
    asked: AttachRequest
    terms: Terms
    sample: int  # at which it was made
    _awaited_until_s: float = field(default_factory=lambda: time.monotonic() + _AWAITED_S)

    @property
    def is_awaited(self) -> bool:
        """Whether a clock that can wait should, so that the terms are still good when taken."""
        return time.monotonic() < self._awaited_until_s

    def stop_awaiting(self) -> None:
        self._awaited_until_s = 0.0

    def is_taken_by(self, frame: bytes) -> bool:
        header = Header.unpack(frame)
        stamp = self.terms.first_sample + self.terms.delay_samples
        return (header.kind, header.sequence, header.first_sample) == (FrameKind.DRIVE, 1, stamp)
