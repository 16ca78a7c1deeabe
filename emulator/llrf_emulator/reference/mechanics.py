"""The mechanical modes of a cavity or a module. x is a mode's detuning in rad/s.

    x'' + (Ω/Q) x' + Ω² x = Ω² · 2π · (−K |V/1 MV|² + b·u_piezo + vibration)

The force is held for a grid step, in which x swings freely about the place where it would rest.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.config.setting import Values
from llrf_emulator.reference import noise
from llrf_emulator.reference.grid import Grid


class Mechanics:
    def __init__(self, modes: Sequence[Values], scale: float, grid: Grid, noise_key: int) -> None:
        def column(name: str) -> NDArray:
            return np.array([mode[name] for mode in modes], float)

        omega, q = (
            math.tau * column("frequency_hz") * scale,
            column("q"),
        )
        damping = omega / (2 * q)
        self._poles = -damping + 1j * np.sqrt(omega**2 - damping**2)
        self._lorentz_hz_per_mv2 = column("lorentz_hz_per_mv2")
        self._piezo_hz_per_v = column("piezo_hz_per_v")
        # A white force of variance σ², held for a tick, keeps up the variance σ²·tick·ΩQ/2 in x.
        gain = np.sqrt(grid.tick_s * omega * q / 2) * np.sinc(omega * grid.tick_s / math.tau)
        self._force_rms_hz = column("vibration_rms_hz") / np.maximum(abs(gain), 1e-3)
        self._step_s, self._noise_key = grid.step_s, noise_key
        self._vibration_hz = self.position = self.velocity = np.zeros(len(omega))

    @property
    def detuning_rad_per_s(self) -> float:
        return float(self.position.sum())

    def rest(self, squared_mv2: float, piezo_v: float) -> NDArray:
        """Where steady forces would hold the modes."""
        bent_hz = self._piezo_hz_per_v * piezo_v - self._lorentz_hz_per_mv2 * squared_mv2
        return math.tau * (bent_hz + self._vibration_hz)

    def step(self, squared_mv2: float, piezo_v: float) -> None:
        rest, poles = self.rest(squared_mv2, piezo_v), self._poles
        # x − rest = Re(c·e^{pt}), with c chosen to give the present position and velocity.
        stretch = self.position - rest
        swing = stretch + 1j * (poles.real * stretch - self.velocity) / poles.imag
        swing *= np.exp(poles * self._step_s)
        self.position, self.velocity = rest + swing.real, (poles * swing).real

    def tick(self, number: int) -> None:
        counters = [number * len(self.position) + mode for mode in range(len(self.position))]
        # Each eight modes take their draws in reverse, as the kernel's vectors do.
        counters = [c for at in range(0, len(counters), 8) for c in reversed(counters[at : at + 8])]
        draws = [noise.unit_variance(self._noise_key, counter) for counter in counters]
        self._vibration_hz = self._force_rms_hz * draws
