"""The power that field emission and multipacting take from a cavity. The forms are empirical."""

import math

# A band's loss rises to its full size over this part of its lowest voltage.
_BAND_EDGE = 0.02
# Readings of losses and of the beam's oscillation are smoothed over this time.
READING_TIME_S = 0.2


def emission_w(voltage_mv: float, onset_mv: float, onset_w: float, steepness: float) -> float:
    """Fowler and Nordheim's current times the voltage, less its value at the onset."""
    if not 0 < onset_mv < voltage_mv:
        return 0.0
    ratio = voltage_mv / onset_mv
    return onset_w * (math.exp(3.5 * math.log(ratio) + steepness * (1 - 1 / ratio)) - 1)


def part_in_band(voltage_mv: float, low_mv: float, high_mv: float) -> float:
    """The part of a multipacting band's full loss that there is at this voltage."""
    inside_mv = min(voltage_mv - low_mv, high_mv - voltage_mv)
    return min(max(inside_mv / (_BAND_EDGE * low_mv), 0.0), 1.0)
