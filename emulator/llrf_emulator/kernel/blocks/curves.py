"""A table as the kernel reads it: straight lines between its rows, and flat beyond them."""

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.config.tables import Table
from llrf_emulator.kernel.jit.compiler import stage
from llrf_emulator.kernel.jit.structs import Pointer, Struct


class Curve(Struct):
    rows: int  # zero if there is no table
    row: int  # where the last search ended, since the next is seldom far from it
    x: Pointer[float]
    y: Pointer[complex]


def set_up(curve: Curve, table: Table | str) -> None:
    curve.rows = 0
    if isinstance(table, Table):
        load(curve, table.x, table.y)


def load(curve: Curve, x: NDArray, y: NDArray) -> None:
    curve.rows, curve.row = len(x), 0
    curve.x, curve.y = _read_only(x, float), _read_only(y, complex)


def _read_only(values: NDArray, dtype: type) -> NDArray:
    """So that snapshots can share a long table."""
    view: NDArray = np.ascontiguousarray(values, dtype).view()
    view.flags.writeable = False
    return view


@stage
def value_at(curve: Curve, at: float) -> complex:
    x, row, last = curve.x, curve.row, curve.rows - 1
    if at < x[0]:
        return curve.y[0]
    if at >= x[last]:
        return curve.y[last]
    while x[row] > at:
        row -= 1
    while x[row + 1] <= at:
        row += 1
    curve.row = row
    slope = (curve.y[row + 1] - curve.y[row]) * (1 / (x[row + 1] - x[row]))
    return curve.y[row] + slope * (at - x[row])
