import csv
import re
import signal
import subprocess
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from playwright.sync_api import expect

from browser import chromium
from llrf_clients import Client
from llrf_ioc.web.records import Record
from llrf_ioc.web.traces import Presentation
from pages import (
    click,
    control,
    enter,
    field,
    fits,
    plot,
    scale,
    traces,
    value,
    visit,
    watched_page,
)
from support import LIGHT, LLRF_EMU, fetch, needs, read_ready_file, started, wait_until

pytestmark = [
    needs("chromium"),
    pytest.mark.llrf("lcls2", overrides=LIGHT | {"name": "<b>[x]</b>"}, web=True),
]


@pytest.fixture(scope="module")
def browser():
    with chromium() as opened:
        yield opened


@pytest.fixture
def page(browser, llrf_service):
    with watched_page(browser, llrf_service) as opened:
        yield opened


def test_controls_show_their_values_and_work_by_keyboard(page, llrf_service):
    visit(page, llrf_service.web)
    expect(page.locator(".station-name")).to_have_text("Emulator: <b>[x]</b>")
    expect(field(page, "CTRL:AMP")).to_have_value("15.95")
    expect(field(page, "CTRL:MODE")).to_have_value("SELAP")
    expect(page.locator('[data-part="cavity"]')).to_contain_text("15.950 MV")

    field(page, "CTRL:AMP").focus()
    page.keyboard.press("Tab")
    expect(control(page, "CTRL:PHASE").locator(".help")).to_be_visible()
    expect(field(page, "CTRL:PHASE")).to_have_accessible_description(
        re.compile(f"{llrf_service.prefix}CTRL:PHASE .*phase setpoint")
    )
    page.keyboard.type("25\n")
    for key in ("ArrowUp", "ArrowUp", "Shift+ArrowDown"):
        page.keyboard.press(key)
    expect(field(page, "CTRL:PHASE")).to_have_value("24.2")
    assert llrf_service.client.get("controller.phase_deg") == 24.2
    wait_until(lambda: traces(page, "Phase")["Probe"][-1] == pytest.approx(24.2, abs=0.05))
    page.keyboard.type("9")
    llrf_service.client.set("controller.phase_deg", 3)
    expect(page.locator('[data-part="controller"]')).to_contain_text("3.00°")
    expect(field(page, "CTRL:PHASE")).to_have_value("9")
    page.keyboard.press("Escape")
    expect(field(page, "CTRL:PHASE")).to_have_value("3")

    enter(page, "CTRL:AMP", "<i>-1")
    expect(control(page, "CTRL:AMP").locator(".why")).to_contain_text("'<i>-1'")
    expect(field(page, "CTRL:AMP")).to_have_value("15.95")
    field(page, "CTRL:MODE").select_option("SELA")
    wait_until(lambda: llrf_service.client.get("controller.mode") == "SELA")
    expect(field(page, "CTRL:MODE")).to_have_value("SELA")


@pytest.mark.llrf(clock="lockstep")
def test_trips_show_in_the_state_the_alarms_and_the_history(page, llrf_service):
    client = llrf_service.client
    llrf_service.advance(0.03)
    visit(page, llrf_service.web + "instructor")
    click(page, "Bypass Arc")
    expect(page.locator('[data-notice="bypasses"]')).to_have_text("Bypassed: Arc")
    control(page, "CAV1:FAULT:QUENCH").get_by_role("button").click()
    expect(page.locator(".events")).to_contain_text("uench")
    llrf_service.advance(0.7)

    visit(page, llrf_service.web)
    for name in ("RF", "BEAM"):
        request = control(page, f"{name}:ENABLE")
        expect(request.get_by_role("button", pressed=True)).to_have_text("On")
        expect(request.locator(".value.major")).to_have_text("Tripped")
    expect(page.locator('[data-part="interlocks"]')).to_contain_text("Quench CAV1")
    assert "True" not in traces(page, "Detuning")
    page.get_by_role("link", name="2 new alarms").click()
    trip, bypass = (
        page.locator(f'[data-alarm="ILK:{name}"]') for name in ("TRIPPED", "ARC:BYPASS")
    )
    expect(trip).to_contain_text(re.compile(r"\d\d:\d\d:\d\dMajorStation tripped: Quench CAV1"))
    page.wait_for_function("window.did_handshake")
    bypass.get_by_role("button").click()
    expect(bypass).to_contain_text("ActiveAcknowledged")
    click(page, "Reset")
    expect(trip).to_contain_text("Cleared")
    click(page, "Acknowledge all")
    expect(trip).to_have_count(0)
    expect(bypass).to_have_count(1)
    expect(value(page, "RF:STATE")).to_have_text("On")

    llrf_service.advance(0.4)
    client.set("interlocks.trip", True)
    llrf_service.advance(0.01)
    visit(page, llrf_service.web + "post-mortem")
    expect(page.locator(".trips .words")).to_have_text(["Manual", "Quench CAV1"])
    # With no drive, the field falls by exp(−2π × 16 Hz × 4 ms). A quench empties the cavity.
    ends_mv = lambda: list(traces(page, "Field").get("Probe", np.zeros(1000))[[0, -1]])  # noqa: E731
    wait_until(lambda: ends_mv() == pytest.approx([15.95, 10.67], abs=0.05))
    click(page, "Trip 1")
    wait_until(lambda: ends_mv() == pytest.approx([15.95, 0], abs=0.05))
    plot(page, "Field").focus()
    for _ in range(4):
        span_ms = np.ptp(scale(page, "Field", "x"))
        page.keyboard.press("+")
        wait_until(lambda: np.ptp(scale(page, "Field", "x")) < 0.6 * span_ms)  # noqa: B023
    expect(page.locator(".toolbar .note")).to_have_text("Single samples")


@pytest.mark.llrf("xfel", overrides={"start": "cold", "sample_rate_hz": 9e6}, clock="lockstep")
def test_the_scope_zooms_to_single_samples_freezes_compares_and_exports(page, llrf_service):
    def shown(name="Field", label="Probe"):
        return traces(page, name).get(label, np.zeros(1))

    def next_pulse():
        llrf_service.advance(0.1)
        return pulses.receive(60)

    visit(page, llrf_service.web + "waveforms")
    with llrf_service.client.pulses() as pulses:
        pulse = next_pulse()
        wait_until(lambda: shown().max() == pytest.approx(23.49, abs=0.1))
        flat_top_kw = 1e-3 * np.mean(abs(pulse.forward[0, pulse.flat_top]) ** 2)
        assert shown("Waves", "Forward")[330:580].mean() == pytest.approx(flat_top_kw, rel=0.01)
        assert abs(np.nanmax(np.diff(shown("Phase", "Probe")))) < 90

        area = plot(page, "Field").locator(".u-over").bounding_box()
        left, middle = area["x"] + 0.45 * area["width"], area["y"] + area["height"] / 2
        page.mouse.move(left, middle)
        expect(plot(page, "Field").locator(".u-legend")).to_contain_text(
            re.compile(r"Probe23\.[45]")
        )
        page.mouse.down()
        page.mouse.move(left + 0.03 * area["width"], middle, steps=3)
        page.mouse.up()
        wait_until(lambda: np.ptp(scale(page, "Phase", "x")) < 0.1)
        pulse = next_pulse()

        def shows_the_samples():
            drawn = traces(page, "Field")
            samples = np.rint(drawn["x"] * 9e3).astype(int)
            true_mv = 2.9 * abs(pulse.probe[0, samples])
            return set(np.diff(samples)) == {1} and np.allclose(drawn["Probe"], true_mv, 1e-6)

        wait_until(shows_the_samples)
        with page.expect_download() as download:
            click(page, "Export CSV")
        rows = list(csv.DictReader(download.value.path().read_text().splitlines()))
        assert [float(row["probe voltage (MV)"]) for row in rows] == pytest.approx(shown())

    click(page, "Flat-top")
    wait_until(lambda: scale(page, "Phase", "x") == pytest.approx([0.78, 1.43], abs=0.01))
    assert np.ptp(scale(page, "Phase", "y")) < 0.5
    click(page, "Whole record")
    for name in ("Reference", "Freeze"):
        click(page, name)
    wait_until(lambda: len(shown(label="Probe ref.")) > 900)
    llrf_service.client.set("controller.amplitude_mv", 20)
    llrf_service.advance(0.1)
    expect(value(page, "CAV1:VOLTAGE")).to_have_text(re.compile(r"^(20\.0|19\.9)"))
    page.get_by_label("Units").select_option("√J and √W")
    wait_until(lambda: shown().max() == pytest.approx(8.1, abs=0.05))
    click(page, "Freeze")
    wait_until(lambda: shown().max() == pytest.approx(20 / 2.9, abs=0.05))
    assert np.nanmax(shown(label="Probe ref.")) == pytest.approx(8.1, abs=0.05)

    plot(page, "Field").focus()
    page.keyboard.press("ArrowUp")
    assert np.ptp(scale(page, "Field", "y")) < 5
    page.keyboard.press("Escape")
    assert scale(page, "Field", "y")[0] == 0


@pytest.mark.llrf(clock="lockstep", overrides=LIGHT | {"microphonics.noise_rms_hz": 0})
def test_the_spectrum_finds_the_microphonics_and_any_reading_is_charted(page, llrf_service):
    visit(page, llrf_service.web + "trends")
    expect(page.locator(".tall")).to_contain_text("waiting for a field")

    def spectrum():
        llrf_service.advance(1)
        drawn = traces(page, "Spectrum")
        return drawn if len(drawn["x"]) > 2000 else None

    drawn = wait_until(spectrum)
    for line_hz, peak_hz in ((30, 1.5), (47, 1)):
        is_near = abs(drawn["x"] - line_hz) < 1
        assert drawn["Amplitude"][is_near].max() == pytest.approx(peak_hz, rel=0.2)
    assert drawn["Amplitude"][abs(drawn["x"] - 38) < 3].max() < 0.05
    page.get_by_label("Reading to chart").first.select_option("Probe amplitude (√J)")
    charted = wait_until(
        lambda: list(traces(page, "Strip chart of VOLTAGE").get("CAV1:PROBE:AMP", []))
    )
    assert charted[-1] == pytest.approx(5.5, abs=0.01)


def test_a_linacs_overview_shows_who_holds_the_permit(browser, tmp_path):
    settings = "{ sample_rate_hz = 1e6, start = 'operating', cavity.passband_offsets_hz = [] }"
    (path := tmp_path / "linac.toml").write_text(
        "format = 1\n"
        + "".join(
            f'[[stations]]\nprefix = "{name}"\nstation = "lcls2"\nsettings = {settings}\n'
            for name in ("<A>:", "B:")
        )
    )
    ready = tmp_path / "ready.json"
    command = [*LLRF_EMU, "linac", path, "--web", "--ports=auto", "--ready-file", ready]
    with started(command, stdout=subprocess.DEVNULL) as process, browser.new_page() as page:
        first, second = read_ready_file(ready, process)["stations"]
        visit(page, first["web"] + "linac")
        expect(page.locator(".tile")).to_have_text(["<A>:15.95 MV", "B:15.95 MV"])
        with Client(first["zmq"], 30) as client:
            client.set("interlocks.trip", True)
        expect(page.locator(".tile.major")).to_have_text("<A>:Manual")
        page.get_by_role("link", name="B:").first.click()
        page.wait_for_url(second["web"])
        expect(control(page, "BEAM:ENABLE").locator(".value")).to_have_text("No permit")
        expect(control(page, "RF:ENABLE").locator(".value")).to_have_text("On")
        expect(page.locator('[data-notice="permit"]')).to_have_text("Beam permit held by <A>:")
        with Client(second["zmq"], 30) as client:
            client.set("beam.permit", False)
            assert client.get("beam.permit_holder") == "BEAM:PERMIT switch"


def test_a_turning_phase_is_unwrapped_and_the_phase_of_noise_is_left_out():
    turning = np.exp(1j * np.radians(100 * np.arange(9))) * [1, 1, 1, 1, 1, 1, 1, 1, 1e-4]
    status = SimpleNamespace(settings={}, number_of=lambda key: 1.0)
    record = Record(np.arange(9.0), {"probe": turning}, 1)
    _, phase = Presentation(0, is_unwrapped=True).traces(record, status)
    assert phase.values == pytest.approx([*range(0, 800, 100), np.nan], nan_ok=True)


def test_a_lost_service_is_marked_stale_and_comes_back(page, llrf_service):
    visit(page, llrf_service.web)
    children = {
        child.cmdline()[-1]: child for child in psutil.Process(llrf_service.process.pid).children()
    }
    for name in ("llrf_emulator.engine", "llrf_ioc.web"):
        children[name].suspend()
        expect(page.locator("#stale")).to_be_visible()
        children[name].resume()
        expect(page.locator("#stale")).to_be_hidden()
    children["llrf_ioc.web"].kill()
    llrf_service.client.set("controller.phase_deg", 7)
    expect(field(page, "CTRL:PHASE")).to_have_value("7")
    expect(page.locator("#stale")).to_be_hidden()
    llrf_service.process.send_signal(signal.SIGTERM)
    expect(page.locator("#stale")).to_be_visible()


def test_a_suspended_browser_holds_up_nobody_and_catches_up(page, llrf_service):
    visit(page, llrf_service.web)
    ours = [each for each in psutil.Process().children(recursive=True) if "chrom" in each.name()]
    assert ours
    for each in ours:
        each.suspend()
    try:
        llrf_service.client.set("controller.phase_deg", 7)
        llrf_service.advance(2)
        assert "llrf_" in fetch(llrf_service.web + "metrics")[1]
    finally:
        for each in ours:
            each.resume()
    expect(field(page, "CTRL:PHASE")).to_have_value("7")
    expect(page.locator("#stale")).to_be_hidden()


@pytest.mark.llrf(clock="lockstep")
def test_a_procedure_is_started_and_shows_its_result(page, llrf_service):
    visit(page, llrf_service.web + "procedures")
    control(page, "CHAR:APPLY_Q").locator("button").click()
    expect(control(page, "CHAR:APPLY_Q")).to_contain_text("there is no whole result")
    control(page, "CHAR:START").locator("button").click()
    expect(page.locator('[data-pv="CHAR:STATE"]')).to_have_text("Running")
    llrf_service.advance(0.2)
    expect(page.locator(".view")).to_contain_text("The loaded Q is 4.06")


@pytest.mark.llrf("xfel-station", overrides={}, clock="lockstep")
def test_all_cavities_are_there_and_every_view_fits(page, llrf_service):
    llrf_service.advance(0.01)
    visit(page, llrf_service.web + "cavities")
    expect(page.locator(".sheet tr")).to_have_count(33)
    vector_sum = wait_until(lambda: list(traces(page, "Field").get("Vector sum", [])))
    assert max(vector_sum) == pytest.approx(23.49, abs=0.1)
    for view in ("cavities", "", "waveforms", "trends", "alarms", "post-mortem", "instructor"):
        visit(page, llrf_service.web + view)
        assert fits(page), view
    visit(page, llrf_service.web + "settings?cavity=7")
    enter(page, "CAV7:DETUNING", "-40")
    wait_until(lambda: llrf_service.client.get("cavity.7.detuning_hz") == -40)


@pytest.mark.llrf("beam-phase", overrides={}, command="drill", clock="lockstep")
def test_only_the_instructor_sees_a_drills_secrets(page, llrf_service):
    llrf_service.advance(0.01)
    assert page.goto(llrf_service.web + "instructor").status == 401
    visit(page, llrf_service.web + "drill")
    expect(page.locator(".view")).to_contain_text("no longer arrives on crest")
    page.get_by_label("Your answer").fill("ten")
    click(page, "Answer")
    expect(page.locator(".drill .why", has_text="must be a number")).to_be_visible()
    assert "phase_error_deg" not in page.content()
    visit(page, llrf_service.facts["instructor"])
    expect(page.locator(".view")).to_contain_text("beam.phase_error_deg was")
    page.locator('[data-control="FAULT:AMP_SAG"] button').click()
    llrf_service.advance(0.01)
    assert not any("sag" in event["text"] for event in llrf_service.client.status().events)
    llrf_service.client.finish()
    visit(page, llrf_service.web + "drill")
    expect(page.locator(".view")).to_contain_text("What was wrong")
