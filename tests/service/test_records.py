"""What a Channel Access or pvAccess client expects of an IOC, beyond plain gets and puts."""

import contextlib
import math
import os
import queue
import random
import signal
import struct
import time

import caproto as ca
import numpy as np
import pytest
from p4p.client.thread import Context

from circuits import ALARM, CHAR, CONTROL, DOUBLE, PROPERTY, STRING, VALUE, Circuit, values
from llrf_clients import Client, EpicsClient
from llrf_clients.running import RunningService
from llrf_emulator import LlrfError
from llrf_emulator.wire.access import write_keys
from llrf_emulator.wire.link import Link
from support import LIGHT, wait_until

pytestmark = pytest.mark.xdist_group("records")
OK, INVALID = "ECA_NORMAL", 3


@pytest.fixture(scope="module")
def service():
    options = {"overrides": LIGHT, "clock": "lockstep", "arguments": ["--pva"]}
    with RunningService("lcls2", **options) as running:
        running.advance(0.05)
        yield running
        assert running.process.poll() is None and "Traceback" not in running.log


@pytest.fixture
def ioc(service):
    with Circuit(service.ca_port, service.prefix) as circuit:
        yield circuit


@pytest.fixture
def pva(service):
    addresses = {
        "EPICS_PVA_ADDR_LIST": f"127.0.0.1:{service.facts['pva_search_port']}",
        "EPICS_PVA_AUTO_ADDR_LIST": "NO",
    }
    with Context("pva", conf=addresses, useenv=False, nt=False) as context:
        yield context


def stamp(reply):
    return reply.metadata.timestamp


@contextlib.contextmanager
def suspended(service):
    os.kill(service.facts["engine_pid"], signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(service.facts["engine_pid"], signal.SIGCONT)


def test_no_type_count_or_mask_ends_the_service_or_the_connection(service, ioc):
    rng = random.Random(0)
    names = ["ILK:FIRST", "ILK:FIRST.VAL$[2:9]", "TIME_WF.[5:2]", "ILK:TRIPPED", "RT:RATIO.STAT"]
    sids = [ioc.channel(name).sid for name in [*names, "BEAM:RAMP.ADEL", "CTRL:SP:I_WF"]]
    with Circuit(service.ca_port, service.prefix) as wild:
        assert [wild.channel(n).sid for n in [*names, "BEAM:RAMP.ADEL", "CTRL:SP:I_WF"]] == sids
        for number in range(600):
            payload = rng.choice([b"", rng.randbytes(16), bytes(13) + b"\x07" + bytes(2)])
            command, count = rng.choice([1, 1, 2, 3, 4, 15, 19, 99]), rng.choice([0, 1, 2, 999])
            head = (
                command,
                len(payload),
                rng.randrange(41),
                count,
                rng.choice([*sids, 77]),
                number,
            )
            wild.socket.sendall(struct.pack("!HHHHII", *head) + payload)
        echo = struct.pack("!HHHHII", 23, 0, 0, 0, 0xFEEDBEEF, 0xFEEDBEEF)
        wild.socket.sendall(echo)
        received = b""
        while echo not in received:
            received = received[-16:] + (data := wild.socket.recv(1 << 20))
            assert data
        as_number, as_text = ioc.monitor("ILK:FIRST"), ioc.monitor("ILK:FIRST", kind=STRING)
        assert ioc.put("ILK:TRIP", 1) == ioc.put("PULSE:WAIT", 1) == OK
    assert [event.status.name for event in as_number] == [OK, "ECA_GETFAIL"]
    assert values(as_text) == [b"", b"Manual"]
    assert ioc.get("TIME_WF", DOUBLE, 1 << 28).status.name == "ECA_TOLARGE"

    # The post-mortem is posted once, and with RF off the phase and an old decay mean nothing.
    post_mortem = ioc.monitor("PM:TIME_WF")
    assert ioc.get("CAV1:DECAY:QL").metadata.severity == 0
    ioc.put("PULSE:WAIT", 60)
    assert len(post_mortem) == 1 and post_mortem[0].metadata.severity == 0
    for name in ("CAV1:DECAY:QL", "CAV1:PROBE:PHASE", "CAV1:FWD:PHASE", "CAV1:PROBE:PHASE_WF"):
        assert ioc.get(name).metadata.severity == INVALID, name
    assert ioc.get("CAV1:PROBE:AMP").metadata.severity == 0
    assert ioc.put("ILK:RESET", 1) == ioc.put("PULSE:WAIT", 25) == OK
    assert ioc.get("CAV1:PROBE:PHASE").metadata.severity == 0


def test_a_get_sees_the_put_before_it_and_a_setting_reads_back_as_written(ioc):
    for value in range(20):
        ioc.start_put("BEAM:PHASE", value, notify=False)
        assert ioc.value("BEAM:PHASE") == value
    before = ioc.value("CAV1:Q_EXT")
    for value in [4.6e6, *np.random.default_rng(0).uniform(1e6, 1e8, 10), before]:
        assert ioc.put("CAV1:Q_EXT", value) == OK and ioc.value("CAV1:Q_EXT") == value


@pytest.mark.parametrize("name", ["BEAM:TRIG", "BEAM:TRIG.PROC"])
def test_an_action_reads_1_for_a_moment(ioc, name):
    events, count = ioc.monitor("BEAM:TRIG"), ioc.value("BEAM:TRIG_COUNT")
    ioc.put(name, 1)
    ioc.until(lambda: len(events) == 3)
    ioc.put("PULSE:WAIT", 1)
    assert values(events) == [0, 1, 0] and ioc.value("BEAM:TRIG_COUNT") == count + 1


def test_a_put_does_not_wait_behind_another_clients_queue(service, ioc):
    with Circuit(service.ca_port, service.prefix) as busy:
        ioc.channel("BEAM:ENABLE")
        numbers = [busy.start_put("BEAM:PHASE", value) for value in range(201)]
        busy.reply(numbers[0])
        ioc.start_put("BEAM:ENABLE", 0, notify=False)
        assert ioc.value("BEAM:PHASE") < 150 and ioc.value("BEAM:ENABLE") == 0
        assert {busy.reply(number).status.name for number in numbers} == {OK}
    assert ioc.value("BEAM:PHASE") == 200


def test_the_time_is_that_of_the_event_whoever_was_looking(service, ioc):
    before_s = time.time()
    service.client.set("fault.strength", 2)
    after_s = time.time()
    service.client.set("fault.delay_s", 1)
    assert before_s <= stamp(ioc.get("FAULT:STRENGTH")) <= after_s <= stamp(ioc.get("FAULT:DELAY"))
    service.client.set("fault.strength", 3)
    first_s = stamp(ioc.get("FAULT:STRENGTH"))
    assert first_s > after_s and stamp(ioc.get("FAULT:STRENGTH")) == first_s


def test_masks_deadbands_and_limits_on_a_reading(ioc, pva):
    name, posted = "CAV1:VOLTAGE", queue.Queue()
    ioc.put("ILK:FIELD:BYPASS", 1)
    ioc.put("ILK:FIELD:LIMIT", 30)
    plain, alarms, banded = (
        ioc.monitor(name, VALUE),
        ioc.monitor(name, ALARM),
        ioc.monitor(name + '.{"dbnd":{"abs":100}}'),
    )
    limits = ioc.monitor(name, PROPERTY, CONTROL + DOUBLE)
    with pva.monitor("SIM:LLRF:" + name, posted.put):
        assert posted.get(timeout=30).valueAlarm.highAlarmLimit == 30
        for limit_mv in (10, 0):
            ioc.put("PULSE:WAIT", 1)
            ioc.put("ILK:FIELD:LIMIT", limit_mv)
        while not math.isnan(posted.get(timeout=30).valueAlarm.highAlarmLimit):
            pass
    for events in (alarms, banded):
        assert [(e.metadata.severity, e.metadata.status) for e in events] == [
            (0, 0),
            (2, 3),
            (0, 0),
        ]
    highs = [event.metadata.upper_alarm_limit for event in limits]
    assert highs[:2] == [30, 10] and math.isnan(highs[2]) and len(highs) == 3
    seen = len(plain)
    assert seen == len({stamp(event) for event in plain}) >= 3
    assert math.isnan(limits[0].metadata.lower_alarm_limit)
    assert limits[0].metadata.upper_disp_limit == ioc.value(name + ".HOPR") > ioc.value(name) > 10
    pva.put(f"SIM:LLRF:{name}.MDEL", 1.0, timeout=30)
    ioc.put("PULSE:WAIT", 2)
    assert len(plain) == seen and stamp(ioc.get(name)) == stamp(ioc.get("PULSE:ID"))


def test_pvaccess_serves_the_fields_and_takes_a_table(ioc, pva):
    pva.put("SIM:LLRF:CTRL:SP:Q_WF", np.arange(5.0), timeout=30)
    assert list(ioc.value("CTRL:SP:Q_WF")) == [0, 1, 2, 3, 4]
    expected = {"CTRL:SP:Q_WF.NORD": 5, "RF:ENABLE.ONAM": "On", "CTRL:AMP.PREC": 4}
    assert {n: pva.get("SIM:LLRF:" + n, timeout=30).value for n in expected} == expected
    status = pva.get("SIM:LLRF:CTRL:AMP.STAT", timeout=30).value
    assert status.choices[status.index] == "NO_ALARM"


def test_clearing_a_channel_ends_its_monitors_alone(ioc):
    cleared, kept = ioc.monitor("CTRL:KP"), ioc.monitor("CTRL:KP.VAL")
    ioc.clear("CTRL:KP")
    gain = kept[0].data[0]
    for value in (gain / 2, gain):
        ioc.put("CTRL:KP.VAL", value)
    assert values(kept) == [gain, gain / 2, gain] and len(cleared) == 1


def test_a_long_string_ends_with_its_nul(ioc):
    assert ioc.put("CTRL:PHASE", 1e6) == "ECA_PUTFAIL"
    text = ioc.get("LAST_ERROR.VAL$", CHAR).data.tobytes()
    assert len(text) > 40 and text.index(b"\0") == len(text) - 1


@pytest.mark.llrf("lcls2", overrides=LIGHT, clock="lockstep")
def test_a_put_that_fails_while_the_engine_is_suspended_is_never_applied(llrf_service):
    service, pvs = llrf_service, EpicsClient(llrf_service.prefix, timeout_s=30)
    with Circuit(service.ca_port, service.prefix) as ioc, Client(service.zmq, 30) as client:
        beats, setting = ioc.monitor("HEARTBEAT", ALARM), ioc.monitor("CTRL:KP")
        client.set("beam.phase_deg", 0)
        pvs.get("BEAM:PHASE")
        with suspended(service):
            waiting = ioc.start_put("BEAM:PHASE", 1)
            with pytest.raises(LlrfError), Client(service.zmq, 0.3) as hasty:
                hasty.set("beam.phase_deg", 2)
            ioc.until(lambda: len(beats) == 2)
        assert ioc.reply(waiting).status.name == "ECA_PUTFAIL"
        ioc.until(lambda: len(beats) == len(setting) == 3)
        assert [event.metadata.severity for event in setting] == [0, INVALID, 0]
        assert stamp(setting[0]) < stamp(setting[1]) < stamp(setting[2])
        # As `caput -c` does: it gives up and leaves before the IOC finds the engine silent.
        with suspended(service):
            with Circuit(service.ca_port, service.prefix) as leaving:
                leaving.start_put("BEAM:PHASE", 3)
            left_s = time.monotonic()
            wait_until(lambda: time.monotonic() > left_s + 1)
        wait_until(lambda: ioc.put("BEAM:RAMP", 0) == OK)
        with suspended(service), pytest.raises(LlrfError, match="engine does not answer"):
            wait_until(lambda: ioc.get("HEARTBEAT").metadata.severity == INVALID)
            pvs.put("BEAM:PHASE", 4)
        wait_until(lambda: ioc.put("BEAM:RAMP", 0) == OK)
        assert client.get("beam.phase_deg") == 0


def test_a_zmq_write_that_comes_after_its_deadline_changes_nothing(service):
    link = Link(service.zmq, {}, 30)
    with pytest.raises(LlrfError, match="after its deadline"):
        link.ask("set", key="beam.ramp_s", value=1, deadline_s=time.monotonic() - 1)
    link.close()
    assert service.client.get("beam.ramp_s") == 0


def test_a_host_that_may_not_write_is_told_so(tmp_path):
    server, _ = write_keys(tmp_path)
    server.write_text(server.read_text().replace('["127.0.0.1"]', '["127.0.0.2"]'))
    options = {"overrides": LIGHT, "clock": "lockstep", "arguments": [f"--keys={server}"]}
    with RunningService("lcls2", **options) as keyed, Circuit(keyed.ca_port, keyed.prefix) as ioc:
        for name in ("CTRL:AMP", "CTRL:AMP.MDEL", "PULSE:WAIT", "CTRL:FF:I_WF"):
            assert ioc.rights[ioc.channel(name).cid] == ca.AccessRights.READ
            assert ioc.put(name, 1) == "ECA_NOWTACCESS"
