"""A user's table: straight lines between its rows, and flat beyond them."""

import numpy as np

from llrf_emulator.config.tables import Table


def value_at(table: Table, at: float) -> complex:
    return complex(np.interp(at, table.x, table.y))
