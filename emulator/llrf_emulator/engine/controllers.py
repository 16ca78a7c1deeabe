"""Gives the drive to one outside controller at a time, and takes it from one that is lost."""

import contextlib
import math
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any

from llrf_emulator.config import frontend
from llrf_emulator.diagnosis.causes import outcome
from llrf_emulator.engine.block_server import BlockServer, Peer
from llrf_emulator.engine.offer import LATEST_COPY_S, Offer
from llrf_emulator.engine.transports import (
    SharedMemoryTransport,
    Transport,
    UdpTransport,
)
from llrf_emulator.errors import InputError
from llrf_emulator.kernel.blocks.timing import NEVER
from llrf_emulator.loop_port.port import LoopPort
from llrf_emulator.wire.frames import (
    LARGEST_FRAME_BYTES,
    MAILBOX_HEAD_BYTES,
    AttachRequest,
    FrameKind,
    Header,
    Option,
    Terms,
    error_frame,
    pin_list,
    pins_checksum,
)

_BETWEEN_UDP_REMINDERS_S = 0.25
_DRIVE = bytes([FrameKind.DRIVE])


class Controllers:
    def __init__(
        self, port: LoopPort, transports: list[Transport], blocks: BlockServer, is_realtime: bool
    ) -> None:
        self._port, self._machine, self._is_realtime = port, port.machine, is_realtime
        self.transports, self._blocks = transports, blocks
        self.on_event: Callable[[str], None] = lambda text: None
        self.on_refusal: Callable[[str], None] = lambda text: None
        self.on_attach: Callable[[], None] = lambda: None
        self._plugin: Any = None
        self._asked, self._attached_frame = AttachRequest(), b""
        self._reminded_s = time.monotonic()
        self._offer: Offer | None = None
        self._leaver: Peer | None = None  # the last to detach
        self._left_s = -math.inf
        self.is_handing_over = False  # and so the settings that change are not a user's choice
        for transport in transports:
            transport.on_frame, transport.on_death = self._take_frame, self._note_death
        blocks.on_refusal = lambda text: self.on_refusal(text)
        blocks.on_failure = lambda: self._lose("failed")

    @property
    def _holder(self) -> Peer | None:
        return self._blocks.holder

    @property
    def name(self) -> str:
        return "plugin" if self._plugin else self._holder[0].name if self._holder else ""

    @property
    def pauses_time(self) -> bool:
        """Whether the model waits a moment for a controller that may be starting again."""
        return not self._is_realtime and self._offer is not None and self._offer.is_awaited

    def plug_in(self, source: str) -> None:
        from llrf_emulator.loop_port.plugin import Plugin, plugin_request

        asked = plugin_request(self._machine.config, source)
        self._plugin = Plugin(source, self._port.grant(asked, False, LARGEST_FRAME_BYTES))
        with self._handing_over():
            self._plugin.attach(self._port)

    def watch(self) -> None:
        machine, silent_s = self._machine, time.monotonic() - self._blocks.heard_s
        if self._plugin or (self._holder and self._port.block_start != NEVER):
            return
        if not self._holder and (
            not machine.state.is_external or machine.config["loop.controller_lost"]
        ):
            self._blocks.hear()
            return
        if self._holder and isinstance(self._holder[0], UdpTransport):
            self._remind(silent_s)
        if self._holder and 0 < self._asked.timeout_s < silent_s:
            self._lose(f"was silent for its time-out of {self._asked.timeout_s:g} s")
        # Both clocks must agree, so that neither a stall nor a burst of the engine is blamed on it.
        silent_samples = machine.sample - self._blocks.heard_sample
        simulated_s = silent_samples / machine.config["sample_rate_hz"]
        if self._is_realtime and min(silent_s, simulated_s) > machine.config["loop.watchdog_s"]:
            self._lose(
                "was silent for longer than loop.watchdog_s" if self._holder else "never came"
            )

    def _take_frame(self, transport: Transport, peer: Hashable, frame: bytes) -> None:
        is_drive = frame[5:6] == _DRIVE
        try:
            if self._offer and self._offer.peer == (transport, peer) and is_drive:
                self._settle_offer(self._offer, transport, peer, frame)
            if self._holder == (transport, peer) and is_drive and not self._blocks.mailboxes:
                self._blocks.take_drive(frame)
            else:
                self._negotiate(transport, peer, frame)
        except InputError as error:
            self.on_refusal(str(error))
            # An error in answer to an error could go back and forth for ever.
            if frame[5:6] != bytes([FrameKind.ERROR]):
                transport.send(peer, error_frame(frame, str(error)))

    def _negotiate(self, transport: Transport, peer: Hashable, frame: bytes) -> None:
        header, is_holder = Header.unpack(frame), self._holder == (transport, peer)
        if header.kind == FrameKind.DETACH:
            summary = b""
            if is_holder:
                if header.options & Option.SUMMARY and (record := self._port.witness.record()):
                    summary = outcome(self._machine.config, record).summary.encode()
                self.on_event(f"The controller on {transport.name} handed the drive back")
                self._release(is_lost=False)
                self._leaver, self._left_s = (transport, peer), time.monotonic()
            transport.send(peer, Header(FrameKind.DETACHED, 0, header.sequence).pack() + summary)
        elif header.kind == FrameKind.DRIVE:
            raise InputError(
                "This controller does not hold the drive. It was never attached, or it was silent "
                "for too long. Attach again."
            )
        elif header.kind == FrameKind.PINS and isinstance(transport, SharedMemoryTransport):
            listed = pin_list(frontend.pins(self._machine.config))
            transport.send(peer, Header(FrameKind.PIN_LIST, 0, header.sequence).pack() + listed)
        elif header.kind != FrameKind.ATTACH:
            raise InputError(f"A controller sends ATTACH, DRIVE or DETACH, not kind {header.kind}.")
        else:
            self._answer_attach(transport, peer, AttachRequest.unpack(frame))

    def _answer_attach(self, transport: Transport, peer: Hashable, asked: AttachRequest) -> None:
        is_holder = self._holder == (transport, peer)
        if is_holder and self._port.exchange.sequence == 0 and asked == self._asked:
            transport.send(peer, self._attached_frame)
            return
        if refusal := transport.refusal(peer):
            raise InputError(refusal)
        if self.name and not is_holder:
            raise InputError(f"Another controller holds the drive ({self.name}). Stop it first.")
        terms = self._port.grant(asked, self._is_realtime, transport.largest_frame_bytes)
        if asked.pins_checksum not in (0, pins_checksum(frontend.pins(self._machine.config))):
            raise InputError(
                "The controller was built for other pins than this station has. Write its header "
                "again with `llrf-emu header`, and rebuild it."
            )
        has_just_left = (
            self._leaver == (transport, peer) and time.monotonic() - self._left_s < LATEST_COPY_S
        )
        if isinstance(transport, UdpTransport) and (is_holder or has_just_left):
            # A repeated ATTACH gets the same offer, since either reply may be the one that arrives.
            offer = self._offer
            if not (offer and offer.asked == asked and self._still_holds(offer)):
                offer = self._offer = Offer((transport, peer), asked, terms, self._machine.sample)
            transport.send(peer, offer.terms.pack())
        else:
            self._attach(transport, peer, asked, terms)
            transport.send(peer, self._attached_frame)

    def _still_holds(self, offer: Offer) -> bool:
        return offer.is_awaited if self._is_realtime else offer.sample == self._machine.sample

    def _settle_offer(
        self, offer: Offer, transport: Transport, peer: Hashable, drive: bytes
    ) -> None:
        if not offer.is_taken_by(drive):
            if (Header.unpack(drive).sequence - self._port.exchange.sequence) & 0xFFFFFFFF == 1:
                self._offer = None  # the loop goes on, so the ATTACH was a copy
            elif not self._is_realtime:
                offer.stop_awaiting()
        elif self._is_realtime or self._still_holds(offer):
            self._attach(transport, peer, offer.asked, offer.terms)
        else:
            raise InputError("Time has moved on since ATTACHED was sent. Attach again.")

    def _attach(
        self, transport: Transport, peer: Hashable, asked: AttachRequest, terms: Terms
    ) -> None:
        if self._holder:
            self._release(is_lost=False)
        mailboxes = None
        with self._handing_over():
            if isinstance(transport, SharedMemoryTransport):
                mailboxes = request, reply = transport.open_mailboxes(terms)
                self._port.attach(terms, request[MAILBOX_HEAD_BYTES:], reply[MAILBOX_HEAD_BYTES:])
            else:
                self._port.attach(terms)
        self._asked, self._attached_frame, self._offer = asked, terms.pack(), None
        self._blocks.begin((transport, peer), mailboxes)
        self.on_attach()
        self.on_event(f"A controller on {transport.name} took the drive")

    def _remind(self, silent_s: float) -> None:
        """Repeating the last reply finds out whether the peer's port still exists."""
        if min(silent_s, time.monotonic() - self._reminded_s) > _BETWEEN_UDP_REMINDERS_S:
            self._reminded_s = time.monotonic()
            has_replied = self._port.exchange.is_answer_due
            if self._offer:
                self._blocks.reply(self._offer.terms.pack())
            else:
                self._blocks.reply(self._port.last_reply() if has_replied else self._attached_frame)

    def _note_death(self, transport: Transport, peer: Hashable) -> None:
        if self._holder == (transport, peer):
            self._lose("disconnected")

    def _lose(self, how: str) -> None:
        self.on_event(f"The external controller {how}, so its drive is zero")
        if self._blocks.mailboxes and self._holder:
            self._holder[0].send(self._holder[1], error_frame(b"", f"This controller {how}."))
        self._release(is_lost=True)

    def _release(self, is_lost: bool) -> None:
        with self._handing_over():
            self._port.detach(is_lost)
        self._plugin = self._offer = None
        self._blocks.forget()

    @contextlib.contextmanager
    def _handing_over(self) -> Iterator[None]:
        self.is_handing_over = True
        try:
            yield
        finally:
            self.is_handing_over = False
