"""A user's table as the kernel reads it: straight lines between its rows, and flat beyond them."""

import numpy as np

from llrf_emulator.config.tables import Table
from llrf_emulator.kernel.jit.compiler import stage
from llrf_emulator.kernel.jit.structs import Pointer, Struct


class Curve(Struct):
    rows: int  # zero if there is no table
    row: int  # where the last search ended, since time seldom goes back
    time_s: Pointer[float]
    values: Pointer[complex]
    slope_per_s: complex  # at the last time that was looked up


def set_up(curve: Curve, table: Table | str) -> None:
    if isinstance(table, Table):
        curve.rows = len(table.x)
        curve.time_s = np.ascontiguousarray(table.x)
        curve.values = np.ascontiguousarray(table.y)


@stage
def value_at(curve: Curve, time_s: float) -> complex:
    times, last = curve.time_s, curve.rows - 1
    curve.slope_per_s = 0j
    if time_s < times[0]:
        return curve.values[0]
    if time_s >= times[last]:
        return curve.values[last]
    row = curve.row if times[curve.row] <= time_s else 0
    while times[row + 1] <= time_s:
        row += 1
    curve.row = row
    rise = curve.values[row + 1] - curve.values[row]
    curve.slope_per_s = rise * (1 / (times[row + 1] - times[row]))
    return curve.values[row] + curve.slope_per_s * (time_s - times[row])
