"""Faults, each of which a bit of the action register starts. They run the kernel's courses."""

import math

import numpy as np

from llrf_emulator.config import derived
from llrf_emulator.config.declaration.chain import CHANNELS
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.physics import faults as course
from llrf_emulator.physics.grid import GRID_POINTS_PER_TICK, step_samples
from llrf_emulator.twin.blocks import sections
from llrf_emulator.twin.blocks.arithmetic import (
    any_of,
    gated,
    is_above,
    logic,
    lsb_for,
    split,
    total,
)
from llrf_emulator.twin.blocks.circuit import Fixed, mux
from llrf_emulator.twin.blocks.tables import look_up
from llrf_emulator.twin.blocks.timers import counter, latch, timer
from llrf_emulator.twin.plant.context import Context
from llrf_emulator.twin.plant.timing import Timing

_ENERGY_BITS = 21


class Faults:
    """The bits that the other parts read. `watch` closes those that depend on the field."""

    def __init__(self, context: Context, timing: Timing) -> None:
        self._context, circuit, registers = context, context.circuit, context.registers
        self._clear = registers.action("fault.clear")
        self._has_field = circuit.wire(0, 1, 1.0, 0)
        self._may_start = logic(lambda a, b: a & b, self._has_field, timing.flags["flat_top"])
        self._quench_starts = self._when_there_is_field("quench")
        self._is_arcing, self.is_shorted = (
            timer(self._when_there_is_field(name), self._samples(length_s), self._clear)
            for name, length_s in (
                ("cavity_arc", course.CAVITY_ARC_S),
                ("waveguide_arc", course.WAVEGUIDE_ARC_S),
            )
        )
        duration = registers.add(
            "fault_duration",
            "How long a fault lasts that has no course of its own.",
            ("fault.duration_s",),
            lambda values: max(derived.samples(values, "fault.duration_s"), 1),
            "samples",
            limit=max(5, context.config["fault.duration_s"]) * context.rate_hz,
        )
        self._is_dead, self.is_tripped, self.is_sagging, self.is_beam_lost = (
            timer(registers.action(f"fault.{name}"), duration, self._clear)
            for name in ("dead_channel", "amplifier_trip", "amplifier_sag", "beam_loss")
        )
        self._channel = registers.add(
            "fault_channel",
            "The channel that dies: 0 is the probe, 1 forward and 2 reverse.",
            ("fault.channel",),
            lambda values: list(CHANNELS).index(values["fault.channel"]),
            limit=2,
        )
        self._strength = context.config["fault.strength"]
        self.sag = 10 ** (-course.SAG_DECADES * self._strength)
        self._gamma_per_s = derived.cavity(context.config).gamma_per_s

    def is_alive(self, channel: str) -> Fixed:
        number = list(CHANNELS).index(channel)
        return logic(
            lambda dead, which: (dead & (which == number)) ^ 1, self._is_dead, self._channel
        )

    def wall_loss(self, clock: int) -> Fixed:
        """What a quench and an arc add to the loss of a mode's step."""
        circuit = self._context.circuit
        quench, arc = (
            self._loss(self._final_per_s(least))
            for least in (course.LEAST_QUENCH_GAMMA_PER_S, course.ARC_GAMMA_PER_S)
        )
        lsb = lsb_for(quench, 20)
        self._quench_loss = circuit.wire(0, round(quench / lsb), lsb, clock)
        arc_loss = circuit.constant(round(arc / lsb_for(arc, 16)), lsb_for(arc, 16))
        return total([self._quench_loss, gated(self._is_arcing, arc_loss)])

    def watch(self, energy_j: Fixed) -> None:
        circuit, config = self._context.circuit, self._context.config
        energy_j = split(energy_j, max(energy_j.bits - _ENERGY_BITS, 0))[0]

        def is_over(part: float) -> Fixed:
            level_j = part * derived.reference_field_sqrt_j(config) ** 2
            return is_above(energy_j, circuit.constant(round(level_j / energy_j.lsb)))

        def limit_j(values: StationConfig) -> float:
            field_sqrt_j = values["cavity.quench_limit_mv"] / values["cavity.alpha_mv_per_sqrt_j"]
            return float(min(field_sqrt_j**2 or math.inf, energy_j.limit))

        has_field = is_over(course.ENOUGH_ENERGY)
        circuit.drive(self._has_field, has_field.earlier(has_field.ready))
        limit = self._context.registers.add(
            "quench_limit",
            "The cavity quenches above this stored energy.",
            ("cavity.quench_limit_mv",),
            limit_j,
            "J",
            energy_j.lsb,
            energy_j.limit,
        )
        tick_samples = GRID_POINTS_PER_TICK * step_samples(self._context.rate_hz)
        starts = logic(
            lambda sample, is_over, is_injected: ((sample == 0) & is_over) | is_injected,
            counter(circuit, tick_samples, energy_j.ready),
            is_above(energy_j, limit),
            self._quench_starts,
        )
        is_hot = timer(
            any_of([starts, is_over(course.SPENT_ENERGY)]),
            self._samples(course.QUENCH_COOLING_S),
            circuit.constant(0),
        )
        self._grow(latch(starts, logic(lambda hot, clear: (hot ^ 1) | clear, is_hot, self._clear)))

    def _grow(self, is_quenched: Fixed) -> None:
        """The loss rises in steps, as on the kernel's grid."""
        circuit, step = self._context.circuit, step_samples(self._context.rate_hz)
        steps = course.QUENCH_GROWTH_S * self._context.rate_hz / step
        # The loop is too slow for the first steps, so the first that it can make has their loss.
        late = -(-(is_quenched.ready + 5 - self._quench_loss.ready) // step)
        parts = course.QUENCH_GROWTH ** np.minimum(np.arange(int(steps) + late + 2) / steps - 1, 0)
        parts[late] = min(parts[: late + 1].sum(), 1)
        final_per_s = self._final_per_s(course.LEAST_QUENCH_GAMMA_PER_S)
        losses = [self._loss(final_per_s * part) for part in parts[late:]]
        last = len(losses) - 1
        is_quenched = is_quenched.delayed_to(self._quench_loss.ready + late * step - 4)
        sample = circuit.recursion(
            lambda n, on: mux(on & (n != step - 1), n + 1, 0), [is_quenched], 0, step - 1
        )
        row = circuit.recursion(
            lambda row, is_step, on: mux(on, row + (is_step & (row != last)), 0),
            [logic(lambda n: n == step - 1, sample), is_quenched],
            0,
            last,
        )
        loss = gated(is_quenched, look_up(row, [losses], self._quench_loss.lsb)[0])
        circuit.drive(self._quench_loss, loss.earlier(late * step))

    def _when_there_is_field(self, name: str) -> Fixed:
        """Such a fault waits for a flat-top with a field."""
        is_asked = self._context.registers.action(f"fault.{name}")
        is_waiting = latch(
            logic(lambda asked, may: asked & (may ^ 1), is_asked, self._may_start),
            any_of([self._may_start, self._clear]),
        )
        was_waiting = self._context.circuit.past(is_waiting)
        return logic(lambda a, b, may: (a | b) & may, is_asked, was_waiting, self._may_start)

    def _samples(self, length_s: float) -> Fixed:
        return self._context.circuit.constant(max(int(length_s * self._context.rate_hz), 1))

    def _final_per_s(self, least_per_s: float) -> float:
        return float(self._strength * max(least_per_s, course.LEAST_SPEED_UP * self._gamma_per_s))

    def _loss(self, rate_per_s: float) -> float:
        circuit, own_per_s = self._context.circuit, self._gamma_per_s
        return sections.loss(circuit, own_per_s + rate_per_s) - sections.loss(circuit, own_per_s)
