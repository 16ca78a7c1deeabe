"""Mechanical modes of a cavity or a module, eight to a vector. x is a mode's detuning in rad/s.

    x'' + (Ω/Q) x' + Ω² x = Ω² · 2π · (−K |V/1 MV|² + b·u_piezo + vibration)

The step is exact for a held force, and staggered: the force at a grid point moves x from the
middle of the interval before it to the middle of the one after, where x then holds.
"""

import math
from collections.abc import Sequence

import numpy as np

from llrf_emulator.config.setting import Values
from llrf_emulator.kernel.blocks import noise
from llrf_emulator.kernel.blocks.signals import Grid
from llrf_emulator.kernel.jit.compiler import inline, stage
from llrf_emulator.kernel.jit.simd import delayed, fma, spread, total
from llrf_emulator.kernel.jit.structs import Pointer, Struct
from llrf_emulator.kernel.jit.vector_types import LANES, Float64x8


class ModeGroup(Struct):
    position: Float64x8
    velocity: Float64x8
    # The transition matrix, for the position as it is measured from where the force would rest it.
    position_by_position: Float64x8
    position_by_velocity: Float64x8
    velocity_by_position: Float64x8
    velocity_by_velocity: Float64x8
    lorentz_per_mv2: Float64x8
    piezo_per_v: Float64x8
    vibration_rms: Float64x8  # of a force that is drawn anew at each tick
    vibration: Float64x8


class Mechanics(Struct):
    groups: Pointer[ModeGroup]
    group_count: int
    mode_count: int
    vibrates: bool
    noise_key: int
    detuning_rad_per_s: float


def set_up(
    mechanics: Mechanics, grid: Grid, modes: Sequence[Values], scale: float, noise_key: int
) -> None:
    """`scale` multiplies the frequencies."""
    mechanics.mode_count, mechanics.noise_key = len(modes), noise_key
    mechanics.group_count = -(-len(modes) // LANES)
    mechanics.groups = ModeGroup.several(mechanics.group_count)
    mechanics.vibrates = any(mode["vibration_rms_hz"] for mode in modes)
    for number, mode in enumerate(modes):
        group, lane = mechanics.groups[number // LANES], number % LANES
        omega = math.tau * mode["frequency_hz"] * scale
        damping = omega / (2 * mode["q"])
        ringing = math.sqrt(omega**2 - damping**2)
        decay = math.exp(-damping * grid.step_s)
        cosine = decay * math.cos(ringing * grid.step_s)
        sine_s = decay * math.sin(ringing * grid.step_s) / ringing
        group.position_by_position[lane] = cosine + damping * sine_s
        group.position_by_velocity[lane] = sine_s
        group.velocity_by_position[lane] = -(omega**2) * sine_s
        group.velocity_by_velocity[lane] = cosine - damping * sine_s
        group.lorentz_per_mv2[lane] = -math.tau * mode["lorentz_hz_per_mv2"]
        group.piezo_per_v[lane] = math.tau * mode["piezo_hz_per_v"]
        # White force of variance σ², held for a tick, keeps up the variance σ²·tick·ΩQ/2 in x.
        gain = math.sqrt(grid.tick_s * omega * mode["q"] / 2) * np.sinc(
            omega * grid.tick_s / math.tau
        )
        group.vibration_rms[lane] = math.tau * mode["vibration_rms_hz"] / max(abs(gain), 1e-3)


def rest_at(mechanics: Mechanics, voltage_squared_mv2: float, piezo_v: float) -> float:
    """Put the modes where steady forces hold them, and return their detuning in rad/s."""
    groups = [mechanics.groups[index] for index in range(mechanics.group_count)]
    for group in groups:
        group.position = group.lorentz_per_mv2 * voltage_squared_mv2 + group.piezo_per_v * piezo_v
    return float(sum(group.position.sum() for group in groups))


def copy_motion(mechanics: Mechanics, twin: Mechanics) -> float:
    for index in range(mechanics.group_count):
        group, other = mechanics.groups[index], twin.groups[index]
        group.position, group.velocity = other.position, other.velocity
    return twin.detuning_rad_per_s


@inline
def step(mechanics: Mechanics, voltage_squared_mv2: float, piezo_v: float, steps: int) -> None:
    detuning = spread(0.0)
    for index in range(mechanics.group_count):
        group = mechanics.groups[index]
        rest = fma(group.piezo_per_v, piezo_v, group.vibration)
        rest = fma(group.lorentz_per_mv2, voltage_squared_mv2, rest)
        position, velocity = group.position, group.velocity
        for _ in range(steps):
            stretch, moved = position - rest, fma(group.position_by_velocity, velocity, rest)
            position = fma(group.position_by_position, stretch, moved)
            velocity = fma(
                group.velocity_by_position, stretch, group.velocity_by_velocity * velocity
            )
        group.position, group.velocity = position, velocity
        detuning = detuning + position
    mechanics.detuning_rad_per_s = total(detuning)


@stage
def tick(mechanics: Mechanics, tick_number: int) -> None:
    for index in range(mechanics.group_count):
        group = mechanics.groups[index]
        if mechanics.vibrates:
            draws = spread(0.0)
            for lane in range(min(mechanics.mode_count - index * LANES, LANES)):
                counter = tick_number * mechanics.mode_count + index * LANES + lane
                # The modes average over many draws, so these need only the variance of a Gaussian.
                draw = (noise.uniform(mechanics.noise_key, counter) - 0.5) * math.sqrt(12)
                draws = delayed(draws, spread(draw), 1)
            group.vibration = group.vibration_rms * draws
        # Rounds away motion of under 1e-100, before it becomes subnormal and slow.
        group.position = (group.position + 1e-84) - 1e-84
        group.velocity = (group.velocity + 1e-84) - 1e-84
