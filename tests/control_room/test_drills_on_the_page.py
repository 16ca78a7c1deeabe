"""Trainees and an instructor in a browser. Behind the page, the tests only let time pass."""

import csv
import subprocess
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from playwright.sync_api import expect

from browser import chromium
from llrf_clients import RunningService
from llrf_emulator import Station, design
from llrf_emulator.config.drill import drill_names, load_drill
from llrf_tools.classroom import sizing
from pages import click, control, enter, field, fits, traces, value, visit, watched_page
from support import LLRF_EMU, fetch, is_gone, needs, read_ready_file, refused, started, wait_until
from trainee import Trainee, solve

pytestmark = [needs("chromium"), pytest.mark.timeout(900)]
# What a class of ten gets on two cores.
LOW_RATE = {"sample_rate_hz": 1e5, "cavity.passband_offsets_hz": []}


@pytest.fixture(scope="module")
def browser():
    with chromium() as opened:
        yield opened


class PageTrainee(Trainee):
    def __init__(self, page, service):
        self.page, self.service, self.client = page, service, service.client
        self.open("drill")

    def open(self, view):
        visit(self.page, self.service.web + view)
        expect(self.page.locator(".view")).to_be_visible()

    def wait(self, seconds):
        self.client.advance(seconds)
        expect(value(self.page, "SIM:TIME")).to_have_text(f"{self.client.get('time_s'):.3f}")

    def get(self, name):
        if name == "DRILL:STATE":
            return "over" if self.page.get_by_role("dialog").is_visible() else "running"
        if name == "DRILL:GOALS_MET":
            return self.page.locator(".goal", has_text="✓").count()
        if name == "ILK:TRIPPED":
            return value(self.page, "RF:STATE").inner_text() == "Tripped"
        if name == "CAV1:TUNER:SPEED":
            return self.client.get("tuner.speed_steps_per_s")  # only to know how long to wait
        if control(self.page, name).count():
            return float(field(self.page, name).input_value())
        return float(value(self.page, name).inner_text())

    def put(self, name, wanted):
        page, last_event = self.page, self.last_event()
        if name == "DRILL:ANSWER":
            self.answer(wanted)
        elif name == "ILK:RESET":
            click(page, "Reset")
        elif control(page, name).locator("select").count():
            field(page, name).select_option(wanted)
        elif control(page, name).locator("input").count():
            enter(page, name, f"{wanted:.6g}")
        else:
            control(page, name).get_by_role("button", name=("Off", "On")[wanted]).click()
        wait_until(lambda: self.last_event() != last_event)

    def answer(self, words):
        if words[0].isalpha():
            click(self.page, words.capitalize())
        else:
            self.page.get_by_label("Your answer").fill(words)
            click(self.page, "Answer")

    def last_event(self):
        return self.client.status().events[-1]["number"]

    def start(self):
        click(self.page, "Start")
        expect(self.page.locator(".task")).to_be_visible()

    def score(self):
        verdict = self.page.get_by_role("dialog").locator(".verdict").inner_text()
        return verdict.split(",")[0], int(verdict.split()[-1])

    def detuning_with_beam_hz(self):
        return self._with_beam("Detuning", "Measured", "detuning.waveform", 1)

    def voltage_with_beam_mv(self):
        return self._with_beam("Field", "Probe", "probe.waveform", 2.9)

    def _with_beam(self, name, label, key, scale):
        def drawn():
            found = traces(self.page, name)
            values = found[label][is_on] if label in found else np.zeros(is_on.sum())
            return np.allclose(abs(values), abs(latest), rtol=1e-4, atol=0.01) and [values]

        # Until the plot has caught up with the last pulse.
        waveforms = self.client.status().waveforms
        is_on = waveforms["beam_gate.waveform"] == 1
        latest = scale * waveforms[key][0][is_on]
        return wait_until(drawn)[0]

    def post_mortem(self):
        self.open("post-mortem")
        trips = self.client.get("trip_count")
        expect(self.page.get_by_role("button", name=f"Trip {trips}")).to_be_visible()
        wait_until(lambda: all(len(traces(self.page, name)["x"]) for name in ("Field", "Waves")))
        voltage, waves = traces(self.page, "Field"), traces(self.page, "Waves")
        self.open("drill")
        return 1e-3 * voltage["x"], voltage["Probe"], waves["Reverse"]


def served(name):
    overrides = LOW_RATE if name in ("bring-up", "post-mortem") else {}
    return RunningService(
        name, command="drill", clock="lockstep", seed=1, web=True, overrides=overrides
    )


def try_again(trainee):
    click(trainee.page, "Try again")
    trainee.start()


def guess_the_gain(t):
    t.wait(0.1)
    t.set(0.7, ILK__RESET=1, RF__ENABLE=1)
    for gain_db in (0.9, -0.9, 1.25, -1.25, 1.6, -1.6, 1.9, -1.9):
        if t.client.get("drill.goals_met") == 1:
            t.set(0.7, CTRL__OUT_GAIN=gain_db)


def guess_the_phase(t):
    t.wait(0.1)
    for attempts_left, guess in ((3, "0"), (2, "5"), (1, "-5")):
        expect(t.page.locator(".task")).to_contain_text(f"Attempts left: {attempts_left}")
        t.put("DRILL:ANSWER", guess)
        expect(t.page.get_by_role("status")).to_contain_text(f"'{guess}' is wrong")


@pytest.mark.parametrize("name", drill_names())
def test_every_drill_can_be_passed_on_the_page_but_not_by_doing_nothing(browser, name):
    with served(name) as service, watched_page(browser, service) as page:
        trainee = PageTrainee(page, service)
        assert fits(page)
        trainee.start()
        solve(name, trainee)
        assert trainee.score() == ("Passed", 100)
        lessons = page.get_by_role("dialog").locator(".lesson")
        assert lessons.count()
        for lesson in lessons.all():
            expect(lesson).to_contain_text("What an expert does")
            assert len(lesson.locator("svg path[fill=none]").first.get_attribute("d")) > 300

        try_again(trainee)
        trainee.wait(4)
        page.get_by_text("Give up").click()
        click(page, "End the drill now")
        assert trainee.score() == ("Failed", 0)
        if name == "beam-phase":
            try_again(trainee)
            guess_the_phase(trainee)
            assert trainee.score() == ("Failed", 0)


def test_guessing_unsafe_work_and_hints_cost_points_though_every_goal_is_met(browser):
    with served("bring-up") as service, watched_page(browser, service) as page:
        t = PageTrainee(page, service)
        t.start()
        guess_the_gain(t)
        expect(page.locator(".task")).to_contain_text("Goal 3")
        expect(page.locator(".gauges")).to_contain_text("(-50 to 50 Hz)")
        page.get_by_role("button", name="Hint").click()
        expect(page.locator(".task")).to_contain_text("Hint: Set Source to Internal")
        for bypass in page.locator("button.bypass").all():
            bypass.click()
            expect(bypass).to_have_attribute("aria-pressed", "true")
        t.tune(1.4, wait_s=0.7)
        t.set(0.05, RF__ENABLE=0)
        t.set(0.2, DRILL__ANSWER=f"{t.get('CAV1:DECAY:QL'):.4g}", CTRL__MODE="SELA", RF__ENABLE=1)
        t.set(0.3, CTRL__AMP=16)
        t.tune(1.4)
        t.tune(1.4, wait_s=0.4)
        t.set(2.6, CTRL__MODE="SELAP")
        assert t.score()[0] == "Failed"
        for words in (
            "Every goal was met",
            "does not meet goal 2",
            "A hint",
            "bypassed",
            "at once",
        ):
            expect(page.get_by_role("dialog")).to_contain_text(words)


def test_the_instructor_freezes_goes_back_and_replays(browser):
    with served("post-mortem") as service, watched_page(browser, service) as page:
        client, desk = service.client, browser.new_page()
        visit(desk, service.facts["instructor"])
        trainee = PageTrainee(page, service)
        trainee.start()
        trainee.wait(1)
        pending = desk.locator("[data-list=pending]")
        expect(pending).to_contain_text(": in 2 s")
        expect(pending).to_contain_text("3 s after goal 4")
        desk.get_by_label("Snapshot name").fill("<i>calm")
        click(desk, "Save")
        expect(desk.get_by_text("<i>calm")).to_be_visible()
        trainee.set(2.5, CTRL__PHASE=20)
        assert trainee.get("ILK:TRIPPED")

        click(desk, "× 4")
        expect(page.locator("[data-notice=session]")).to_have_text("Replay")
        expect(field(page, "CTRL:PHASE")).to_have_value("0")
        trainee.wait(2)
        expect(field(page, "CTRL:PHASE")).to_have_value("20")
        click(desk, "Stop the replay")
        expect(value(page, "SIM:TIME")).to_have_text("3.500")

        click(desk, "Start from here")
        expect(value(page, "SIM:TIME")).to_have_text("1.000")
        assert not trainee.get("ILK:TRIPPED")
        expect(page.locator("[data-notice=session]")).to_have_text("Frozen by the instructor")
        enter(page, "CTRL:PHASE", "5")
        expect(control(page, "CTRL:PHASE")).to_contain_text("has frozen the station")
        click(desk, "Resume")
        trainee.wait(31.5)
        click(desk, "Back 30 s")
        expect(value(page, "SIM:TIME")).to_have_text("2.000")
        with pytest.raises(Exception, match="only the instructor"):
            client._link.ask("freeze", is_frozen=False)
        desk.close()


DRILL = """
title = "<b>Quiz"
briefing = "Give the setpoint."
station = "lcls2"
[settings]
start = "operating"
[[goals]]
text = "Give the setpoint"
answer_is = "controller.amplitude_mv"
tolerance = 1
"""
NAMES = ["=1+1", "<script>Zoë</script>", "Ben"]


def test_a_class_is_run_from_its_console_and_its_results_are_saved_as_they_come(browser, tmp_path):
    def rows():
        with (tmp_path / "results.csv").open(encoding="utf-8") as file:
            return [(row["trainee"], row["result"], row["score"]) for row in csv.DictReader(file)]

    (tmp_path / "quiz.toml").write_text(DRILL)
    flags = [f"--set={key}={each}" for key, each in LOW_RATE.items()]
    flags += ["--ports=auto", "--stop-with-input", f"--ready-file={tmp_path}/ready.json"]
    arguments = ["class", tmp_path / "quiz.toml", "--trainees", ",".join(NAMES), "-o", tmp_path]
    with started(
        [*LLRF_EMU, *arguments, *flags], stdin=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        facts = read_ready_file(tmp_path / "ready.json", process)
        links, children = (
            [each["link"] for each in facts["trainees"]],
            psutil.Process(process.pid).children(),
        )
        token = links[0].partition("?")[2]
        assert fetch(f"{links[1].partition('?')[0]}?{token}")[0] == 401
        assert fetch(f"{facts['console'].partition('?')[0]}?{token}")[0] == 401

        root = SimpleNamespace(web="http://127.0.0.1:", log="")
        with watched_page(browser, root) as console, watched_page(browser, root) as page:
            visit(console, facts["console"])
            visit(page, links[0])
            expect(page.get_by_text("The instructor starts the drill")).to_be_visible()
            lines = [console.locator("tr", has_text=name) for name in NAMES]
            click(console, "Start all")
            for line in lines:
                expect(line).to_contain_text("Running")
            console.get_by_label("Fault").select_option("Cavity arc")
            lines[0].get_by_role("button", name="Inject").click()
            expect(lines[0]).to_contain_text("Arc CAV1")
            click(console, "Freeze all")
            for line, interlocks in zip(lines, ("Arc", "Clear", "Clear"), strict=True):
                expect(line).to_contain_text("frozen")
                expect(line).to_contain_text(interlocks)
            click(console, "Resume all")
            click(console, "Inject in all")
            expect(lines[2]).to_contain_text("Arc CAV1")
            page.get_by_label("Your answer").fill("16")
            click(page, "Answer")
            expect(lines[0]).to_contain_text("Passed")
            wait_until(lambda: rows()[0] == ("'=1+1", "passed", "100"))
            assert rows()[1] == (NAMES[1], "unfinished", "")

        process.terminate()
        assert process.wait(60) == 0
        wait_until(lambda: all(map(is_gone, children)))
        assert "Traceback" not in process.stderr.read()
    assert [row[1:] for row in rows()] == [("passed", "100"), ("failed", "0"), ("failed", "0")]
    report = browser.new_page()
    report.set_content((tmp_path / "report.html").read_text("utf-8"))
    assert report.locator("h2").all_inner_texts() == [f"{name}, attempt 1" for name in NAMES]
    assert report.locator("h1").inner_text() == "<b>Quiz"
    report.close()
    assert "has results already" in refused(*arguments)
    assert "Two trainees" in refused("class", "bring-up", "--trainees", "Ada, Ada")


def test_a_large_class_gets_a_lower_rate_and_keeps_the_true_phase_and_a_stable_loop(monkeypatch):
    monkeypatch.setattr(sizing, "_cores", lambda: 2)
    cw = {"timing.mode": "cw", "start": "operating", "beam.enable": False, "controller.kp": 300}
    cw |= {"cavity.mechanical_modes": [], "cavity.detuning_hz": 0}
    full = load_drill("beam-phase", 1, cw)[0]
    assert not sizing.lighter_rate(load_drill("beam-phase", 1)[0], 10)
    lighter = cw | sizing.lighter_rate(full, 10)
    assert lighter["sample_rate_hz"] == LOW_RATE["sample_rate_hz"]
    lighter |= sizing.corrections(full, load_drill("beam-phase", 1, lighter)[0])
    phases_deg = [
        np.angle(Station(config).run(1e-5).field[0, 0], deg=True)
        for config in (full, load_drill("beam-phase", 1, lighter)[0])
    ]
    assert phases_deg[0] == pytest.approx(phases_deg[1], abs=1e-3)
    assert design.margins(load_drill("beam-phase", 1, lighter)[0]).gain_margin_db > 6
