"""The built-in controller's filters and default gains."""

import cmath
import math
from dataclasses import dataclass
from typing import Any

# The delay then takes 11° of phase at the crossover, and leaves a gain margin of 17 dB.
_DELAY_PHASE_AT_CROSSOVER_RAD = 0.2
# With next to no delay, more gain than this only turns noise into drive.
_HIGHEST_CROSSOVER_RAD_PER_S = math.tau * 50e3
_MOST_KNOTS = 1 << 18


@dataclass(frozen=True)
class FirstOrderFilter:
    """A first-order filter: s[k+1] = pole·s[k] + gain·x[k], and y[k] = direct·x[k] + s[k]."""

    pole: complex
    gain: complex
    direct: complex

    def response(self, z: Any) -> Any:
        return self.direct + self.gain / (z - self.pole)


def low_pass(corner_hz: float, sample_rate_hz: float) -> FirstOrderFilter:
    pole = math.exp(-math.tau * corner_hz / sample_rate_hz)
    return FirstOrderFilter(pole, pole * (1 - pole), 1 - pole)


def notch(offset_hz: float, half_width_hz: float, sample_rate_hz: float) -> FirstOrderFilter:
    """A zero on one side of the carrier, scaled so that the carrier passes unchanged."""
    zero = cmath.exp(1j * math.tau * offset_hz / sample_rate_hz)
    radius = math.exp(-math.tau * half_width_hz / sample_rate_hz)
    scale = (1 - radius * zero) / (1 - zero)
    return FirstOrderFilter(radius * zero, scale * (radius - 1) * zero, scale)


def in_parallel(cascade: list[FirstOrderFilter]) -> tuple[complex, list[FirstOrderFilter]]:
    """The same filter as a direct path and sections side by side. The poles must differ."""
    parallel = []
    for section in cascade:
        others = math.prod(
            other.response(section.pole) for other in cascade if other is not section
        )
        parallel.append(FirstOrderFilter(section.pole, section.gain * others, 0))
    return math.prod(section.direct for section in cascade), parallel


def learning_knots(pulse_samples: int, step_samples: int) -> tuple[int, int]:
    """How many knots a learnt feed-forward has, and the samples from one to the next."""
    spacing = max(step_samples, -(-pulse_samples // _MOST_KNOTS))
    return pulse_samples // spacing + 2, spacing


def default_kp(gamma_per_s: float, lag_s: float) -> float:
    """The normalised proportional gain for a loop whose delay and filters lag by `lag_s`."""
    return min(_DELAY_PHASE_AT_CROSSOVER_RAD / lag_s, _HIGHEST_CROSSOVER_RAD_PER_S) / gamma_per_s


def default_ki_per_s(gamma_per_s: float, kp: float) -> float:
    """The PI's zero is at a quarter of the crossover, or cancels the pole of a wider cavity."""
    return kp * gamma_per_s * max(kp / 4, 1)
