"""The accelerating mode in Troeng's energy-based terms, and its equivalent-circuit parameters.

dA/dt = (−γ + iΔω) A + √(2 γ_ext) Fg + (α/2) Ib      Rg = −Fg + √(2 γ_ext) A      V = α A
"""

import cmath
import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Cavity:
    frequency_hz: float
    gamma_0_per_s: float
    gamma_ext_per_s: float
    alpha_v_per_sqrt_j: float
    detuning_rad_per_s: float = 0.0
    cells: int = 1
    passband_offsets_hz: tuple[float, ...] = ()

    @property
    def gamma_per_s(self) -> float:
        return self.gamma_0_per_s + self.gamma_ext_per_s

    @property
    def coupling_sqrt_per_s(self) -> float:
        """√(2 γ_ext), which turns a wave into a rate of change of the field and back."""
        return math.sqrt(2 * self.gamma_ext_per_s)

    @property
    def q_0(self) -> float:
        return quality_factor(self.frequency_hz, self.gamma_0_per_s)

    @property
    def q_ext(self) -> float:
        return quality_factor(self.frequency_hz, self.gamma_ext_per_s)

    @property
    def q_loaded(self) -> float:
        return quality_factor(self.frequency_hz, self.gamma_per_s)

    @property
    def beta(self) -> float:
        return self.gamma_ext_per_s / self.gamma_0_per_s if self.gamma_0_per_s else math.inf

    @property
    def r_over_q_ohm(self) -> float:
        """In the linac convention. The circuit convention's is half of it."""
        return self.alpha_v_per_sqrt_j**2 / (math.tau * self.frequency_hz)

    @property
    def loaded_resistance_ohm(self) -> float:
        return self.alpha_v_per_sqrt_j**2 / (4 * self.gamma_per_s)

    def modes(self) -> list["Mode"]:
        """The π mode, then the passband modes from n = cells − 1 downward."""
        modes = [Mode(0.0, 1.0, 1.0)]
        for below, offset_hz in enumerate(self.passband_offsets_hz, start=1):
            weight = math.sqrt(2) * math.sin((self.cells - below) * math.pi / (2 * self.cells))
            modes.append(Mode(math.tau * offset_hz, weight, (-1) ** below * weight))
        return modes

    def pole_per_s(self, mode: "Mode") -> complex:
        decay = self.gamma_0_per_s + mode.coupler_weight**2 * self.gamma_ext_per_s
        return complex(-decay, self.detuning_rad_per_s + mode.offset_rad_per_s)


@dataclass(frozen=True)
class Mode:
    """One mode of the passband, as the first cell's coupler and the last's probe see it."""

    offset_rad_per_s: float
    coupler_weight: float
    probe_weight: float


def quality_factor(frequency_hz: float, gamma_per_s: float) -> float:
    return math.pi * frequency_hz / gamma_per_s if gamma_per_s else math.inf


def beam_phasor_a(current_a: float, phase_rad: float, convention: str = "linac") -> complex:
    """Ib for a DC current at a synchronous phase in the `linac` or the `circular` convention."""
    # Written so that a beam on crest has no imaginary part from the rounding of π.
    opposing = {"linac": -1, "circular": -1j}[convention]
    return opposing * cmath.rect(current_a, -phase_rad)
