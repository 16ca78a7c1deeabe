"""A site's own PV names, and the set-up of an LCLS-II cavity through them."""

import time
from pathlib import Path

import epics
import numpy as np
import pytest

from circuits import CONTROL, DOUBLE, STRING, Circuit
from llrf_clients.running import RunningService
from llrf_emulator import InputError
from llrf_emulator.config import loader
from llrf_emulator.wire.access import Access
from llrf_emulator.wire.plan import Plan
from llrf_ioc.profiles.profile import load_profiles, with_settings
from llrf_ioc.service import Service, ServiceOptions
from llrf_tools.linac import read_linac
from support import LIGHT

pytestmark = pytest.mark.xdist_group("profiles")
ROOT = Path(__file__).parents[2]
EVERY_KIND = ROOT / "tests/formats/profile-1.toml"
OK, INVALID = "ECA_NORMAL", 3
CAVITY = "ACCL:L1B:0230:"


@pytest.fixture(scope="module")
def service():
    uses = [f"{EVERY_KIND}=S1-CAV{n}:" for n in (1, 2)]
    overrides = LIGHT | {"cavity.count": 2, "amplifier.saturation_kw": 7.6}
    with RunningService("lcls2", overrides=overrides, clock="lockstep", profile=uses) as running:
        running.advance(0.05)
        yield running
        assert "Traceback" not in running.log


@pytest.fixture
def site(service):
    with Circuit(service.ca_port, "S1-CAV2:") as circuit:
        yield circuit


def test_numbers_are_scaled_both_ways_and_limited(service, site):
    assert site.put("VSET", 15900.0) == site.put("PHASE", 89.0) == OK
    assert service.client.get("controller.amplitude_mv") == 15.9
    assert (service.client.get("controller.phase_deg"), site.value("PHASE")) == (1, 89)
    assert site.get("VSET", CONTROL + DOUBLE).metadata.units == b"kV"
    assert site.put("VSET", 17500.0) != OK
    assert "VSET: The value must be from -inf to 17000" in service.client.get("last_error")
    assert site.put("VMAX", 15000.0) == OK and site.value("VMAX_MV") == 15
    assert site.put("VSET", 15500.0) != OK and site.value("VSET") == 15900


def test_each_use_serves_the_next_cavity(service, site):
    assert site.put("TUNER", 35.0) == OK
    assert service.client.get("tuner.target_steps") == [0, 2]
    forward = service.client.status().waveforms["forward.waveform"][1]
    assert np.allclose(site.get("POWER").data, np.abs(forward) ** 2, rtol=1e-5)


def test_states_requests_and_inversion(service, site):
    assert [site.value(name) for name in ("OK", "INHIBIT", "MODE", "MODE_REQ")] == [1, 0, 1, 0]
    assert site.put("MODE", "Spare") != OK and site.put("OK", 0) != OK
    assert site.put("MODE", "Free") == OK and service.client.get("controller.mode") == "SELA"
    assert site.value("MODE_REQ") == 0
    service.client.set("controller.mode", "PI")
    assert site.get("MODE").metadata.severity == INVALID
    assert site.put("MODE_REQ", 0) == OK and site.value("MODE") == 1
    assert site.put("INHIBIT", 1) == OK and service.client.get("rf.enable") is False


def test_a_value_waits_for_its_go_command(service, site):
    assert site.put("NEXT_MA", 0.02) == site.put("GO", 0) == OK
    assert (service.client.get("beam.current_ma"), site.value("LAST_MA")) == (0.1, 0)
    assert site.put("GO.PROC", 1) == OK
    assert (service.client.get("beam.current_ma"), site.value("LAST_MA")) == (0.02, 0.02)


def test_stored_constant_and_shared_pvs(service, site):
    assert site.put("CALC.A", 4.0) == OK and site.value("CALC.A") == 4
    assert site.put("VERSION", "v3") != OK
    assert site.get("SIM:STATION", STRING).data[0].startswith(b"EMULATOR")
    with Circuit(service.ca_port, "S1-RACK:") as rack:
        assert rack.value("FAN") == 1
    assert service.client.get("amplifier.protection") is True


def test_another_server_of_the_sites_names_is_warned_of(service, monkeypatch):
    monkeypatch.setenv("EPICS_CA_ADDR_LIST", f"127.0.0.1:{service.ca_port}")
    options = {"overrides": LIGHT, "clock": "lockstep", "prefix": "OTHER:"}
    with RunningService("lcls2", **options, profile=f"{EVERY_KIND}=S1-CAV1:") as second:
        assert f"S1-CAV1: is already served at 127.0.0.1:{service.ca_port}" in second.log


def test_real_names_beyond_loopback_need_their_flag():
    def made(prefix, **options):
        """A service that is never started, so it opens no port."""
        plan = Plan(station=loader.load("lcls2").to_dict(), access=Access(bind="0.0.0.0"))
        profiles = load_profiles([f"lcls2={prefix}"], 1)
        return Service(plan, ServiceOptions(profiles=profiles, **options), print)

    with pytest.raises(InputError, match="--site-names"):
        made(CAVITY)
    assert made(CAVITY, may_serve_site_names=True) and made(f"SIM:{CAVITY}")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('A = "VOLTAG"', "line 4: A: the emulator has no PV 'VOLTAG'.*VOLTAGE"),
        ('A = { pv = "VOLTAGE", scal = 2 }', "line 4: A: .*Did you mean scale"),
        ('A = { pv = "VOLTAGE", scale = 0 }', "line 4: A: scale cannot be zero"),
        ('A = { pv = "VOLTAGE", scale = nan }', "line 4: A: scale must be a finite number"),
        ('A = { pv = "VOLTAGE", invert = true }', "line 4: A: invert has no meaning"),
        ('A = { pv = "RF:STATE", states = { On = "Up" } }', "line 4: A: RF:STATE is one of On,"),
        ("A = { writes = { VOLTAGE = 1 } }", "line 4: A: VOLTAGE cannot be written"),
        ('A = { writes = { "CTRL:AMP" = -1 } }', "line 4: A: CTRL:AMP must be from 0"),
        ('A = { writes = { "CTRL:AMP" = { from = "B" } } }', "line 4: A: 'B' is not a number PV"),
        ('A = { copies = { FIRST = "FIRST" } }', "line 4: A: FIRST has no value of its own"),
        ('A = { follows = "A" }', "line 4: A: A follows a PV itself"),
        ('A = { value = "c", states = ["a", "b"] }', "line 4: A: value must be one of the states"),
        ('"A B" = { value = 1 }', "line 4: A B: 'X:A B' is not a valid name"),
        ('"$(rack):A" = { value = 1 }', r"line 4: .*has no part \$\(rack\)"),
        ('"SIM:STATION" = { constant = "real" }', "line 4: SIM:STATION: it tells clients"),
        ('[pvs.A]\npv = "CTRL:MODE"\nstates.a = "PI"\nstates.b = "GDR"', "line 7: A: CTRL:MODE is"),
        ("[settings]\nsample_rate_hz = 1e6", "line 5: settings: .*only live"),
        ("A = VOLTAGE", "not valid TOML: line 4"),
    ],
)
def test_a_mistake_is_refused_with_its_line(tmp_path, text, message):
    (path := tmp_path / "site.toml").write_text(f'format = 1\n[pvs]\nFIRST = "VOLTAGE"\n{text}\n')
    with pytest.raises(InputError, match=message):
        load_profiles([f"{path}=X:"], 1)


@pytest.mark.parametrize(
    ("uses", "message"),
    [
        (["lcls2"], "NAME=PREFIX"),
        (["lcls=A:"], "Did you mean lcls2"),
        (["lcls2=A:", "lcls2=B:"], "the station has only 1"),
    ],
)
def test_a_bad_use_is_refused(uses, message):
    with pytest.raises(InputError, match=message):
        load_profiles(uses, 1)


def test_the_users_settings_win_over_the_profiles():
    profiles = load_profiles([f"lcls2={CAVITY}"], 1)
    config = with_settings(loader.load("lcls2", {"beam.enable": True}), profiles)
    assert (config["beam.enable"], config["controller.tuner_loop"]) == (True, False)


def test_the_example_is_a_cryomodule_of_eight():
    members = read_linac(ROOT / "examples/cryomodule.toml")
    assert [f"ACCL:L1B:02{n + 1}0:ADES" in each.site_names for n, each in enumerate(members)] == [
        True
    ] * 8
    assert all("ACCL:L1B:0200:RFS1A:DAC_AMPLITUDE" in each.shared_names for each in members)


class Operator:
    """Works an LCLS-II cavity by the site's names and numbers alone."""

    def __init__(self, service):
        self.wait = service.advance

    def get(self, name, **options):
        value = epics.caget(CAVITY + name, use_monitor=False, timeout=60, **options)
        assert value is not None, name
        return value

    def put(self, name, value):
        assert epics.caput(CAVITY + name, value, wait=True, connection_timeout=60) == 1, name

    def run(self, start, status):
        self.put(start, 1)
        assert self.get(status) == 2
        while self.get(status) == 2:
            self.wait(0.1)
        return self.get(status)

    def move_by(self, hz):
        microsteps = round(hz / self.get("STEP:SCALE"))
        self.put("STEP:NSTEPS", abs(microsteps))
        self.put("STEP:MOV_REQ_POS" if microsteps > 0 else "STEP:MOV_REQ_NEG", 1)
        assert self.get("STEP:STAT_MOV") == 1
        while not self.get("STEP:STAT_DONE"):
            self.wait(0.1)
        self.wait(0.5)

    def start_chirps(self):
        self.put("SSA:PowerOn", 1)
        self.put("STEP:VELO", 1e6)
        self.put("PZT:BIAS", 25)
        self.put("PZT:ENABLE", 1)
        self.put("RFMODECTRL", 5)
        self.put("RFCTRL", 1)
        self.wait(0.8)


COLD = {
    "sample_rate_hz": 250e3,
    "cavity.passband_offsets_hz": [],
    "controller.filter_hz": 0,
    "cavity.detuning_hz": 2000,
    "cavity.q_loaded": 3.6e7,
    "controller.model_gamma_hz": 16,
    "controller.model_gamma_ext_hz": 16,
    "rf.enable": False,
    "amplifier.enable": False,
}
cold_cavity = pytest.mark.llrf("lcls2", COLD, clock="lockstep", profile=f"lcls2={CAVITY}")


@cold_cavity
def test_a_cold_cavity_is_set_up_through_the_sites_names(llrf_service):
    site, truth = Operator(llrf_service), llrf_service.client.get
    assert [site.get(n) for n in ("SSA:StatusMsg", "RFSTATE", "RFPERMIT", "HWMODE")] == [2, 0, 1, 0]
    site.put("SSA:PowerOn", 1)
    site.put("SSA:DRV_MAX_REQ", 0.79)
    assert site.run("SSA:CALSTRT", "SSA:CALSTS") == 1
    assert site.get("SSA:CALSTAT") == 0 and 3000 < site.get("SSA:CALPWR") < 3800
    site.put("PUSH_SSA_SLOPE.PROC", 1)
    assert site.get("SSA:SLOPE") == pytest.approx(site.get("SSA:SLOPE_NEW"))

    site.start_chirps()
    assert site.get("CHIRP:DF") == pytest.approx(2000 - 25 * 20, abs=10)
    site.move_by(site.get("CHIRP:DF"))
    assert abs(site.get("CHIRP:DF")) < 20 and site.get("STEP:REG_TOTSGN") > 0

    assert site.run("PROBECALSTRT", "PROBECALSTS") == 1
    assert site.get("QLOADED_NEW") == pytest.approx(3.6e7, rel=0.005)
    ended = time.mktime(time.strptime(site.get("PROBECALTS"), "%Y-%m-%d-%H:%M:%S"))
    assert ended == pytest.approx(truth("characterisation.ended_s"), abs=1)
    site.put("PUSH_QLOADED.PROC", 1)
    site.put("PUSH_CAV_SCALE.PROC", 1)
    assert site.get("CAV:SCALER_SEL.B") == pytest.approx(8.2 * 2.9, rel=0.005)

    site.put("PZT:MODECTRL", 1)
    site.put("ADES", 2)
    site.put("RFMODECTRL", 1)
    site.wait(0.3)
    for amplitude_mv in np.linspace(2, 16, 71):
        site.put("ADES", amplitude_mv)
        site.wait(0.05)
    site.wait(1)
    # The piezo has taken up the Lorentz detuning, and hands it to the stepper.
    held_hz = (site.get("PZT:V") - 25) * site.get("PZT:SCALE")
    assert held_hz == pytest.approx(-228, abs=25)
    site.move_by(held_hz)
    site.wait(1)
    site.put("RFMODECTRL", 0)
    site.wait(0.5)
    site.put("AUTO:MSG", message := "The cavity is at 16 MV. " * 4 + "Done.")

    assert site.get("AUTO:MSG", as_string=True) == message
    assert [site.get(name) for name in ("RFMODE", "RFSTATE", "QUENCH_LTCH")] == [0, 1, 0]
    assert site.get("PZT:V") == pytest.approx(25, abs=1)
    assert truth("true.voltage_mv") == pytest.approx([16], rel=0.005)
    assert (truth("is_regulated"), truth("trip_count"), truth("error_count")) == (True, 0, 0)


@cold_cavity
def test_a_stuck_tuner_reports_its_steps_and_leaves_the_detuning(llrf_service):
    site, client = Operator(llrf_service), llrf_service.client
    client.set("fault.duration_s", 100)
    client.set("fault.stuck_tuner", True)
    site.start_chirps()
    site.move_by(before_hz := site.get("CHIRP:DF"))
    assert site.get("STEP:REG_TOTSGN") == pytest.approx(before_hz * 256 / 1.4, abs=256)
    client.set("fault.clear", True)
    site.wait(0.5)
    assert site.get("CHIRP:DF") == pytest.approx(before_hz, abs=10)
