"""The accelerating mode in Troeng's energy-based terms, and its equivalent-circuit parameters.

dA/dt = (−γ + iΔω) A + √(2 γ_ext) Fg + (α/2) Ib      Rg = −Fg + √(2 γ_ext) A      V = α A
"""

import cmath
import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Cavity:
    """The electrical parameters of one cavity.

    Attributes:
        frequency_hz: The frequency of the accelerating mode, in Hz.
        gamma_0_per_s: γ_0, the field's decay rate from wall losses, in 1/s.
        gamma_ext_per_s: γ_ext, the field's decay rate through the coupler, in 1/s.
        alpha_v_per_sqrt_j: α, the accelerating voltage for a unit field, in V/√J.
        detuning_rad_per_s: Δω, the cavity's frequency minus the RF frequency, in rad/s.
        cells: The number of cells.
        passband_offsets_hz: Each passband mode's frequency minus the π mode's, in Hz, nearest
            first.
        reflection: The part ρ of the reverse wave that returns into the forward one.
    """

    frequency_hz: float
    gamma_0_per_s: float
    gamma_ext_per_s: float
    alpha_v_per_sqrt_j: float
    detuning_rad_per_s: float = 0.0
    cells: int = 1
    passband_offsets_hz: tuple[float, ...] = ()
    reflection: complex = 0j

    @property
    def gamma_per_s(self) -> float:
        """γ, the total decay rate or half-bandwidth, in 1/s."""
        return self.gamma_0_per_s + self.gamma_ext_per_s

    @property
    def coupling_sqrt_per_s(self) -> float:
        """√(2 γ_ext), which turns a wave into a rate of change of the field and back."""
        return math.sqrt(2 * self.gamma_ext_per_s)

    @property
    def q_0(self) -> float:
        """The unloaded Q. It is infinite without wall losses."""
        return quality_factor(self.frequency_hz, self.gamma_0_per_s)

    @property
    def q_ext(self) -> float:
        """The external Q."""
        return quality_factor(self.frequency_hz, self.gamma_ext_per_s)

    @property
    def q_loaded(self) -> float:
        """The loaded Q."""
        return quality_factor(self.frequency_hz, self.gamma_per_s)

    @property
    def beta(self) -> float:
        """The coupling factor Q_0/Q_ext."""
        return self.gamma_ext_per_s / self.gamma_0_per_s if self.gamma_0_per_s else math.inf

    @property
    def r_over_q_ohm(self) -> float:
        """R/Q in Ω, in the linac convention. The circuit convention's is half of this."""
        return self.alpha_v_per_sqrt_j**2 / (math.tau * self.frequency_hz)

    @property
    def loaded_resistance_ohm(self) -> float:
        """The loaded shunt impedance α²/(4γ), in Ω."""
        return self.alpha_v_per_sqrt_j**2 / (4 * self.gamma_per_s)

    def modes(self) -> list["Mode"]:
        """List the modes of the passband.

        Returns:
            The π mode, then the other modes from n = cells − 1 downward.
        """
        modes = [Mode(0.0, 1.0, 1.0)]
        for below, offset_hz in enumerate(self.passband_offsets_hz, start=1):
            weight = math.sqrt(2) * math.sin((self.cells - below) * math.pi / (2 * self.cells))
            modes.append(Mode(math.tau * offset_hz, weight, (-1) ** below * weight))
        return modes

    def pole_per_s(self, mode: "Mode") -> complex:
        """Find the pole of a mode.

        Args:
            mode: One of `modes()`.

        Returns:
            The pole relative to the carrier, in 1/s.
        """
        kept = (1 - self.reflection) / (1 + self.reflection)
        decay = self.gamma_0_per_s + mode.coupler_weight**2 * self.gamma_ext_per_s * kept
        return 1j * (self.detuning_rad_per_s + mode.offset_rad_per_s) - decay


@dataclass(frozen=True)
class Mode:
    """One mode of the passband.

    Attributes:
        offset_rad_per_s: Its frequency minus the π mode's, in rad/s.
        coupler_weight: Its field at the coupler in the first cell, relative to the π mode's.
        probe_weight: Its field at the probe in the last cell, relative to the π mode's.
    """

    offset_rad_per_s: float
    coupler_weight: float
    probe_weight: float


def quality_factor(frequency_hz: float, gamma_per_s: float) -> float:
    return math.pi * frequency_hz / gamma_per_s if gamma_per_s else math.inf


def beam_phasor_a(current_a: float, phase_rad: float, convention: str = "linac") -> complex:
    """Find the beam phasor Ib.

    Args:
        current_a: The DC beam current, in A.
        phase_rad: The synchronous phase, in rad.
        convention: `linac` if the crest is at phase 0, or `circular` if it is at π/2.

    Returns:
        The phasor in A, relative to a real and positive field.
    """
    # Written so that a beam on crest has no imaginary part from the rounding of π.
    opposing = {"linac": -1, "circular": -1j}[convention]
    return opposing * cmath.rect(current_a, -phase_rad)
