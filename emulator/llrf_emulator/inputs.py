"""Checks the arrays of drive, beam and piezo voltage that a caller gives."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.errors import InputError, shown


def check_samples(name: str, values: NDArray, largest: float, unit: str) -> None:
    is_good = (np.abs(values.real) <= largest) & (np.abs(values.imag) <= largest)
    if not is_good.all():
        index = int(is_good.argmin())
        raise InputError(
            f"{name}[{index}] is {values[index]}. It must be finite and within ±{largest:g} {unit}."
        )


def as_samples(name: str, values: Any, dtype: type) -> NDArray:
    try:
        array = np.atleast_1d(values)
        if array.ndim == 1 and np.can_cast(array.dtype, dtype, "same_kind"):
            return np.ascontiguousarray(array, dtype)
    except ValueError:
        pass
    kind = "numbers" if dtype is complex else "real numbers"
    raise InputError(f"{name} must be one row of {kind}, not {shown(values)}.")


def beside_drive(
    name: str, values: Any, dtype: type, samples: int, largest: float, unit: str
) -> NDArray | None:
    if values is None:
        return None
    array = as_samples(name, values, dtype)
    if len(array) not in (1, samples):
        raise InputError(
            f"{name} has {len(array)} samples and drive has {samples}. Make them equal."
        )
    check_samples(name, array, largest, unit)
    return np.ascontiguousarray(np.broadcast_to(array, samples))
