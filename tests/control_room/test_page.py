import signal

import psutil
import pytest
from playwright.sync_api import expect

from browser import chromium
from support import LIGHT, fetch, needs, wait_until

pytestmark = [
    needs("chromium"),
    pytest.mark.llrf("lcls2", overrides=LIGHT | {"name": "<b>[x]</b>"}, web=True),
]
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture
def page(browser, llrf_service):
    page, problems = browser.new_page(viewport={"width": 1366, "height": 768}), []
    page.on("pageerror", lambda error: problems.append(error))
    page.on(
        "request",
        lambda request: request.url.startswith(llrf_service.web) or problems.append(request.url),
    )
    yield page
    page.close()
    assert not problems and "Traceback" not in llrf_service.log


def visit(page, url):
    page.goto(url)
    page.wait_for_function("window.did_handshake")


def value(page, name):
    return page.locator(f'[data-pv="{name}"]').last


def enter(page, name, text):
    page.get_by_label(name, exact=True).fill(text)
    page.get_by_label(name, exact=True).press("Enter")


def trace(page, title, index=1):
    plot = page.locator(f'[data-chart="{title}"]')
    return plot.evaluate("(plot, index) => getElement(plot).chart?.data[index]", index) or []


def test_an_operator_sets_trips_reads_the_post_mortem_and_resets(page, browser, llrf_service):
    other = browser.new_page()
    visit(other, llrf_service.web + "instructor")
    visit(page, llrf_service.web)
    expect(page.locator(".name")).to_have_text("Emulator: <b>[x]</b>")
    assert page.evaluate(
        "(v => v.scrollHeight <= v.clientHeight && v.scrollWidth <= "
        "v.clientWidth)(document.querySelector('.view'))"
    )

    enter(page, "CTRL:PHASE", "25")
    expect(value(page, "CTRL:PHASE")).to_have_text("25.000")
    wait_until(lambda: trace(page, "Phase")[-1:] == [pytest.approx(25, abs=0.05)])
    enter(page, "CTRL:AMP", "<i>-1")
    expect(page.locator('[data-control="CTRL:AMP"] .why')).to_contain_text(
        "must be a number, not '<i>-1'"
    )
    page.locator('[data-control="CTRL:MODE"] select').select_option("SELA")
    expect(value(page, "CTRL:MODE")).to_have_text("SELA")

    other.locator('[data-control="CAV1:FAULT:QUENCH"] button').click()
    for each in (page, other):
        expect(value(each, "ILK:FIRST")).to_have_text("Quench CAV1")
    expect(value(page, "ILK:QUENCH")).to_have_class("value major")
    visit(page, llrf_service.web + "post-mortem")
    probe = wait_until(lambda: trace(page, "Amplitude"))
    assert probe[0] == pytest.approx(5.5, abs=0.01) and probe[-1] < 0.01
    llrf_service.advance(0.6)
    page.get_by_role("button", name="Reset").click()
    expect(value(page, "ILK:FIRST")).to_have_text("none")
    other.close()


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
    expect(value(page, "CTRL:PHASE")).to_have_text("7.000")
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
    expect(value(page, "CTRL:PHASE")).to_have_text("7.000")
    expect(page.locator("#stale")).to_be_hidden()


@pytest.mark.llrf("xfel-station", overrides={}, clock="lockstep")
def test_all_cavities_and_all_settings_are_there(page, llrf_service):
    llrf_service.advance(0.01)
    visit(page, llrf_service.web + "cavities")
    expect(page.locator(".sheet tr")).to_have_count(33)
    visit(page, llrf_service.web + "settings?cavity=7")
    enter(page, "CAV7:DETUNING", "-40")
    wait_until(lambda: llrf_service.client.get("cavity.7.detuning_hz") == -40)


@pytest.mark.llrf("beam-phase", overrides={}, command="drill", clock="lockstep")
def test_only_the_instructor_sees_a_drills_secrets(page, llrf_service):
    llrf_service.advance(0.01)
    assert page.goto(llrf_service.web + "instructor").status == 401
    visit(page, llrf_service.web + "drill")
    expect(page.locator(".view")).to_contain_text("no longer arrives on crest")
    enter(page, "DRILL:ANSWER", "ten")
    expect(page.locator('[data-control="DRILL:ANSWER"] .why')).to_contain_text("must be a number")
    assert "phase_error_deg" not in page.content()
    visit(page, llrf_service.facts["instructor"])
    expect(page.locator(".view")).to_contain_text("beam.phase_error_deg was")
    page.locator('[data-control="FAULT:AMP_SAG"] button').click()
    llrf_service.advance(0.01)
    assert not any("sag" in event["text"] for event in llrf_service.client.status().events)
    llrf_service.client.finish()
    visit(page, llrf_service.web + "drill")
    expect(page.locator(".view")).to_contain_text("What was wrong:")
