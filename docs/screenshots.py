"""Takes the manual's screenshots, by following the tutorial "A first shift" in a browser."""

import re
import sys
from pathlib import Path

from playwright.sync_api import expect

from llrf_clients import RunningService

DOCS = Path(__file__).resolve().parent
sys.path.insert(0, str(DOCS.parent / "tests"))
from browser import chromium  # noqa: E402
from pages import click, control, plot, traces, value, visit, watched_page  # noqa: E402
from support import wait_until  # noqa: E402


def save(page, name):
    page.mouse.move(0, 0)
    page.wait_for_timeout(2000)  # for the last record to be drawn
    page.screenshot(path=DOCS / f"images/{name}.png")


def switch(page, name, position):
    control(page, name).get_by_role("button", name=position).click()
    expect(control(page, name).get_by_role("button", pressed=True)).to_have_text(position)


def pulse(page, service):
    service.advance(2.05)
    visit(page, service.web)
    save(page, "page")
    visit(page, service.web + "waveforms")
    page.wait_for_timeout(1000)
    service.advance(0.1)
    click(page, "Flat-top")
    save(page, "page-flat-top")


def first_shift(page, service):
    def expect_regulated():
        service.advance(1.5)
        expect(page.locator('[data-part="controller"] .state')).to_have_text("Regulated")

    visit(page, service.web)
    expect_regulated()
    save(page, "shift-station")

    for name in ("BEAM:ENABLE", "RF:ENABLE"):
        switch(page, name, "Off")
        service.advance(0.3)
    expect(page.locator('[data-part="cavity"]')).to_contain_text(re.compile(r"4\.06\de7"))
    for name in ("RF:ENABLE", "BEAM:ENABLE"):
        switch(page, name, "On")
        service.advance(0.5)
    expect_regulated()

    visit(page, service.web + "trends")
    wait_until(lambda: service.advance(0.1) or len(traces(page, "Spectrum")["x"]) > 4000, 300)
    plot(page, "Spectrum").focus()
    for key in ["Shift+ArrowLeft"] * 8 + ["+"] * 3:
        page.keyboard.press(key)
        page.wait_for_timeout(500)
    plot(page, "Spectrum").blur()
    save(page, "shift-trends")

    for fault in ("QUENCH", "GLITCH"):
        visit(page, service.web + "instructor")
        control(page, f"CAV1:FAULT:{fault}").get_by_role("button").click()
        wait_until(lambda: service.advance(0.05) or service.client.get("is_tripped"))
        service.advance(1)
        visit(page, service.web + "post-mortem")
        expect(value(page, "ILK:FIRST")).to_have_text("Quench CAV1")
        save(page, f"shift-{fault.lower()}")
        visit(page, service.web)
        click(page, "Reset")
        expect(value(page, "ILK:FIRST")).to_have_text("none")
        expect_regulated()


if __name__ == "__main__":
    with chromium() as browser:
        for preset, steps in {"xfel": pulse, "lcls2": first_shift}.items():
            with (
                RunningService(preset, clock="lockstep", web=True) as service,
                watched_page(browser, service) as page,
            ):
                steps(page, service)
