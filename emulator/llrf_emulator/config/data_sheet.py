"""Figures that a data sheet gives together, turned into the settings that are stored."""

import math
from collections.abc import Iterable
from dataclasses import replace

from llrf_emulator.config.station_config import Draft, Given, Layers
from llrf_emulator.errors import InputError

_Q_LOADED, _Q_EXT, _BETA = _COUPLINGS = ("cavity.q_loaded", "cavity.q_ext", "cavity.beta")
_LORENTZ, _MODES = "cavity.lorentz_hz_per_mv_per_m2", "cavity.mechanical_modes"
# Sheets print two or three digits, so figures that repeat each other agree only so well.
_ROUNDING = 0.05
# Near the lowest strong mode of a TESLA cavity in its tank.
_REPRESENTATIVE_MODE = {"frequency_hz": 260.0, "q": 20.0}


def with_one_coupling(layer: list[Given]) -> list[Given]:
    """One file's values, with any two of Q_0, Q_L, Q_ext and β as Q_0 and one other.

    Raises:
        InputError: The figures contradict each other.
    """
    for cavity in {given.cavity for given in layer}:
        own = [given for given in layer if given.cavity == cavity]
        couplings = [given for key in _COUPLINGS for given in own if given.setting.key == key]
        if len({given.setting.key for given in couplings}) < max(len(couplings), 2):
            continue
        walls = [given for given in own if given.setting.stored_key == "cavity.gamma_0_hz"]
        if not walls:
            # β is the better partner, since Q_L and Q_ext may differ in their last digit only.
            pair = couplings[0], couplings[-1]
            q_0 = [_q_0(*pair, *values) for values in _side_by_side(pair)]
            key = pair[0].key.rpartition(".")[0] + ".q_0"
            walls = [Given.of(key, q_0 if len(q_0) > 1 else q_0[0])]
            reason = f"From {pair[0].key} and {pair[1].key}."
            layer = [*layer, replace(walls[0], reason=reason)]
        if walls[0].setting.key == "cavity.q_0":
            for other in couplings[1:]:
                _check_agreement(walls[0], couplings[0], other)
            layer = [given for given in layer if given not in couplings[1:]]
    return layer


def with_lorentz_modes(layers: Layers) -> Layers:
    """The layers with mechanical modes that add up to the static Lorentz coefficient, if given.

    Raises:
        InputError: The cavity has no length.
    """
    if _LORENTZ not in layers:
        return layers
    draft, modes, reason = Draft(layers), [], ""
    for index in range(draft.count):
        cavity = draft.of_cavity(index)
        own = cavity[_MODES]
        if any(given.cavity in (None, index) for given in layers[_LORENTZ]):
            if not cavity["cavity.length_m"]:
                raise InputError(f"{_LORENTZ} needs cavity.length_m, the cavity's active length.")
            reason = (
                f"The modes' Lorentz coefficients are scaled to add up to {_LORENTZ}."
                if own
                else f"One representative mode carries {_LORENTZ}. It is not your cavity's own."
            )
            total = abs(cavity[_LORENTZ]) / cavity["cavity.length_m"] ** 2
            own = _scaled(own or (_REPRESENTATIVE_MODE,), total)
        modes.append(list(own))
    sizes = [replace(each, values=tuple(map(abs, each.values))) for each in layers[_LORENTZ]]
    return layers | {_MODES: [replace(Given.of(_MODES, modes), reason=reason)], _LORENTZ: sizes}


def _scaled(modes: tuple[dict[str, float], ...], total_hz_per_mv2: float) -> list[dict[str, float]]:
    weights = [mode.get("lorentz_hz_per_mv2", 0.0) for mode in modes]
    weights = weights if sum(weights) else [1.0] * len(modes)
    return [
        mode | {"lorentz_hz_per_mv2": total_hz_per_mv2 * weight / sum(weights)}
        for mode, weight in zip(modes, weights, strict=True)
    ]


def _side_by_side(figures: Iterable[Given]) -> list[tuple[float, ...]]:
    """Their values for each cavity, where one value stands for all."""
    lengths = {len(given.values) for given in figures}
    if len(lengths - {1}) > 1:
        keys = " and ".join(given.key for given in figures)
        raise InputError(f"{keys} have lists of different lengths. Give one value for each cavity.")
    return [
        tuple(given.values[index % len(given.values)] for given in figures)
        for index in range(max(lengths))
    ]


def _q_0(first: Given, second: Given, q: float, other: float) -> float:
    if second.setting.key == _BETA:
        return q * (1 + other) if first.setting.key == _Q_LOADED else q * other
    if q == other:
        raise InputError(
            f"{second.key} and {first.key} give the same quantity when they are equal, and leave "
            "Q_0 open. Keep one of them, or add cavity.q_0."
        )
    if q > other:
        raise InputError(f"{first.key} must be below {second.key} = {other:g}, not {q:g}.")
    return q * other / (other - q)


def _check_agreement(walls: Given, kept: Given, other: Given) -> None:
    for q_0, first, second in _side_by_side((walls, kept, other)):
        loaded = _q_loaded(kept, first, q_0), _q_loaded(other, second, q_0)
        if not math.isclose(*loaded, rel_tol=_ROUNDING):
            raise InputError(
                f"{kept.key} and {other.key} disagree: with Q_0 = {q_0:g} they give Q_L = "
                f"{loaded[0]:.4g} and {loaded[1]:.4g}. Any two of Q_0, Q_L, Q_ext and β fix the "
                "rest, so keep two."
            )


def _q_loaded(coupling: Given, value: float, q_0: float) -> float:
    beta = {_Q_LOADED: q_0 / value - 1, _Q_EXT: q_0 / value, _BETA: value}[coupling.setting.key]
    return q_0 / (1 + beta)
