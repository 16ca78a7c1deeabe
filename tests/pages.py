"""Works the control-room page as an operator does, and reads its plots."""

import contextlib

import numpy as np
from playwright.sync_api import expect

expect.set_options(timeout=60_000)


@contextlib.contextmanager
def watched_page(browser, service):
    """A page at the smallest supported size. It must raise no error and need no other host."""
    page, problems = browser.new_page(viewport={"width": 1280, "height": 720}), []
    page.set_default_timeout(60_000)
    page.on("pageerror", lambda error: problems.append(error))
    page.on(
        "request",
        lambda request: (
            request.url.removeprefix("blob:").startswith(service.web)
            or problems.append(request.url)
        ),
    )
    try:
        yield page
    finally:
        page.close()
    assert not problems and "Traceback" not in service.log, service.log


def visit(page, url):
    page.goto(url)
    page.wait_for_function("window.did_handshake")


def value(page, name):
    return page.locator(f'[data-pv="{name}"]').last


def control(page, name):
    return page.locator(f'[data-control="{name}"]')


def field(page, name):
    return control(page, name).locator("input, select")


def enter(page, name, text):
    field(page, name).fill(text)
    field(page, name).press("Enter")


def click(page, text):
    page.get_by_role("button", name=text, exact=True).click()


def plot(page, name):
    return page.locator(f'[data-chart="{name}"]')


def traces(page, name):
    """What a plot has drawn, by the legend's names, with its x values under "x"."""
    found = plot(page, name).evaluate(
        "e => (c => c?.series.map((s, n) => [n ? s.label : 'x', c.data[n]]))(getElement(e).chart)"
    )
    return {label: np.array(values, float) for label, values in found or [("x", [])]}


def scale(page, name, axis):
    return plot(page, name).evaluate(
        "(e, axis) => (s => [s.min, s.max])(getElement(e).chart.scales[axis])", axis
    )


def fits(page):
    """Whether the view needs no scrolling."""
    return page.evaluate(
        "[document.documentElement, document.querySelector('.view')].every("
        "v => v.scrollHeight <= v.clientHeight && v.scrollWidth <= v.clientWidth)"
    )
