"""The class's list of names, and a station that is light enough to run once for each."""

import cmath
import math
import os
import unicodedata
from typing import Any

from llrf_emulator.config import derived, stability
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.config.steady_state import steady_state
from llrf_emulator.errors import InputError, shown

MOST_TRAINEES = 40
_LONGEST_NAME = 80
_MOST_PROCESSES = 8
_RATES_HZ = (5e6, 2e6, 1e6, 5e5, 2e5, 1e5, 5e4)
# Processor time on a modest core. At a low rate nearly all of it goes into the slow grid's steps.
_GRID_STEP_S, _SAMPLE_S, _MOST_GRID_STEPS_PER_S = 0.4e-6, 15e-9, 5e5
_CORES_FOR_DISPLAYS = 0.11  # for each trainee: statuses, PVs and a page
_BUSIEST = 0.8  # of a core
_LEAST_GAIN_MARGIN_DB = 10.0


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
    return min(_cores(), trainees, _MOST_PROCESSES)


def lighter_rate(config: StationConfig, trainees: int) -> dict[str, Any]:
    """The overrides, if any are needed, with which that many stations keep real time here."""
    duty = 1.0
    if derived.is_pulsed(config):
        pulse_s = sum(config[f"timing.{part}_s"] for part in ("fill", "flat_top", "decay"))
        duty = min(pulse_s * config["timing.repetition_rate_hz"], 1.0)
    spare_cores = min(
        _BUSIEST * _cores() - _CORES_FOR_DISPLAYS * trainees, _BUSIEST * engine_processes(trainees)
    )

    def fits(rate_hz: float) -> bool:
        cores = _GRID_STEP_S * min(rate_hz, _MOST_GRID_STEPS_PER_S) + _SAMPLE_S * rate_hz
        return bool(cores * duty * config.count * trainees <= spare_cores)

    rate_hz = next(filter(fits, _RATES_HZ), _RATES_HZ[-1])
    if fits(config["sample_rate_hz"]) or config["sample_rate_hz"] <= rate_hz:
        return {}
    overrides: dict[str, Any] = {"sample_rate_hz": rate_hz}
    for index in range(config.count):
        offsets_hz = config.of_cavity(index)["cavity.passband_offsets_hz"]
        kept = list(offsets_hz) if all(abs(hz) < rate_hz / 2 for hz in offsets_hz) else []
        overrides[f"cavity.{index + 1}.passband_offsets_hz"] = kept
    return overrides


def corrections(full: StationConfig, light: StationConfig) -> dict[str, Any]:
    """The overrides that keep the lighter station's true phase, and its loop stable."""
    # The dropped passband modes had a part in the probe's phase.
    before, after = (steady_state(each).cavities[0].amplitudes_sqrt_j[0] for each in (full, light))
    turn_deg = math.degrees(cmath.phase(after / before))
    phases_deg = full.stored("measurement.probe_phase_deg")
    overrides = {"measurement.probe_phase_deg": [phase + turn_deg for phase in phases_deg]}
    # The delay is at least a sample, and gains that the file gives do not follow it.
    had_db, has_db = (stability.margins(each).gain_margin_db for each in (full, light))
    if has_db >= min(had_db, _LEAST_GAIN_MARGIN_DB):
        return overrides
    factor = derived.loop_lag_s(full) / derived.loop_lag_s(light)
    return overrides | {
        "controller.kp": factor * full["controller.kp"],
        "controller.ki_per_s": factor**2 * full["controller.ki_per_s"],
    }


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
