"""The grid of samples on which the slow parts of a station move."""

NEVER = 1 << 62  # a sample that no run reaches
# Tuner, temperature, pressure and microphonics move once in so many grid steps: a tick.
GRID_POINTS_PER_TICK = 32
# A controller that holds a steady setpoint is checked for wind-up at every so many grid points.
STEADY_POINTS = 4
LONGEST_SEGMENT_SAMPLES = 256
# Straight lines between grid points follow a pulse's fill only if it has at least so many steps.
FEWEST_FILL_STEPS = 16
_LONGEST_STEP_S = 2e-6


def step_samples(sample_rate_hz: float) -> int:
    """The samples from one grid point to the next: as many as fit into 2 µs."""
    fitting = int(_LONGEST_STEP_S * sample_rate_hz + 1e-9)
    # Whole vectors of eight, and an even number of them, so that the usual loop delay of 1 µs is
    # half a step.
    multiple = 16 if fitting >= 16 else 8 if fitting >= 8 else 1
    return max(1, min(fitting // multiple * multiple, LONGEST_SEGMENT_SAMPLES))
