"""Short cuts through time that nobody drives or watches. They leave the bits of the long way."""

from llrf_emulator.kernel.jit.compiler import inline, stage
from llrf_emulator.kernel.jit.vector_types import LANES
from llrf_emulator.kernel.plant import cavity, environment, mechanics, modes
from llrf_emulator.kernel.schedule.state import State
from llrf_emulator.physics.grid import GRID_POINTS_PER_TICK


@stage
def skip_to_tick(state: State, end: int) -> None:
    """Take whole grid steps for as long as nothing else is due."""
    sample, step, guards = state.sample, state.grid.step_samples, state.interlocks
    if sample != state.next_grid_point or guards.was_wanted or guards.demanded:
        return
    if state.extras.acts_on_grid:
        return
    horizon = min(state.timing.next_event, state.faults.next_due, end - 1)
    points = min(-state.grid_points % GRID_POINTS_PER_TICK, (horizon - sample) // step)
    stop = sample + points * step
    if points < 1 or environment.moves_piezo(
        state.environment, state.timing, state.grid, sample, stop
    ):
        return
    if state.is_idle:
        _rest(state, points)
    elif _rings_in_whole_steps(state):
        _ring_down(state, points)
    else:
        return
    state.grid_points += points
    state.run.segment_start = stop - step
    state.sample = state.segment_end = state.next_grid_point = stop


@inline
def _rest(state: State, points: int) -> None:
    for index in range(state.cavity_count):
        each = state.cavities[index]
        slow_rad_per_s = each.drift.detuning_rad_per_s
        for _ in range(points):
            slow_rad_per_s += each.drift.rise_rad_per_s
        each.drift.detuning_rad_per_s = slow_rad_per_s
        mechanics.step(each.mechanics, 0.0, each.piezo_bias_v + state.held_piezo_v, points)


@inline
def _rings_in_whole_steps(state: State) -> bool:
    """Whether the last segment was one undriven step, and left no span to be taken in."""
    step = state.grid.step_samples
    return (
        (state.needs_grid or state.is_drifting)
        and state.sample - state.run.segment_start == step
        and step & (state.grid.span_tiles * LANES - 1) == 0
        and state.last.drive == 0
        and state.last_beam_a == 0
    )


@inline
def _ring_down(state: State, points: int) -> None:
    shared, cavities = state.environment, state.cavities
    shared.piezo_sine, shared.piezo_v = 0.0, state.held_piezo_v
    for _ in range(points):
        for index in range(state.cavity_count):
            cavity.grid_step(cavities[index], shared)
        for index in range(state.cavity_count):
            each = cavities[index]
            modes.ring_down(each.modes, cavity.detuning_rad_per_s(each), state.grid)
