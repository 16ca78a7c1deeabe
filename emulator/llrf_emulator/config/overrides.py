"""Puts one set of overrides over another, as a station file goes over its preset."""

from collections.abc import Mapping
from typing import Any

from llrf_emulator.config import loader
from llrf_emulator.config.declaration import find


def merged(under: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    """Both as dotted keys. A key of `over` replaces any that gives the same quantity."""
    later = dict(loader._dotted(over, ""))
    taken = {_quantity(key) for key in later}
    return {
        key: value
        for key, value in loader._dotted(under, "")
        if not taken & {_quantity(key), (_quantity(key)[0], None)}
    } | later


def _quantity(key: str) -> tuple[str, int | None]:
    setting, cavity = find(key)
    return setting.stored_key, cavity
