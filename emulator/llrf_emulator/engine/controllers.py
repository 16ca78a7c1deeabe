"""Gives the drive to one outside controller at a time, and takes it from one that is lost."""

import contextlib
import math
import os
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np

from llrf_emulator.config import frontend
from llrf_emulator.diagnosis.causes import outcome
from llrf_emulator.engine.clock import Pace
from llrf_emulator.engine.deadlines import Deadlines
from llrf_emulator.engine.offer import LATEST_COPY_S, Offer
from llrf_emulator.engine.transports import (
    SharedMemoryTransport,
    Transport,
    UdpTransport,
)
from llrf_emulator.errors import InputError, LlrfError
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

# A controller that answers at once is served for so long before anything else is looked at.
_BURST_S = 0.003
# Looks at a mailbox in one turn: from a few microseconds to about half a millisecond.
_FEWEST_SPINS, _MOST_SPINS = 10_000, 1_000_000
_STAYS_EAGER_S = 0.02
_BETWEEN_UDP_REMINDERS_S = 0.25
_DRIVE = bytes([FrameKind.DRIVE])


class Controllers:
    def __init__(
        self, port: LoopPort, transports: list[Transport], pace: Pace, spins: bool
    ) -> None:
        self._spins_always = spins
        self._port, self._machine, self._pace = port, port.machine, pace
        self._is_realtime, self.deadlines = pace.is_realtime, Deadlines(port, pace)
        self.transports = transports
        self.on_event: Callable[[str], None] = lambda text: None
        self.on_refusal: Callable[[str], None] = lambda text: None
        self.on_attach: Callable[[], None] = lambda: None
        self._holder: tuple[Transport, Hashable] | None = None
        self._plugin: Any = None
        self._mailboxes: tuple[np.ndarray, np.ndarray] | None = None
        self._asked, self._attached_frame = AttachRequest(), b""
        self._heard_s = self._reminded_s = time.monotonic()
        self._heard_sample = 0
        self._end = 0  # how far a block may run at once
        self._spins = _FEWEST_SPINS
        self._offer: Offer | None = None
        self._leaver: tuple[Transport, Hashable] | None = None  # the last to detach
        self._left_s = -math.inf
        self.is_handing_over = False  # and so the settings that change are not a user's choice
        for transport in transports:
            transport.on_frame, transport.on_death = self._take_frame, self._note_death

    @property
    def name(self) -> str:
        return "plugin" if self._plugin else self._holder[0].name if self._holder else ""

    @property
    def holds_time(self) -> bool:
        """Whether the model moves only as the controller answers."""
        return self._port.terms is not None and not self._port.exchange.is_realtime

    @property
    def pauses_time(self) -> bool:
        """Whether the model waits a moment for a controller that may be starting again."""
        return not self._is_realtime and self._offer is not None and self._offer.is_awaited

    @property
    def is_eager(self) -> bool:
        """Whether the engine had better not sleep."""
        return self._mailboxes is not None and time.monotonic() - self._heard_s < _STAYS_EAGER_S

    @property
    def _is_spinning(self) -> bool:
        return self._spins_always or self.is_eager

    @property
    def burst_samples(self) -> int:
        """How far ahead of the wall clock `serve` may be given its end, and keep time itself."""
        pace = self._pace
        is_paced = self._is_realtime and self._holder and pace.has_started and not pace.is_still
        return int(_BURST_S * pace.samples_per_s) if is_paced else 0

    def plug_in(self, source: str) -> None:
        from llrf_emulator.loop_port.plugin import Plugin, plugin_request

        asked = plugin_request(self._machine.config, source)
        self._plugin = Plugin(source, self._port.grant(asked, False, LARGEST_FRAME_BYTES))
        with self._handing_over():
            self._plugin.attach(self._port)

    def serve(self, end: int) -> None:
        """Exchange as many whole blocks as fit before `end`, while the controller keeps up."""
        port = self._port
        if port.block_start != NEVER or port.terms is None:
            return
        self._end = end
        if self._plugin:
            self._serve_compiled(end)
        elif self._is_realtime:
            self._serve_in_real_time(end)
        elif self._mailboxes:
            self._serve_mailbox(end)
        elif self._holder and time.monotonic() - self._heard_s < _STAYS_EAGER_S:
            self._serve_burst(self._holder[0], end)
        self._end = 0

    def answer(self) -> None:
        """Send the reply that is owed, if the model has got that far."""
        if self._port.block_start != NEVER and (reply := self._port.due_reply()):
            self._send_block(reply)

    def watch(self) -> None:
        machine, silent_s = self._machine, time.monotonic() - self._heard_s
        if self._plugin or (self._holder and self._port.block_start != NEVER):
            return
        if not self._holder and (
            not machine.state.is_external or machine.config["loop.controller_lost"]
        ):
            self._hear()
            return
        if self._holder and isinstance(self._holder[0], UdpTransport):
            self._remind(silent_s)
        if self._holder and 0 < self._asked.timeout_s < silent_s:
            self._lose(f"was silent for its time-out of {self._asked.timeout_s:g} s")
        # Both clocks must agree, so that neither a stall nor a burst of the engine is blamed on it.
        simulated_s = (machine.sample - self._heard_sample) / machine.config["sample_rate_hz"]
        if self._is_realtime and min(silent_s, simulated_s) > machine.config["loop.watchdog_s"]:
            self._lose(
                "was silent for longer than loop.watchdog_s" if self._holder else "never came"
            )

    def _serve_compiled(self, end: int) -> None:
        port, before = self._port, self._port.exchange.replied_end
        try:
            frame = port.serve(end, self._spins if self.is_eager else 1)
            if frame is not None:
                self._hear()
                self._drive(frame)
            elif port.exchange.replied_end != before:
                self._hear()
                if not self.holds_time:
                    self._send_block(port.last_reply())
        except LlrfError as error:
            self.on_refusal(str(error))
            self._lose("failed")

    def _serve_mailbox(self, end: int) -> None:
        """Spins while that pays. On a core that the controller shares, it only keeps it waiting."""
        port, machine, stop_s = self._port, self._machine, time.monotonic() + _BURST_S
        while True:
            before = machine.sample
            self._serve_compiled(end)
            if not self.is_eager or port.block_start != NEVER:
                break
            if machine.sample + port.block_samples > end:
                break
            if machine.sample - before > port.block_samples:
                self._spins = min(2 * self._spins, _MOST_SPINS)
            else:
                self._spins = max(self._spins // 2, _FEWEST_SPINS)
                os.sched_yield()
            if time.monotonic() > stop_s:
                break

    def _serve_in_real_time(self, end: int) -> None:
        """As in lockstep while the answers are in time, but no block leaves before it has ended.

        The engine's loop takes the rest, and steps the model past an answer that does not come.
        """
        port, state, stop_s = self._port, self._port.exchange, time.monotonic() + _BURST_S
        while self._holder and port.block_start == NEVER:
            sent_end = state.replied_end
            port.run(min(self.deadlines.settled_end, end), True)  # while the controller works
            wait_s = self._pace.seconds_until(self.deadlines.next_sample)
            fits = self._machine.sample <= sent_end + port.block_samples <= end
            self._await_answer(self._holder[0], min(wait_s, _BURST_S) if fits else 0)
            if state.replied_end == sent_end or time.monotonic() > stop_s:
                return

    def _await_answer(self, transport: Transport, within_s: float) -> None:
        state, began_s = self._port.exchange, time.monotonic()
        sequence, spins = state.sequence, self._is_spinning
        while self._holder and state.sequence == sequence:
            left_s = max(began_s + within_s - time.monotonic(), 0)
            if self._mailboxes:
                self._serve_compiled(self._end)
            elif self._pace.rest(tuple(transport.pollables()), 0 if spins else left_s):
                transport.listen()
            if not left_s:
                return
            if spins and state.sequence == sequence:
                os.sched_yield()

    def _serve_burst(self, transport: Transport, end: int) -> None:
        """The same as going round the engine's loop for each frame, without the rest of it."""
        port, machine = self._port, self._machine
        last, stop_s = end - port.block_samples, time.monotonic() + _BURST_S
        while machine.sample <= last and port.block_start == NEVER and time.monotonic() < stop_s:
            if not transport.await_frame() or self._holder is None:
                return

    def _take_frame(self, transport: Transport, peer: Hashable, frame: bytes) -> None:
        try:
            if self._offer and self._offer.peer == (transport, peer) and frame[5:6] == _DRIVE:
                self._settle_offer(self._offer, transport, peer, frame)
            if self._holder == (transport, peer) and frame[5:6] == _DRIVE and not self._mailboxes:
                self._hear()
                self._drive(frame)
            else:
                self._negotiate(transport, peer, frame)
        except InputError as error:
            self.on_refusal(str(error))
            # An error in answer to an error could go back and forth for ever.
            if frame[5:6] != bytes([FrameKind.ERROR]):
                transport.send(peer, error_frame(frame, str(error)))

    def _drive(self, frame: bytes) -> None:
        sent_end = self._port.exchange.replied_end
        try:
            reply = self._port.handle(frame, self._end)
        except InputError as error:
            if self._plugin:
                raise
            self.on_refusal(str(error))
            reply = error_frame(frame, str(error))
        if reply and self._port.exchange.replied_end != sent_end:
            self._send_block(reply)
        elif reply:
            self._reply(reply)

    def _send_block(self, frame: bytes) -> None:
        if self.holds_time:
            self._reply(frame)
        else:
            self.deadlines.await_block(self._is_spinning)
            self._reply(frame)
            if not self._mailboxes:
                os.sched_yield()  # to ZMQ's own thread, or the reply may wait behind this one
            self.deadlines.note_reply()
        self._hear()

    def _reply(self, frame: bytes) -> None:
        if self._mailboxes:
            self._port.post(frame)
        elif self._holder:
            self._holder[0].send(self._holder[1], frame)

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
        with self._handing_over():
            if isinstance(transport, SharedMemoryTransport):
                self._mailboxes = request, reply = transport.open_mailboxes(terms)
                self._port.attach(terms, request[MAILBOX_HEAD_BYTES:], reply[MAILBOX_HEAD_BYTES:])
            else:
                self._port.attach(terms)
        self._holder, self._asked, self._attached_frame = (transport, peer), asked, terms.pack()
        self._offer, self._spins = None, _FEWEST_SPINS
        self._hear()
        self.on_attach()
        self.on_event(f"A controller on {transport.name} took the drive")

    def _remind(self, silent_s: float) -> None:
        """Repeating the last reply finds out whether the peer's port still exists."""
        if min(silent_s, time.monotonic() - self._reminded_s) > _BETWEEN_UDP_REMINDERS_S:
            self._reminded_s = time.monotonic()
            has_replied = self._port.exchange.is_answer_due
            if self._offer:
                self._reply(self._offer.terms.pack())
            else:
                self._reply(self._port.last_reply() if has_replied else self._attached_frame)

    def _note_death(self, transport: Transport, peer: Hashable) -> None:
        if self._holder == (transport, peer):
            self._lose("disconnected")

    def _lose(self, how: str) -> None:
        self.on_event(f"The external controller {how}, so its drive is zero")
        if self._mailboxes and self._holder:
            self._holder[0].send(self._holder[1], error_frame(b"", f"This controller {how}."))
        self._release(is_lost=True)

    def _release(self, is_lost: bool) -> None:
        with self._handing_over():
            self._port.detach(is_lost)
        self._holder = self._plugin = self._mailboxes = self._offer = None
        self.deadlines.forget()

    @contextlib.contextmanager
    def _handing_over(self) -> Iterator[None]:
        self.is_handing_over = True
        try:
            yield
        finally:
            self.is_handing_over = False

    def _hear(self) -> None:
        self._heard_s, self._heard_sample = time.monotonic(), self._machine.sample
