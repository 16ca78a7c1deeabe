"""A stepper tuner: a motor of limited speed between end stops, and a linkage with backlash."""

import math

from llrf_emulator.config.setting import Values
from llrf_emulator.kernel.blocks.signals import Grid
from llrf_emulator.kernel.jit.compiler import inline
from llrf_emulator.kernel.jit.structs import Struct


class Tuner(Struct):
    hz_per_step: float
    target_steps: float
    steps_per_tick: float
    half_backlash_steps: float
    travel_steps: float

    is_stuck: bool
    loop_steps: float  # what the tuner loop adds to the target
    motor_steps: float  # with the part of a step that is under way
    linkage_steps: float


def configure(tuner: Tuner, grid: Grid, values: Values) -> None:
    tuner.hz_per_step = values["tuner.hz_per_step"]
    tuner.target_steps = values["tuner.target_steps"]
    tuner.steps_per_tick = values["tuner.speed_steps_per_s"] * grid.tick_s
    tuner.half_backlash_steps = values["tuner.backlash_steps"] / 2
    tuner.travel_steps = values["tuner.travel_steps"]


def place(tuner: Tuner, loop_steps: int) -> None:
    """Put the motor where it is sent, with the slack in the middle."""
    tuner.loop_steps = loop_steps
    steps = min(max(tuner.target_steps + tuner.loop_steps, -tuner.travel_steps), tuner.travel_steps)
    tuner.motor_steps = tuner.linkage_steps = steps


@inline
def tick(tuner: Tuner) -> None:
    goal = math.floor(tuner.target_steps + tuner.loop_steps + 0.5)
    left = min(max(goal, -tuner.travel_steps), tuner.travel_steps) - tuner.motor_steps
    if left and not tuner.is_stuck:
        tuner.motor_steps += min(max(left, -tuner.steps_per_tick), tuner.steps_per_tick)
        steps, slack = math.floor(tuner.motor_steps + 0.5), tuner.half_backlash_steps
        tuner.linkage_steps = min(max(tuner.linkage_steps, steps - slack), steps + slack)
