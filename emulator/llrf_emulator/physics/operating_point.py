"""The steady state of the accelerating mode, and its cheapest detuning and coupling."""

from dataclasses import dataclass

from llrf_emulator.physics.cavity import Cavity


@dataclass(frozen=True)
class OperatingPoint:
    """A cavity that holds the real, positive field A0 against the beam phasor Ib0."""

    cavity: Cavity
    field_sqrt_j: float
    beam_a: complex = 0j

    @property
    def voltage_v(self) -> float:
        return self.cavity.alpha_v_per_sqrt_j * self.field_sqrt_j

    @property
    def decay_term(self) -> complex:
        """With `drive_term` and `beam_term`, the three parts of dA/dt in √J/s. They sum to zero."""
        cavity = self.cavity
        return complex(-cavity.gamma_per_s, cavity.detuning_rad_per_s) * self.field_sqrt_j

    @property
    def beam_term(self) -> complex:
        return self.cavity.alpha_v_per_sqrt_j / 2 * self.beam_a

    @property
    def drive_term(self) -> complex:
        return -self.decay_term - self.beam_term

    @property
    def forward_sqrt_w(self) -> complex:
        return self.drive_term / self.cavity.coupling_sqrt_per_s

    @property
    def reverse_sqrt_w(self) -> complex:
        return self.cavity.coupling_sqrt_per_s * self.field_sqrt_j - self.forward_sqrt_w

    @property
    def beam_power_w(self) -> float:
        return -self.voltage_v * self.beam_a.real

    @property
    def energy_gain_ev(self) -> float:
        return self.beam_power_w / abs(self.beam_a) if self.beam_a else self.voltage_v

    @property
    def normalised_drive(self) -> complex:
        """fg0 = √(2 γ_ext) Fg / (γ A0)."""
        return self.drive_term / (self.cavity.gamma_per_s * self.field_sqrt_j)

    @property
    def normalised_beam(self) -> complex:
        """ib0 = α Ib / (2 γ A0)."""
        return self.beam_term / (self.cavity.gamma_per_s * self.field_sqrt_j)

    @property
    def optimal_detuning_rad_per_s(self) -> float:
        return 0.0 - self.beam_term.imag / self.field_sqrt_j

    @property
    def optimal_gamma_ext_per_s(self) -> float:
        return self.cavity.gamma_0_per_s - self.beam_term.real / self.field_sqrt_j

    @property
    def least_forward_power_w(self) -> float:
        """The forward power at optimal detuning and coupling, where nothing is reflected."""
        return 2 * self.cavity.gamma_0_per_s * self.field_sqrt_j**2 + self.beam_power_w
