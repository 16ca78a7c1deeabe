"""A goal's conditions as the trainee may see them, and the numbers that the trainee gives."""

import math
from collections.abc import Callable
from typing import Any, Literal

from llrf_emulator.config.declaration import SETTINGS
from llrf_emulator.config.declaration.readings import READINGS, Reading
from llrf_emulator.config.drill import terms
from llrf_emulator.config.setting import Setting
from llrf_emulator.errors import InputError, shown

_DECLARED: dict[str, Setting | Reading] = {reading.key: reading for reading in READINGS} | SETTINGS
_NO_LIMIT = 1e12
_UNSHOWN = {"label": "Hidden value", "value": "?", "limit": "not shown", "is_met": False}


def gauge(
    condition: dict[str, Any],
    value_of: Callable[[str], float],
    hides: Callable[[str], bool] | Literal[False],
) -> dict[str, Any]:
    """The present value against its limits, unless no display shows the quantity.

    For the trainee, the measured value stands in for a true one.
    """
    keys = terms(condition["key"])
    if hides:
        keys = [key.removeprefix("true.") for key in keys]
        if any(key not in _DECLARED or hides(key) for key in keys):
            return _UNSHOWN | {"label": condition["label"] or _UNSHOWN["label"]}
    source, value = _DECLARED[keys[0]], value_of("+".join(keys))
    low, high = condition["min"], condition["max"]
    if source.kind == "switch" and len(keys) == 1:
        words = ("off", "on") if isinstance(source, Setting) else ("no", "yes")
        text, limit = words[value > 0], f"wanted: {words[low > 0]}"
    else:
        digits = min(source.precision, 0 if abs(value) >= 1000 else 4)
        number = f"{value:.2e}" if source.unit == "mbar" else f"{value:.{digits}f}"
        text = f"{number} {source.unit}".strip()
        limit = f"{_span(low, high)} {source.unit}".strip()
    return {
        "label": condition["label"] or " + ".join(_DECLARED[key].pv or key for key in keys),
        "value": "—" if math.isnan(value) else text,
        "limit": limit,
        "is_met": low <= value <= high,
    }


def unit_of(total: str) -> str:
    return _DECLARED[terms(total)[0]].unit


def number_in(text: str, unit: str) -> float:
    """An answer as a number, which may have a decimal comma or a unit."""
    try:
        number = float(text.replace(",", ".").replace("−", "-"))
    except ValueError:
        try:
            number = Setting("", "", unit=unit).validate(text, "The answer")
        except InputError:
            number = math.nan
    if not math.isfinite(number):
        raise InputError(f"The answer must be a number, not {shown(text)}.")
    return number


def _span(low: float, high: float) -> str:
    if low <= -_NO_LIMIT:
        return f"at most {high:g}"
    return f"at least {low:g}" if high >= _NO_LIMIT else f"{low:g} to {high:g}"
