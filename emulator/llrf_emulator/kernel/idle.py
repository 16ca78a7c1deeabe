"""A short cut through idle time that nobody watches. It leaves the bits that the long way would."""

from llrf_emulator.kernel import environment, mechanics
from llrf_emulator.kernel.compiler import stage
from llrf_emulator.kernel.signals import GRID_POINTS_PER_TICK
from llrf_emulator.kernel.state import State


@stage
def skip_to_tick(state: State, end: int) -> None:
    """Take whole grid steps, a cavity at a time, for as long as nothing else is due."""
    sample, step, guards = state.sample, state.grid.step_samples, state.interlocks
    if sample != state.next_grid_point or guards.was_wanted or guards.demanded:
        return
    horizon = min(state.timing.next_event, state.faults.next_due, end - 1)
    points = min(-state.grid_points % GRID_POINTS_PER_TICK, (horizon - sample) // step)
    stop = sample + points * step
    if points < 1 or environment.moves_piezo(
        state.environment, state.timing, state.grid, sample, stop
    ):
        return
    for index in range(state.cavity_count):
        cavity = state.cavities[index]
        slow_rad_per_s = cavity.drift.detuning_rad_per_s
        for _ in range(points):
            slow_rad_per_s += cavity.drift.rise_rad_per_s
        cavity.drift.detuning_rad_per_s = slow_rad_per_s
        mechanics.step(cavity.mechanics, 0.0, cavity.piezo_bias_v + state.held_piezo_v, points)
    state.grid_points += points
    state.run.segment_start = stop - step
    state.sample = state.segment_end = state.next_grid_point = stop
