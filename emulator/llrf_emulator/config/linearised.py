"""A station's plant around its steady state, put together from the parts in `physics`."""

from collections.abc import Sequence

import numpy as np

from llrf_emulator.config import derived
from llrf_emulator.config.setting import Values
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.config.steady_state import SteadyCavity, SteadyState, cable, runs_free
from llrf_emulator.physics import control, small_signal
from llrf_emulator.physics.linear import Part, connect, gain, iq, mix, times

CAVITY_INPUTS = ("added_detuning_hz", "piezo_v")
CAVITY_OUTPUTS = (*iq("probe", "forward", "reverse", "field"), "detuning_hz")
_SHARED = iq("wave", "beam", "vector_sum")
_NO_LEAK_DB = 200
_LEAST_DRIVE_SQRT_W = 1e-6


def prefix(config: StationConfig, index: int) -> str:
    """What stands before the names of a cavity's signals."""
    return f"cav{index + 1}_" if config.count > 1 else ""


def state_count(values: Values) -> int:
    """The number of real states of one cavity."""
    lists = ("cavity.passband_offsets_hz", "cavity.mechanical_modes")
    return 2 + 2 * sum(len(values[key]) for key in lists)


def cavities(
    config: StationConfig, steady: SteadyState, indices: Sequence[int], is_rigid: bool = False
) -> list[Part]:
    """The continuous parts between `wave` and `beam`, and `vector_sum` and each cavity's signals.

    Args:
        config: The station.
        steady: Its steady state.
        indices: The cavities that make up the vector sum.
        is_rigid: Leaves out the mechanical modes.
    """
    parts = []
    for index in indices:
        values, one = config.of_cavity(index), steady.cavities[index]
        inside = [
            *_modes(one),
            *_measurement(values),
            mix("vector_sum", {"probe": 1 / len(indices)}),
        ]
        if not is_rigid:
            inside += _mechanics(values, one)
        # A field that runs free has no steady phase to a beam, unless the beam keeps up with it.
        if config["beam.follows_field"] or runs_free(config):
            field = one.amplitudes_sqrt_j[0]
            inside.append(small_signal.following_phase(one.beam_a, field, "field", "current"))
        inputs, outputs = iq("wave", "beam") + CAVITY_INPUTS, iq("vector_sum") + CAVITY_OUTPUTS
        parts.append(connect(inside, inputs, outputs).prefixed(prefix(config, index), _SHARED))
    return parts


def steady_drive(config: StationConfig, steady: SteadyState) -> complex:
    """The drive in √W that holds the steady state, or comes nearest."""
    needed = derived.drive_for(config, steady.wave_sqrt_w) or _LEAST_DRIVE_SQRT_W
    return needed / derived.phasor(config["amplifier.gain_db"], config["amplifier.phase_deg"])


def amplifier(config: StationConfig, steady: SteadyState, is_sampled: bool) -> Part:
    """From `drive` to `wave`. Compression gives amplitude less gain than phase."""
    ahead = derived.phasor(config["amplifier.gain_db"], config["amplifier.phase_deg"])
    drive = ahead * steady_drive(config, steady)
    below, at, above = derived.amplifier_curve(config)(abs(drive) * np.array([0.999, 1, 1.001]))
    radial, tangential = (above - below) / (0.002 * abs(drive)), at / abs(drive)
    mirrored = (radial - tangential) / 2 * drive / drive.conjugate()
    slopes = times((radial + tangential) / 2, mirrored) @ times(ahead)
    corner_hz = config["amplifier.bandwidth_hz"]
    if not corner_hz:
        band = mix("wave", {"amplified": 1})
    elif is_sampled:
        section = control.low_pass(corner_hz, config["sample_rate_hz"])
        band = small_signal.sampled_filter(section, "amplified", "wave")
    else:
        band = small_signal.low_pass(corner_hz, "amplified", "wave")
    return connect([gain(slopes, iq("drive"), iq("amplified")), band], iq("drive"), iq("wave"))


def _modes(one: SteadyCavity) -> list[Part]:
    return [
        mix("incident", {"wave": one.share}),
        mix("current", {"beam": 1}),
        gain([[1]], ["added_detuning_hz"], ["detuning_hz"]),
        *(
            small_signal.electrical_mode(one.cavity, number, amplitude)
            for number, amplitude in enumerate(one.amplitudes_sqrt_j)
        ),
        mix("reflected", {"emitted": 1, "incident": -1}),
    ]


def _mechanics(values: Values, one: SteadyCavity) -> list[Part]:
    force = small_signal.lorentz_force(
        one.amplitudes_sqrt_j[0], values["cavity.alpha_mv_per_sqrt_j"]
    )
    return [force] + [
        small_signal.mechanical_mode(
            f"mechanical{number}",
            mode["frequency_hz"] * values["cavity.mechanical_scale"],
            mode["q"],
            mode["lorentz_hz_per_mv2"],
            mode["piezo_hz_per_v"],
        )
        for number, mode in enumerate(values["cavity.mechanical_modes"], start=1)
    ]


def _measurement(values: Values) -> list[Part]:
    parts = [mix("probe", {"pickup": cable(values, "probe")})]
    directivity_db = values["measurement.directivity_db"]
    for name, own, other in (
        ("forward", "incident", "reflected"),
        ("reverse", "reflected", "incident"),
    ):
        leak = derived.phasor(-directivity_db, values[f"measurement.{name}_leak_deg"])
        leak *= directivity_db < _NO_LEAK_DB
        parts.append(mix(name, {own: cable(values, name), other: cable(values, name) * leak}))
    return parts
