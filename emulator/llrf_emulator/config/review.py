"""Completes a station as its format says, and says what will keep it from working."""

import json
import warnings
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from llrf_emulator.config.choices import TUNING_KEYS, with_choices
from llrf_emulator.config.obstacles import obstacles
from llrf_emulator.config.plausibility import mixed_frequencies
from llrf_emulator.config.station_config import Layers, StationConfig

_Result = TypeVar("_Result")


def completed(layers: Layers) -> StationConfig:
    """A station of format 2. A preset's tuning stays, unless the changes to it have outgrown it."""
    config = StationConfig(_analysed(with_choices, layers) or layers)
    own = _without_tuning(layers, of_presets_only=True)
    found = _analysed(obstacles, config) if own.keys() != layers.keys() else None
    if found:
        return _analysed(_working, own) or config
    return config


def findings(config: StationConfig, layers: Layers, is_completed: bool) -> Iterator[str]:
    """Why the station cannot work, and the tuning with which it would."""
    if mixed := mixed_frequencies(config):
        yield mixed
        return
    found = _analysed(obstacles, config)
    if found is None:
        yield "The station's figures are too extreme to foresee whether it reaches its setpoint."
    elif found:
        yield from found[:-1]
        yield found[-1] + _better_tuning(config, layers, is_completed)


def _better_tuning(config: StationConfig, layers: Layers, is_completed: bool) -> str:
    own, bare = (_without_tuning(layers, of_presets_only) for of_presets_only in (True, False))
    better = None if is_completed else _analysed(_working, layers) or _analysed(_working, own)
    opening = "With format = 2 the station would work, since that chooses"
    if not better and own.keys() != bare.keys() and (better := _analysed(_working, bare)):
        written = [key for key in own if key not in bare and better[key] != config[key]]
        opening = f"Without your {', '.join(written)} it would work, since format = 2 chooses"
    if not better:
        return ""
    keys = dict.fromkeys([*better.reasons(), *(key for key in TUNING_KEYS if key in layers)])
    lines = [f"{key} = {_typed(better[key])}" for key in keys if better[key] != config[key]]
    return f" {opening} {', '.join(lines)}." if lines else ""


def _working(layers: Layers) -> StationConfig | None:
    config = StationConfig(with_choices(layers))
    return None if obstacles(config) else config


def _without_tuning(layers: Layers, of_presets_only: bool) -> Layers:
    return {
        key: given
        for key, given in layers.items()
        if key not in TUNING_KEYS or (of_presets_only and not all(g.is_preset for g in given))
    }


def _typed(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else json.dumps(value)


def _analysed(analysis: Callable[..., _Result], subject: object) -> _Result | None:
    """None if the numbers defeat the analysis. A station that is valid must load all the same."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            return analysis(subject)
    except (ArithmeticError, ValueError):
        return None
