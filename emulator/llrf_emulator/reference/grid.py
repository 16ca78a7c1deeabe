"""The lengths of a sample, a grid step and a tick."""

from llrf_emulator.physics.grid import GRID_POINTS_PER_TICK, step_samples


class Grid:
    def __init__(self, sample_rate_hz: float) -> None:
        self.step_samples = step_samples(sample_rate_hz)
        self.tick_samples = GRID_POINTS_PER_TICK * self.step_samples
        self.sample_s = 1 / sample_rate_hz
        self.step_s = self.step_samples / sample_rate_hz
        self.tick_s = GRID_POINTS_PER_TICK * self.step_s
