"""How a ring's settings become slots in samples, and the rules that tie them together."""

import math
from dataclasses import dataclass

from llrf_emulator.config import derived
from llrf_emulator.config.setting import Values
from llrf_emulator.errors import InputError
from llrf_emulator.physics.grid import LONGEST_SEGMENT_SAMPLES, step_samples

_LARGEST_TUNE = 0.25
_LEAST_FOCUSING = 0.01
_LONGEST_TURN_SAMPLES = 1 << 22


@dataclass(frozen=True)
class Slots:
    """A rigid beam is one slot that fills a whole grid step. A bunch fills at most one sample."""

    currents: tuple[float, ...]  # while each passes, relative to the mean
    spacing_samples: float
    width_samples: float
    longest_segment_samples: int  # in which no bunch comes round again

    @property
    def turn_samples(self) -> float:
        return len(self.currents) * self.spacing_samples


def slots(values: Values) -> Slots:
    pattern = values["ring.fill_pattern"]
    if not pattern:
        step = step_samples(values["sample_rate_hz"])
        return Slots((1.0,), step, step, step)
    spacing = turn_samples(values) / len(pattern)
    width = min(spacing, 1.0)
    currents = tuple(charge * len(pattern) / sum(pattern) * spacing / width for charge in pattern)
    longest = min(int(turn_samples(values) - width), LONGEST_SEGMENT_SAMPLES)
    return Slots(currents, spacing, width, longest)


def turn_samples(values: Values) -> float:
    return float(values["sample_rate_hz"] / values["ring.revolution_frequency_hz"])


def one_turn_wait_samples(values: Values) -> float:
    advance_samples = values["controller.one_turn_advance_s"] * values["sample_rate_hz"]
    return float(turn_samples(values) - advance_samples)


def synchronous_phasor(values: Values) -> complex:
    """e^{iφ} for the synchronous phase φ in the linac convention, whichever the file uses."""
    turn_deg = -90 if values["beam.convention"] == "circular" else 0
    return derived.phasor(0, values["beam.phase_deg"] + turn_deg)


def check_ring(values: Values) -> None:
    has_turns = values["ring.revolution_frequency_hz"] > 0
    for key in ("ring.fill_pattern", "controller.one_turn_gain"):
        if values[key] and not has_turns:
            raise InputError(f"{key} needs ring.revolution_frequency_hz.")
    if has_turns and not 2 <= turn_samples(values) <= _LONGEST_TURN_SAMPLES:
        raise InputError(
            f"ring.revolution_frequency_hz makes a turn {turn_samples(values):.3g} samples long. "
            f"Choose sample_rate_hz so that it has from 2 to {_LONGEST_TURN_SAMPLES}."
        )
    if values["controller.one_turn_gain"] and one_turn_wait_samples(values) < 1:
        raise InputError(
            "controller.one_turn_advance_s must be at least one sample shorter than a turn. "
            "Lower it, or set controller.one_turn_gain to 0."
        )
    if derived.is_ring(values):
        _check_beam(values)
        return
    for key in ("ring.fill_pattern", "ring.kick_deg", "ring.damping_time_s"):
        if values[key]:
            raise InputError(f"{key} needs ring.synchrotron_frequency_hz above zero.")


def _check_beam(values: Values) -> None:
    pattern = values["ring.fill_pattern"]
    if values["beam.follows_field"]:
        raise InputError("A ring's beam has a phase of its own. Set beam.follows_field = false.")
    if pattern and values["beam.pattern"]:
        raise InputError("Give a ring's bunches in ring.fill_pattern, and leave out beam.pattern.")
    if pattern and not sum(pattern):
        raise InputError("ring.fill_pattern has no charge in any slot.")
    if not values["ring.voltage_mv"]:
        raise InputError("A ring needs ring.voltage_mv or controller.amplitude_mv above zero.")
    if abs(synchronous_phasor(values).imag) < _LEAST_FOCUSING:
        raise InputError(
            f"beam.phase_deg = {values['beam.phase_deg']:g} puts a ring's beam on the crest, where "
            "nothing focuses it. Give the synchronous phase, in the convention of beam.convention."
        )
    step_s = slots(values).turn_samples / values["sample_rate_hz"]
    if values["ring.synchrotron_frequency_hz"] * step_s > _LARGEST_TUNE:
        remedy = "ring.revolution_frequency_hz" if pattern else "sample_rate_hz"
        raise InputError(
            f"ring.synchrotron_frequency_hz must be below {math.floor(_LARGEST_TUNE / step_s)} Hz, "
            f"since a bunch is kicked only every {step_s:.3g} s. Lower it, or raise {remedy}."
        )
