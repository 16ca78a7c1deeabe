"""When a real-time controller's block is due, and from when its answer is late."""

from llrf_emulator.engine.clock import Pace
from llrf_emulator.kernel.blocks.timing import NEVER
from llrf_emulator.loop_port.port import LoopPort

# Bounds how far a controller that never gains time can keep the model behind the wall clock.
_LONGEST_GRACE_S = 0.02


class Deadlines:
    """A controller's time to answer counts from when its block left, however late that was.

    So the engine's own pauses hold the model back for a moment, and never make an answer late.
    """

    def __init__(self, port: LoopPort, pace: Pace) -> None:
        self._port, self._pace = port, pace
        self._grace_samples = 0

    def await_block(self, spins: bool) -> None:
        """Wait until the block that is ready to be sent has ended by the wall clock."""
        pace, end = self._pace, self._port.exchange.replied_end
        while not pace.is_still and (left_s := pace.seconds_until(end)) > 0:
            if not spins:
                pace.rest((), left_s)

    def note_reply(self) -> None:
        lag = self._pace.present_sample() - self._port.exchange.replied_end
        self._grace_samples = min(max(lag, 0), int(_LONGEST_GRACE_S * self._pace.samples_per_s))

    def forget(self) -> None:
        self._grace_samples = 0

    @property
    def grace_samples(self) -> int:
        """How far the model is to stay behind the wall clock now."""
        return self._grace_samples if self._port.block_start == NEVER else 0

    @property
    def settled_end(self) -> int:
        """The end of as much of the next block as the answer that is owed cannot change."""
        sent_end, block = self._port.exchange.replied_end, self._port.block_samples
        return min(sent_end + block, sent_end - block + self._port.exchange.delay_samples)

    @property
    def next_sample(self) -> int:
        """Of the wall clock: when a block is due, or when to step past an answer that is owed."""
        port = self._port
        if port.terms is None or not port.exchange.is_realtime:
            return NEVER
        if port.block_start != NEVER:
            return port.block_end()
        replied_start, sample = port.exchange.replied_end - port.block_samples, port.machine.sample
        late_from = replied_start + port.exchange.delay_samples + 1
        dropped_from = replied_start + 3 * port.block_samples
        coming = [each for each in (late_from, dropped_from) if each > sample]
        return min(coming) + self._grace_samples if coming else NEVER
