"""The control port and the stream."""

import json

import numpy as np
import pytest
import zmq

from llrf_clients import AsyncClient, Client
from llrf_emulator import InputError, LlrfError
from support import LIGHT, wait_until

pytestmark = pytest.mark.llrf("xfel", clock="lockstep", seed=4)


def gather(subscription, end_sample):
    messages = [subscription.receive(30)]
    while messages[-1].first_sample + len(messages[-1]) * messages[-1].decimation < end_sample:
        messages.append(subscription.receive(30))
    return messages


def test_the_stream_has_the_stations_own_bits(llrf_service, llrf_station):
    client = llrf_service.client
    with (
        client.samples() as full,
        client.samples(100) as slow,
        client.pulses() as pulses,
        client.triggers() as triggers,
    ):
        assert client.trigger(at_sample=50_000) == llrf_station.trigger(at_sample=50_000)
        end = client.advance(0.11)
        block = llrf_station.run(0.11)
        messages = gather(full, end)
        assert [message.number for message in messages] == list(range(1, len(messages) + 1))
        for name in ("probe", "forward", "reverse", "beam_gate", "triggers"):
            assert np.array_equal(
                np.concatenate([getattr(m, name) for m in messages], axis=-1), getattr(block, name)
            )
        means = np.concatenate([message.forward[0] for message in gather(slow, end - 99)])
        assert means == pytest.approx(
            block.forward[0, : end // 100 * 100].reshape(-1, 100).mean(1), abs=1e-3
        )
        for start in block.pulse_starts:
            record = pulses.receive(30)
            assert record.first_sample == start and np.array_equal(
                record.probe, block.probe[:, start : start + 21_938]
            )
        fired = []
        while len(fired) < 3:
            fired += list(triggers.receive(30).samples)
        assert fired == list(block.triggers)


@pytest.mark.llrf("lcls2", overrides=LIGHT)
async def test_the_asyncio_client_sets_triggers_and_listens(llrf_service):
    async with AsyncClient(llrf_service.zmq, timeout_s=30) as client:
        assert (await client.describe())["sample_rate_hz"] == 1e6
        async with await client.pulses() as records, await client.triggers() as triggers:
            await client.advance(0.01)
            assert await client.set("cavity.1.detuning_hz", 230) == await client.trigger() == 10_000
            await client.advance(0.05)
            assert (
                list((await triggers.receive()).samples)
                == list((await records.receive()).triggers)
                == [10_000]
            )
        assert (
            await client.get("cavity.detuning_hz") == 230 and await client.get("trigger_count") == 1
        )
        with pytest.raises(InputError, match=r"Did you mean cavity\.detuning_hz"):
            await client.set("cavity.detunning_hz", 1)
        async with await client.loop() as loop:
            async for block in loop:
                loop.send(loop.present_drive)
                if block.first_sample > 60_010:
                    break
        assert await client.get("controller.source") == "Internal"


@pytest.mark.llrf("cesr", ideal=True)
def test_a_subscriber_that_does_not_read_holds_nothing_up_and_learns_what_it_missed(llrf_service):
    client = llrf_service.client
    with client.samples() as stalled:
        end = client.advance(2.0)
        messages = []
        while not (messages and messages[-1].missed):
            try:
                message = stalled.receive(0.2)
                messages.append(
                    type(message)(
                        message.number,
                        message.first_sample,
                        1,
                        None,
                        message.status.copy(),
                        message.missed,
                    )
                )
            except TimeoutError:
                client.advance(0.001)
    assert end == 20_000_000
    assert messages[-1].first_sample > messages[-2].first_sample + len(messages[-2])
    wait_until(lambda: client._link.ask("topics")[0]["topics"] == [])


def test_no_request_stops_the_service(llrf_service):
    requests = [
        b"",
        b"\xff\xfe",
        b"[]",
        b"[" * 100_000,
        b'{"version": 2}',
        b'{"command": "sett"}',
        b'{"command": "start", "served": {}}',
        b'{"command": "set"}',
        b'{"command": "set", "key": 1, "value": 1}',
        b'{"command": "get", "key": []}',
        b'{"command": "set", "key": "controller.kp", "value": NaN}',
        b'{"command": "set", "key": "controller.kp", "value": 1e999}',
        b'{"command": "set", "key": "controller.kp", "value": 1, "at_sample": -5}',
        b'{"command": "advance", "seconds": "x"}',
        b'{"command": "set", "key": "amplifier.table", "value": "curve.csv"}',
        b'{"command": "trigger", "at_sample": 1e30}',
        b'{"command": "set", "key": "cavity.9.detuning_hz", "value": 1}',
        b'{"command": "get", "key": "x", "request": 1}',
        b'{"command": "set", "key": "timing.repetition_rate_hz", "value": 1e5}',
        b'{"command": "answer", "text": "x"}',
        b" " * (2 << 20),
    ]
    with zmq.Context() as context, context.socket(zmq.REQ) as socket:
        socket.set(zmq.RCVTIMEO, 30_000)
        socket.connect(llrf_service.zmq)
        for request in requests:
            socket.send(request)
            assert "inside the service" not in json.loads(socket.recv())["error"], request[:80]
        socket.send_json({"command": "advance", "seconds": 1})
        assert socket.recv_json()["sample"] == 9_027_778
    assert llrf_service.client.get("is_regulated") and "Traceback" not in llrf_service.log


def test_a_client_raises_when_the_service_has_gone(llrf_service):
    with (
        Client(llrf_service.zmq, timeout_s=30) as client,
        client.triggers() as triggers,
        client.loop() as loop,
    ):
        client._link.timeout_s = 0.2
        llrf_service.process.terminate()
        llrf_service.process.wait()
        for call in (client.status, triggers.receive, loop.receive, loop.close):
            with pytest.raises(LlrfError, match="No answer"):
                call()


@pytest.mark.llrf("lcls2", overrides=LIGHT, clock="free")
def test_the_free_clock_runs_by_itself(llrf_service):
    wait_until(lambda: llrf_service.client.get("time_s") > 3)
    assert llrf_service.client.get("is_regulated")


@pytest.mark.llrf(
    "lcls2",
    overrides={"sample_rate_hz": 5e9, "start": "operating"},
    clock="realtime",
    regulated=False,
)
def test_a_station_that_is_too_heavy_says_so_and_leaves_no_sample_out(llrf_service):
    wait_until(lambda: "It could hold about sample_rate_hz" in llrf_service.log)
    wait_until(
        lambda: llrf_service.client.get("slip_count") and llrf_service.client.get("is_too_slow")
    )
    with llrf_service.client.samples(1000) as subscription:
        first, second = subscription.receive(30), subscription.receive(30)
    assert second.first_sample == first.first_sample + 1000 * len(first)
