"""Exchanges blocks with the controller that holds the drive, without the engine's other work."""

import os
import time
from collections.abc import Callable, Hashable

from numpy.typing import NDArray

from llrf_emulator.engine.clock import Pace
from llrf_emulator.engine.deadlines import Deadlines
from llrf_emulator.engine.transports import Transport
from llrf_emulator.errors import InputError, LlrfError
from llrf_emulator.kernel.blocks.timing import NEVER
from llrf_emulator.loop_port.port import LoopPort
from llrf_emulator.wire.frames import error_frame

Peer = tuple[Transport, Hashable]
# A controller that answers at once is served for so long before anything else is looked at.
_BURST_S = 0.003
# Looks at a mailbox in one turn: from a few microseconds to about half a millisecond.
_FEWEST_SPINS, _MOST_SPINS = 10_000, 1_000_000
_STAYS_EAGER_S = 0.02


class BlockServer:
    def __init__(self, port: LoopPort, pace: Pace, spins: bool) -> None:
        self._port, self._machine, self._pace = port, port.machine, pace
        self._spins_always, self.deadlines = spins, Deadlines(port, pace)
        self.on_refusal: Callable[[str], None] = lambda text: None
        self.on_failure: Callable[[], None] = lambda: None
        self.holder: Peer | None = None  # a plugin has the port, and is no holder
        self.mailboxes: tuple[NDArray, NDArray] | None = None
        self.heard_s, self.heard_sample = time.monotonic(), 0
        self._end = 0  # how far a block may run at once
        self._spins = _FEWEST_SPINS

    @property
    def is_plugged_in(self) -> bool:
        return self._port.terms is not None and self.holder is None

    @property
    def holds_time(self) -> bool:
        """Whether the model moves only as the controller answers."""
        return self._port.terms is not None and not self._port.exchange.is_realtime

    @property
    def peer_holds_time(self) -> bool:
        """As `holds_time`, but not for a plugin, which answers whenever the engine moves time."""
        return self.holds_time and not self.is_plugged_in

    @property
    def is_eager(self) -> bool:
        """Whether the engine had better not sleep."""
        return self.mailboxes is not None and time.monotonic() - self.heard_s < _STAYS_EAGER_S

    @property
    def _is_spinning(self) -> bool:
        return self._spins_always or self.is_eager

    @property
    def burst_samples(self) -> int:
        """How far ahead of the wall clock `serve` may be given its end, and keep time itself."""
        pace = self._pace
        is_paced = pace.is_realtime and self.holder and pace.has_started and not pace.is_still
        return int(_BURST_S * pace.samples_per_s) if is_paced else 0

    def begin(self, holder: Peer, mailboxes: tuple[NDArray, NDArray] | None) -> None:
        self.holder, self.mailboxes, self._spins = holder, mailboxes, _FEWEST_SPINS
        self.hear()

    def forget(self) -> None:
        self.holder = self.mailboxes = None
        self.deadlines.forget()

    def hear(self) -> None:
        """Count the controller's silence from now."""
        self.heard_s, self.heard_sample = time.monotonic(), self._machine.sample

    def serve(self, end: int) -> None:
        """Exchange as many whole blocks as fit before `end`, while the controller keeps up."""
        port = self._port
        if port.block_start != NEVER or port.terms is None:
            return
        self._end = end
        if not self.holder:
            self._serve_compiled(end)
        elif self._pace.is_realtime:
            self._serve_in_real_time(end)
        elif self.mailboxes:
            self._serve_mailbox(end)
        elif time.monotonic() - self.heard_s < _STAYS_EAGER_S:
            self._serve_burst(self.holder[0], end)
        self._end = 0

    def answer(self) -> None:
        """Send the reply that is owed, if the model has got that far."""
        if self._port.block_start != NEVER and (reply := self._port.due_reply()):
            self._send_block(reply)

    def take_drive(self, frame: bytes) -> None:
        self.hear()
        sent_end = self._port.exchange.replied_end
        try:
            reply = self._port.handle(frame, self._end)
        except InputError as error:
            if self.is_plugged_in:
                raise
            self.on_refusal(str(error))
            reply = error_frame(frame, str(error))
        if reply and self._port.exchange.replied_end != sent_end:
            self._send_block(reply)
        elif reply:
            self.reply(reply)

    def reply(self, frame: bytes) -> None:
        if self.mailboxes:
            self._port.post(frame)
        elif self.holder:
            self.holder[0].send(self.holder[1], frame)

    def _send_block(self, frame: bytes) -> None:
        if self.holds_time:
            self.reply(frame)
        else:
            self.deadlines.await_block(self._is_spinning)
            self.reply(frame)
            if not self.mailboxes:
                os.sched_yield()  # to ZMQ's own thread, or the reply may wait behind this one
            self.deadlines.note_reply()
        self.hear()

    def _serve_compiled(self, end: int) -> None:
        port, before = self._port, self._port.exchange.replied_end
        try:
            frame = port.serve(end, self._spins if self.is_eager else 1)
            if frame is not None:
                self.take_drive(frame)
            elif port.exchange.replied_end != before:
                self.hear()
                if not self.holds_time:
                    self._send_block(port.last_reply())
        except LlrfError as error:
            self.on_refusal(str(error))
            self.on_failure()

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

    def _serve_burst(self, transport: Transport, end: int) -> None:
        """The same as going round the engine's loop for each frame, without the rest of it."""
        port, machine = self._port, self._machine
        last, stop_s = end - port.block_samples, time.monotonic() + _BURST_S
        while machine.sample <= last and port.block_start == NEVER and time.monotonic() < stop_s:
            if not transport.await_frame() or self.holder is None:
                return

    def _serve_in_real_time(self, end: int) -> None:
        """As in lockstep while the answers are in time, but no block leaves before it has ended.

        The engine's loop takes the rest, and steps the model past an answer that does not come.
        """
        port, state, stop_s = self._port, self._port.exchange, time.monotonic() + _BURST_S
        while self.holder and port.block_start == NEVER:
            sent_end = state.replied_end
            port.run(min(self.deadlines.settled_end, end), True)  # while the controller works
            wait_s = self._pace.seconds_until(self.deadlines.next_sample)
            fits = self._machine.sample <= sent_end + port.block_samples <= end
            self._await_answer(self.holder[0], min(wait_s, _BURST_S) if fits else 0)
            if state.replied_end == sent_end or time.monotonic() > stop_s:
                return

    def _await_answer(self, transport: Transport, within_s: float) -> None:
        state, began_s = self._port.exchange, time.monotonic()
        sequence, spins = state.sequence, self._is_spinning
        while self.holder and state.sequence == sequence:
            left_s = max(began_s + within_s - time.monotonic(), 0)
            if self.mailboxes:
                self._serve_compiled(self._end)
            elif self._pace.rest(tuple(transport.pollables()), 0 if spins else left_s):
                transport.listen()
            if not left_s:
                return
            if spins and state.sequence == sequence:
                os.sched_yield()
