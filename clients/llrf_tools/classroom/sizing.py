"""The class's list of names, and a station that is light enough to run once for each."""

import cmath
import math
import os
import unicodedata
from typing import Any

from llrf_emulator.config import derived
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.config.steady_state import steady_state
from llrf_emulator.errors import InputError, shown

MOST_TRAINEES = 40
_LONGEST_NAME = 80
_STATIONS_PER_PROCESS = 5
# Of one cavity. That is about half of what a core can do, and the pages need the rest.
_SAMPLES_PER_S_PER_CORE = 5e6
_RATES_HZ = (5e6, 2e6, 1e6, 5e5, 2e5)


def checked_names(given: list[str]) -> list[str]:
    names = [name.strip() for name in given if name.strip()]
    if not 0 < len(names) <= MOST_TRAINEES:
        raise InputError(
            f"A class needs from 1 to {MOST_TRAINEES} trainees, not {len(names)}. Name them as in "
            '--trainees "Ada,Ben".'
        )
    for name in names:
        if len(name) > _LONGEST_NAME or any(unicodedata.category(c) in ("Cc", "Cs") for c in name):
            raise InputError(
                f"A name must be one line of at most {_LONGEST_NAME} characters, not {shown(name)}."
            )
        if names.count(name) > 1:
            raise InputError(f"Two trainees are called {shown(name)}. Tell their names apart.")
    return names


def engine_processes(trainees: int) -> int:
    """Stations share processes, since each process takes 200 MB before it has any."""
    return min(_cores(), math.ceil(trainees / _STATIONS_PER_PROCESS))


def lighter_rate(config: StationConfig, trainees: int) -> dict[str, Any]:
    """The overrides, if any are needed, with which that many stations keep real time here."""
    duty = 1.0
    if derived.is_pulsed(config):
        pulse_s = sum(config[f"timing.{part}_s"] for part in ("fill", "flat_top", "decay"))
        duty = min(pulse_s * config["timing.repetition_rate_hz"], 1.0)
    budget = _SAMPLES_PER_S_PER_CORE * engine_processes(trainees)
    fitting_hz = budget / (trainees * config.count * duty)
    rate_hz = next((rate for rate in _RATES_HZ if rate <= fitting_hz), _RATES_HZ[-1])
    if config["sample_rate_hz"] <= max(fitting_hz, rate_hz):
        return {}
    overrides: dict[str, Any] = {"sample_rate_hz": rate_hz}
    for index in range(config.count):
        offsets_hz = config.of_cavity(index)["cavity.passband_offsets_hz"]
        kept = list(offsets_hz) if all(abs(hz) < rate_hz / 2 for hz in offsets_hz) else []
        overrides[f"cavity.{index + 1}.passband_offsets_hz"] = kept
    return overrides


def probe_calibration(full: StationConfig, light: StationConfig) -> dict[str, Any]:
    """The override that keeps the true phase, which the dropped passband modes had a part in."""
    before, after = (steady_state(each).cavities[0].amplitudes_sqrt_j[0] for each in (full, light))
    turn_deg = math.degrees(cmath.phase(after / before))
    phases_deg = full.stored("measurement.probe_phase_deg")
    return {"measurement.probe_phase_deg": [phase + turn_deg for phase in phases_deg]}


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
