"""Publishes samples, pulses and triggers to whoever has subscribed, and to nobody else."""

import collections
import time
from typing import Any

import numpy as np
import zmq

from llrf_emulator.block import Block
from llrf_emulator.config.declaration.chain import CHANNELS
from llrf_emulator.engine.acquisition import Acquisition
from llrf_emulator.engine.points import averaged
from llrf_emulator.loop_port.port import LoopPort
from llrf_emulator.wire import stream

MOST_DECIMATIONS = 16
_BETWEEN_MESSAGES_S = 0.01


class Topics:
    """A publishing socket, and what its subscribers have asked for."""

    def __init__(self, socket: Any) -> None:
        self.socket = socket
        self.prefixes: set[bytes] = set()
        self._numbers: collections.Counter[bytes] = collections.Counter()

    def listen(self) -> None:
        while self.socket.get(zmq.EVENTS) & zmq.POLLIN:
            message = self.socket.recv()
            if message[:1] == b"\x01":
                self.prefixes.add(message[1:])
            elif message[:1] == b"\x00":
                self.prefixes.discard(message[1:])

    def is_taken(self, topic: bytes) -> bool:
        return any(topic[:length] in self.prefixes for length in range(len(topic) + 1))

    def next_number(self, topic: bytes) -> int:
        self._numbers[topic] += 1
        return self._numbers[topic]

    def send(self, topic: bytes, *parts: Any) -> None:
        """A subscriber whose queue is full loses the message. Nothing ever waits."""
        self.socket.send_multipart([topic, *parts], copy=False)


class Streams:
    def __init__(self, topics: Topics, port: LoopPort, acquisition: Acquisition) -> None:
        self._topics, self._machine, self._acquisition = topics, port.machine, acquisition
        self._cursors: dict[int, int] = {}  # for each decimation, the next sample to send
        self._trigger_count = 0
        self._sent_s, self._sent_sample, self._triggered_s = 0.0, 0, 0.0
        self.largest_decimation = acquisition.longest_step
        acquisition.on_pulse = self._send_pulse

    @property
    def wants_all_samples(self) -> bool:
        return bool(self._cursors)

    def has_subscription(self, topic: str) -> bool:
        return topic.encode(errors="replace") in self._topics.prefixes

    def taken_topics(self) -> list[str]:
        self.listen()
        fixed = (stream.PULSE_TOPIC, stream.TRIGGER_TOPIC, stream.STATUS_TOPIC)
        taken = [*filter(self._topics.is_taken, fixed), *map(stream.samples_topic, self._cursors)]
        return [topic.decode() for topic in taken]

    def listen(self) -> None:
        self._topics.listen()
        asked = filter(None, map(stream.decimation_of, self._topics.prefixes))
        wanted = {length for length in asked if length <= self.largest_decimation}
        self._cursors = {length: at for length, at in self._cursors.items() if length in wanted}
        for length in sorted(wanted - set(self._cursors))[: MOST_DECIMATIONS - len(self._cursors)]:
            self._cursors[length] = -(-self._machine.sample // length) * length

    def start_over(self) -> None:
        """Go on from the model's sample, after it has jumped."""
        self._sent_sample = sample = self._machine.sample
        self._cursors = {length: -(-sample // length) * length for length in self._cursors}
        self._trigger_count = self._machine.state.timing.trigger_count

    def catch_up(self, is_urgent: bool = False) -> None:
        sample, now_s = self._machine.sample, time.monotonic()
        count = self._machine.state.timing.trigger_count
        # A trigger leaves at once, unless they come so fast that they are better sent together.
        if count != self._trigger_count and now_s - self._triggered_s >= _BETWEEN_MESSAGES_S:
            is_urgent, self._triggered_s = True, now_s
        is_full = sample - self._sent_sample >= self._acquisition.longest_step
        if not (is_urgent or is_full or now_s - self._sent_s >= _BETWEEN_MESSAGES_S):
            return
        self._sent_s, self._sent_sample = now_s, sample
        for length, cursor in self._cursors.items():
            if block := self._acquisition.block(cursor, sample // length * length):
                self._send(stream.samples_topic(length), block, length)
                self._cursors[length] = block.first_sample + len(block)
        if count != self._trigger_count and self._topics.is_taken(stream.TRIGGER_TOPIC):
            samples = self._machine.triggers_since(self._trigger_count)
            number = self._topics.next_number(stream.TRIGGER_TOPIC)
            triggers = stream.Triggers(number, count - len(samples) + 1, samples)
            self._topics.send(stream.TRIGGER_TOPIC, stream.pack_triggers(triggers))
        self._trigger_count = count

    def _send_pulse(self, start: int, stop: int) -> None:
        is_taken = self._topics.is_taken(stream.PULSE_TOPIC)
        if is_taken and (block := self._acquisition.block(start, stop)):
            self._send(stream.PULSE_TOPIC, block, 1)

    def _send(self, topic: bytes, block: Block, length: int) -> None:
        number, cavities = self._topics.next_number(topic), self._machine.config.count
        message, view = stream.blank_samples(
            number, block.first_sample, length, cavities, len(block) // length
        )
        for waves, name in zip(view.waves, CHANNELS, strict=True):
            waves[:] = (
                getattr(block, name) if length == 1 else averaged(getattr(block, name), length)
            )
        flags = block.flags
        view.status[:] = (
            flags if length == 1 else np.bitwise_or.reduce(flags.reshape(-1, length), axis=1)
        )
        self._topics.send(topic, message)
