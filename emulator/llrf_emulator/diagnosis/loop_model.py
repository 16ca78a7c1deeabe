"""The loop that a measured controller makes with the station's π mode."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from llrf_emulator.config import derived, frontend
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.diagnosis.response import Branch
from llrf_emulator.physics import control


@dataclass(frozen=True)
class LoopFigures:
    """The worse of the two sides of the carrier. An unstable loop has negative margins."""

    crossover_hz: float  # zero if the gain is below one everywhere
    phase_margin_deg: float
    gain_margin_db: float
    critical_hz: float  # where the phase reaches −180°

    def meets(self, config: StationConfig) -> bool:
        return bool(
            self.gain_margin_db >= config["check.gain_margin_db"]
            and self.phase_margin_deg >= config["check.phase_margin_deg"]
        )


def amplifier_gain(config: StationConfig) -> complex:
    """Ahead of its saturation."""
    return derived.phasor(config["amplifier.gain_db"], config["amplifier.phase_deg"])


def probe_gain(config: StationConfig) -> complex:
    """From the cavities' mean field to the vector sum."""
    gains_db, phases_deg = (
        config.stored(f"measurement.probe_{error}") for error in ("gain_db", "phase_deg")
    )
    return complex(np.mean(list(map(derived.phasor, gains_db, phases_deg))))


def probe_adcs_sqrt_j(config: StationConfig) -> list[tuple[float, float]]:
    """For each of the firmware's probe ADCs, the fields of its full scale and of one count."""
    found = []
    for adc in frontend.converters(config, "adc"):
        if adc.entry["signal"] in ("probe", "vector_sum"):
            full_scale = adc.full_scale / 10 ** (adc.entry["gain_db"] / 20)
            found.append((full_scale, full_scale / 2 ** (adc.entry["bits"] - 1)))
    return found


def probe_count_sqrt_j(config: StationConfig) -> float:
    return max((count for _, count in probe_adcs_sqrt_j(config)), default=0.0)


def cable_gain(config: StationConfig) -> complex:
    """All the errors of gain and phase from the drive to the vector sum, for a small drive."""
    splits = [derived.phasor(0, phase) for phase in config.stored("cavity.drive_phase_deg")]
    return amplifier_gain(config) * complex(np.mean(splits)) * probe_gain(config)


def needed_wave_sqrt_w(config: StationConfig) -> float:
    """The amplifier's output at the setpoint, with beam."""
    return abs(derived.operating_point(config).forward_sqrt_w) * math.sqrt(config.count)


def needed_drive_sqrt_w(config: StationConfig) -> float:
    drive = derived.drive_for(config, needed_wave_sqrt_w(config))
    return abs(drive / amplifier_gain(config)) or 1.0


def usual_crossover_hz(config: StationConfig) -> float:
    """The crossover that the built-in controller would choose for this station's delay."""
    return control.default_kp(1.0, derived.loop_lag_s(config)) / math.tau


def passband_modes_hz(config: StationConfig) -> list[float]:
    """Where the modes appear after sampling."""
    cavity, rate_hz = derived.cavity(config), config["sample_rate_hz"]
    poles = [cavity.pole_per_s(mode) for mode in cavity.modes()[1:]]
    return [math.remainder(pole.imag / math.tau, rate_hz) for pole in poles]


def plant(config: StationConfig, frequency_hz: np.ndarray, delay_samples: float) -> np.ndarray:
    """From the drive to the vector sum, with no error of phase."""
    cavity, rate_hz = derived.cavity(config), config["sample_rate_hz"]
    s = 1j * math.tau * frequency_hz
    wave = min(needed_wave_sqrt_w(config), derived.saturation_sqrt_w(config))
    compression = wave / abs(derived.drive_for(config, wave)) if wave else 1
    gain = compression * abs(cable_gain(config)) / math.sqrt(config.count)
    found = gain * cavity.coupling_sqrt_per_s / (s - cavity.pole_per_s(cavity.modes()[0]))
    if corner_hz := config["amplifier.bandwidth_hz"]:
        found *= control.low_pass(corner_hz, rate_hz).response(np.exp(s / rate_hz))
    return found * np.exp(-s * (delay_samples + 0.5) / rate_hz)


def figures(config: StationConfig, path: Branch, delay_samples: float) -> LoopFigures:
    """With the loop phase put right."""
    rate_hz, turn = config["sample_rate_hz"], cmath.rect(1, -cmath.phase(path.gain))
    lowest_hz = min(1e-2 * derived.cavity(config).gamma_per_s / math.tau, 1e-4 * rate_hz)
    frequency_hz, sides = np.geomspace(lowest_hz, rate_hz / 2, 1500), []
    for sign in (1, -1):
        loop = turn * path.at(sign * frequency_hz / rate_hz)
        loop *= plant(config, sign * frequency_hz, delay_samples)
        phase = sign * np.angle(loop)
        # It starts between +90° and −180°, give or take the errors of the fit.
        phase[0] -= math.tau * (phase[0] > 0.75 * math.pi)
        margin_deg = 180 + np.degrees(np.unwrap(phase))
        above = np.flatnonzero(abs(loop) > 1)
        falls = np.flatnonzero((margin_deg[:-1] > 0) & (margin_deg[1:] <= 0))
        # The first fall after the best phase, since beyond it the fit has little but noise.
        best = int(np.argmax(np.where(frequency_hz < rate_hz / 8, margin_deg * frequency_hz, 0)))
        critical = next((at for at in falls if at >= best), len(loop) - 1)
        sides.append(
            LoopFigures(
                float(frequency_hz[above[-1]]) if len(above) else 0.0,
                float(margin_deg[above[-1]]) if len(above) else math.inf,
                -20 * math.log10(abs(loop[critical]) + 1e-300),
                float(frequency_hz[critical]),
            )
        )
    by_gain = min(sides, key=lambda side: side.gain_margin_db)
    return LoopFigures(
        max(side.crossover_hz for side in sides),
        min(side.phase_margin_deg for side in sides),
        by_gain.gain_margin_db,
        by_gain.critical_hz,
    )
