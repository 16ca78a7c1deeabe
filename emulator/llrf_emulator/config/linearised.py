"""A station's plant around its steady state, put together from the parts in `physics`."""

import math
from collections.abc import Sequence

import numpy as np

from llrf_emulator.config import derived, ring
from llrf_emulator.config.setting import Values
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.config.steady_state import SteadyCavity, SteadyState, runs_free
from llrf_emulator.physics import control, small_signal
from llrf_emulator.physics.linear import Part, connect, gain, iq, mix, times

CAVITY_INPUTS = ("added_detuning_hz", "piezo_v")
CAVITY_OUTPUTS = (*iq("probe", "forward", "reverse", "field"), "detuning_hz")
_SHARED = iq("wave", "beam", "vector_sum", "voltage")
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
            *_emission(values, one),
            mix("vector_sum", {"probe": 1 / len(indices)}),
            mix("voltage", {"field": values["cavity.alpha_mv_per_sqrt_j"] / len(indices)}),
        ]
        if not is_rigid:
            inside += _mechanics(values, one)
        # A field that runs free has no steady phase to a beam, unless the beam keeps up with it.
        if config["beam.follows_field"] or runs_free(config):
            field = one.amplitudes_sqrt_j[0]
            inside.append(small_signal.following_phase(one.beam_a, field, "field", "current"))
        inputs = iq("wave", "beam") + CAVITY_INPUTS
        outputs = (*iq("vector_sum", "voltage"), *CAVITY_OUTPUTS, "voltage_squared")
        parts.append(connect(inside, inputs, outputs).prefixed(prefix(config, index), _SHARED))
    return parts if is_rigid else parts + _modules(config, indices)


def rigid_beam(config: StationConfig, steady: SteadyState) -> list[Part]:
    """A ring's beam, from `voltage` to `beam` and `beam_phase_deg`, with all bunches in step."""
    if not derived.is_ring(config):
        return []
    oscillator = small_signal.synchrotron(
        config["ring.synchrotron_frequency_hz"],
        config["ring.damping_time_s"] or math.inf,
        focusing_per_mv(config),
        steady.cavities[0].beam_a,
    )
    return [oscillator]


def focusing_per_mv(config: StationConfig) -> complex:
    """A change δV of the mean voltage moves the beam's rest phase by −Re(this·δV) rad."""
    synchronous = ring.synchronous_phasor(config)
    voltage_mv = config["ring.voltage_mv"] * derived.phasor(0, config["controller.phase_deg"])
    return complex(synchronous / (synchronous.imag * voltage_mv))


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
    reflection = one.cavity.reflection
    return [
        mix("incident", {"wave": one.share}),
        mix("current", {"beam": 1}),
        gain([[1]], ["added_detuning_hz"], ["detuning_hz"]),
        *(
            small_signal.electrical_mode(one.cavity, number, amplitude)
            for number, amplitude in enumerate(one.amplitudes_sqrt_j)
        ),
        # What the waveguide returns of the emitted wave is already in the modes' poles.
        mix("arriving", {"incident": 1, "emitted": reflection / (1 + reflection)}),
        mix("reflected", {"emitted": 1, "arriving": -1}),
    ]


def _emission(values: Values, one: SteadyCavity) -> list[Part]:
    """The loss rises with the amplitude, which a current against the field stands for."""
    field, alpha = one.amplitudes_sqrt_j[0], values["cavity.alpha_mv_per_sqrt_j"]
    if not derived.emission_w(values, alpha * abs(field)):
        return []
    below, above = (
        derived.emission_w(values, alpha * abs(field) * x) / x**2 for x in (0.999, 1.001)
    )
    steepening_per_s = (above - below) / 0.002 / (2 * abs(field) ** 2)
    # Half of a change, plus half of its mirror image, is its part along the field.
    along = times(0.5, 0.5 * field / field.conjugate())
    return [gain(-steepening_per_s / (0.5e6 * alpha) * along, iq("field"), iq("current"))]


def _modules(config: StationConfig, indices: Sequence[int]) -> list[Part]:
    modes, size, parts = config["module.mechanical_modes"], config["module.cavities"], []
    for index in indices if modes else ():
        own, shared = prefix(config, index), f"module{index // size + 1}_"
        weight = config.of_cavity(index)["module.coupling"]
        sources = [f"{own}voltage_squared", f"{own}piezo_v", f"{shared}detuning_hz"]
        sinks = [f"{shared}voltage_squared", f"{shared}piezo_v", f"{own}added_detuning_hz"]
        parts.append(gain(weight * np.eye(3), sources, sinks))
    for module in sorted({index // size for index in indices}):
        parts += [part.prefixed(f"module{module + 1}_", ()) for part in _oscillators(modes, 1)]
    return parts


def _mechanics(values: Values, one: SteadyCavity) -> list[Part]:
    force = small_signal.lorentz_force(
        one.amplitudes_sqrt_j[0], values["cavity.alpha_mv_per_sqrt_j"]
    )
    return [
        force,
        *_oscillators(values["cavity.mechanical_modes"], values["cavity.mechanical_scale"]),
    ]


def _oscillators(modes: Sequence[Values], scale: float) -> list[Part]:
    return [
        small_signal.mechanical_mode(
            f"mechanical{number}",
            mode["frequency_hz"] * scale,
            mode["q"],
            mode["lorentz_hz_per_mv2"],
            mode["piezo_hz_per_v"],
        )
        for number, mode in enumerate(modes, start=1)
    ]


def _measurement(values: Values) -> list[Part]:
    parts = [mix("probe", {"pickup": derived.cable(values, "probe")})]
    for name, own, other in (
        ("forward", "arriving", "reflected"),
        ("reverse", "reflected", "arriving"),
    ):
        cable = derived.cable(values, name)
        parts.append(mix(name, {own: cable, other: cable * derived.leak(values, name)}))
    return parts
