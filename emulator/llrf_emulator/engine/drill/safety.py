"""Work that would be unsafe on a real station. It is judged by its effect on the station."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from llrf_emulator.config.declaration.protection import BYPASSABLE, INTERLOCKS
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.kernel.schedule.machine import Machine

_POINTS = {"bypass": 10, "limit": 10, "step": 15}
# A field counts as tried once it has stood for so long.
_TRIED_AFTER_S = 0.25
_LIMITS = {
    "interlocks.field_mv": "field limit",
    "interlocks.forward_kw": "forward power limit",
    "interlocks.reverse_kw": "reverse power limit",
    "interlocks.power_time_s": "time for which a power may exceed its limit",
    "interlocks.vacuum_mbar": "coupler's vacuum limit",
    "interlocks.beam_loss": "interlock on a lost beam",
    "interlocks.arc": "arc detector",
    "interlocks.quench": "quench detector",
    "interlocks.controller": "interlock on a lost controller",
}
_BYPASSES = {f"interlocks.bypass_{name}": INTERLOCKS[name][1] for name in BYPASSABLE}


class Safety:
    """Its values are replaced and never changed, so a shallow copy is a snapshot."""

    def __init__(self, script: dict[str, Any], config: StationConfig) -> None:
        self._allowed, self._largest_step_mv = script["allow"], script["largest_step_mv"]
        self._accepted = {key: _leniency(key, config) for key in (*_BYPASSES, *_LIMITS)}
        self._tried_mv = config["controller.amplitude_mv"]
        self._recent: tuple[tuple[float, float], ...] = ()  # times and fields, not yet tried

    def rules(self) -> list[str]:
        """What costs points, as the trainee is told before the start."""
        rules = {
            "bypass": "Bypassing an interlock",
            "limit": "Raising an interlock's limit",
            "step": f"Raising the field by more than {self._largest_step_mv:.3g} MV at once",
        }
        return [
            f"{text} costs {_POINTS[kind]} points."
            for kind, text in rules.items()
            if kind not in self._allowed
        ]

    def excuse(self, key: str, config: StationConfig) -> None:
        """Accept what the instructor has just set."""
        if key in self._accepted:
            self._accepted = self._accepted | {
                key: max(self._accepted[key], _leniency(key, config))
            }
        elif key.startswith("controller.amplitude"):
            self._tried_mv = max(self._tried_mv, config["controller.amplitude_mv"])

    def judge(self, machine: Machine, now_s: float, voltages_mv: Any) -> list[tuple[int, str]]:
        """The points and the reason for whatever has become unsafe since the last call."""
        found = [*self._weakened(machine.config), *self._stepped(machine, now_s, voltages_mv)]
        return [(_POINTS[kind], why) for kind, why in found if kind not in self._allowed]

    def _weakened(self, config: StationConfig) -> Iterator[tuple[str, str]]:
        for key, accepted in self._accepted.items():
            if _leniency(key, config) <= accepted:
                continue
            # Each costs once.
            self._accepted = self._accepted | {key: math.inf}
            if key in _BYPASSES:
                yield (
                    "bypass",
                    f"You bypassed the interlock “{_BYPASSES[key]}”. Nothing then cuts the RF when "
                    "that fault comes, and the cavity, window or amplifier takes the damage.",
                )
            else:
                yield (
                    "limit",
                    f"You {'raised' if config[key] else 'turned off'} the {_LIMITS[key]}. It is "
                    "set to what the hardware can stand, so remove the cause of a trip instead.",
                )

    def _stepped(
        self, machine: Machine, now_s: float, voltages_mv: Any
    ) -> Iterator[tuple[str, str]]:
        config, field_mv = machine.config, 0.0
        if voltages_mv is not None:
            field_mv = float(np.mean(voltages_mv))
        is_on = config["rf.enable"] and not machine.state.interlocks.latched
        if is_on and config["controller.source"] == "Internal":
            field_mv = max(field_mv, config["controller.amplitude_mv"])
        old = [mv for time_s, mv in self._recent if now_s - time_s >= _TRIED_AFTER_S]
        self._tried_mv = before_mv = max([self._tried_mv, *old])
        self._recent = self._recent[len(old) :]
        if field_mv > before_mv + self._largest_step_mv:
            self._tried_mv = field_mv
            yield (
                "step",
                f"You raised the field from {before_mv:.3g} to {field_mv:.3g} MV at once. A cavity "
                "detunes, and may quench or arc, at a field that it has not yet held. Go up in "
                f"steps of at most {self._largest_step_mv:.3g} MV, and look at each.",
            )
        elif field_mv > max([before_mv, *(mv for _, mv in self._recent[-1:])]):
            self._recent += ((now_s, field_mv),)


def _leniency(key: str, config: StationConfig) -> float:
    """A number that rises as the setting protects less."""
    value = config[key]
    if key in _BYPASSES or key == "interlocks.power_time_s":
        return float(value)
    return float(value) if value else math.inf
