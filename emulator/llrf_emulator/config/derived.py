"""Physical quantities that follow from a station's settings."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.config.setting import Values
from llrf_emulator.errors import InputError
from llrf_emulator.physics import Cavity, OperatingPoint, amplifier, beam_phasor_a, control, limits

# No drive or beam may exceed these, so that no product of them can overflow.
LARGEST_DRIVE_SQRT_W = 1e9
LARGEST_BEAM_A = 1e6
LARGEST_PIEZO_V = 1e4
_NO_LEAK_DB = 200


def cavity(values: Values) -> Cavity:
    return Cavity(
        frequency_hz=values["cavity.frequency_hz"],
        gamma_0_per_s=math.tau * values["cavity.gamma_0_hz"],
        gamma_ext_per_s=math.tau * values["cavity.gamma_ext_hz"],
        alpha_v_per_sqrt_j=1e6 * values["cavity.alpha_mv_per_sqrt_j"],
        detuning_rad_per_s=math.tau * _working_detuning_hz(values),
        cells=round(values["cavity.cells"]),
        passband_offsets_hz=values["cavity.passband_offsets_hz"],
        reflection=reflection(values),
    )


def reflection(values: Values) -> complex:
    """The part ρ of the reverse wave that the waveguide returns into the forward one."""
    loss_db = values["waveguide.return_loss_db"]
    return phasor(-loss_db, values["waveguide.return_phase_deg"]) if loss_db < _NO_LEAK_DB else 0j


def emission_w(values: Values, voltage_mv: float) -> float:
    law = (values[f"field_emission.{key}"] for key in ("onset_mv", "onset_w", "steepness"))
    return limits.emission_w(voltage_mv, *law)


def at_setpoint(values: Values) -> Cavity:
    """The cavity with the loss that field emission adds at the setpoint."""
    plain, loss_w = cavity(values), emission_w(values, values["controller.amplitude_mv"])
    added_per_s = loss_w / (2 * reference_field_sqrt_j(values) ** 2)
    return replace(plain, gamma_0_per_s=plain.gamma_0_per_s + added_per_s)


def is_ring(values: Values) -> bool:
    return bool(values["ring.synchrotron_frequency_hz"])


def has_monitors(values: Values) -> bool:
    """Whether the station's samples carry a pick-up and a reference."""
    keys = ("lo_phase_noise", "reference_phase_noise", "reference_drift_part")
    return is_ring(values) or any(values[f"measurement.{key}"] for key in keys)


def has_measured_phase_noise(values: Values) -> bool:
    names = ("probe", "forward", "reverse", "lo")
    return any(values[f"measurement.{name}_phase_noise"] for name in names)


def setpoint_sqrt_j(values: Values) -> float:
    return float(values["controller.amplitude_mv"] / values["cavity.alpha_mv_per_sqrt_j"])


def setpoint(values: Values) -> complex:
    return setpoint_sqrt_j(values) * phasor(0, values["controller.phase_deg"])


def reference_field_sqrt_j(values: Values) -> float:
    """The field that ranges and ratios are scaled to, which must not be zero."""
    return setpoint_sqrt_j(values) or 1.0


def beam_a(values: Values) -> complex:
    """The beam phasor as it is set, while the gate is open."""
    return beam_phasor_a(
        1e-3 * values["beam.current_ma"],
        math.radians(values["beam.phase_deg"]),
        values["beam.convention"],
    )


def mean_beam_a(values: Values) -> complex:
    """The beam phasor averaged over its pattern. A ring's beam follows the setpoint's phase."""
    pattern = values["beam.pattern"] or (1.0,)
    mean_a = beam_a(values) * sum(pattern) / len(pattern)
    return mean_a * phasor(0, values["controller.phase_deg"]) if is_ring(values) else mean_a


def operating_point(values: Values) -> OperatingPoint:
    """At the setpoint with beam, in the frame where the field is real."""
    beam = mean_beam_a(values) if values["beam.enable"] else 0j
    if not values["beam.follows_field"]:
        beam *= phasor(0, -values["controller.phase_deg"])
    return OperatingPoint(at_setpoint(values), reference_field_sqrt_j(values), beam)


def optimal_detuning_hz(values: Values) -> float:
    return operating_point(values).optimal_detuning_rad_per_s / math.tau


def detuning_at_setpoint_hz(values: Values) -> float:
    """The static detuning, less what the Lorentz force of a steady field takes from it."""
    lorentz = sum(mode["lorentz_hz_per_mv2"] for mode in values["cavity.mechanical_modes"])
    shared = sum(mode["lorentz_hz_per_mv2"] for mode in values["module.mechanical_modes"])
    neighbours = min(values["module.cavities"], values["cavity.count"])
    lorentz += shared * neighbours * values["module.coupling"] ** 2
    return float(values["cavity.detuning_hz"] - lorentz * values["controller.amplitude_mv"] ** 2)


def _working_detuning_hz(values: Values) -> float:
    """A pulse is over before the mechanics settle, so the feed-forward's figure stands for it."""
    if is_pulsed(values) and values["cavity.mechanical_modes"]:
        return float(values["controller.model_detuning_hz"])
    return detuning_at_setpoint_hz(values)


def samples(values: Values, key: str) -> int:
    return round(float(values[key] * values["sample_rate_hz"]))


def delay_samples(values: Values) -> int:
    return max(1, samples(values, "loop.delay_s"))


def is_pulsed(values: Values) -> bool:
    return bool(values["timing.mode"] == "pulsed")


def phasor(gain_db: float, phase_deg: float) -> complex:
    phase_rad = math.radians(phase_deg)
    return 10 ** (gain_db / 20) * complex(math.cos(phase_rad), math.sin(phase_rad))


def forward_share(values: Values, total_share: float) -> complex:
    """An empty cavity's forward wave over the amplifier's."""
    fraction = values["cavity.power_share"] / total_share
    share = math.sqrt(fraction) * phasor(0, values["cavity.drive_phase_deg"])
    return share / (1 + reflection(values))


def cable(values: Values, channel: str) -> complex:
    key = f"measurement.{channel}"
    return phasor(values[f"{key}_gain_db"], values[f"{key}_phase_deg"])


def leak(values: Values, channel: str) -> complex:
    """The part of the other wave that the forward or the reverse channel picks up."""
    directivity_db = values["measurement.directivity_db"]
    if channel == "probe" or directivity_db >= _NO_LEAK_DB:
        return 0j
    return phasor(-directivity_db, values[f"measurement.{channel}_leak_deg"])


def saturation_sqrt_w(values: Values) -> float:
    """The amplifier's largest output, or infinity."""
    match values["amplifier.kind"]:
        case "linear":
            return math.inf
        case "table":
            if not values["amplifier.table"]:
                raise InputError('amplifier.kind = "table" needs amplifier.table to name a file.')
            return float(np.abs(values["amplifier.table"].y).max())
    return math.sqrt(1e3 * values["amplifier.saturation_kw"])


def saturating_drive_sqrt_w(values: Values) -> float:
    """The drive beyond which the amplifier has little or nothing more to give."""
    match values["amplifier.kind"]:
        case "klystron":
            return saturation_sqrt_w(values) * amplifier.KLYSTRON_SATURATING_INPUT
        case "table":
            table = values["amplifier.table"]
            return float(table.x[np.abs(table.y).argmax()])
    return 1.6 * saturation_sqrt_w(values)


def amplifier_curve(values: Values) -> Callable[[NDArray], NDArray]:
    """The complex output for a real, positive drive, both in √W."""
    full = saturation_sqrt_w(values)
    am_pm_rad = math.radians(values["amplifier.am_pm_deg"])
    match values["amplifier.kind"]:
        case "solid-state":
            hardness = values["amplifier.hardness"]
            return lambda drive: full * amplifier.solid_state(drive / full, hardness, am_pm_rad)
        case "klystron":
            return lambda drive: full * amplifier.klystron(drive / full, am_pm_rad)
        case "table":
            table = values["amplifier.table"]
            x, y = table.x[table.x > 0], table.y[table.x > 0]
            phase = np.unwrap(np.angle(y))
            return lambda drive: (
                np.interp(drive, np.r_[0, x], np.r_[0, np.abs(y)])
                * np.exp(1j * np.interp(drive, x, phase))
            )
    return lambda drive: drive + 0j


def filter_sections(values: Values) -> list[control.FirstOrderFilter]:
    """The built-in controller's filters, in the order that the error passes them."""
    rate_hz = values["sample_rate_hz"]
    sections = []
    if values["controller.notch"]:
        half_width_hz = min(values["controller.notch_width_hz"] / 2, rate_hz / 2)
        # Sampling may fold a mode onto the carrier, which must pass, or onto another's notch.
        taken_hz = [0.0]
        for offset_hz in values["cavity.passband_offsets_hz"]:
            if all(abs(math.remainder(offset_hz - hz, rate_hz)) > half_width_hz for hz in taken_hz):
                sections.append(control.notch(offset_hz, half_width_hz, rate_hz))
                taken_hz.append(offset_hz)
    if values["controller.filter_hz"]:
        sections.append(control.low_pass(values["controller.filter_hz"], rate_hz))
    return sections


def fitted_interlocks(values: Values) -> int:
    """A bit for each interlock that the station has. The manual trip, number 6, needs none."""
    keys = ("arc", "quench", "field_mv", "forward_kw", "reverse_kw", "controller")
    numbered = [*enumerate(keys), (7, "beam_loss"), (8, "vacuum_mbar")]
    return sum(bool(values[f"interlocks.{key}"]) << n for n, key in numbered)


def acts_on_grid(values: Values) -> bool:
    """Whether a ring's beam, field emission, multipacting or a module's mechanics are at work."""
    keys = ("field_emission.onset_mv", "module.mechanical_modes", "interlocks.vacuum_mbar")
    return is_ring(values) or any(values[key] for key in keys)


def has_beam_slots(values: Values) -> bool:
    keys = ("pattern", "charge_jitter_percent", "phase_jitter_deg")
    return any(values[f"beam.{key}"] for key in keys)


def loop_lag_s(values: Values) -> float:
    """The delay, the hold of each sample, and the low-pass filters' time constants."""
    corners_hz = (values["controller.filter_hz"], values["amplifier.bandwidth_hz"])
    filters_s = sum(1 / (math.tau * corner) for corner in corners_hz if corner)
    return float((delay_samples(values) + 0.5) / values["sample_rate_hz"] + filters_s)


def drive_for(values: Values, forward: complex) -> complex:
    """The drive at which the amplifier gives that wave, or comes nearest."""
    if values["amplifier.kind"] == "linear" or not forward:
        return forward
    return complex(_drives_for(values, np.array(forward)))


def inverts_amplifier(values: Values) -> bool:
    return values["controller.invert_amplifier"] and values["amplifier.kind"] != "linear"


def inverse_amplifier(values: Values) -> tuple[NDArray, NDArray]:
    """The feed-forward's table: real forward waves, and the complex drives that give them."""
    largest = abs(amplifier_curve(values)(np.array(saturating_drive_sqrt_w(values))))
    forwards = np.linspace(0, largest, 1025)
    return forwards, _drives_for(values, forwards)


def _drives_for(values: Values, forward: NDArray) -> NDArray:
    curve = amplifier_curve(values)
    drives = np.linspace(0, saturating_drive_sqrt_w(values), 20_001)
    drive = np.interp(abs(forward), np.maximum.accumulate(np.abs(curve(drives))), drives)
    return drive * np.exp(1j * (np.angle(forward) - np.angle(curve(drive))))


def drive_per_rate(values: Values) -> float:
    """The drive in √W for each √J/s of dA/dt, as the built-in controller takes it to be."""
    return math.sqrt(
        values["cavity.count"] / (2 * math.tau * values["controller.model_gamma_ext_hz"])
    )
