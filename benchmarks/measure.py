"""Timing, and the row that each benchmark reports."""

import time
from dataclasses import dataclass

import numba
import numpy as np

BLOCK_SAMPLES = 65_536


@dataclass
class Row:
    work: str
    value: float
    unit: str
    at_most: float | None = None
    at_least: float | None = None
    note: str = ""

    @property
    def holds(self):
        if self.at_most is None and self.at_least is None:
            return None
        return bool(
            (self.at_least or -np.inf)
            <= self.value
            <= (np.inf if self.at_most is None else self.at_most)
        )


@numba.njit
def _recurrence(drive, fields, a, b):
    field = 0j
    for index in range(drive.size):
        field = a * field + b * drive[index]
        fields[index] = field


_DRIVE, _FIELDS = np.ones(BLOCK_SAMPLES, complex), np.empty(BLOCK_SAMPLES, complex)


def bare_recurrence():
    _recurrence(_DRIVE, _FIELDS, 0.999 + 0.001j, 0.01 + 0j)


def side_by_side(*calls, seconds=1.0):
    """Each call's times, taken in turns so that all meet the same machine."""
    times = [[] for _ in calls]
    for call in calls:
        call()
    deadline = time.perf_counter() + seconds
    while time.perf_counter() < deadline or len(times[0]) < 5:
        for call, taken in zip(calls, times, strict=True):
            began = time.perf_counter()
            call()
            taken.append(time.perf_counter() - began)
    return [np.array(taken) for taken in times]


def against(work, call, reference, scale=1.0, unit="× bare", **target):
    """The ratio of the medians. The note has that of the best times, which a busy host spares."""
    ours, theirs = side_by_side(call, reference)
    best = scale * ours.min() / theirs.min()
    return Row(
        work, scale * np.median(ours) / np.median(theirs), unit, note=f"best {best:.3g}", **target
    )
