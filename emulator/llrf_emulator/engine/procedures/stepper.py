"""The tuners' motor controller: relative moves, their status, and the counts of steps.

Like a real one it has no encoder. It sends its steps and reports them, whether the motor turns
or not, and the steps that a stuck motor misses are lost.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from llrf_emulator.errors import InputError
from llrf_emulator.kernel.schedule.machine import Machine

_SETTLING_S = 0.02  # by which the motor may trail the steps that were sent


@dataclass(frozen=True)
class _Axis:
    left_steps: float = 0.0
    counted_sample: int = 0
    is_moving: bool = False
    carried_steps: float = 0.0
    signed_steps: float = 0.0
    total_steps: float = 0.0


class Steppers:
    def __init__(self, machine: Machine, change: Callable[[str, Any], None]) -> None:
        self._machine, self._change = machine, change
        self.axes = [_Axis()] * machine.config.count

    @property
    def is_active(self) -> bool:
        return any(axis.is_moving for axis in self.axes)

    def move(self, index: int, steps: float) -> None:
        axis, values = self.axes[index], self._machine.config.of_cavity(index)
        if not values["tuner.hz_per_step"]:
            raise InputError("stepper.move_steps: the cavity has no tuner. Give tuner.hz_per_step.")
        if axis.is_moving:
            raise InputError("stepper.move_steps: the tuner is moving. Wait, or abort the move.")
        whole = round(steps + axis.carried_steps)
        self.axes[index] = replace(
            axis,
            left_steps=whole,
            counted_sample=self._machine.sample,
            is_moving=True,
            carried_steps=steps + axis.carried_steps - whole,
        )
        self._aim(index, whole)

    def abort(self, index: int) -> None:
        if self.axes[index].is_moving:
            self._count(index)
        self._stop(index)

    def clear(self, index: int, count: str) -> None:
        cleared: dict[str, Any] = {f"{count}_steps": 0.0}
        self.axes[index] = replace(self.axes[index], **cleared)

    def look(self) -> None:
        settling = _SETTLING_S * self._machine.config["sample_rate_hz"]
        for index, axis in enumerate(self.axes):
            if axis.left_steps:
                self._count(index)
            elif axis.is_moving and self._machine.sample >= axis.counted_sample + settling:
                self._stop(index)

    def readings(self) -> dict[str, Any]:
        tuners = [self._tuner(index) for index in range(len(self.axes))]
        places = [(tuner.motor_steps, tuner.travel_steps) for tuner in tuners]
        moving = [
            axis.is_moving or (not tuner.is_stuck and abs(self._goal(tuner) - at) >= 1)
            for axis, tuner, (at, _) in zip(self.axes, tuners, places, strict=True)
        ]
        return {
            "stepper.is_moving": moving,
            "stepper.is_done": [not each for each in moving],
            "stepper.is_at_low_limit": [at <= -end for at, end in places],
            "stepper.is_at_high_limit": [at >= end for at, end in places],
            "stepper.signed_steps": [axis.signed_steps for axis in self.axes],
            "stepper.total_steps": [axis.total_steps for axis in self.axes],
        }

    def _tuner(self, index: int) -> Any:
        return self._machine.state.cavities[index].drift.tuner

    def _goal(self, tuner: Any) -> float:
        end = tuner.travel_steps
        return float(min(max(tuner.target_steps + tuner.loop_steps, -end), end))

    def _count(self, index: int) -> None:
        axis, tuner, config = self.axes[index], self._tuner(index), self._machine.config
        elapsed_s = (self._machine.sample - axis.counted_sample) / config["sample_rate_hz"]
        most = elapsed_s * config.of_cavity(index)["tuner.speed_steps_per_s"]
        sent = math.copysign(min(most, abs(axis.left_steps)), axis.left_steps)
        is_at_limit = math.copysign(1, sent) * tuner.motor_steps >= tuner.travel_steps
        self.axes[index] = replace(
            axis,
            left_steps=0.0 if is_at_limit else axis.left_steps - sent,
            counted_sample=self._machine.sample,
            signed_steps=axis.signed_steps + sent,
            total_steps=axis.total_steps + abs(sent),
        )

    def _stop(self, index: int) -> None:
        axis = self.axes[index]
        signed, total = round(axis.signed_steps), round(axis.total_steps)
        self.axes[index] = _Axis(0.0, 0, False, axis.carried_steps, signed, total)
        self._aim(index, 0)

    def _aim(self, index: int, steps: int) -> None:
        """Send the motor that far from where it is."""
        tuner = self._tuner(index)
        goal = min(max(tuner.motor_steps + steps, -tuner.travel_steps), tuner.travel_steps)
        if (target := round(goal - tuner.loop_steps)) != tuner.target_steps:
            self._change(f"tuner.{index + 1}.target_steps", target)
