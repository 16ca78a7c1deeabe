"""Feed-forward that learns from pulse to pulse, in √W.

The feedback's output is noted along a pulse, on knots one grid step apart. Then
table ← smooth(table + gain · output), so the next pulse needs less of it.
"""

import numpy as np

from llrf_emulator.config import derived
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.kernel.blocks.signals import Grid
from llrf_emulator.kernel.blocks.timing import Timing
from llrf_emulator.kernel.jit.compiler import inline, stage
from llrf_emulator.kernel.jit.structs import Pointer, Struct
from llrf_emulator.physics.control import learning_knots


class Learning(Struct):
    gain: float
    smoothing: float  # the step of a first-order filter that runs forward and then back
    knots: int
    knots_per_sample: float
    table: Pointer[complex]
    noted: Pointer[complex]

    is_in_use: bool
    noted_knots: int
    is_spoilt: bool  # by a pulse that the controller did not see whole


def set_up(learning: Learning, grid: Grid, timing: Timing) -> None:
    samples = timing.fill_samples + timing.flat_top_samples
    learning.knots, spacing = learning_knots(samples, grid.step_samples)
    learning.knots_per_sample = 1 / spacing
    learning.table = np.zeros(learning.knots + 1, complex)
    learning.noted = np.zeros(learning.knots + 1, complex)


def configure(learning: Learning, config: StationConfig) -> None:
    can_learn = derived.is_pulsed(config) and config["controller.mode"] == "PI"
    is_closed = config["controller.feedback"]
    learning.gain = config["controller.learning_gain"] if can_learn and is_closed else 0
    knots = derived.samples(config, "controller.learning_smoothing_s") * learning.knots_per_sample
    learning.smoothing = 1 / (1 + knots)


def forget(learning: Learning) -> None:
    learning.table[:] = 0
    learning.is_in_use, learning.is_spoilt = False, True


@inline
def learnt(learning: Learning, since_pulse_start: int) -> complex:
    position = since_pulse_start * learning.knots_per_sample
    knot = int(position)
    return learning.table[knot] + (learning.table[knot + 1] - learning.table[knot]) * (
        position - knot
    )


@inline
def note(learning: Learning, since_pulse_start: int, feedback: complex) -> None:
    knot = min(int(since_pulse_start * learning.knots_per_sample + 0.5), learning.knots - 1)
    while learning.noted_knots <= knot:
        learning.noted[learning.noted_knots] = feedback
        learning.noted_knots += 1


@stage
def learn(learning: Learning, limit_sqrt_w: float) -> None:
    """Called at the end of a flat-top."""
    if learning.gain and learning.noted_knots and not learning.is_spoilt:
        learning.is_in_use = True
        table, last_noted = learning.table, learning.noted_knots - 1
        for knot in range(learning.knots + 1):
            value = table[knot] + learning.noted[min(knot, last_noted)] * learning.gain
            table[knot] = value * min(1.0, limit_sqrt_w / max(abs(value), 1e-300))
        for knot in range(1, learning.knots + 1):
            table[knot] += (table[knot - 1] - table[knot]) * (1 - learning.smoothing)
        for knot in range(learning.knots - 1, -1, -1):
            table[knot] += (table[knot + 1] - table[knot]) * (1 - learning.smoothing)
    learning.noted_knots = 0
