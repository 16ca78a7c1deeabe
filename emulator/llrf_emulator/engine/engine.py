"""The engine's one loop: step the model as far as the clock allows, then see to everybody else."""

import itertools
import os
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import zmq

from llrf_emulator import effects
from llrf_emulator.config.live_tables import as_plain
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.engine.acquisition import Acquisition, record_samples, ring_samples
from llrf_emulator.engine.autosaver import Autosaver
from llrf_emulator.engine.block_server import BlockServer
from llrf_emulator.engine.clock import Pace
from llrf_emulator.engine.commands import Commands
from llrf_emulator.engine.controllers import Controllers
from llrf_emulator.engine.permit import Permit
from llrf_emulator.engine.procedures.supervisor import Supervisor
from llrf_emulator.engine.pv_feed import PvFeed
from llrf_emulator.engine.recorder import Recorder
from llrf_emulator.engine.reports import Reports
from llrf_emulator.engine.sockets import Sockets
from llrf_emulator.engine.streams import Streams, Topics
from llrf_emulator.engine.timeline import Timeline
from llrf_emulator.engine.training import Training
from llrf_emulator.engine.transports import (
    SharedMemoryTransport,
    Transport,
    UdpTransport,
    ZmqTransport,
)
from llrf_emulator.kernel.blocks.timing import NEVER
from llrf_emulator.kernel.schedule.machine import Machine
from llrf_emulator.loop_port.port import LoopPort
from llrf_emulator.wire import stream
from llrf_emulator.wire.frames import LARGEST_FRAME_BYTES
from llrf_emulator.wire.plan import Clock, Plan

_BETWEEN_STATUSES_S = 0.05  # and longer with many cavities, for which a status is more work
_LONGEST_STEP_S = 0.004  # of wall time, so that a request never waits much longer
_BETWEEN_STEPS_S = 0.001
_LONGEST_REST_S = 0.02  # while time stands still
_LONGEST_CHORE_S = 0.0004
_LONGEST_COAST_S = 0.02
_QUEUED_BYTES = 96 << 20  # for subscribers that have stopped reading
_LARGER_THAN_ANY_FRAME = 2 * LARGEST_FRAME_BYTES  # ZMQ drops such a peer with no reason given


class Engine:
    def __init__(self, plan: Plan, engines_in_process: int = 1) -> None:
        self.plan = plan
        config = StationConfig.from_dict(plan.station)
        self.machine = Machine(config, plan.seed)
        for effect in plan.effects:
            self.machine.add_effect(effects.load(f"{effect['file']}:{effect['name']}"))
        self.port = LoopPort(self.machine, ring_samples(config))
        self.pace = Pace(plan, config["sample_rate_hz"])
        self._may_skip = plan.clock != Clock.LOCKSTEP and not plan.drill
        self.acquisition = Acquisition(self.port, self._may_skip, self.pace.speed)
        self._between_statuses_s = _BETWEEN_STATUSES_S * max(config.count / 16, 1) ** 0.75
        self._between_statuses_s *= min(engines_in_process, 4)
        self._may_sleep = engines_in_process == 1 and not plan.spins
        self.stop_at = NEVER
        self.wants_all_samples = False
        self.on_samples: Callable[[], None] = lambda: None
        self._step_samples = self.acquisition.longest_step
        self._published_s, self._digested_sample = 0.0, 0
        self._stepped_s, self._wants_more = 0.0, False
        self._publishing: Iterator[bool] = iter(())
        self._sockets = Sockets(plan.access, plan.zmq_port)
        try:
            self._open(config)
        except BaseException:
            self._sockets.close()
            raise

    def _open(self, config: StationConfig) -> None:
        plan, sockets = self.plan, self._sockets
        limits = {zmq.MAXMSGSIZE: _LARGER_THAN_ANY_FRAME, zmq.RCVHWM: 16, zmq.SNDHWM: 64}
        largest = (
            25
            * config.count
            * min(max(record_samples(config), self._step_samples), self.port.ring_samples)
        )
        queue = {zmq.SNDHWM: min(max(_QUEUED_BYTES // largest, 4), 256), zmq.MAXMSGSIZE: 1024}
        self._control = sockets.public("control", zmq.ROUTER, limits)
        self._topics = Topics(sockets.public("stream", zmq.XPUB, queue))
        transports: list[Transport] = [
            ZmqTransport(plan.access, sockets.public("loop", zmq.ROUTER, limits)),
            UdpTransport(plan.access, sockets.udp()),
        ]
        self.ports: dict[str, Any] = dict(sockets.ports)
        if sys.platform == "linux":
            transports.append(shared := SharedMemoryTransport(plan.access, self.ports["control"]))
            self.ports["shared_memory"] = shared.address
        self.blocks = BlockServer(self.port, self.pace, plan.spins)
        self.controllers = Controllers(self.port, transports, self.blocks, self.pace.is_realtime)
        self.streams = Streams(self._topics, self.port, self.acquisition)
        self.reports = Reports(self.port, self.acquisition, self.pace, self.controllers)
        self.permit = self.reports.permit = Permit(self.machine, self.reports.note)
        self._supervisor = Supervisor(self.machine, self.acquisition, self.reports.note)
        self.reports.supervisor = self._supervisor
        self._autosaver = Autosaver(config, plan.autosave) if plan.autosave else None
        parts = (self.port, self.acquisition, self.streams, self.reports, self.pace)
        self._timeline = Timeline(plan, *parts)
        self.training = self.reports.training = Training(self.machine, self.reports, self._timeline)
        self.commands = Commands(self)
        for warning in self.acquisition.warnings:
            self.reports.note(warning, severity=1)
        self.controllers.on_event, self.controllers.on_refusal = (
            self.reports.note,
            self.reports.refuse,
        )
        self.controllers.on_attach = self._restart_pace
        self.machine.on_late_refusal = self.reports.refuse
        self._listeners: dict[Any, Callable[[], None]] = {
            self._control: lambda: self.commands.listen(self._control, False),
            self._topics.socket: self.streams.listen,
        }
        self._private: Topics | None = None
        self.pv_feed: PvFeed | None = None
        self._recorder: Recorder | None = None
        if plan.private_folder:
            self._open_private()
        self.machine.on_change = self._note_change
        self.acquisition.on_window = self._hasten_status
        if plan.drill:
            self._timeline.start_drill(plan.drill)
        if plan.plugin:
            self.controllers.plug_in(plan.plugin)

    def _open_private(self) -> None:
        plan, sockets = self.plan, self._sockets
        control = sockets.private(plan.private_control, zmq.ROUTER, {})
        self._private = Topics(sockets.private(plan.private_stream, zmq.XPUB, {zmq.SNDHWM: 8}))
        self._listeners[control] = lambda: self.commands.listen(control, True)
        self._listeners[self._private.socket] = self._private.listen
        socket = sockets.private(plan.private_pv_feed, zmq.PAIR, {})
        self.pv_feed = PvFeed(socket, self.reports, self.machine)
        self._listeners[socket], self.acquisition.on_record = self.pv_feed.listen, self.pv_feed.send
        if plan.record_every:
            options = {zmq.SNDHWM: 64, zmq.LINGER: 700}
            topics = Topics(sockets.private(plan.private_recording, zmq.XPUB, options))
            self._recorder = Recorder(topics, self.port, plan)

    def _note_change(self, key: str, value: Any) -> None:
        self.acquisition.note_change()
        if self._recorder:
            self._recorder.note_change(key, as_plain(key, value))
        if self._autosaver:
            is_a_users = not (self.controllers.is_handing_over or self.permit.is_switching)
            is_a_users &= not self._supervisor.is_passing
            self._autosaver.note_change(key, self.machine.config, is_a_users)
        self.permit.note_change(key, value)
        self._supervisor.note_change(key, value)

    def start(self) -> None:
        if self._recorder and self._recorder.topics.socket.poll(5000):
            self._recorder.topics.listen()
        if self._autosaver:
            self._autosaver.start()
        self._supervisor.start()
        self.pace.start(self.machine.sample)

    def turn(self) -> bool:
        """Go round the loop once, and wait if there is nothing to do. Returns whether there is."""
        blocks = self.blocks
        if self._until_step_s() <= 0 or blocks.is_eager:
            self._move_on()
        blocks.answer()
        self.controllers.watch()
        self.commands.catch_up()
        has_worked = not self._owes_a_reply_soon() and self._do_a_chore()
        is_busy = self._wants_more or has_worked or blocks.is_eager
        may_rest = self._may_sleep and not is_busy
        if may_rest:
            self._coast()
        self._listen(self._rest_s() if may_rest else 0)
        return is_busy

    def _move_on(self) -> None:
        self._stepped_s = time.monotonic()
        self.permit.watch()
        is_held = self.blocks.holds_time or self._timeline.is_frozen or self.stop_at != NEVER
        self.acquisition.runs_by_itself = self._may_skip and not is_held
        self._wants_more = self._step()
        if self.pace.is_realtime:
            self.blocks.answer()  # before anything that can wait
        self._digest()
        self.pace.note(self.machine.sample, has_caught_up=not self._wants_more)

    def _coast(self) -> None:
        """Follow the wall clock through samples that nobody wants, until input or a trip comes.

        The model steps as often as ever. The rest of each turn, which costs more, is left out.
        """
        machine, pace = self.machine, self.pace
        is_alone = not (self.port.terms or self.commands.is_waiting)
        if not (is_alone and pace.is_realtime and self.acquisition.runs_by_itself):
            return
        now_s = time.monotonic()
        stop_s = min(now_s + _LONGEST_COAST_S, self._published_s + self._between_statuses_s)
        horizon = machine.sample + int((stop_s - now_s) * pace.samples_per_s)
        horizon = min(self._limits(horizon)[1], machine.next_pulse_or_trigger())
        is_watched, end = self._plan_step(horizon)
        if is_watched:
            return
        pollables, interlocks = tuple(self._all_listeners()), machine.state.interlocks
        trip_count = interlocks.trip_count
        while interlocks.trip_count == trip_count and time.monotonic() < stop_s:
            if pace.rest(pollables, self._rest_s()):
                break
            paced = self._timeline.allowed(machine.sample)
            if not machine.sample < paced < min(end, machine.sample + self._step_samples):
                break
            self._stepped_s = time.monotonic()
            self.port.run(paced, False)
        self._digest()

    def _until_step_s(self) -> float:
        """In real time the model steps once a millisecond, and at a controller's deadlines."""
        if self._wants_more or not self.pace.is_realtime:
            return 0.0
        wait_s = self._stepped_s + _BETWEEN_STEPS_S - time.monotonic()
        if self.pace.is_still:
            return wait_s
        return min(wait_s, self.pace.seconds_until(self.blocks.deadlines.next_sample))

    def _owes_a_reply_soon(self) -> bool:
        if self.port.block_start == NEVER or not self.pace.is_realtime:
            return False
        return 0 < self.pace.seconds_until(self.port.block_end()) < _LONGEST_CHORE_S

    def _do_a_chore(self) -> bool:
        """One slice of the work for the displays. Returns whether there was any to do."""
        if next(self._publishing, False) or (self.pv_feed and self.pv_feed.catch_up()):
            return True
        if self.acquisition.work():
            return True
        if time.monotonic() - self._published_s < self._between_statuses_s:
            return False
        self._publishing = self._publish_in_slices()
        return next(self._publishing, False)

    def _hasten_status(self) -> None:
        self._published_s = 0.0

    def publish(self) -> int:
        """Send the status to whoever takes it. Returns the serial at which the PVs will show it."""
        for _ in itertools.chain(self._publishing, self._publish_in_slices()):
            pass
        return self.pv_feed.ask_for_status() if self.pv_feed else 0

    def _publish_in_slices(self) -> Iterator[bool]:
        self._published_s = time.monotonic()
        if self._autosaver and self.reports.note_trouble("autosave", self._autosaver.trouble):
            print(self._autosaver.trouble or "The settings are saved again.", file=sys.stderr)
        self.streams.catch_up(is_urgent=True)
        if self.pv_feed:
            self.pv_feed.ask_for_status()
        number = self._topics.next_number(stream.STATUS_TOPIC)
        outlets = [(self._topics, stream.STATUS_TOPIC)]
        if self._private:
            outlets += [(self._private, stream.STATUS_TOPIC), (self._private, stream.TRUTH_TOPIC)]
        packed: dict[bool, list[Any]] = {}
        for topics, topic in outlets:
            if topics.is_taken(topic):
                is_whole = topic == stream.TRUTH_TOPIC
                if is_whole not in packed:
                    status = self.reports.status(number, is_whole)
                    yield True
                    packed[is_whole] = status.pack()
                topics.send(topic, *packed[is_whole])
                yield True

    def close(self) -> None:
        if self._recorder:
            self._recorder.catch_up(is_last=True)
        if self._autosaver:
            self._autosaver.close()
        for transport in self.controllers.transports:
            transport.close()
        self._sockets.close()

    def _step(self) -> bool:
        """Returns whether the model could go on at once."""
        port, blocks, sample = self.port, self.blocks, self.machine.sample
        paced, is_plugged = self._timeline.allowed(sample), blocks.is_plugged_in
        end = self._limits(paced + blocks.burst_samples * self._may_skip)[1]
        began_s = time.monotonic()
        blocks.serve(min(end, sample + self._step_samples, self.acquisition.next_cut))
        # Again, since the controller may have left, and taken its right to move time with it.
        allowed, end = self._limits(paced - blocks.deadlines.grace_samples)
        if blocks.holds_time and port.block_start == NEVER:
            has_moved = self.machine.sample > sample
            if has_moved and is_plugged:
                self._adapt(self.machine.sample - sample, time.monotonic() - began_s)
            return has_moved and self.machine.sample + port.block_samples <= allowed
        if self.machine.sample != sample:
            return True
        if port.block_start != NEVER:
            end = min(end, max(port.block_end(), sample), self.machine.next_scheduled)
        is_watched, end = self._plan_step(end)
        if end > sample:
            may_be_idle = not is_watched and self.machine.state.timing.is_pulsed
            end = min(end, sample + self._step_samples * (4 if may_be_idle else 1))
            port.run(end, is_watched)
            if not may_be_idle:
                self._adapt(end - sample, time.monotonic() - began_s)
        return sample < self.machine.sample < allowed

    def _plan_step(self, end: int) -> tuple[bool, int]:
        """Whether the next samples must be kept, and how far that holds."""
        wants_all = any(w.wants_all_samples for w in (self, self.streams, self._supervisor))
        # A pulsed station's recording is of its pulses.
        wants_all |= bool(self._recorder) and not self.machine.state.timing.is_pulsed
        return self.acquisition.plan(end, wants_all, self.commands.advance_end)

    def _limits(self, paced: int) -> tuple[int, int]:
        """How far time may go, and how far before a drill or a procedure must look at it."""
        blocks, allowed = self.blocks, min(paced, self.stop_at)
        waits_for_pvs = (
            self.plan.clock == Clock.LOCKSTEP and self.pv_feed and self.pv_feed.is_behind
        )
        if self.controllers.pauses_time or waits_for_pvs:
            allowed = min(allowed, self.machine.sample)
        elif self.plan.clock == Clock.LOCKSTEP and not blocks.peer_holds_time:
            allowed = min(allowed, self.commands.advance_end)
        drills_look = self.reports.drill.next_look if self.reports.drill else NEVER
        # A change that waits may start a procedure, which then has its own samples to stop at.
        change = NEVER if blocks.holds_time else self.machine.next_scheduled
        return allowed, min(allowed, drills_look, self._supervisor.next_look, change)

    def _adapt(self, samples: int, took_s: float) -> None:
        if 2 * samples >= self._step_samples:
            fitting = int(samples * _LONGEST_STEP_S / max(took_s, 1e-6))
            self._step_samples = min(
                max(fitting, self._step_samples // 2, 256), self.acquisition.longest_step
            )

    def _digest(self) -> None:
        if self.machine.sample == self._digested_sample:
            return
        self._digested_sample = self.machine.sample
        self.acquisition.catch_up()
        if not self._may_put_off_a_pulse():
            self.acquisition.finish_record()
        self.streams.catch_up()
        self._supervisor.catch_up()
        if self.reports.catch_up():
            self._hasten_status()
        if self._recorder:
            self._recorder.catch_up()
        if self.reports.drill:
            self.reports.drill.catch_up()
        self._timeline.catch_up(bool(self._private and self._private.is_taken(stream.TRUTH_TOPIC)))
        self.on_samples()

    def _may_put_off_a_pulse(self) -> bool:
        """Whether only the displays want its readings, so that its analysis can be a chore."""
        is_pulsing = self.machine.state.timing.is_pulsed and self.acquisition.runs_by_itself
        is_awaited = self.commands.is_waiting or self._supervisor.next_look != NEVER
        return is_pulsing and self.pace.is_realtime and not is_awaited

    def _rest_s(self) -> float:
        if self.pace.is_realtime:
            return max(self._until_step_s(), 0)
        is_moving = self.plan.clock == Clock.FREE or self.port.terms or self.commands.is_waiting
        return _BETWEEN_STEPS_S if is_moving else _LONGEST_REST_S

    def _all_listeners(self) -> dict[Any, Callable[[], None]]:
        return self._listeners | {
            pollable: transport.listen
            for transport in self.controllers.transports
            for pollable in transport.pollables()
        }

    def _listen(self, within_s: float) -> None:
        listeners = self._all_listeners()
        if self.port.exchange.is_realtime and self.port.terms:
            os.sched_yield()  # ZMQ's own thread may be waiting for this core, with the answer
        for each in self.pace.rest(tuple(listeners), within_s):
            listeners[each]()

    def _restart_pace(self) -> None:
        if self.plan.clock == Clock.LOCKSTEP:
            self.pace.start(self.machine.sample)
