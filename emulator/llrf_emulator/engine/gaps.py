"""Lets the model run without keeping its samples, and computes them again if they are wanted."""

from dataclasses import dataclass

from llrf_emulator.loop_port.port import LoopPort
from llrf_emulator.snapshot import Snapshot

# Samples times cavities. It bounds the time that a recall takes.
_LONGEST_GAP = 1 << 22


@dataclass(frozen=True)
class _Gap:
    start: Snapshot
    watched_from: int  # before it, the ring had no holes from here on


class Gaps:
    """Each gap starts from a snapshot and has no change in it, so it can be run again exactly.

    The last gap ends at the port's `watched_from`, and each other at that of the next gap.
    """

    def __init__(self, port: LoopPort) -> None:
        self._port, self._machine = port, port.machine
        self._longest = _LONGEST_GAP // port.machine.config.count
        self._gaps: list[_Gap] = []
        self._is_open = False
        port.recall = self.recall

    def prepare(self) -> None:
        """Call it before each unwatched step, which must end before the next scheduled change."""
        port, sample = self._port, self._machine.sample
        goes_on = self._is_open and port.watched_from == sample
        if goes_on and sample - self._gaps[-1].start.sample < self._longest:
            return
        self._gaps.append(_Gap(self._machine.snapshot(), port.watched_from))
        self._is_open = True
        while len(self._gaps) > 1 and self._gaps[1].watched_from < sample - port.ring_samples:
            del self._gaps[0]

    def note_change(self) -> None:
        self._is_open = False

    def forget(self) -> None:
        self._gaps, self._is_open = [], False

    def recall(self, start: int) -> None:
        """Fill the ring's holes from that sample on, as far back as the ring reaches."""
        port, machine = self._port, self._machine
        start = max(start, machine.sample - port.ring_samples)
        if not self._gaps or port.watched_from <= start:
            return
        present, self._is_open = machine.snapshot(), False
        while self._gaps and port.watched_from > start:
            gap = self._gaps[-1]
            first = max(gap.start.sample, start)
            machine.restore(gap.start)
            machine.advance(first - machine.sample)
            port.run_again(port.watched_from)
            is_whole = first == gap.start.sample
            port.watched_from = self._gaps.pop().watched_from if is_whole else first
        machine.restore(present)
