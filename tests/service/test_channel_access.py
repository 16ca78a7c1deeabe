import math
import os
import re
import signal
import socket
import struct
import sys
import threading
import time

import caproto as ca
import epics
import numpy as np
import psutil
import pytest
from caproto.asyncio.client import Context
from caproto.sync import client as sync

from llrf_clients import EpicsClient
from llrf_emulator import InputError, LlrfError
from llrf_ioc.pvs import PvTable
from support import LIGHT, python, run, wait_until

pytestmark = pytest.mark.llrf("lcls2", overrides=LIGHT)


@pytest.fixture
def pvs(llrf_service):
    with EpicsClient(llrf_service.prefix, timeout_s=30) as client:
        yield client


def read(service, name, **options):
    return sync.read(service.prefix + name, timeout=30, repeater=False, **options)


def write(service, name, value, **options):
    return sync.write(
        service.prefix + name, value, notify=True, timeout=30, repeater=False, **options
    )


def test_pyepics_reads_writes_and_monitors(llrf_service, pvs):
    assert epics.caget(llrf_service.prefix + "CAV1:VOLTAGE") == pytest.approx(15.95, rel=1e-3)
    phases = []
    pvs.monitor("CAV1:PROBE:PHASE", phases.append)
    pvs.put("CTRL:PHASE", 20)
    assert llrf_service.client.get("controller.phase_deg") == pvs.get("CTRL:PHASE") == 20
    wait_until(lambda: phases and abs(phases[-1] - 20) < 0.01)
    pvs.put("CTRL:SOURCE", "PV")
    assert pvs.get("CTRL:SOURCE", as_string=True) == "PV"
    pvs.put("RF:ENABLE", "Off")
    assert llrf_service.client.get("rf.enable") is False


async def test_caprotos_client_reads_writes_and_monitors(llrf_service):
    async with Context(timeout=30) as context:
        names = ("BEAM:TRIG", "BEAM:TRIG_COUNT", "CAV1:Q_EXT", "CAV1:GAMMA_EXT")
        trigger, count, q_ext, gamma = await context.get_pvs(
            *(llrf_service.prefix + name for name in names)
        )
        await q_ext.write([3.25e7], wait=True)
        assert (await gamma.read()).data[0] == pytest.approx(20)
        for _ in range(3):
            await trigger.write([1], wait=True)
        async for event in count.subscribe():
            if event.data[0] == 3:
                break


@pytest.mark.parametrize("value", [math.nan, math.inf, -1.0, 1e9])
def test_a_refused_put_changes_nothing_and_says_why(pvs, value):
    with pytest.raises(InputError, match="amplitude_mv must be"):
        pvs.put("CTRL:AMP", value)
    assert pvs.get("CTRL:AMP") == pytest.approx(15.95)
    assert pvs.get("LAST_ERROR").startswith("controller.amplitude_mv")


def test_what_caproto_would_let_through_is_refused(llrf_service, pvs):
    cases = [
        ("CAV1:TUNER:TARGET", 2**32 + 5.0, "DOUBLE"),
        ("CAV1:TUNER:TARGET", 1.5, "DOUBLE"),
        ("CTRL:KP", [1.0, 2.0], "DOUBLE"),
        ("CTRL:KP", "abc", "STRING"),
        ("RF:ENABLE", 7, "LONG"),
        ("CTRL:SOURCE", 9, "LONG"),
        ("CTRL:AMP.HOPR", 1e9, "DOUBLE"),
        ("CAV1:VOLTAGE", 1.0, "DOUBLE"),
    ]
    for name, value, kind in cases:
        before = list(read(llrf_service, name).data) if name != "CAV1:VOLTAGE" else None
        with pytest.raises(ca.ErrorResponseReceived):
            write(llrf_service, name, value, data_type=ca.ChannelType[kind])
        assert before is None or list(read(llrf_service, name).data) == before
    assert pvs.get("ERROR_COUNT") == len(cases)
    write(llrf_service, "RF:ENABLE", "Off", data_type=ca.ChannelType.STRING)
    assert pvs.get("RF:ENABLE") == 0
    with pytest.raises(InputError, match="read-only"):
        pvs.put("CAV1:VOLTAGE", 1)
    with pytest.raises(LlrfError, match="does not connect"):
        EpicsClient(llrf_service.prefix, timeout_s=0.05).get("CAV2:VOLTAGE")


@pytest.mark.llrf("xfel")
async def test_every_pv_answers_a_control_read_with_its_unit_and_limits(llrf_service):
    table = list(PvTable(llrf_service.prefix, 1))
    async with Context(timeout=30) as context:
        channels = await context.get_pvs(*(llrf_service.prefix + pv.name for pv in table))
        for pv, channel in zip(table, channels, strict=True):
            response = await channel.read(data_type="control")
            has_no_value_yet = ("PM:" in pv.name and pv.kind == "waveform") or re.search(
                r"AMPCAL:(SLOPE|LARGEST|POWER)|CAV1:(CHIRP|MODES|CHAR):", pv.name
            )
            severity = 3 if has_no_value_yet else 0
            assert response.metadata.severity == severity or pv.name.startswith("RT:"), pv.name
            if pv.kind in ("number", "waveform"):
                assert response.metadata.units.decode("ascii") == pv.unit and len(pv.unit) < 8
                limits = (response.metadata.lower_ctrl_limit, response.metadata.upper_ctrl_limit)
                assert limits == pv.limits or not pv.is_writable
                is_physical = pv.unit in ("MV", "kW", "deg", "Hz", "sqrt(J)", "sqrt(W)")
                assert response.metadata.upper_disp_limit > 0 or not is_physical, pv.name
                assert response.data.nbytes < 16_384
    assert read(llrf_service, "CAV1:PROBE:AMP.EGU").data == [b"sqrt(J)"]
    assert read(llrf_service, "CTRL:AMP.DRVH").data == [1e4]
    assert (
        abs(read(llrf_service, "SIM:TIME", data_type="time").metadata.timestamp - time.time())
        < 3600
    )


@pytest.mark.llrf("xfel", overrides={}, clock="lockstep")
def test_a_pulse_shows_as_waveforms_flat_top_means_and_diagnostics(llrf_service, pvs):
    llrf_service.advance(1.05)
    time_s, gate, probe = (
        pvs.get(name) for name in ("TIME_WF", "BEAM:GATE_WF", "CAV1:PROBE:AMP_WF")
    )
    assert time_s[gate > 0.5][[0, -1]] == pytest.approx([780e-6, 1430e-6], abs=3e-6)
    assert probe[gate > 0.5] == pytest.approx(8.1, rel=1e-3)
    assert pvs.get("CAV1:FWD:POWER") == pytest.approx(117.5, rel=0.01)
    assert pvs.get("BEAM:TRIG_COUNT") == 11 and pvs.get("SIM:TIME") == pytest.approx(1.05)
    assert pvs.get("CAV1:DECAY:QL") == pytest.approx(pvs.get("CAV1:TRUE:QL"), rel=2e-3)
    measured_hz, true_hz = pvs.get("CAV1:MEAS:DETUNING_WF"), pvs.get("CAV1:TRUE:DETUNING_WF")
    assert np.ptp(true_hz) > 100 and np.percentile(abs(measured_hz - true_hz)[probe > 2], 95) < 6
    weights = probe**2 * (time_s > 1435e-6)
    assert pvs.get("CAV1:DECAY:DETUNING") == pytest.approx(
        np.average(true_hz, weights=weights), abs=1
    )
    assert pvs.get("TRUE:AMP_ERROR") < pvs.get("CTRL:AMP_ERROR") < 0.03


def test_each_pv_has_its_own_alarm_and_is_published_only_when_it_changes(llrf_service, pvs):
    setpoints, beats = [], []
    pvs.monitor("CTRL:AMP", setpoints.append)
    pvs.monitor("HEARTBEAT", beats.append)
    pvs.put("ILK:FIELD:BYPASS", 1)
    pvs.put("ILK:FIELD:LIMIT", 15)
    severities = {
        name: read(llrf_service, name, data_type="time").metadata.severity
        for name in ("CAV1:VOLTAGE", "ILK:BYPASSED", "CAV1:PROBE:AMP")
    }
    assert list(severities.values()) == [2, 1, 0]
    wait_until(lambda: len(beats) >= 3)
    assert len(setpoints) == 1 and beats[2] > beats[1] > beats[0]


def test_puts_take_effect_in_their_order(llrf_service, pvs):
    pv = epics.PV(llrf_service.prefix + "BEAM:PHASE")
    for value in range(1, 30):
        pv.put(value)
    pvs.put("BEAM:PHASE", 30)
    texts = [event["text"] for event in llrf_service.client.status().events]
    assert texts == [f"beam.phase_deg = {value}.0" for value in range(1, 31)]


def test_a_suspended_client_is_dropped_and_stops_nobody_elses_monitors(llrf_service, pvs):
    code = f"""
        import epics, time
        names = [f"{llrf_service.prefix}CAV1:{{s}}:AMP_WF" for s in ("PROBE", "FWD", "REV")]
        pvs = [epics.PV(name) for name in names]
        assert all(pv.wait_for_connection(30) for pv in pvs)
        monitors = [epics.ca.create_subscription(pv.chid, callback=dict) for pv in pvs * 60]
        print()
        time.sleep(300)
    """
    beats = []
    pvs.monitor("HEARTBEAT", beats.append)

    def connections():
        return sum(
            c.status == "ESTABLISHED" and c.laddr.port == llrf_service.ca_port
            for c in psutil.Process(llrf_service.process.pid).net_connections("tcp")
        )

    with python(code) as frozen:
        assert connections() == 2
        frozen.send_signal(signal.SIGSTOP)
        wait_until(lambda: connections() == 1, 120)
        seen = len(beats)
        wait_until(lambda: len(beats) > seen + 1)


def test_a_client_finds_pvs_through_a_name_server_alone(llrf_service):
    names = {"EPICS_CA_NAME_SERVERS": f"127.0.0.1:{llrf_service.ca_port}", "EPICS_CA_ADDR_LIST": ""}
    code = (
        f"import epics; print(epics.caget('{llrf_service.prefix}CTRL:AMP', connection_timeout=30))"
    )
    assert run([sys.executable, "-c", code], names).stdout.strip().endswith("15.95")


def test_nonsense_on_either_port_stops_nothing(llrf_service, pvs):
    rng, address = np.random.default_rng(0), ("127.0.0.1", llrf_service.ca_port)
    headers = [
        struct.pack("!HHHHII", command, 8, 99, 7, 1, 2) + b"\xff" * 8 for command in range(30)
    ]
    for junk in [*headers, *(rng.bytes(size) for size in (1, 16, 40, 1000))]:
        with socket.socket(type=socket.SOCK_DGRAM) as udp, socket.create_connection(address) as tcp:
            udp.sendto(junk, address)
            tcp.sendall(junk)
    assert read(llrf_service, "CTRL:AMP").data == [pytest.approx(15.95)]


def test_readbacks_go_invalid_while_the_engine_is_suspended_and_when_it_dies(llrf_service):
    severities, has_gone = [], threading.Event()
    pv = epics.PV(
        llrf_service.prefix + "CAV1:VOLTAGE",
        callback=lambda severity, **_: severities.append(severity),
        connection_callback=lambda conn, **_: conn or has_gone.set(),
    )
    engine = llrf_service.facts["engine_pid"]
    for sent, severity in [(0, 0), (signal.SIGSTOP, 3), (signal.SIGCONT, 0), (signal.SIGKILL, 3)]:
        os.kill(engine, sent)
        wait_until(lambda severity=severity: severities[-1:] == [severity])
    assert llrf_service.process.wait(30) == 1 and "The engine stopped" in llrf_service.log
    assert has_gone.wait(30) and not pv.connected


@pytest.mark.llrf(
    overrides=LIGHT | {"epics.aliases": [{"name": "ACCL:L0B:0110:ADES", "pv": "CTRL:AMP"}]}
)
def test_a_sites_own_name_is_the_same_pv(llrf_service):
    assert epics.caput("ACCL:L0B:0110:ADES", 15.9, wait=True, connection_timeout=30) == 1
    assert llrf_service.client.get("controller.amplitude_mv") == 15.9


def test_a_get_that_the_service_dies_in_raises_our_own_error(llrf_service):
    pvs = EpicsClient(llrf_service.prefix, 30)
    pvs.get("CTRL:PHASE")
    llrf_service.process.send_signal(signal.SIGSTOP)
    # Whether the kill comes before the get or within it, the error must be the same.
    threading.Timer(0.3, llrf_service.process.kill).start()
    with pytest.raises(LlrfError, match="CTRL:PHASE"):
        pvs.get("CTRL:PHASE")
