"""The one-turn delay feedback, which adds gain at the harmonics of the revolution frequency.

    y[k] = a·y[k − N] + (1 − a)·e[k]        e'[k] = e[k] + G·y[k − N + advance]

N is a turn in samples. Values between two samples are found by a straight line.
"""

import numpy as np

from llrf_emulator.config import ring
from llrf_emulator.config.setting import Values
from llrf_emulator.kernel.blocks.signals import Run, Signals
from llrf_emulator.kernel.blocks.waveforms import Waveform, along
from llrf_emulator.kernel.jit.compiler import inline, stage
from llrf_emulator.kernel.jit.structs import Pointer, Struct, samples_of
from llrf_emulator.kernel.jit.vector_types import LANES


class OneTurn(Struct):
    gain: float
    memory: float
    turn_samples: float
    wait_samples: float
    line: Pointer[complex]
    line_mask: int
    first_sample: int  # the line is taken to be empty before this
    next_sample: int


def set_up(feedback: OneTurn, values: Values) -> None:
    if values["ring.revolution_frequency_hz"]:
        feedback.turn_samples = ring.turn_samples(values)
        feedback.line_mask = (1 << int(feedback.turn_samples + 2 * LANES).bit_length()) - 1
        feedback.line = np.zeros(feedback.line_mask + 1, complex)


def configure(feedback: OneTurn, values: Values) -> None:
    feedback.gain = values["controller.one_turn_gain"]
    feedback.memory = values["controller.one_turn_memory"]
    if feedback.gain:
        feedback.wait_samples = ring.one_turn_wait_samples(values)


@stage
def correct(feedback: OneTurn, setpoint: Waveform, signals: Signals, run: Run) -> None:
    """Take its output from the vector sum, which adds it to the controller's error."""
    if run.segment_start + run.begin != feedback.next_sample:
        feedback.first_sample = run.segment_start + run.begin
    feedback.next_sample = run.segment_start + run.stop
    for tile in range(run.first_tile, run.end_tile):
        signals.scratch[tile] = along(setpoint, tile) - signals.vector_sum[tile]
    errors, vector_sum = samples_of(signals.scratch), samples_of(signals.vector_sum)
    for offset in range(run.first_tile * LANES, run.stop):
        sample = run.segment_start + offset
        kept = _before(feedback, sample, feedback.turn_samples) * feedback.memory
        feedback.line[sample & feedback.line_mask] = kept + errors[offset] * (1 - feedback.memory)
        vector_sum[offset] -= _before(feedback, sample, feedback.wait_samples) * feedback.gain


@inline
def _before(feedback: OneTurn, sample: int, delay_samples: float) -> complex:
    newer, part = sample - int(delay_samples), delay_samples - int(delay_samples)
    if newer <= feedback.first_sample:
        return 0j
    line, mask = feedback.line, feedback.line_mask
    return line[newer & mask] * (1 - part) + line[(newer - 1) & mask] * part
