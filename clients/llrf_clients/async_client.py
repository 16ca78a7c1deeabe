"""The asyncio ZMQ client. Its methods are those of `Client`, awaited."""

import asyncio
import time
from collections.abc import AsyncIterator
from os import PathLike
from typing import Any, Generic, Self, TypeVar

import zmq

from llrf_clients import common, diagnosing, ports
from llrf_emulator.config.live_tables import as_plain
from llrf_emulator.config.tables import Table
from llrf_emulator.diagnosis import Diagnosis
from llrf_emulator.wire import link, stream
from llrf_emulator.wire.access import client_options
from llrf_emulator.wire.frames import AttachRequest
from llrf_emulator.wire.loop_client import LoopState, Measured
from llrf_emulator.wire.status import Status
from llrf_emulator.wire.stream import Samples, Triggers

Message = TypeVar("Message")


class _Closing:
    async def close(self) -> None:
        raise NotImplementedError

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, error_type: type | None, *_: object) -> None:
        await self.close()


class AsyncClient(_Closing):
    """An asyncio ZMQ client of a running service, with the methods of `Client`.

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
        self._link = link.AsyncLink(self.address, client_options(keys), timeout_s)

    async def describe(self) -> dict[str, Any]:
        """Describe the station.

        Returns:
            The station's sample rate, clock, ports and pins, and the declaration of every setting.
        """
        return (await self._link.ask("describe"))[0]

    async def get(self, key: str) -> Any:
        """Read a setting or a reading.

        Args:
            key: A dotted key, such as `cavity.detuning_hz`, or `cavity.2.detuning_hz` for one
                cavity.

        Returns:
            The value. A reading of the cavities is a list, and a missing value is NaN.

        Raises:
            InputError: The key is unknown, or a drill hides it.
        """
        return common.value_of((await self._link.ask("get", key=key))[0])

    async def set(self, key: str, value: Any, at_sample: int | None = None) -> int:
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
        return await self._sample("set", key=key, value=as_plain(key, value), at_sample=at_sample)

    async def table(self, key: str) -> Table | None:
        """Read back the table that is in force.

        Args:
            key: The table's setting, such as `controller.feedforward_table`.

        Returns:
            The table, with its axis in `x` and its values in `y`, or None if there is none.

        Raises:
            InputError: The key is not that of a table.
        """
        values, arrays = await self._link.ask("table", key=key)
        return Table(values["name"], arrays["x"], arrays["y"]) if arrays else None

    async def trigger(self, at_sample: int | None = None) -> int:
        """Fire one beam pulse.

        Args:
            at_sample: The sample at which to fire. The default is the next sample.

        Returns:
            The sample at which the beam pulse starts.

        Raises:
            InputError: The sample has already passed.
        """
        return await self._sample("trigger", at_sample=at_sample)

    async def reset(self) -> int:
        """Reset the interlocks.

        Returns:
            The sample at which they were reset.

        Raises:
            InputError: The cause of a trip is still present.
        """
        return await self._sample("reset")

    async def advance(self, seconds: float) -> int:
        """Wait until simulated time has passed. In lockstep, this call is what makes it pass.

        Args:
            seconds: The simulated time in s, which is rounded to whole samples.

        Returns:
            The index of the station's next sample.
        """
        return await self._sample("advance", seconds=seconds)

    async def status(self) -> Status:
        """Take a snapshot of the station.

        Returns:
            Its present settings, readings, events and waveforms.
        """
        return Status.of(*await self._link.ask("status"))

    async def post_mortem(self) -> common.PostMortem:
        """Get the signals around the last trip.

        Returns:
            The measured signals, at the full sample rate.

        Raises:
            InputError: No trip has been recorded yet.
        """
        return common.PostMortem.of(*await self._link.ask("post_mortem"))

    async def diagnose(self, may_open_loop: bool = True) -> Diagnosis:
        """Say whether the controller holds the field, and if not, the likely cause and its cure.

        Args:
            may_open_loop: If a controller in lockstep or a plugin has failed,
                measure it with its loop held open. The station has no RF meanwhile.

        Returns:
            The report, which is made to be printed.

        Raises:
            InputError: The station has not run yet, or a drill is running.
        """
        script = diagnosing.requests(may_open_loop, self._link.timeout_s)
        try:
            request = next(script)
            while True:
                request = script.send(await self._link.ask(**request))
                await asyncio.sleep(diagnosing.BETWEEN_REQUESTS_S)
        except StopIteration as end:
            return end.value

    async def samples(self, decimation: int = 1) -> "AsyncSubscription[Samples]":
        """Subscribe to the continuous stream of measured samples.

        Args:
            decimation: The number of samples to average into each row.

        Returns:
            A subscription that delivers `Samples`.

        Raises:
            InputError: The decimation is out of range, or too many different ones are in use.
        """
        return await self._subscribe(common.samples_topic(decimation, await self.describe()))

    async def pulses(self) -> "AsyncSubscription[Samples]":
        """Subscribe to a full-rate record of each RF pulse, or of each beam trigger if CW.

        Returns:
            A subscription that delivers `Samples`.
        """
        return await self._subscribe(stream.PULSE_TOPIC)

    async def triggers(self) -> "AsyncSubscription[Triggers]":
        """Subscribe to the beam triggers.

        Returns:
            A subscription that delivers `Triggers`.
        """
        return await self._subscribe(stream.TRIGGER_TOPIC)

    async def statuses(self) -> "AsyncSubscription[Status]":
        """Subscribe to snapshots of the station.

        Returns:
            A subscription that delivers `Status`.
        """
        return await self._subscribe(stream.STATUS_TOPIC)

    async def loop(
        self,
        rows: int = 0,
        delay_samples: int = 0,
        words: bool = False,
        piezo: bool = False,
        *,
        monitors: bool = False,
        decimation: int = 1,
        timeout_s: float = 0.0,
    ) -> "AsyncLoop":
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

        Returns:
            The loop. Use it in an `async with` statement, which hands the drive back at its end.

        Raises:
            InputError: Another controller is attached, or the station cannot give such blocks.
        """
        request = AttachRequest(
            rows, decimation, delay_samples, timeout_s, words, piezo, 0, monitors
        ).pack()
        socket = await self._connect(zmq.DEALER, "loop", {})
        try:
            return AsyncLoop(await _exchange(socket, request, self._link), socket, self._link)
        except BaseException:
            socket.close()
            raise

    async def close(self) -> None:
        """Close the connection. Subscriptions and loops have their own `close`."""
        self._link.close()

    async def _sample(self, command: str, **arguments: Any) -> int:
        return int((await self._link.ask(command, **arguments))[0]["sample"])

    async def _connect(self, kind: int, port: str, options: link.Options) -> Any:
        address = link.beside(self.address, (await self.describe())["ports"][port])
        return link.connected(kind, address, {**self._link.options, **options}, is_async=True)

    async def _subscribe(self, topic: bytes) -> "AsyncSubscription[Any]":
        socket, mark = (
            await self._connect(zmq.SUB, "stream", common.SUBSCRIBER_OPTIONS),
            common.mark(),
        )
        socket.subscribe(topic)
        socket.subscribe(mark)
        deadline_s = time.monotonic() + self._link.timeout_s
        while (
            not (answer := (await self._link.ask("topics", mark=mark))[0])["has_mark"]
            and time.monotonic() < deadline_s
        ):
            await asyncio.sleep(0.002)
        if not answer["has_mark"] or topic.decode() not in answer["topics"]:
            socket.close()
            raise common.not_served(topic)
        return AsyncSubscription(socket, topic, self._link)


class AsyncSubscription(_Closing, Generic[Message]):
    """A stream of messages, starting from the moment of subscribing.

    Iterating over it receives messages for ever. The service never waits for a subscriber, so check
    `missed` in each message.
    """

    def __init__(self, socket: Any, topic: bytes, control: link.AsyncLink) -> None:
        self._socket, self._reader, self._control = socket, common.Reader(topic), control

    async def receive(self) -> Message:
        """Wait for the next message.

        Returns:
            The message.

        Raises:
            LlrfError: The service has stopped answering.
        """
        while not await link.async_wait_for(self._socket, self._control.timeout_s):
            await self._control.ask("get", key="name")
        message: Message = self._reader.read(await self._socket.recv_multipart(copy=False))
        return message

    async def __aiter__(self) -> AsyncIterator[Message]:
        while True:
            yield await self.receive()

    async def close(self) -> None:
        """End the subscription."""
        self._socket.close()


class AsyncLoop(LoopState, _Closing):
    """The asyncio form of `Loop`. Await `receive` and `close`, but not `send`."""

    def __init__(self, reply: bytes, socket: Any, control: link.AsyncLink) -> None:
        super().__init__(reply)
        self._socket, self._control = socket, control

    async def receive(self) -> Measured:
        """Deliver the last answer, and wait for the next block.

        Returns:
            The next block of measurements.

        Raises:
            InputError: The last block has not been answered, or the station refused the answer.
            LlrfError: The service has stopped answering.
        """
        return self._read(await _exchange(self._socket, self._request(), self._control))

    async def __aiter__(self) -> AsyncIterator[Measured]:
        while True:
            yield await self.receive()

    async def close(self) -> None:
        """Detach, and hand the drive back to the built-in controller."""
        if not self._socket.closed:
            with self._socket:
                await _exchange(self._socket, self._farewell(), self._control)

    async def __aexit__(self, error_type: type | None, *_: object) -> None:
        if error_type is None:
            await self.close()
        self._socket.close()


async def _exchange(socket: Any, request: bytes, control: link.AsyncLink) -> bytes:
    while True:
        await socket.send(request)
        while await socket.poll(1e3 * ports.ASKS_AGAIN_S):
            if ports.answers(reply := await socket.recv(), request):
                return bytes(reply)
        await control.ask("get", key="name")
