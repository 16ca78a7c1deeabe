"""The blocking ZMQ client."""

import functools
import time
from collections.abc import Iterator
from os import PathLike
from typing import Any, Generic, Literal, Self, TypeVar

import zmq

from llrf_clients import common, diagnosing, ports
from llrf_emulator.config.live_tables import as_plain
from llrf_emulator.config.tables import Table
from llrf_emulator.diagnosis import Diagnosis
from llrf_emulator.wire import link, stream
from llrf_emulator.wire.access import client_options
from llrf_emulator.wire.frames import AttachRequest
from llrf_emulator.wire.loop_client import Loop
from llrf_emulator.wire.status import Status
from llrf_emulator.wire.stream import Samples, Triggers

Message = TypeVar("Message")


class Client:
    """A blocking ZMQ client of a running service. Only one thread at a time may use it.

    Every method raises `InputError` if the service refuses the request, and `LlrfError` if it does
    not answer.

    Args:
        address: The service's control address. The default is the variable `LLRF_ZMQ`, or else
            `tcp://127.0.0.1:7600`.
        timeout_s: How long to wait for an answer, in s.
        keys: The `client.toml` of a service that has keys. The default is the variable `LLRF_KEYS`.
    """

    def __init__(
        self,
        address: str | None = None,
        timeout_s: float = 5.0,
        keys: str | PathLike[str] | None = None,
    ) -> None:
        self.address = address or common.default_address()
        self._link = link.Link(self.address, client_options(keys), timeout_s)
        self._loop: Loop | None = None

    def describe(self) -> dict[str, Any]:
        """Describe the station.

        Returns:
            The station's sample rate, clock, ports and pins, and the declaration of every setting.
        """
        return self._link.ask("describe")[0]

    def get(self, key: str) -> Any:
        """Read a setting or a reading.

        Args:
            key: A dotted key, such as `cavity.detuning_hz`, or `cavity.2.detuning_hz` for one
                cavity.

        Returns:
            The value. A reading of the cavities is a list, and a missing value is NaN.

        Raises:
            InputError: The key is unknown, or a drill hides it.
        """
        return common.value_of(self._link.ask("get", key=key)[0])

    def set(self, key: str, value: Any, at_sample: int | None = None) -> int:
        """Change a setting.

        Args:
            key: A dotted key, such as `cavity.detuning_hz`, or `cavity.2.detuning_hz` for one
                cavity.
            value: The new value. A number is in the key's unit, and text may name another unit.
            at_sample: The sample from which the value holds. The default is the next sample, or
                for a table the end of the pulse that is under way.

        Returns:
            The sample from which the value holds.

        Raises:
            InputError: The service refused the key or the value.
        """
        return self._sample("set", key=key, value=as_plain(key, value), at_sample=at_sample)

    def table(self, key: str) -> Table | None:
        """Read back the table that is in force.

        Args:
            key: The table's setting, such as `controller.feedforward_table`.

        Returns:
            The table, with its axis in `x` and its values in `y`, or None if there is none.

        Raises:
            InputError: The key is not that of a table.
        """
        values, arrays = self._link.ask("table", key=key)
        return Table(values["name"], arrays["x"], arrays["y"]) if arrays else None

    def trigger(self, at_sample: int | None = None) -> int:
        """Fire one beam pulse.

        Args:
            at_sample: The sample at which to fire. The default is the next sample.

        Returns:
            The sample at which the beam pulse starts.

        Raises:
            InputError: The sample has already passed.
        """
        return self._sample("trigger", at_sample=at_sample)

    def reset(self) -> int:
        """Reset the interlocks.

        Returns:
            The sample at which they were reset.

        Raises:
            InputError: The cause of a trip is still present.
        """
        return self._sample("reset")

    def advance(self, seconds: float) -> int:
        """Wait until simulated time has passed. In lockstep, this call is what makes it pass.

        Args:
            seconds: The simulated time in s, which is rounded to whole samples.

        Returns:
            The index of the station's next sample.
        """
        return self._sample("advance", seconds=seconds)

    def answer(self, text: str) -> None:
        """Answer a drill's question.

        Args:
            text: The answer.

        Raises:
            InputError: No drill is asking a question.
        """
        self._link.ask("answer", text=text)

    def begin(self) -> None:
        """Start a drill that waits for Start."""
        self._link.ask("begin")

    def hint(self) -> str:
        """Buy the next hint for a drill's present goal.

        Returns:
            The hint.

        Raises:
            InputError: The goal has no further hint.
        """
        return str(self._link.ask("hint")[0]["hint"])

    def retry(self) -> None:
        """Set a finished drill up again with new hidden errors, to wait for Start."""
        self._link.ask("retry")

    def finish(self) -> None:
        """End the drill, and score it."""
        self._link.ask("finish")

    def status(self) -> Status:
        """Take a snapshot of the station.

        Returns:
            Its present settings, readings, events and waveforms.
        """
        return Status.of(*self._link.ask("status"))

    def post_mortem(self) -> common.PostMortem:
        """Get the signals around the last trip.

        Returns:
            The measured signals, at the full sample rate.

        Raises:
            InputError: No trip has been recorded yet.
        """
        return common.PostMortem.of(*self._link.ask("post_mortem"))

    def diagnose(self, may_open_loop: bool = True) -> Diagnosis:
        """Say whether the controller holds the field, and if not, the likely cause and its cure.

        Args:
            may_open_loop: If another program's controller in lockstep or a plugin has failed,
                measure it with its loop held open. The station has no RF meanwhile.

        Returns:
            The report, which is made to be printed.

        Raises:
            InputError: The station has not run yet, or a drill is running.
        """
        # This client's own loop cannot answer while it waits here.
        is_own = self._loop is not None and self._loop._is_open
        script = diagnosing.requests(may_open_loop and not is_own, self._link.timeout_s)
        try:
            request = next(script)
            while True:
                request = script.send(self._link.ask(**request))
                time.sleep(diagnosing.BETWEEN_REQUESTS_S)
        except StopIteration as end:
            return end.value

    def hold_loop_open(self) -> bool:
        """Measure the controller of an open `loop` for the next `diagnose`, with no RF.

        Call it before each block, and answer blocks for as long as it returns true. They hold test
        signals, and the answers do not reach the amplifier.

        Returns:
            Whether the measurement needs more blocks.
        """
        return bool(self._link.ask("hold_open")[0]["is_open"])

    def samples(self, decimation: int = 1) -> "Subscription[Samples]":
        """Subscribe to the continuous stream of measured samples.

        Args:
            decimation: The number of samples to average into each row.

        Returns:
            A subscription that delivers `Samples`.

        Raises:
            InputError: The decimation is out of range, or too many different ones are in use.
        """
        return self._subscribe(common.samples_topic(decimation, self.describe()))

    def pulses(self) -> "Subscription[Samples]":
        """Subscribe to a full-rate record of each RF pulse, or of each beam trigger if CW.

        Returns:
            A subscription that delivers `Samples`.
        """
        return self._subscribe(stream.PULSE_TOPIC)

    def triggers(self) -> "Subscription[Triggers]":
        """Subscribe to the beam triggers.

        Returns:
            A subscription that delivers `Triggers`.
        """
        return self._subscribe(stream.TRIGGER_TOPIC)

    def statuses(self) -> "Subscription[Status]":
        """Subscribe to snapshots of the station.

        Returns:
            A subscription that delivers `Status`.
        """
        return self._subscribe(stream.STATUS_TOPIC)

    def loop(
        self,
        rows: int = 0,
        delay_samples: int = 0,
        words: bool = False,
        piezo: bool = False,
        *,
        monitors: bool = False,
        decimation: int = 1,
        timeout_s: float = 0.0,
        port: Literal["zmq", "udp", "shm"] = "zmq",
    ) -> Loop:
        """Take over the drive, and close the loop through a loop port.

        Args:
            rows: The number of rows in each block. With 0, the station chooses it.
            delay_samples: The loop delay in samples. A delay below the station's own is raised to
                that.
            words: Whether to exchange ADC and DAC words, in place of signals in √J and √W.
            piezo: Whether each answer also carries a piezo voltage.
            monitors: Whether each block also has a ring's `pickup` and the phase `reference`.
            decimation: The number of samples to average into each row.
            timeout_s: How long the controller may be silent, in s, before the service takes the
                drive away. With 0 there is no limit.
            port: The loop port to use: `zmq`, `udp`, or `shm` for shared memory.

        Returns:
            The loop. Use it in a `with` statement, which hands the drive back at its end.

        Raises:
            InputError: Another controller is attached, or the station cannot give such blocks.
        """
        asked = AttachRequest(rows, decimation, delay_samples, timeout_s, words, piezo, 0, monitors)
        ping = functools.partial(self._link.ask, "get", key="name")
        opened = ports.open_port(port, self._link, self.describe()["ports"], ping)
        self._loop = Loop(asked, opened.exchange, opened.close)
        return self._loop

    def close(self) -> None:
        """Close the connection. Subscriptions and loops have their own `close`."""
        self._link.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _sample(self, command: str, **arguments: Any) -> int:
        return int(self._link.ask(command, **arguments)[0]["sample"])

    def _subscribe(self, topic: bytes) -> "Subscription[Any]":
        address = link.beside(self.address, self.describe()["ports"]["stream"])
        mark = common.mark()
        socket = link.connected(
            zmq.SUB, address, {**self._link.options, **common.SUBSCRIBER_OPTIONS}
        )
        subscription: Subscription[Any] = Subscription(socket, topic, self._link)
        socket.subscribe(topic)
        socket.subscribe(mark)
        deadline_s = time.monotonic() + self._link.timeout_s
        while (
            not (answer := self._link.ask("topics", mark=mark)[0])["has_mark"]
            and time.monotonic() < deadline_s
        ):
            time.sleep(0.002)
        if not answer["has_mark"] or topic.decode() not in answer["topics"]:
            subscription.close()
            raise common.not_served(topic)
        return subscription


class Subscription(Generic[Message]):
    """A stream of messages, starting from the moment of subscribing.

    Iterating over it receives messages for ever. The service never waits for a subscriber, so check
    `missed` in each message.
    """

    def __init__(self, socket: Any, topic: bytes, control: link.Link) -> None:
        self._socket, self._reader, self._control = socket, common.Reader(topic), control

    def receive(self, timeout_s: float | None = None) -> Message:
        """Wait for the next message.

        Args:
            timeout_s: How long to wait, in s. By default, wait as long as the service is alive.

        Returns:
            The message.

        Raises:
            TimeoutError: No message arrived in time.
            LlrfError: The service has stopped answering.
        """
        while not link.wait_for(
            self._socket, self._control.timeout_s if timeout_s is None else timeout_s
        ):
            if timeout_s is not None:
                raise TimeoutError(
                    f"Nothing came on {self._reader.topic.decode()} in {timeout_s:g} s."
                )
            self._control.ask("get", key="name")
        message: Message = self._reader.read(self._socket.recv_multipart(copy=False))
        return message

    def __iter__(self) -> Iterator[Message]:
        while True:
            yield self.receive()

    def close(self) -> None:
        """End the subscription."""
        self._socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
