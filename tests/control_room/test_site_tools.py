"""Interlocks over Channel Access, generated screens, and pvAccess."""

import queue
import re
import sys
import time
from xml.etree import ElementTree

import epics
import numpy as np
import pytest
from p4p.client.thread import Context, RemoteError

from llrf_clients import EpicsClient
from llrf_emulator import InputError
from llrf_ioc.displays import write_displays
from llrf_ioc.pvs import PvTable
from support import cli, refused, run

pytestmark = pytest.mark.llrf(
    "lcls2", overrides={"start": "operating", "name": "A & <B> $(C)"}, clock="lockstep"
)


def test_a_quench_trips_latches_and_leaves_a_post_mortem(llrf_service, llrf_station):
    pvs = EpicsClient(llrf_service.prefix, 30)
    llrf_service.advance(0.01)
    pvs.put("CAV1:FAULT:QUENCH", 1)
    llrf_service.advance(0.05)
    assert (pvs.get("ILK:TRIPPED"), pvs.get("ILK:FIRST")) == (1, "Quench CAV1") and pvs.get(
        "CAV1:FWD:POWER"
    ) < 1e-6
    assert [pvs.get(name) for name in ("RF:ENABLE", "RF:STATE", "BEAM:STATE")] == [
        1,
        "Tripped",
        "Tripped",
    ]
    assert pvs.get("CAV1:PM:VOLTAGE_WF")[0] == pytest.approx(15.95, rel=1e-3)
    assert pvs.get("CAV1:PM:FWD:POWER_WF") == pytest.approx(
        1e-3 * pvs.get("CAV1:PM:FWD:AMP_WF") ** 2
    )
    with pytest.raises(InputError, match="still there"):
        pvs.put("ILK:RESET", 1)
    llrf_service.advance(1)
    assert pvs.get("ILK:TRIPPED") == 1
    pvs.put("ILK:RESET", 1)
    llrf_service.advance(0.4)
    assert (pvs.get("ILK:TRIPPED"), pvs.get("ILK:FIRST"), pvs.get("CTRL:LOCKED")) == (0, "", 1)

    record = llrf_service.client.post_mortem()
    llrf_station.set("fault.quench", True, at_sample=100_000)
    block = llrf_station.run(0.02)
    assert (
        record.trip_sample
        == pvs.get("ILK:SAMPLE")
        == np.argmin(block.rf_permit)
        == record.first_sample + 40_000
    )
    assert np.array_equal(record.reverse, block.reverse[:, record.first_sample :][:, :80_000])


def test_every_pv_in_the_phoebus_screens_exists(llrf_service, tmp_path):
    assert cli("displays", tmp_path).returncode == 0
    roots = [ElementTree.parse(path).getroot() for path in tmp_path.glob("*.bob")]
    names = {
        node.text.removeprefix("ca://")
        for root in roots
        for tag in ("pv_name", "x_pv", "y_pv")
        for node in root.iter(tag)
    } - {"$(pv_name)"}
    pvs = [epics.PV(name, auto_monitor=False) for name in names]
    assert len(pvs) > 150 and all(pv.wait_for_connection(30) for pv in pvs)
    assert r"A & <B> \$(C)" in roots[0].findtext("name")
    assert "--force" in refused("displays", tmp_path)


@pytest.mark.parametrize("suffix", [".bob", ".ui"])
def test_operators_screens_are_linked_fit_a_laptop_and_show_no_truth(tmp_path, suffix):
    write_displays(tmp_path, "x", PvTable("P:", 32), False)
    texts = {path.name: path.read_text() for path in tmp_path.glob(f"*{suffix}")}

    def reached_from(name):
        reached, waiting = set(), {name + suffix}
        while waiting:
            reached.add(name := waiting.pop())
            waiting |= set(re.findall(rf">(\w+\{suffix})<", texts[name])) - reached
        return reached

    operators = reached_from("main")
    assert operators == {name for name in texts if not name.startswith("instructor")}
    assert reached_from("instructor") == set(texts)
    shown = "".join(texts[name] for name in operators)
    assert not re.search(r"FAULT:|TRUE:|P:AMP:GAIN|CAV\d+:DETUNING|BEAM:PHASE_ERROR", shown)
    for name in ("CAV32:MEAS:DETUNING_WF", "CAV32:PM:VOLTAGE_WF", "P:RF:STATE", "P:ILK:RESET"):
        assert name in shown
    assert "CAV32:FAULT:QUENCH" in "".join(texts.values())
    for text in texts.values():
        for node in ElementTree.fromstring(text.encode()).findall(".//x/.."):
            x, y, width, height = (int(node.findtext(tag)) for tag in ("x", "y", "width", "height"))
            assert 0 < width <= 1280 - x and 0 < height <= 720 - y


PYDM = """
import sys, time
from pydm import PyDMApplication
from pydm.display import load_file
from pydm import data_plugins
from pydm.utilities import establish_widget_connections
app = PyDMApplication(use_main_window=False)
screens = [load_file(path, target=None) for path in sys.argv[1:]]
for screen in screens:
    establish_widget_connections(screen)
    screen.show()
connections = data_plugins.plugin_for_address("ca://x").connections
deadline = time.time() + 60
while time.time() < deadline and not all(each.pv.connected for each in connections.values()):
    app.processEvents()
print(len(connections), sum(each.pv.connected for each in connections.values()), flush=True)
import os; os._exit(0)
"""


def test_pydm_opens_the_screens_and_every_channel_connects(llrf_service, tmp_path):
    llrf_service.advance(0.03)
    cli("displays", tmp_path)
    screens = list(tmp_path.glob("*.ui"))
    result = run([sys.executable, "-c", PYDM, *screens], {"QT_QPA_PLATFORM": "offscreen"})
    assert result.stdout and "Traceback" not in result.stderr, result.stderr
    channels, connected = map(int, result.stdout.split()[-2:])
    assert channels == connected > 150


@pytest.mark.llrf(arguments=["--pva"])
def test_a_p4p_client_gets_puts_and_monitors(llrf_service):
    prefix, counts = llrf_service.prefix, queue.Queue()
    addresses = {
        "EPICS_PVA_ADDR_LIST": f"127.0.0.1:{llrf_service.facts['pva_search_port']}",
        "EPICS_PVA_AUTO_ADDR_LIST": "NO",
    }
    llrf_service.advance(0.03)
    with Context("pva", conf=addresses, useenv=False) as context:
        voltage = context.get(prefix + "CAV1:VOLTAGE", timeout=30)
        assert (
            voltage == pytest.approx(15.95, rel=1e-4)
            and abs(voltage.timestamp - time.time()) < 3600
        )
        assert (voltage.raw.display.units, voltage.raw.display.precision) == ("MV", 4)
        assert len(context.get(prefix + "CAV1:PROBE:AMP_WF", timeout=30)) == 1000
        context.put([prefix + "CTRL:PHASE", prefix + "CTRL:MODE"], [3.0, "SELA"], timeout=30)
        assert [llrf_service.client.get(f"controller.{key}") for key in ("phase_deg", "mode")] == [
            3,
            "SELA",
        ]
        with pytest.raises(RemoteError, match="must be from -360 to 360"):
            context.put(prefix + "CTRL:PHASE", 1e3, timeout=30)
        with pytest.raises(RemoteError, match="Only the value"):
            context.put(prefix + "CTRL:PHASE", {"display.units": "rad"}, timeout=30, get=False)
        assert llrf_service.client.get("controller.phase_deg") == 3
        with context.monitor(prefix + "BEAM:TRIG_COUNT", counts.put):
            assert counts.get(timeout=30) == 0
            context.put(prefix + "BEAM:TRIG", 1, timeout=30)
            llrf_service.advance(0.001)
            assert counts.get(timeout=30) == 1
