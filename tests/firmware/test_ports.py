"""One set of rules for every loop port."""

import contextlib
import signal
import socket
import struct
import threading

import numpy as np
import pytest

from llrf_clients import ports
from llrf_clients.ports import UdpPort
from llrf_emulator import InputError, Station
from llrf_emulator.wire.frames import HEADER, AttachRequest, FrameKind, Header
from llrf_emulator.wire.loop_client import Loop
from support import LIGHT, ROOT, python, wait_until

each_port = pytest.mark.parametrize("port", ["zmq", "udp", "shm"])
pytestmark = pytest.mark.llrf("cesr", overrides={"start": "operating"}, clock="lockstep", seed=3)
HDL_STATION = ROOT / "clients/hdl/station.toml"


def pi_drive(probe, integral):
    error = 5.7 - probe.astype(complex)
    integrals = integral + 6 * np.cumsum(error)
    return integrals + 1400 * error, integrals[-1]


def pi_loop(loop, blocks):
    integral, seen = loop.present_drive, []
    for _ in range(blocks):
        seen.append(loop.receive())
        drive, integral = pi_drive(seen[-1].probe[0], integral)
        loop.send(drive)
    return np.concatenate([block.rows["waves"] for block in seen])[:, 0]


@each_port
@pytest.mark.parametrize("rows", [10, 3])
def test_a_loop_gives_the_bits_of_the_same_loop_on_a_station(
    llrf_service, llrf_station, port, rows
):
    llrf_service.client.set("cavity.detuning_hz", -2900, at_sample=777)
    llrf_station.set("cavity.detuning_hz", -2900, at_sample=777)
    with llrf_service.client.loop(rows, port=port) as loop:
        assert (loop.delay_samples, loop.added_delay_samples) == (10, 0)
        served = pi_loop(loop, 3000 // rows)

    integral, expected = llrf_station.present_drive, []
    waiting = np.full(llrf_station.delay_samples, integral)
    for _ in range(3000 // rows):
        block = llrf_station.step(waiting[:rows])
        drive, integral = pi_drive(block.probe[0], integral)
        waiting = np.r_[waiting[rows:], drive]
        expected.append(np.c_[block.probe[0], block.forward[0], block.reverse[0]])
    assert served.tobytes() == np.concatenate(expected).tobytes()
    assert llrf_service.client.get("controller.source") == "Internal"


class IntegerController:
    """A P controller on IF samples, which repeats its IF by the table of the reference design."""

    def __init__(self):
        self.past = np.zeros(32, np.int64)

    def __call__(self, block):
        clocks = block.first_sample + np.arange(len(block))
        mixed = np.r_[self.past, block.adc[:, 0]] * np.rint(
            1000 * np.exp(-2j * np.pi * 7 / 33 * np.r_[clocks[0] - 32 + np.arange(32), clocks])
        )
        self.past = np.r_[self.past, block.adc[:, 0]][-32:]
        sums = np.convolve(mixed, np.ones(33), "valid")
        drive = 16_000 + 2 * (21_300 - (sums.real // 16_500 + 1j * (sums.imag // 16_500)))
        carrier = np.rint(
            1024 * np.exp(2j * np.pi * 203 / 264 * ((2 * clocks[:, None] + [0, 1]) % 264))
        )
        return np.clip((drive[:, None] * carrier).real // 1024, -30_000, 30_000).astype(int)


def integer_loop(loop, blocks=300):
    controller, words = IntegerController(), []
    with loop:
        for _ in range(blocks):
            block = loop.receive()
            words.append(block.rows.tobytes())
            loop.send(controller(block))
    assert abs(block.adc).max() > 15_000
    return b"".join(words)


@contextlib.contextmanager
def lossy_relay(port):
    """Drops 5 % of the datagrams either way, repeats 5 %, and delivers 5 % again later."""
    rng, counts, must_stop = np.random.default_rng(0), [0, 0, 0], threading.Event()

    def relay():
        client, stale = None, None
        while not must_stop.is_set():
            with contextlib.suppress(TimeoutError):
                data, sender = middle.recvfrom(2048)
                client = client or sender
                receiver, fate = (
                    ("127.0.0.1", port) if sender == client else client,
                    int(rng.random() * 20),
                )
                if fate < 3:
                    counts[fate] += 1
                for _ in range((0, 2, 1)[min(fate, 2)]):
                    middle.sendto(data, receiver)
                if fate == 2:
                    if stale:
                        middle.sendto(*stale)
                    stale = data, receiver

    with socket.socket(type=socket.SOCK_DGRAM) as middle:
        middle.bind(("127.0.0.1", 0))
        middle.settimeout(0.05)
        (thread := threading.Thread(target=relay)).start()
        try:
            yield middle.getsockname(), counts
        finally:
            must_stop.set()
            thread.join()


@pytest.mark.llrf(HDL_STATION, overrides={})
@pytest.mark.parametrize("port", ["zmq", "shm", "lossy udp"])
def test_an_integer_controller_gives_the_same_bits_on_every_port(llrf_service, llrf_station, port):
    expected = integer_loop(llrf_station.loop(words=True))
    if port != "lossy udp":
        assert integer_loop(llrf_service.client.loop(words=True, port=port)) == expected
        return
    with lossy_relay(llrf_service.facts["udp_port"]) as (address, counts):
        udp = UdpPort(address, llrf_service.client.status)
        assert integer_loop(Loop(AttachRequest(words=True), udp.exchange, udp.close)) == expected
    assert min(counts) > 10


@each_port
@pytest.mark.llrf("xfel", overrides={})
def test_a_hold_crosses_the_gap_between_pulses_in_one_exchange(llrf_service, llrf_station, port):
    def script(loop):
        with loop:
            loop.receive()
            loop.send([100.0], until_sample=5000)
            blocks = [loop.receive()]
            for _ in range(2):
                loop.send([0.0], to_trigger=True)
                blocks.append(loop.receive())
        return blocks

    served = script(llrf_service.client.loop(port=port))
    assert [block.first_sample for block in served] == [5000, 7042, 902_778]
    assert served[0].forward == pytest.approx(100, rel=0.05) and served[1].beam_gate.all()
    assert [block.rows.tobytes() for block in served] == [
        block.rows.tobytes() for block in script(llrf_station.loop())
    ]


@each_port
def test_nonsense_gets_an_error_and_steps_nothing(llrf_service, port):
    client = llrf_service.client
    with contextlib.closing(
        ports.open_port(port, client._link, client.describe()["ports"], client.status)
    ) as raw:

        def error(frame):
            reply = raw.exchange(frame)
            assert Header.unpack(reply).kind == FrameKind.ERROR
            return reply[HEADER.size :].decode()

        def drive(sequence=2, rows=10, stamp=10, value=1.0, kind=FrameKind.DRIVE, extra=b""):
            return (
                Header(kind, 0, sequence, rows, stamp).pack()
                + np.full(rows, value, complex).tobytes()
                + extra
            )

        assert "starts with b'LLRF'" in error(b"JUNK" + bytes(28))
        assert "version 9" in error(b"LLRF\x09" + bytes(27))
        assert "never attached" in error(drive())
        assert "The limit is" in error(AttachRequest(rows=10**8).pack())
        assert "frontend.adc" in error(AttachRequest(words=True).pack())
        assert Header.unpack(raw.exchange(AttachRequest().pack())).kind == FrameKind.ATTACHED
        first = raw.exchange(drive(1, 0))
        assert raw.exchange(drive(1, 0)) == first
        assert "must be finite" in error(drive(value=np.nan))
        assert "stamped 11, and must be 10" in error(drive(stamp=11))
        assert "9 rows, and 10 are due" in error(drive(rows=9))
        assert "not a header and 9 rows" in error(drive(rows=9, extra=b"x"))
        assert "sequence is 5" in error(drive(sequence=5))
        assert "kind 4" in error(drive(kind=FrameKind.SAMPLES))
        assert client.status().sample == 10
        assert struct.unpack_from("<q", raw.exchange(drive()), 16) == (10,)


@each_port
def test_the_drive_of_a_controller_that_dies_goes_to_zero_and_another_takes_over(
    llrf_service, port
):
    client = llrf_service.client
    code = f"""
        import time
        from llrf_clients import Client
        loop = Client(timeout_s=30).loop(port="{port}")
        loop.receive()
        print()
        time.sleep(300)
    """
    with python(code) as controller:
        controller.send_signal(signal.SIGSTOP)
        with pytest.raises(InputError, match="Another controller holds the drive"):
            client.loop()
        with pytest.raises(InputError, match="a controller is attached"):
            client.advance(1)
        beat = client.get("heartbeat")
        wait_until(lambda: client.get("heartbeat") > beat + 1)
        assert client.set("controller.kp", 3) == 10 and not client.get("loop.controller_lost")
    wait_until(lambda: client.get("loop.controller_lost"))
    client.advance(0.03)
    assert client.get("forward.amp")[0] < 1 and client.get("first_fault") == "Controller lost"
    with client.loop(port=port) as loop:
        assert loop.receive().rf_permit.all() and not client.get("is_tripped")


@each_port
def test_a_time_out_that_was_asked_for_releases_the_drive(llrf_service, port):
    loop = llrf_service.client.loop(port=port, timeout_s=0.05)
    wait_until(lambda: llrf_service.client.get("loop.controller_lost"))
    with pytest.raises(InputError, match="silent"), loop:
        loop.receive()


@each_port
@pytest.mark.llrf(
    "lcls2",
    overrides=LIGHT | {"loop.watchdog_s": 3600, "interlocks.quench": False},
    clock="realtime",
)
def test_in_real_time_late_drive_is_counted_and_held_until_the_watchdog(llrf_service, port):
    client = llrf_service.client
    loop = client.loop(rows=2, decimation=500, port=port)
    assert loop.added_delay_samples == 3999
    loop.receive()
    client.advance(0.05)
    loop.send(20j)
    block = loop.receive()
    assert client.get("late_count") == 1 and client.get("dropped_count") >= 40
    loop.send([10.0], at_sample=block.first_sample + 4_000_000)
    loop.receive()
    client.advance(0.05)
    assert client.get("forward.q")[0] == pytest.approx(20, rel=0.05)
    client.set("loop.watchdog_s", 0.05)
    wait_until(
        lambda: client.get("first_fault") == "Controller lost" and client.get("forward.amp")[0] < 1
    )


def test_longer_blocks_are_told_their_delay_and_can_drive_the_piezo():
    station = Station.from_preset(
        "lcls2", {"controller.amplitude_mv": 0, "beam.enable": False, "microphonics.scale": 0}
    )
    with station.loop(rows=1000, piezo=True) as loop:
        assert (loop.delay_samples, loop.added_delay_samples) == (1000, 990)
        for _ in range(2000):
            loop.receive()
            loop.send(0, piezo=2.0)
    assert station.recent(0.02).detuning_hz.mean() == pytest.approx(226.4 + 2 * 20, abs=1.5)


def test_no_sample_runs_on_when_a_controller_leaves(llrf_service):
    client, sample = llrf_service.client, 0
    for port in ("zmq", "udp", "shm"):
        for attempt in range(20):
            with client.loop(port=port) as loop:
                assert loop.terms.first_sample == sample
                pi_loop(loop, 1 + attempt)
                if attempt % 2:
                    # The DETACH then comes at once after a reply, within the engine's burst.
                    loop.receive()
            sample += 10 * (1 + attempt + attempt % 2)
            assert client.status().sample == sample


@contextlib.contextmanager
def udp_port(service):
    address = ("127.0.0.1", service.facts["udp_port"])
    with contextlib.closing(UdpPort(address, service.client.status)) as port:
        yield port


def udp_loop(port, **asked):
    return Loop(AttachRequest(**asked), port.exchange, lambda: None)


def test_late_copies_of_an_attach_change_nothing(llrf_service, llrf_station):
    def script(loop, send_copies):
        with loop:
            seen = [pi_loop(loop, 5)]
            send_copies()
            seen.append(pi_loop(loop, 5))
            loop.receive()
            loop.send([100.0], until_sample=200_000)
            send_copies()
            seen.append(pi_loop(loop, 5))
        return np.concatenate(seen).tobytes()

    client = llrf_service.client
    with udp_port(llrf_service) as port:

        def send_copies():
            port._socket.send(AttachRequest().pack())
            port._socket.send(Header(FrameKind.DRIVE, 0, 1, 0, 10).pack())

        assert script(udp_loop(port), send_copies) == script(llrf_station.loop(), lambda: None)
        port.exchange(AttachRequest().pack())
    status = client.status()
    assert status.settings["controller.source"] == "Internal" and status.sample == 200_050
    assert sum("took the drive" in event["text"] for event in status.events) == 1
    assert client.advance(1e-3) > 200_050 and not client.get("is_tripped")


@pytest.mark.parametrize("clock", ["lockstep", "free", "realtime"])
def test_a_controller_that_was_reset_attaches_again_from_the_same_port(request, clock):
    patient = LIGHT | {"loop.watchdog_s": 3600}
    request.applymarker(pytest.mark.llrf(clock=clock, overrides=patient, regulated=False))
    with udp_port(request.getfixturevalue("llrf_service")) as port:
        end = 0
        for rows, ending in [(4, "reset"), (4, "detach"), (4, "hold"), (2, "detach")]:
            loop = udp_loop(port, rows=rows)
            assert loop.terms.first_sample >= end and loop.terms.rows == rows
            for _ in range(3):
                block = loop.receive()
                loop.send(loop.present_drive)
            if clock != "realtime":
                assert block.first_sample == loop.terms.first_sample + 2 * rows
            end = block.first_sample + rows
            if ending == "detach":
                loop.close()
            elif ending == "hold":
                stamp = block.first_sample + loop.delay_samples
                port._socket.send(Header(FrameKind.DRIVE, 0, 4, 0, stamp, 1 << 50).pack())
