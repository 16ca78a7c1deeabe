"""The loop port of a `Station`: the same frames and rules as the service's, with no socket."""

import numpy as np

from llrf_emulator.block import Block, buffer_bytes, copy_into, joined
from llrf_emulator.diagnosis import Diagnosis
from llrf_emulator.diagnosis.causes import diagnose_record, outcome
from llrf_emulator.errors import InputError, LlrfError
from llrf_emulator.kernel.blocks.timing import NEVER
from llrf_emulator.kernel.schedule.machine import Machine
from llrf_emulator.loop_port import copies
from llrf_emulator.loop_port.plugin import Plugin, Source, plugin_request
from llrf_emulator.loop_port.port import LoopPort
from llrf_emulator.wire.frames import LARGEST_FRAME_BYTES, AttachRequest, FrameKind, Header, Terms

_RING_CAVITY_SAMPLES = 1 << 18


class InProcess:
    def __init__(self, machine: Machine) -> None:
        self._machine = machine
        self._port = LoopPort(machine, max(_RING_CAVITY_SAMPLES // machine.config.count, 1024))
        self._plugin: Plugin | None = None
        self._is_refused = False
        self._last_end = 0  # `step` and `run` move the model without the ring

    @property
    def is_attached(self) -> bool:
        return self._port.terms is not None

    @property
    def has_plugin(self) -> bool:
        return self._plugin is not None

    def exchange(self, frame: bytes) -> bytes:
        port = self._port
        if frame[5] == FrameKind.DRIVE:
            if port.terms is None:
                raise InputError("This loop is closed.")
            reply = port.handle(frame, NEVER) or self._finish_block()
            self._last_end = self._machine.sample
            return reply
        if frame[5] == FrameKind.DETACH:
            port.detach(is_lost=False)
            return Header(FrameKind.DETACHED).pack()
        self._is_refused = True
        terms = self._grant(AttachRequest.unpack(frame))
        port.attach(terms)
        self._is_refused = False
        return terms.pack()

    def hang_up(self) -> None:
        if self._port.terms and not self._is_refused:
            self._port.detach(is_lost=True)
        self._is_refused = False

    def plug_in(self, source: Source) -> None:
        self._plugin = Plugin(source, self._grant(plugin_request(self._machine.config, source)))
        self._plugin.attach(self._port)

    def run(self, samples: int) -> Block:
        machine, port, cavities = self._machine, self._port, self._machine.config.count
        samples = -(-samples // port.block_samples) * port.block_samples
        buffer = np.empty(buffer_bytes(cavities, samples), np.uint8)
        block, end = (
            Block(buffer, cavities, samples, machine.sample, samples),
            machine.sample + samples,
        )
        while (start := machine.sample) < end:
            try:
                if frame := port.serve(min(end, start + port.ring_samples // 2)):
                    if Header.unpack(frame).until_sample:
                        raise InputError(
                            "A plugin in a Station must answer every block, and cannot hold."
                        )
                    if not port.handle(frame, end):
                        self._finish_block()
            except LlrfError:
                self._plugin = None
                port.detach(is_lost=True)
                raise
            for part in port.parts(start, machine.sample):
                copy_into(block, part)
        self._last_end = end
        return block

    def recent(self, samples: int) -> Block:
        port, end = self._port, self._machine.sample
        kept = min(port.ring_samples, end - port.watched_from) if end == self._last_end else 0
        if not 0 < samples <= kept:
            raise InputError(
                f"{samples} samples are asked for, and the loop has kept the last {kept}."
            )
        return joined(port.parts(end - samples, end))

    def hold_open(self) -> bool:
        return not self._plugin and self._port.hold_open()

    def diagnose(self) -> Diagnosis:
        machine = self._machine
        if not (self.is_attached or 0 < self._last_end == machine.sample):
            return copies.of_built_in(machine)
        record, opened = self._port.witness.take()
        if self._plugin and outcome(machine.config, record).has_failed:
            opened = copies.of_plugin(machine, self._plugin)
        return diagnose_record(machine.config, record, opened)

    def _grant(self, asked: AttachRequest) -> Terms:
        if self._port.terms:
            raise InputError("Another controller holds the drive. Close its loop first.")
        if self._machine.sample != self._last_end:
            self._port.watched_from = self._machine.sample
        return self._port.grant(asked, False, LARGEST_FRAME_BYTES)

    def _finish_block(self) -> bytes:
        port, machine = self._port, self._machine
        while not (reply := port.due_reply()):
            is_watched = machine.sample >= port.watch_start
            end = port.block_end() if is_watched else port.watch_start
            port.run(min(end, machine.next_scheduled), is_watched)
        return reply
