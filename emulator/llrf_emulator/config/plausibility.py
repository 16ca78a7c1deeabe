"""Figures that are allowed, but so far from any real station's that a slip is more likely."""

import math

import numpy as np

from llrf_emulator.config import derived
from llrf_emulator.config.declaration import SETTINGS
from llrf_emulator.config.station_config import Draft, Layers

# For each key, the span of real stations and the unit that a value outside it may be meant in.
_SIZES = {
    "cavity.frequency_hz": (2e5, math.inf, "Hz", "MHz"),
    "sample_rate_hz": (1e3, math.inf, "Hz", "MHz"),
    "cavity.passband_offsets_hz": (2e3, math.inf, "Hz", "kHz"),
    "cavity.length_m": (0, 15, "m", "cm"),
    "controller.amplitude_mv": (0, 150, "MV", "kV"),
    "amplifier.saturation_kw": (0, 3e5, "kW", "W"),
    "loop.delay_s": (0, 0.05, "s", "us"),
}
# Cavities above this frequency have no ferrite, so their Q is thousands or more.
_UNLOADED_ABOVE_HZ = 5e7
_LOWEST_Q_FROM_RATE, _LOWEST_Q_AS_TYPED = 2000, 300
_MOST_POWER_W = 5e8


def implausible_size(layers: Layers) -> str:
    """A sentence on the first such figure, or nothing. One slip makes other figures odd too."""
    draft = Draft(layers)
    for key, (low, high, unit, meant) in _SIZES.items():
        values = np.hstack(draft.stored(key) if SETTINGS[key].per_cavity else [draft[key]])
        if odd := [value for value in values if value and not low <= abs(value) <= high]:
            meant = "MHz" if meant == "kHz" and abs(odd[0]) < 50 else meant
            return (
                f"{key} is {odd[0]:g} {unit}, which is implausible. Did you mean {meant}? "
                f'Write "{odd[0]:g} {meant}".'
            )
    frequency_hz = draft["cavity.frequency_hz"]
    for key, q_key in (
        ("cavity.gamma_ext_hz", "cavity.q_ext"),
        ("cavity.gamma_0_hz", "cavity.q_0"),
    ):
        if key not in layers or frequency_hz < _UNLOADED_ABOVE_HZ or not draft[key]:
            continue
        typed, q = layers[key][-1].setting.key, frequency_hz / (2 * draft[key])
        if typed == key and q < _LOWEST_Q_FROM_RATE:
            return (
                f"{key} is {draft[key]:g} Hz, which makes a Q of only {q:.3g}. This key is a "
                f"half-bandwidth. If the figure is a Q, write {q_key} = {draft[key]:g}."
            )
        if typed != key and q < _LOWEST_Q_AS_TYPED:
            return (
                f"{typed} makes a Q of only {q:.3g}, which is implausible. If the figure is a "
                f"half-bandwidth in Hz, give it as {key}."
            )
    if (power_w := abs(derived.operating_point(draft).forward_sqrt_w) ** 2) > _MOST_POWER_W:
        return (
            f"A cavity needs {1e-6 * power_w:,.0f} MW at the setpoint, which is implausible. Check "
            "that the setpoint is in MV, r/Q in Ω and the beam current in mA."
        )
    return ""


def mixed_frequencies(draft: Draft) -> str:
    """A sentence on cavities that one amplifier cannot drive together, or nothing."""
    frequencies_hz = draft.stored("cavity.frequency_hz")
    low_hz, high_hz = min(frequencies_hz), max(frequencies_hz)
    if high_hz - low_hz <= min(draft["cavity.gamma_0_hz"] + draft["cavity.gamma_ext_hz"], 1e4):
        return ""
    return (
        f"cavity.frequency_hz runs from {1e-6 * low_hz:.10g} to {1e-6 * high_hz:.10g} MHz, but one "
        "amplifier has one frequency, and the model drives every cavity as if it were its own. "
        "Give each frequency a station of its own, or a small difference as cavity.detuning_hz."
    )
