"""The blocking ZMQ client."""

import functools
import time
from collections.abc import Iterator
from os import PathLike
from typing import Any, Generic, Literal, Self, TypeVar

import zmq

from llrf_clients import common, ports
from llrf_emulator.wire import link, stream
from llrf_emulator.wire.access import client_options
from llrf_emulator.wire.frames import AttachRequest
from llrf_emulator.wire.loop_client import Loop
from llrf_emulator.wire.status import Status
from llrf_emulator.wire.stream import Samples, Triggers

Message = TypeVar("Message")


class Client:
    """A refusal raises `InputError`, and a service that does not answer `LlrfError`.

    Without an address it takes LLRF_ZMQ or the default port. One thread at a time may use it.
    """

    def __init__(
        self,
        address: str | None = None,
        timeout_s: float = 5.0,
        keys: str | PathLike[str] | None = None,
    ) -> None:
        self.address = address or common.default_address()
        self._link = link.Link(self.address, client_options(keys), timeout_s)

    def describe(self) -> dict[str, Any]:
        """The station's rate, clock, ports and pins, and the declaration of every setting."""
        return self._link.ask("describe")[0]

    def get(self, key: str) -> Any:
        """A setting or a reading. A reading of the cavities is a list."""
        return common.value_of(self._link.ask("get", key=key)[0])

    def set(self, key: str, value: Any, at_sample: int | None = None) -> int:
        """Returns the sample from which it holds."""
        return self._sample("set", key=key, value=value, at_sample=at_sample)

    def trigger(self, at_sample: int | None = None) -> int:
        """Fire one beam pulse, and return the sample at which it starts."""
        return self._sample("trigger", at_sample=at_sample)

    def reset(self) -> int:
        """Reset the interlocks."""
        return self._sample("reset")

    def advance(self, seconds: float) -> int:
        """Return once so much simulated time has passed.

        In lockstep, this is what makes it pass.
        """
        return self._sample("advance", seconds=seconds)

    def answer(self, text: str) -> None:
        """Answer a drill's question."""
        self._link.ask("answer", text=text)

    def finish(self) -> None:
        """End a drill."""
        self._link.ask("finish")

    def status(self) -> Status:
        return Status.of(*self._link.ask("status"))

    def post_mortem(self) -> common.PostMortem:
        return common.PostMortem.of(*self._link.ask("post_mortem"))

    def samples(self, decimation: int = 1) -> "Subscription[Samples]":
        return self._subscribe(common.samples_topic(decimation, self.describe()))

    def pulses(self) -> "Subscription[Samples]":
        """One record at the full rate for each RF pulse, or on a CW station each beam trigger."""
        return self._subscribe(stream.PULSE_TOPIC)

    def triggers(self) -> "Subscription[Triggers]":
        return self._subscribe(stream.TRIGGER_TOPIC)

    def statuses(self) -> "Subscription[Status]":
        return self._subscribe(stream.STATUS_TOPIC)

    def loop(
        self,
        rows: int = 0,
        delay_samples: int = 0,
        words: bool = False,
        piezo: bool = False,
        *,
        decimation: int = 1,
        timeout_s: float = 0.0,
        port: Literal["zmq", "udp", "shm"] = "zmq",
    ) -> Loop:
        """Take the drive. Each block has `rows` rows, each the mean of `decimation` samples.

        Zero leaves `rows` and `delay_samples` to the station. With `timeout_s`, the service takes
        the drive back from a controller that is silent for so long.
        """
        asked = AttachRequest(rows, decimation, delay_samples, timeout_s, words, piezo)
        ping = functools.partial(self._link.ask, "get", key="name")
        opened = ports.open_port(port, self._link, self.describe()["ports"], ping)
        return Loop(asked, opened.exchange, opened.close)

    def close(self) -> None:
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
    """Has every message from the moment that it was made. Each says how many were `missed`."""

    def __init__(self, socket: Any, topic: bytes, control: link.Link) -> None:
        self._socket, self._reader, self._control = socket, common.Reader(topic), control

    def receive(self, timeout_s: float | None = None) -> Message:
        """Raises `TimeoutError` after `timeout_s`.

        Without one, it waits while the service lives.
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
        self._socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
