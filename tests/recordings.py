"""Recordings of random stations, as a lab's uncalibrated channels would show them."""

import math
from dataclasses import dataclass

import numpy as np

from llrf_emulator import Station
from llrf_tools.fit import fit_station
from llrf_tools.fit.station_file import as_config

CHANNELS = ("probe", "forward", "reverse")


@dataclass
class Lab:
    """A station, and the faults of the channels that record it."""

    settings: dict
    gains: np.ndarray
    leaks: np.ndarray  # of reverse into forward, and of forward into reverse
    delays: tuple  # in samples
    noises: np.ndarray  # relative to each channel's peak
    phase_sign: int
    seconds: float
    rng: np.random.Generator
    decimation: int = 1

    @property
    def known(self):
        return {key: self.settings[key] for key in ("cavity.frequency_hz", "cavity.r_over_q_ohm")}

    def truth(self, field=1.0, **changes):
        setpoint = {"controller.amplitude_mv": field * self.settings["controller.amplitude_mv"]}
        self.station = Station(as_config(self.settings | setpoint | changes))
        return self.station.run(self.seconds)

    def measured(self, block, cavity=0):
        probe, forward, reverse = (getattr(block, name)[cavity] for name in CHANNELS)
        waves = [probe, forward + self.leaks[0] * reverse, reverse + self.leaks[1] * forward]
        found = {}
        for name, wave, gain, delay, noise in zip(
            CHANNELS, waves, self.gains, self.delays, self.noises, strict=True
        ):
            wave = np.r_[np.zeros(20 + delay), wave][: len(wave)]
            wave = (
                wave[: len(wave) // self.decimation * self.decimation]
                .reshape(-1, self.decimation)
                .mean(1)
            )
            hiss = self.rng.normal(size=(len(wave), 2)) @ [1, 1j] / math.sqrt(2)
            wave = gain * (wave + noise * abs(wave).max() * hiss)
            found[name] = wave if self.phase_sign > 0 else wave.conj()
        return found

    def save(self, path, waves):
        step_s = self.decimation / self.settings["sample_rate_hz"]
        columns = {"time_s": step_s * np.arange(len(waves["probe"]))}
        for name, wave in waves.items():
            is_complex = np.iscomplexobj(wave)
            columns |= (
                {f"{name}_i": wave.real, f"{name}_q": wave.imag} if is_complex else {name: wave}
            )
        table = np.column_stack(list(columns.values()))
        np.savetxt(path, table, "%.10g", ",", header=",".join(columns), comments="")
        return path

    def peak_mv(self, block):
        return abs(block.field).max() * np.mean(self.station.get("cavity.alpha_mv_per_sqrt_j"))

    def fit(self, folder, spoil=None, **options):
        block = self.truth()
        waves = self.measured(block)
        path = self.save(folder / "pulse.csv", spoil(waves) if spoil else waves)
        return fit_station(path, self.known, self.peak_mv(block), **options)

    def another_pulse(self, folder, field=1.2, **changes):
        return self.save(folder / "other.csv", self.measured(self.truth(field, **changes)))


def _lab(rng, settings, seconds, **options):
    def phasors(sizes):
        return sizes * np.exp(1j * rng.uniform(0, math.tau, len(sizes)))

    drawn = {
        "gains": phasors(10 ** rng.uniform(-2, 3, 3)),
        "leaks": phasors(10 ** (-rng.uniform(20, 40, 2) / 20)),
        "delays": tuple(rng.integers(0, 6, 3)),
        "noises": 10 ** rng.uniform(-4, -2.7) * np.array([1, *rng.uniform(1, 3, 2)]),
        "phase_sign": int(rng.choice([1, -1])),
    }
    return Lab(settings, seconds=seconds, rng=rng, **drawn | options)


def _modes(rng, static_hz_per_mv2, low_hz, high_hz):
    parts = rng.dirichlet(np.full(rng.integers(1, 4), 2.0))
    return [
        {
            "frequency_hz": rng.uniform(low_hz, high_hz),
            "q": rng.uniform(10, 100),
            "lorentz_hz_per_mv2": part * static_hz_per_mv2,
        }
        for part in parts
    ]


def superconducting(seed, **options):
    """A pulse of 2 ms under feedback."""
    rng = np.random.default_rng(seed)
    voltage_mv, static = rng.uniform(12, 24), rng.uniform(0.5, 1.3)
    fill_s, flat_top_s = rng.uniform(4e-4, 8e-4), rng.uniform(5e-4, 1e-3)
    settings = {
        "sample_rate_hz": 1e6,
        "cavity.frequency_hz": 1.3e9,
        "cavity.r_over_q_ohm": 1036,
        "cavity.gamma_ext_hz": rng.uniform(120, 400),
        "cavity.detuning_hz": rng.uniform(0, 1) * static * voltage_mv**2,
        "cavity.mechanical_modes": _modes(rng, static, 200, 700),
        "timing.mode": "pulsed",
        "timing.fill_s": fill_s,
        "timing.flat_top_s": flat_top_s,
        "controller.amplitude_mv": voltage_mv,
    }
    return _lab(rng, settings, fill_s + flat_top_s + 7e-4, **options)


def copper(seed, **options):
    """A pulse of some ten time constants."""
    rng = np.random.default_rng(seed)
    half_hz, beta = 10 ** rng.uniform(4, 5.6), rng.uniform(0.7, 3)
    tau_s = 1 / (math.tau * half_hz)
    settings = {
        "sample_rate_hz": float(f"{rng.uniform(30, 120) / tau_s:.3g}"),
        "cavity.frequency_hz": float(f"{2e4 * half_hz:.4g}"),
        "cavity.r_over_q_ohm": 300,
        "cavity.gamma_0_hz": half_hz / (1 + beta),
        "cavity.gamma_ext_hz": half_hz * beta / (1 + beta),
        "cavity.detuning_hz": rng.uniform(-0.5, 0.5) * half_hz,
        "timing.mode": "pulsed",
        "timing.fill_s": 2 * tau_s,
        "timing.flat_top_s": rng.uniform(3, 12) * tau_s,
        "controller.amplitude_mv": 3.0,
    }
    return _lab(rng, settings, 22 * tau_s, **options)


def self_excited(seed, **options):
    """A narrow cavity that is pulsed in a self-excited loop, and recorded with a slow digitiser."""
    rng = np.random.default_rng(seed)
    settings = {
        "sample_rate_hz": 5e6,
        "cavity.frequency_hz": 1.3e9,
        "cavity.r_over_q_ohm": 1036,
        "cavity.gamma_ext_hz": rng.uniform(14, 30),
        "cavity.detuning_hz": rng.uniform(0, 100),
        "cavity.mechanical_modes": _modes(rng, rng.uniform(0.6, 1.2), 150, 450),
        "timing.mode": "pulsed",
        "timing.repetition_rate_hz": 2,
        "timing.fill_s": 0.015,
        "timing.flat_top_s": 0.04,
        "controller.mode": "SELA",
        "controller.amplitude_mv": rng.uniform(6, 12),
    }
    return _lab(rng, settings, 0.1, **{"decimation": 1000} | options)
