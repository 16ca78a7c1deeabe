"""A stepper tuner: a motor of limited speed between end stops, and a linkage with backlash."""

import math

from llrf_emulator.config.setting import Values


def within(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


class Tuner:
    def __init__(self, values: Values, loop_steps: int = 0) -> None:
        self.loop_steps: float = loop_steps  # what the tuner loop adds to the target
        self.motor_steps = self.linkage_steps = self._goal_steps(values)

    def tick(self, values: Values, tick_s: float) -> None:
        if left := self._goal_steps(values) - self.motor_steps:
            self.motor_steps += within(left, values["tuner.speed_steps_per_s"] * tick_s)
            steps, slack = math.floor(self.motor_steps + 0.5), values["tuner.backlash_steps"] / 2
            self.linkage_steps = steps + within(self.linkage_steps - steps, slack)

    def _goal_steps(self, values: Values) -> float:
        steps = math.floor(values["tuner.target_steps"] + self.loop_steps + 0.5)
        return within(steps, values["tuner.travel_steps"])
