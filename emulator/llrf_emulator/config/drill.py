"""A drill's file, checked, and with its hidden errors drawn from the seed."""

import math
import random
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from llrf_emulator.config import loader
from llrf_emulator.config.declaration import SETTINGS, find
from llrf_emulator.config.declaration.protection import FAULTS
from llrf_emulator.config.declaration.readings import READINGS
from llrf_emulator.config.setting import Kind, Setting
from llrf_emulator.config.station_config import Given, StationConfig
from llrf_emulator.errors import InputError, shown, suggestion

_SHIPPED = Path(__file__).with_name("drills")
# What a control room has knobs for. The rest of the settings are the plant itself.
_CONTROLS = (
    "controller.",
    "drive.",
    "rf.",
    "interlocks.",
    "piezo.",
    "tuner.target_steps",
    "beam.enable",
    "beam.trigger",
    "beam.phase_deg",
)
_READING_KEYS = {reading.key for reading in READINGS if reading.kind in ("number", "switch")}
_ANY = (-1e12, 1e12)
_USUAL_STEP = 0.4  # of the station's own setpoint
_SEEN_ONLY_WITH_RF = ("true.detuning", "true.q_loaded")
_RF_ON = {"rf.enable": (1, _ANY[1], "RF"), "is_tripped": (_ANY[0], 0, "Tripped")}

UNSAFE_WORK = ("bypass", "limit", "step")
PLOTS = (
    "voltage",
    "forward_power",
    "detuning",
    "vacuum",
    "oscillation",
    "decay",
    "pulse_amplitude",
    "pulse_forward_phase",
    "pulse_detuning",
)


def _text(key: str, description: str, default: str | None = "") -> Setting:
    return Setting(key, description, default, kind=Kind.TEXT)


def _records(key: str, description: str, *fields: Setting) -> Setting:
    return Setting(key, description, (), kind=Kind.RECORDS, fields=fields, most_items=1000)


def _count(key: str, description: str, default: int) -> Setting:
    return Setting(key, description, default, limits=(0, 1000), kind=Kind.INTEGER)


def _lesson() -> tuple[Setting, ...]:
    return (
        _text("shows", "For the debrief: how it shows on the displays."),
        _text("remedy", "For the debrief: what an expert would do."),
        Setting("plot", "What the debrief plots beside that.", PLOTS[0], kind=Kind.CHOICE,
                choices=PLOTS),
    )  # fmt: skip


# fmt: off
FIELDS = (
    _text("title", "The drill's name on screens.", None),
    _text("briefing", "What the trainee is told.", None),
    _text("station", "A preset, or a station file beside the drill.", None),
    Setting("time_limit_s", "The time allowed, in simulated time.", 900.0, "s", (0.001, 1e6)),
    _count("most_trips", "How many trips of the trainee's own a pass allows.", 3),
    Setting("pass_score", "The least score that passes.", 0, limits=(0, 100), kind=Kind.INTEGER),
    Setting("starts_tripped", "The interlocks must be reset first.", False, kind=Kind.SWITCH),
    _text("hide", "More settings and readings to hide: keys or their starts, spaced apart."),
    _text("lock", "Controls that the trainee may not change, in the same form."),
    _text("unlock", "Further settings that the trainee may change, such as `beam.current_ma`."),
    _text("allow", f"Unsafe work that costs no points, spaced apart: {', '.join(UNSAFE_WORK)}."),
    Setting("largest_step_mv", "How far the field may be raised at once into a range where it has "
            "not been. Zero is 40 % of the station's own setpoint.", 0.0, "MV", (0, 1e4)),
    _records("hidden", "Errors that are drawn from the seed.",
             _text("key", "A setting that can change while running.", None),
             Setting("low", "The least that is added to it.", None, limits=_ANY),
             Setting("high", "The most that is added to it.", None, limits=_ANY),
             Setting("either_sign", "The sign is drawn too.", False, kind=Kind.SWITCH),
             _text("name", "What the debrief calls it, such as `The amplifier's gain`."),
             *_lesson()),
    _records("lessons", "Further things that the debrief explains, such as a wrong setting.",
             _text("what", "What was wrong.", None),
             *_lesson()),
    _records("faults", "Timed faults.",
             _text("one_of", "Faults, spaced apart. None repeats while another is left.", None),
             Setting("time_s", "When, from the start or from `after_goal`.", 0.0, "s", (0, 1e6)),
             _count("after_goal", "The goal that must be met first, from 1.", 0),
             _count("cavity", "In which cavity.", 1)),
    _records("goals", "What must be done, in order.",
             _text("text", "The goal, as the trainee reads it.", None),
             _records("when", "Conditions on the true state, for the first cavity.",
                      _text("key", "A reading or a setting, or several joined by +.", None),
                      Setting("min", "The least value.", _ANY[0], limits=_ANY),
                      Setting("max", "The largest value.", _ANY[1], limits=_ANY),
                      _text("label", "What the page calls it.")),
             Setting("hold_s", "How long the conditions must hold.", 0.5, "s", (0, 1e6)),
             _text("answer_is", "Or a reading or setting whose value the trainee must give."),
             Setting("tolerance", "How near the answer must be, in its unit.", 0.0,
                     limits=(0, 1e12)),
             _count("answer_is_fault", "Or the fault, from 1, that the trainee must name.", 0),
             _count("attempts", "How many answers are allowed.", 3),
             _records("hints", "Hints that the trainee may ask for, in order.",
                      _text("text", "The hint.", None),
                      _count("points", "What it costs.", 5))),
)
# fmt: on


def drill_names() -> list[str]:
    return sorted(path.stem for path in _SHIPPED.glob("*.toml"))


def load_drill(
    source: str, seed: int, overrides: loader.Overrides = None
) -> tuple[StationConfig, dict[str, Any]]:
    """The station as the trainee is told it is, and the script that the engine follows."""
    path = _path_of(source)
    document = loader.read_toml(path)
    loader.check_format(document, path)
    try:
        settings = document.pop("settings", {})
        if not isinstance(settings, Mapping):
            raise InputError("settings must be a table of keys and values.")
        drill = Setting("drill", "", fields=FIELDS).validate_record(document, "The drill")
        config = loader.load_adapted(drill["station"], settings, path.parent, overrides)
        _check_goals(drill)
        stored = {find(error["key"])[0].stored_key for error in drill["hidden"]}
        forms = [key for key, setting in SETTINGS.items() if setting.stored_key in stored]
        drill["hide"] = ["true.", "fault.", "seed", *forms, *drill["hide"].split()]
        drill["lock"], drill["controls"] = (
            drill["lock"].split(),
            [*_CONTROLS, *drill["unlock"].split()],
        )
        work = Setting("", "", kind=Kind.CHOICE, choices=UNSAFE_WORK)
        drill["allow"] = [work.validate(word, "allow") for word in drill["allow"].split()]
        drill["largest_step_mv"] = drill["largest_step_mv"] or _usual_step_mv(drill, config, path)
        drill["goals"] = [_with_rf_on(goal, drill) for goal in drill["goals"]]
        drill["undrawn"] = {name: drill[name] for name in ("hidden", "faults")}
        return config, drawn(drill, config, seed)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def drawn(script: dict[str, Any], config: StationConfig, seed: int) -> dict[str, Any]:
    """The same drill with the hidden errors and faults of that seed."""
    chance, undrawn = random.Random(seed), script | script["undrawn"]
    hidden = [_draw_error(entry, config, chance) for entry in undrawn["hidden"]]
    return script | {
        "hidden": hidden,
        "faults": _draw_faults(undrawn, config, chance),
        "seed": seed,
    }


def terms(total: str) -> list[str]:
    """The keys in a sum such as `a + b`."""
    return [term.strip() for term in total.split("+")]


def _usual_step_mv(drill: dict[str, Any], config: StationConfig, path: Path) -> float:
    with warnings.catch_warnings(action="ignore"):
        try:
            own = loader.load(loader.beside(path.parent, drill["station"]))
        except InputError:  # The station file is whole only with the drill's settings.
            own = config
    return _USUAL_STEP * float(max(each["controller.amplitude_mv"] for each in (own, config)))


def _with_rf_on(goal: dict[str, Any], drill: dict[str, Any]) -> dict[str, Any]:
    """Without RF nothing shows a hidden value, so a tick would give away what cannot be seen."""
    keys = {key for condition in goal["when"] for key in terms(condition["key"])}
    is_unseen = any(
        key.startswith(tuple(drill["hide"]) if key in SETTINGS else _SEEN_ONLY_WITH_RF)
        for key in keys
    )
    needs_field = any(c["key"].endswith("voltage_mv") and c["min"] > 0 for c in goal["when"])
    if (
        not is_unseen
        or needs_field
        or keys & _RF_ON.keys()
        or "rf.enable".startswith(tuple(drill["lock"]))
    ):
        return goal
    added = [
        {"key": key, "min": low, "max": high, "label": label}
        for key, (low, high, label) in _RF_ON.items()
    ]
    return goal | {"when": (*goal["when"], *added)}


def _path_of(source: str) -> Path:
    name = source.strip().lower()
    if name in drill_names():
        return _SHIPPED / f"{name}.toml"
    if Path(source).suffix or Path(source).exists():
        return Path(source)
    raise InputError(
        f"Unknown drill {shown(source)}.{suggestion(name, drill_names())} "
        f"The drills are {', '.join(drill_names())}."
    )


def _check_goals(drill: dict[str, Any]) -> None:
    if not drill["goals"]:
        raise InputError("A drill needs at least one [[goals]].")
    for number, goal in enumerate(drill["goals"], start=1):
        if sum(bool(goal[way]) for way in ("when", "answer_is", "answer_is_fault")) != 1:
            raise InputError(
                f"goals[{number}] needs just one of when, answer_is and answer_is_fault."
            )
        if goal["answer_is_fault"] > len(drill["faults"]):
            raise InputError(f"goals[{number}]: there is no fault {goal['answer_is_fault']}.")
        sums = [condition["key"] for condition in goal["when"]] + [goal["answer_is"]]
        for key in (term for text in sums if text for term in terms(text)):
            if key not in _READING_KEYS and not (
                key in SETTINGS and SETTINGS[key].kind in (Kind.NUMBER, Kind.INTEGER, Kind.SWITCH)
            ):
                hint = suggestion(key, [*_READING_KEYS, *SETTINGS])
                raise InputError(
                    f"goals[{number}]: {shown(key)} is not a number that the station has.{hint}"
                )


def _draw_error(
    entry: dict[str, Any], config: StationConfig, chance: random.Random
) -> dict[str, Any]:
    key, nominal = entry["key"], config.get(entry["key"])
    if (
        isinstance(nominal, bool)
        or not isinstance(nominal, int | float)
        or not math.isfinite(nominal)
    ):
        raise InputError(
            f"hidden: {key} must have one number. Name a cavity, as in cavity.2.detuning_hz."
        )
    # Only random() is promised to give the same numbers in every version of Python.
    added = entry["low"] + (entry["high"] - entry["low"]) * chance.random()
    added *= -1 if entry["either_sign"] and chance.random() < 0.5 else 1
    value = nominal + (round(added) if isinstance(nominal, int) else added)
    config.changed(Given.of(key, value))
    return entry | {"nominal": nominal, "value": value}


def _draw_faults(
    drill: dict[str, Any], config: StationConfig, chance: random.Random
) -> list[dict[str, Any]]:
    chosen: list[dict[str, Any]] = []
    for number, fault in enumerate(drill["faults"], start=1):
        kind = Setting("", "", kind=Kind.CHOICE, choices=FAULTS)
        names = [
            kind.validate(name, f"faults[{number}].one_of")
            for name in fault["one_of"].split() or [""]
        ]
        if fault["after_goal"] >= len(drill["goals"]):
            raise InputError(f"faults[{number}]: after_goal must be a goal before the last.")
        left = [name for name in names if name not in (each["name"] for each in chosen)] or names
        name = left[int(chance.random() * len(left))]
        setting = SETTINGS[f"fault.{name}"]
        key = setting.key_for(fault["cavity"] - 1 if setting.per_cavity else None)
        config.changed(Given.of(key, True))
        chosen.append(fault | {"name": name, "key": key, "one_of": names})
    return chosen
