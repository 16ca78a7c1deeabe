"""The timing of a pulse, from its calibrated waves."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from llrf_tools.fit import signals


@dataclass(frozen=True)
class Timing:
    """Rows of the record's first pulse."""

    start: int
    flat_top: int
    stop: int
    end: int  # of the record, or the start of the next pulse
    is_pulsed: bool  # the record shows both the start and the end of the drive
    period_rows: float | None

    @property
    def flat_rows(self) -> slice:
        return slice(self.flat_top, self.stop)


def find_timing(probe: NDArray, forward: NDArray) -> Timing:
    count = len(probe)
    width = max(count // 2000, 1)
    drive, level = abs(signals.smoothed(forward, width)), abs(signals.smoothed(probe, width))
    least = max(0.03 * drive.max(), 4 * signals.noise_rms(forward) / np.sqrt(width))
    is_on = drive > min(least, 0.5 * drive.max())
    # A drive that only passes through zero has not been switched off.
    pulses: list[tuple[int, int]] = []
    for start, stop in signals.runs(is_on):
        if pulses and level[start] > 0.5 * level[pulses[-1][1] - 1] > 0.1 * level.max():
            start = pulses.pop()[0] if stop - start > 2 * width else start
        pulses.append((start, stop))
    pulses = [
        p
        for p in pulses
        if level[p[0] : p[1] + 1].max()
        > max(0.5 * level.max(), 1.5 * level[p[0]] * (p != pulses[0]))
        and p[1] - p[0] > 2 * width + 1
    ]
    start, stop = pulses[0] if pulses else (0, count)
    is_from_empty = level[start] < 0.3 * level[start:stop].max()
    is_pulsed = bool(is_from_empty and stop < count - 2)
    start, stop = _at_half_height(drive, level, start, stop)
    period = (pulses[-1][0] - pulses[0][0]) / (len(pulses) - 1) if len(pulses) > 1 else None
    end = pulses[1][0] if len(pulses) > 1 else count
    return Timing(
        start,
        start + _fill_rows(level[start:stop], drive[start:stop]),
        stop,
        end,
        is_pulsed,
        period,
    )


def _at_half_height(drive: NDArray, level: NDArray, start: int, stop: int) -> tuple[int, int]:
    """Where the drive's edges pass half their height. A slow rise is part of the fill."""
    reach = (stop - start) // 10 + 1
    rising, falling = drive[start : start + reach], drive[stop - reach : stop][::-1]
    has_begun = (rising >= np.median(rising) / 2) | (
        level[start : start + reach] > 0.01 * level.max()
    )
    return start + int(has_begun.argmax()), stop - int(np.argmax(falling >= np.median(falling) / 2))


def _fill_rows(level: NDArray, drive: NDArray) -> int:
    """To where the drive steps down, or else to where the field is nearly at its last level."""
    plateau = np.median(level[-max(len(level) // 10, 1) :])
    nearly, reached = (int(np.argmax(level >= part * plateau)) for part in (0.85, 0.99))
    width = max(len(level) // 200, 1)
    around = drive[nearly : min(reached + reached // 10 + 2 * width, len(level) - 3 * width)]
    drops = around[: -2 * width] - around[2 * width :]
    if len(drops) and drops.max() > 0.15 * around.max():
        first = int(drops.argmax())
        step = around[first : first + 2 * width + 1]
        reached = nearly + first + int(np.argmax(step <= (step[0] + step[-1]) / 2))
    return min(max(reached, 1), max(len(level) - max(len(level) // 20, 2), 1))
