"""The control port: each request is checked and answered, and none can stop the engine."""

import inspect
import math
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any, Protocol

import zmq

from llrf_emulator.config import derived, frontend
from llrf_emulator.config.declaration import SETTINGS, find
from llrf_emulator.config.declaration.chain import CHANNELS
from llrf_emulator.config.declaration.readings import READINGS
from llrf_emulator.config.live_tables import table_in_force
from llrf_emulator.config.setting import Kind, Setting
from llrf_emulator.engine.acquisition import Acquisition
from llrf_emulator.engine.block_server import BlockServer
from llrf_emulator.engine.clock import Pace
from llrf_emulator.engine.permit import Permit
from llrf_emulator.engine.pv_feed import PvFeed
from llrf_emulator.engine.reports import Reports
from llrf_emulator.engine.streams import Streams
from llrf_emulator.engine.training import Training
from llrf_emulator.engine.training_commands import TrainingCommands
from llrf_emulator.errors import InputError, shown, suggestion
from llrf_emulator.kernel.schedule.machine import Machine
from llrf_emulator.loop_port.port import LoopPort
from llrf_emulator.wire import messages
from llrf_emulator.wire.plan import Clock, Plan

_REQUESTS_AT_A_TIME = 8
_MOST_WAITING_FOR_ONE, _MOST_WAITING = 1000, 4000
_OPEN_LOOP_STEP_BLOCKS = 512
_RECEIPT_TIMEOUT_S = 1.0
_BETWEEN_SIGNS_OF_LIFE_S = 0.25
_PRIVATE = ("record", "detuning", "start", "show", "refuse", "trouble")
_READING_KEYS = {reading.key for reading in READINGS if reading.kind != "waveform"}
_TEXT = Setting("text", "", kind=Kind.TEXT)
_SECONDS = Setting("seconds", "", unit="s", limits=(0, 1e6))
_PULSES = Setting("count", "", limits=(0, 1e6), kind=Kind.INTEGER)
_DEADLINE = Setting("deadline_s", "", unit="s")


@dataclass
class _Request:
    socket: Any
    envelope: list[bytes]
    is_private: bool
    id: Any = None
    is_instructor: bool = False
    # While it waits:
    reply: dict[str, Any] | None = None
    until_sample: int = 0
    until_pulse: int = 0
    serial: int | None = None  # of the status that shows its effect
    since_s: float = 0.0
    receipt_timeout_s: float = _RECEIPT_TIMEOUT_S

    def send(self, values: dict[str, Any], arrays: dict[str, Any] | None = None) -> None:
        head = {"id": self.id, "clock_s": time.monotonic()}
        self.socket.send_multipart(self.envelope + messages.pack(head | values, arrays))


class Commanded(Protocol):
    """The parts of the engine that a command may read or act on."""

    plan: Plan
    ports: dict[str, Any]
    machine: Machine
    port: LoopPort
    pace: Pace
    acquisition: Acquisition
    blocks: BlockServer
    streams: Streams
    reports: Reports
    pv_feed: PvFeed | None
    training: Training
    permit: Permit

    def start(self) -> None: ...
    def publish(self) -> int: ...


class Commands(TrainingCommands):
    def __init__(self, engine: Commanded) -> None:
        self._engine, self._machine, self._reports = engine, engine.machine, engine.reports
        self._training = engine.training
        self._waiting: list[_Request] = []
        self._served: dict[str, Any] = {}  # by the IOC, once there is one

    @property
    def advance_end(self) -> int:
        return max(map(self._end_of, self._waiting), default=0)

    def _end_of(self, request: _Request) -> int:
        acquisition = self._engine.acquisition
        if request.until_pulse > acquisition.readings["pulse.id"]:
            return max(request.until_sample, acquisition.next_record_end)
        return request.until_sample

    @property
    def is_waiting(self) -> bool:
        return bool(self._waiting)

    def listen(self, socket: Any, is_private: bool) -> None:
        for _ in range(_REQUESTS_AT_A_TIME):
            if not socket.get(zmq.EVENTS) & zmq.POLLIN:
                return
            *envelope, body = socket.recv_multipart()
            request = _Request(socket, envelope, is_private)
            try:
                self._carry_out(request, body)
            except InputError as error:
                # The reason for refusing the instructor is no business of the trainee's.
                if not request.is_instructor:
                    self._reports.refuse(str(error))
                self._answer(request, {"error": str(error)})
            # A fault of ours is shown, but it is no reason to drop everybody's RF.
            except Exception as error:
                traceback.print_exc()
                request.send({"error": f"The request failed inside the service: {error!r}"})

    def catch_up(self) -> None:
        """Answer what has waited for the model, or for the PVs to show its effect."""
        now_s = time.monotonic()
        for request in list(self._waiting):
            if self._end_of(request) > self._machine.sample:
                if (
                    now_s - request.since_s > _BETWEEN_SIGNS_OF_LIFE_S
                    and b"" not in request.envelope
                ):
                    request.since_s = now_s
                    request.send({"is_pending": True})
                continue
            if request.serial is None:
                if request.until_sample:
                    self._engine.acquisition.refresh(is_awaited=True)
                request.serial, request.since_s = self._engine.publish(), now_s
            feed = self._engine.pv_feed
            is_shown = not (self._served and feed) or feed.shown_serial >= request.serial
            if is_shown or now_s - request.since_s > request.receipt_timeout_s:
                self._waiting.remove(request)
                request.send(request.reply or {})

    def _carry_out(self, request: _Request, body: bytes) -> None:
        if len(body) > messages.LARGEST_REQUEST_BYTES:
            raise InputError(
                f"The request has {len(body)} bytes. The limit is {messages.LARGEST_REQUEST_BYTES}."
            )
        arguments, _ = messages.unpack([body])
        request.id, name = arguments.pop("id", None), str(arguments.pop("command", ""))
        request.is_instructor = request.is_private and bool(arguments.pop("is_instructor", False))
        known = [
            n[4:]
            for n in dir(self)
            if n.startswith("_do_") and (request.is_private or n[4:] not in _PRIVATE)
        ]
        if name not in known:
            raise InputError(f"Unknown command {shown(name)}.{suggestion(name, known)}")
        if name in messages.WRITES and not self._admits(request, arguments.pop("deadline_s", None)):
            return
        handler: Callable[..., Any] = getattr(self, f"_do_{name}")
        try:
            inspect.signature(handler).bind(request, **arguments)
        except TypeError as error:
            raise InputError(f"{name}: {str(error)[:200]}.") from None
        result = handler(request, **arguments)
        if name in messages.WRITES:
            self._answer(request, result)
        elif result is not None:
            request.send(*result if isinstance(result, tuple) else [result])

    def _admits(self, request: _Request, deadline_s: Any) -> bool:
        """Whether a write may be carried out. If not, it has been answered or this raises."""
        if self._engine.plan.access.read_only:
            raise InputError("The service is read-only.")
        if deadline_s is not None:
            left_s = _DEADLINE.validate(deadline_s, "deadline_s") - time.monotonic()
            if left_s < 0:
                error = f"The request came {-left_s:.3g} s after its deadline, and changed nothing."
                request.send({"error": error, "is_late": True})
                return False
            # A client must not give up on a write that has been applied because the PVs are slow.
            request.receipt_timeout_s = min(left_s, _RECEIPT_TIMEOUT_S)
        if not self._has_room(request):
            raise InputError(
                f"Too many requests are waiting. The limit is {_MOST_WAITING_FOR_ONE} for one "
                f"client, and {_MOST_WAITING} for all."
            )
        return True

    def _has_room(self, request: _Request) -> bool:
        if request.is_private or len(self._waiting) < _MOST_WAITING_FOR_ONE:
            return True
        own = sum(other.envelope[0] == request.envelope[0] for other in self._waiting)
        return own < _MOST_WAITING_FOR_ONE and len(self._waiting) < _MOST_WAITING

    def _answer(self, request: _Request, reply: dict[str, Any]) -> None:
        """A client's reply waits until the PVs show what it did."""
        is_done = self._end_of(request) <= self._machine.sample
        if (request.is_private and is_done) or not self._has_room(request):
            request.send(reply)
        else:
            request.reply, request.since_s = reply, time.monotonic()
            self._waiting.append(request)

    def _check_visible(self, request: _Request, key: str) -> None:
        if not request.is_instructor and self._reports.hides(key):
            raise InputError(f"{key} is hidden while the drill runs.")

    def _do_describe(self, request: _Request) -> dict[str, Any]:
        engine, config = self._engine, self._machine.config
        return {
            "release": version("llrf-emulator"),
            "name": config["name"],
            "sample_rate_hz": config["sample_rate_hz"],
            "cavities": config.count,
            "delay_samples": derived.delay_samples(config),
            "clock": engine.plan.clock,
            "speed": engine.plan.speed,
            "seed": None if self._reports.hides("seed") else engine.plan.seed,
            "ports": engine.ports,
            "served": self._served,
            "largest_decimation": engine.streams.largest_decimation,
            "dac_filter_delay_samples": frontend.dac_filter_delay_clocks(config),
            "pins": frontend.pins(config),
            "settings": [
                {name: messages.finite(getattr(setting, name)) for name in _DESCRIBED}
                | {"limits": messages.finite(list(setting.limits))}
                for setting in SETTINGS.values()
            ],
        }

    def _do_get(self, request: _Request, key: Any) -> dict[str, Any]:
        if isinstance(key, str) and key in _READING_KEYS:
            self._check_visible(request, key)
            value = self._reports.status(0, is_whole=True).readings.get(key)
        else:
            self._check_visible(request, find(key)[0].key)
            value = messages.finite(self._machine.config.get(key))
        return {"value": value, "sample": self._machine.sample}

    def _do_set(
        self, request: _Request, key: Any, value: Any, at_sample: Any = None
    ) -> dict[str, Any]:
        self._check_visible(request, find(key)[0].key)
        return {"sample": self._training.change(key, value, at_sample, request.is_instructor)}

    def _do_trigger(self, request: _Request, at_sample: Any = None) -> dict[str, Any]:
        waiting = self._machine.state.timing.waiting_triggers if at_sample is None else 0
        return {
            "sample": self._do_set(request, "beam.trigger", True, at_sample)["sample"] + waiting
        }

    def _do_reset(self, request: _Request) -> dict[str, Any]:
        return self._do_set(request, "interlocks.reset", True)

    def _do_advance(self, request: _Request, seconds: Any) -> dict[str, Any]:
        engine = self._engine
        if engine.blocks.peer_holds_time:
            raise InputError(
                "advance: a controller is attached, so only its answers can move time."
            )
        samples = math.ceil(
            _SECONDS.validate(seconds, "seconds") * self._machine.config["sample_rate_hz"] - 0.5
        )
        start = self._machine.sample
        self._let_time_pass(request)
        if engine.plan.clock == Clock.LOCKSTEP:
            start = max(start, self.advance_end)
        request.until_sample = start + samples
        return {"sample": request.until_sample}

    def _do_wait_for_pulses(self, request: _Request, count: Any) -> dict[str, Any]:
        engine = self._engine
        request.until_pulse, end = engine.acquisition.wait_for(_PULSES.validate(count, "count"))
        self._let_time_pass(request)
        # Where time runs by itself, the client needs the rest of the period to answer the pulse.
        runs_freely = engine.plan.clock != Clock.LOCKSTEP or engine.blocks.peer_holds_time
        request.until_sample = 0 if request.until_pulse and runs_freely else end
        return {}

    def _let_time_pass(self, request: _Request) -> None:
        engine, sample = self._engine, self._machine.sample
        if self._reports.drill and self._reports.drill.is_waiting:
            self._training.begin(request.is_instructor)
        is_ours = not engine.blocks.peer_holds_time
        if engine.plan.clock == Clock.LOCKSTEP and is_ours and self.advance_end <= sample:
            engine.pace.start(sample)

    def _do_table(self, request: _Request, key: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        table = table_in_force(self._machine.config, key)
        self._check_visible(request, key)
        return ({"name": table.name}, {"x": table.x, "y": table.y}) if table else ({"name": ""}, {})

    def _do_permit(self, request: _Request, seconds: Any, holder: Any = "") -> dict[str, Any]:
        """Not among the writes, since it comes often and need not wait for the PVs."""
        if self._engine.plan.access.read_only:
            raise InputError("The service is read-only.")
        if self._reports.drill:
            raise InputError("permit: a drill's station is in no linac.")
        self._engine.permit.lease(
            _SECONDS.validate(seconds, "seconds"), _TEXT.validate(holder, "holder")
        )
        return {"sample": self._machine.sample}

    def _do_status(self, request: _Request) -> tuple[dict[str, Any], dict[str, Any]]:
        status = self._reports.status(0, request.is_instructor)
        return {
            key: value for key, value in vars(status).items() if key != "waveforms"
        }, status.waveforms

    def _do_lateness(self, request: _Request) -> dict[str, Any]:
        return {"lateness_ms": self._engine.pace.lateness_ms()}

    def _do_topics(self, request: _Request, mark: Any = "") -> dict[str, Any]:
        streams = self._engine.streams
        return {"topics": streams.taken_topics(), "has_mark": streams.has_subscription(str(mark))}

    def _do_record(
        self, request: _Request, cavity: int, wants_samples: bool = True
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        acquisition = self._engine.acquisition
        arrays = {
            name: values
            for name, values in acquisition.full_rate.of(cavity).items()
            if wants_samples and not self._reports.hides(f"{name}.waveform")
        }
        return {"offset": acquisition.full_rate.offset}, arrays

    def _do_detuning(self, request: _Request, cavity: int) -> tuple[dict[str, Any], dict[str, Any]]:
        is_hidden = self._reports.hides("detuning.waveform") or self._reports.hides("detuning_hz")
        return {}, {} if is_hidden else self._engine.acquisition.detuning.of(cavity)

    def _do_post_mortem(self, request: _Request) -> tuple[dict[str, Any], dict[str, Any]]:
        acquisition = self._engine.acquisition
        if (block := acquisition.post_mortem) is None:
            why = "nothing has tripped"
            if acquisition.post_mortem_facts:
                why = "a rewind keeps the samples of the last two trips only"
            raise InputError(f"There is no post-mortem record, since {why}.")
        facts = acquisition.post_mortem_facts | {"first_sample": block.first_sample}
        if not request.is_instructor and self._reports.hides("first_fault"):
            facts["first_fault"] = ""
        return facts, {name: getattr(block, name) for name in (*CHANNELS, "flags")}

    def _do_evidence(self, request: _Request) -> tuple[dict[str, Any], dict[str, Any]]:
        engine = self._engine
        self._check_no_drill()
        values: dict[str, Any] = {
            "station": self._machine.config.to_dict(),
            "can_open": engine.blocks.holds_time and not engine.plan.access.read_only,
        }
        arrays: dict[str, Any] = {}
        for name, part in zip(("record", "opened"), engine.port.witness.take(), strict=True):
            if part is not None:
                values[name], own = part.pack()
                arrays |= {f"{name}.{key}": array for key, array in own.items()}
        values["can_open"] &= "opened" not in values
        return values, arrays

    def _do_hold_open(self, request: _Request, is_cancelled: Any = False) -> dict[str, Any]:
        port, sample = self._engine.port, self._machine.sample
        self._check_no_drill()
        was_open = port.stand_in is not None
        if is_cancelled:
            port.stand_in = None
        elif port.hold_open() and self._engine.blocks.is_plugged_in:
            request.until_sample = sample + _OPEN_LOOP_STEP_BLOCKS * port.block_samples
        if port.stand_in and not was_open:
            self._reports.note("The loop is held open to diagnose the controller")
        return {"is_open": port.stand_in is not None, "sample": sample}

    def _check_no_drill(self) -> None:
        if self._reports.drill and not self._reports.drill.is_over:
            raise InputError("There is no diagnosis while a drill runs.")

    def _do_start(self, request: _Request, served: dict[str, Any]) -> dict[str, Any]:
        self._served = served
        self._engine.start()
        return {}

    def _do_show(self, request: _Request) -> dict[str, Any]:
        return {"serial": self._engine.pv_feed and self._engine.pv_feed.ask_for_status()}

    def _do_trouble(self, request: _Request, part: str, text: str) -> dict[str, Any]:
        self._reports.note_trouble(part, text)
        return {}

    def _do_refuse(self, request: _Request, reason: str) -> dict[str, Any]:
        """For a write that the IOC turned down before it got here."""
        self._reports.refuse(reason)
        return {}


_DESCRIBED = ("key", "description", "unit", "kind", "live", "per_cavity", "choices", "pv")
