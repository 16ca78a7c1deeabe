"""A drill's rules and the instructor's hold on time, on an engine in this process."""

import contextlib
import zlib

import numpy as np
import pytest

from llrf_emulator import InputError
from llrf_emulator.config import loader
from llrf_emulator.config.declaration import SETTINGS
from llrf_emulator.config.declaration.protection import FAULTS
from llrf_emulator.config.drill import load_drill
from llrf_emulator.engine.engine import Engine
from llrf_emulator.wire.plan import Clock, Plan
from support import LIGHT, ROOT

SLOW = {"sample_rate_hz": 2e5, "cavity.passband_offsets_hz": []}
ASKS_SETPOINT = """
title = "t"
briefing = "b"
station = "lcls2"
most_trips = 0
{more}
[settings]
start = "operating"
[[goals]]
text = "Give the setpoint"
answer_is = "controller.amplitude_mv"
tolerance = 1
hints = [{{ text = "Look at Amplitude", points = 7 }}]
"""


class Room:
    def __init__(self, plan):
        self.engine = Engine(plan)
        self.training, self.timeline = self.engine.training, self.engine.training.timeline
        self.engine.start()

    def wait(self, seconds):
        """Lets that much time pass, unless time comes to stand still first."""
        machine, timeline = self.engine.machine, self.timeline
        self.engine.stop_at = machine.sample + round(seconds * machine.config["sample_rate_hz"])
        jumps = timeline.jump_count
        while machine.sample < min(self.engine.stop_at, timeline.allowed(machine.sample)):
            self.engine.turn()
            if timeline.jump_count != jumps:
                return

    def set(self, key, value=True, wait_s=0.0, is_instructor=False):
        self.training.change(key, value, None, is_instructor)
        self.wait(wait_s)

    def status(self, is_whole=False):
        return self.engine.reports.status(0, is_whole)

    def reading(self, key):
        return self.status().readings[key]

    def debrief(self, answer=None):
        self.training.answer(answer) if answer else self.training.finish()
        return self.status().drill["debrief"]

    def fingerprint(self):
        status = self.status(is_whole=True)
        return status.sample, zlib.crc32(status.waveforms["forward.waveform"].tobytes())


@pytest.fixture
def open_room(tmp_path):
    with contextlib.ExitStack() as exits:

        def opened(drill=None, more="", overrides=None, started_by="", **plan):
            if drill == "station":
                config, script = loader.load("lcls2", LIGHT | SLOW), None
            else:
                (path := tmp_path / "drill.toml").write_text(ASKS_SETPOINT.format(more=more))
                config, script = load_drill(drill or str(path), 1, SLOW | (overrides or {}))
                script["started_by"] = started_by
            room = Room(Plan(config.to_dict(), clock=Clock.FREE, drill=script, **plan))
            exits.callback(room.engine.close)
            return room

        yield opened


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("fault.cavity_arc", True),
        ("fault.quench", True),
        ("fault.probe_glitch", True),
        ("fault.dead_channel", True),
        ("interlocks.trip", True),
        ("interlocks.field_mv", 10),
    ],
)
def test_a_trip_that_the_instructor_causes_is_not_the_trainees(open_room, key, value):
    room = open_room()
    room.set(key, value, 0.2, is_instructor=True)
    debrief = room.debrief("16")
    assert (debrief["trips"], debrief["own_trips"], debrief["score"]) == (1, 0, 100)
    assert debrief["has_passed"]


def test_the_debrief_has_a_lesson_for_every_fault(open_room):
    for name in FAULTS:
        room = open_room()
        room.set(f"fault.{name}", wait_s=0.02, is_instructor=True)
        (lesson,) = room.debrief()["lessons"]
        assert lesson["remedy"], name


def test_weakening_any_interlock_is_unsafe(open_room):
    keys = {key for key, each in SETTINGS.items() if key.startswith("interlocks.") and each.live}
    keys -= {"interlocks.trip", "interlocks.reset"}
    is_weaker = {key: "bypass" in key or key.endswith("time_s") for key in keys}
    room = open_room(overrides={key: 1 for key in keys if not is_weaker[key]})
    for key in keys:
        room.set(key, int(is_weaker[key]))
    assert room.debrief()["unsafe"] == len(keys)


def test_a_fault_that_trips_nothing_excuses_no_later_trip(open_room):
    room = open_room(more='[[faults]]\none_of = "stuck_tuner"')
    room.wait(4.5)
    room.set("controller.amplitude_mv", 20, 0.3)
    debrief = room.debrief("20")
    assert (debrief["own_trips"], debrief["score"], debrief["has_passed"]) == (1, 95, False)
    assert "Your own action tripped" in debrief["lessons"][-1]["what"]


def test_a_fault_is_logged_before_its_trip_and_only_for_the_instructor(open_room):
    room = open_room("station")
    room.wait(0.0123)
    room.set("fault.cavity_arc", wait_s=0.1, is_instructor=True)
    injected, began, trip = room.status(is_whole=True).events
    assert (began["text"], trip["text"]) == ("fault.1.cavity_arc began", "Trip: Arc CAV1")
    assert injected["time_s"] <= began["time_s"] <= trip["time_s"] < 0.0125
    assert room.status().events == [trip]


@pytest.mark.parametrize(
    ("changes", "points", "why"),
    [
        ({"interlocks.bypass_arc": True}, 10, "bypassed the interlock “Arc”"),
        ({"interlocks.field_mv": 0}, 10, "turned off the field limit"),
        ({"interlocks.reverse_kw": 100}, 10, "raised the reverse power limit"),
        ({"interlocks.quench": False}, 10, "turned off the quench detector"),
        ({"rf.enable": True, "controller.amplitude_mv": 16}, 15, "from 2 to 16 MV at once"),
        ({"controller.amplitude_sqrt_j": 5, "rf.enable": True}, 15, "from 2 to 14.5 MV at once"),
        ({"interlocks.field_mv": 17, "controller.amplitude_mv": 16}, 0, ""),
    ],
)
def test_unsafe_work_costs_points_and_the_debrief_says_why(open_room, changes, points, why):
    room = open_room("bring-up")
    room.set("interlocks.reset")
    for key, value in changes.items():
        room.set(key, value)
    lost = room.debrief()["deductions"]
    assert [each["points"] for each in lost] == [points] * bool(points)
    assert all(why in each["why"] for each in lost)


@pytest.mark.parametrize(
    ("drill", "key", "value", "cause"),
    [
        ("robinson", "beam.current_ma", 100, "Beam lost"),
        ("conditioning", "controller.amplitude_mv", 0.7, "Coupler vacuum CAV1"),
    ],
)
def test_rushing_a_ring_or_a_multipacting_band_trips(open_room, drill, key, value, cause):
    room = open_room(drill, overrides={"sample_rate_hz": 1e5})
    room.wait(1)
    assert not room.reading("is_tripped")
    room.set(key, value, 3)
    assert (room.reading("first_fault"), room.debrief()["own_trips"]) == (cause, 1)


def test_a_drill_may_allow_unsafe_work_or_ask_for_a_score(open_room):
    for more, outcome in [('allow = "bypass"', (100, True)), ("pass_score = 95", (90, False))]:
        room = open_room(more=more)
        room.set("interlocks.bypass_arc")
        debrief = room.debrief("16")
        assert (debrief["score"], debrief["has_passed"]) == outcome


def test_stepping_a_control_until_the_goal_ticks_gives_nothing_away_for_free(open_room):
    room = open_room("bring-up")
    right_db = -room.engine.machine.config["amplifier.gain_db"]
    room.set("interlocks.reset", wait_s=0.7)
    room.set("controller.output_gain_db", right_db, 1.0)
    assert room.reading("drill.goals_met") == 1
    assert [each["value"] for each in room.status().drill["present"]["gauges"]] == [
        "?",
        "off",
        "no",
    ]
    room.set("rf.enable")
    for offset_db in np.arange(-0.4, 0.4, 0.05):
        room.set("controller.output_gain_db", right_db + offset_db, 0.2)
    assert room.reading("drill.goals_met") == 1
    for offset_db in (0.6, 0.3, 0):
        room.set("controller.output_gain_db", right_db + offset_db, 0.7)
    assert (room.reading("drill.goals_met"), room.status().drill["points_lost"]) == (2, 6)


def test_a_gauge_shows_the_measured_value_of_a_goal_on_a_true_one(open_room):
    room = open_room("flatten-pulse")
    room.wait(0.3)
    shown, true = (room.status(whole).drill["present"]["gauges"][0] for whole in (False, True))
    assert (shown["label"], shown["limit"], shown["is_met"]) == (
        "Peak detuning",
        "at most 40 Hz",
        False,
    )
    shown_hz, true_hz = (float(gauge["value"].split()[0]) for gauge in (shown, true))
    assert shown_hz != true_hz
    assert shown_hz == pytest.approx(true_hz, rel=0.05)


def test_answers_and_hints_get_a_response_and_have_a_price(open_room):
    room = open_room()
    for text in ("nan", "sixteen"):
        with pytest.raises(InputError, match="must be a number"):
            room.training.answer(text)
    assert not room.training.answer("3")["is_right"]
    assert "'3' is wrong. That costs 10 points" in room.reading("drill.message")
    assert room.status().drill["present"]["attempts_left"] == 2
    assert "Look at" not in repr(room.status().drill)
    assert room.training.hint() == {"hint": "Look at Amplitude"}
    with pytest.raises(InputError, match="no further hint"):
        room.training.hint()
    assert room.debrief("16000 kV")["score"] == 83


def test_a_refused_reset_does_not_name_a_cause_that_the_drill_hides(open_room):
    room = open_room(more='hide = "first_fault latched."')
    room.set("fault.waveguide_arc", wait_s=0.005, is_instructor=True)
    with pytest.raises(InputError, match=r"still there\. Try"):
        room.set("interlocks.reset")


def test_a_drill_waits_for_whoever_starts_it(open_room):
    own, led = open_room(started_by="trainee"), open_room(started_by="instructor")
    for room in (own, led):
        room.wait(1)
        assert (room.reading("drill.state"), room.reading("time_s")) == ("waiting", 0.1)
    own.set("controller.phase_deg", 1, 1)
    with pytest.raises(InputError, match="The instructor starts it"):
        led.set("controller.phase_deg", 1)
    led.training.begin(is_instructor=True)
    led.wait(1)
    assert own.reading("time_s") == led.reading("time_s") == 1.1


def test_a_snapshot_goes_on_with_the_same_bits_faults_and_score(open_room):
    room = open_room()
    room.set("fault.delay_s", 1, is_instructor=True)
    room.set("fault.helium_step", wait_s=0.5, is_instructor=True)
    room.timeline.save("calm")
    pending = room.status(is_whole=True).instructor["pending_faults"]
    assert pending == [{"key": "fault.1.helium_step", "time_s": 1, "after_goal": 0}]
    room.wait(1)
    first = room.fingerprint()
    room.set("interlocks.bypass_arc")
    room.set("interlocks.trip", wait_s=0.1)
    assert not room.debrief()["has_passed"]

    room.training.go_back("calm")
    room.wait(1)
    assert (room.reading("time_s"), room.reading("is_frozen")) == (0.5, True)
    assert room.status(is_whole=True).instructor["pending_faults"] == pending
    assert "true.voltage_mv" not in room.status().readings
    with pytest.raises(InputError, match="has frozen"):
        room.set("rf.enable", False)
    room.training.freeze(False)
    room.wait(1)
    assert room.fingerprint() == first
    assert (room.debrief("16")["score"], room.training.result(None)["rewinds"]) == (100, 1)


def test_going_back_counts_from_the_end_of_a_drill_and_reaches_its_start(open_room):
    room = open_room(overrides={"sample_rate_hz": 5e4})
    room.wait(70)
    room.debrief()
    room.wait(3)
    for time_s in (40, 10, 0):
        room.training.go_back(None, 30)
        assert time_s - 2 <= room.reading("time_s") <= time_s
        assert room.reading("drill.state") == "running"


def test_a_replay_repeats_the_run_and_leaves_it_as_it_was(open_room):
    room = open_room(started_by="trainee")
    room.wait(1)
    room.set("controller.phase_deg", 5, 0.25)
    room.training.answer("1")
    room.set("fault.quench", wait_s=1, is_instructor=True)
    room.set("interlocks.reset", wait_s=0.65)
    seen = room.fingerprint(), room.reading("drill.message"), room.reading("trip_count")
    room.wait(0.5)
    debrief = room.debrief("16")

    room.timeline.replay(1)
    with pytest.raises(InputError, match="A replay is running"):
        room.set("rf.enable", False)
    room.wait(2)
    assert (room.fingerprint(), room.reading("drill.message"), room.reading("trip_count")) == seen
    room.wait(5)
    assert not room.reading("is_replay")
    assert room.status().drill["debrief"] is debrief
    assert room.status(is_whole=True).instructor["results"] == 1


def test_another_try_has_new_hidden_errors_on_a_fresh_station(open_room):
    room = open_room("bring-up")
    before = room.status(is_whole=True).drill["secrets"]
    room.set("interlocks.reset")
    room.set("interlocks.bypass_arc")
    with pytest.raises(InputError, match="End the drill before"):
        room.training.retry(is_instructor=False)
    room.debrief()
    room.training.retry(is_instructor=False)
    room.wait(1)
    status, script = room.status(is_whole=True), room.engine.reports.drill.script
    assert not set(status.drill["secrets"]) & set(before)
    assert script["hidden"] == load_drill("bring-up", script["seed"], SLOW)[1]["hidden"]
    assert (status.readings["is_tripped"], status.readings["is_bypassed"]) == (True, False)
    assert (status.readings["drill.state"], status.drill["points_lost"]) == ("waiting", 0)


def test_time_cannot_go_back_under_a_recording(open_room):
    with pytest.raises(InputError, match="being recorded"):
        open_room(record_every=1).training.go_back(None, 30)


def test_the_kept_drill_of_the_first_release_can_be_passed(open_room):
    path = str(ROOT / "tests/formats/drill-1.toml")
    room = open_room(path)
    script = room.engine.reports.drill.script
    room.wait(0.2)
    room.training.answer(str(script["hidden"][0]["value"]))
    room.wait(0.3)
    debrief = room.debrief(script["faults"][0]["name"])
    assert (debrief["has_passed"], debrief["score"], len(debrief["lessons"])) == (True, 100, 2)


def test_recent_moments_keep_the_samples_of_the_last_two_trips_only(open_room):
    room = open_room("station")
    acquisition, post_mortems = room.engine.acquisition, []
    for _ in range(6):
        room.set("fault.cavity_arc", wait_s=1.5)
        post_mortems.append(acquisition.post_mortem)
        if len(post_mortems) == 1:
            room.timeline.save("first")
            room.timeline.restore("first")
            room.training.freeze(False)
        room.timeline.catch_up(is_attended=True)
        room.set("interlocks.reset")
        room.set("rf.enable", wait_s=0.01)
    assert room.reading("trip_count") == 6
    for trip_count, is_kept in ((5, True), (4, False), (3, False), (2, False)):
        room.timeline.rewind(1)
        assert acquisition.post_mortem_facts["trip_count"] == trip_count
        assert acquisition.post_mortem is (post_mortems[trip_count - 1] if is_kept else None)
    room.timeline.restore("first")
    assert acquisition.post_mortem is post_mortems[0]
