"""The steady state of the accelerating mode, and its cheapest detuning and coupling."""

from dataclasses import dataclass

from llrf_emulator.physics.cavity import Cavity


@dataclass(frozen=True)
class OperatingPoint:
    """The steady state of a cavity that holds a field against a beam.

    Attributes:
        cavity: The cavity.
        field_sqrt_j: The field A0 in √J, which is real and positive.
        beam_a: The beam phasor Ib0, in A.
    """

    cavity: Cavity
    field_sqrt_j: float
    beam_a: complex = 0j

    @property
    def voltage_v(self) -> float:
        """The accelerating voltage, in V."""
        return self.cavity.alpha_v_per_sqrt_j * self.field_sqrt_j

    @property
    def decay_term(self) -> complex:
        """The part of dA/dt from decay and detuning, in √J/s."""
        cavity = self.cavity
        return complex(-cavity.gamma_per_s, cavity.detuning_rad_per_s) * self.field_sqrt_j

    @property
    def beam_term(self) -> complex:
        """The part of dA/dt from the beam, in √J/s."""
        return self.cavity.alpha_v_per_sqrt_j / 2 * self.beam_a

    @property
    def drive_term(self) -> complex:
        """The part of dA/dt from the forward wave, in √J/s. It cancels the other two parts."""
        return -self.decay_term - self.beam_term

    @property
    def forward_sqrt_w(self) -> complex:
        """The forward wave that holds the field, in √W."""
        return self.drive_term / self.cavity.coupling_sqrt_per_s

    @property
    def source_sqrt_w(self) -> complex:
        """The wave that the amplifier gives, in √W: the forward wave less what returns."""
        return self.forward_sqrt_w - self.cavity.reflection * self.reverse_sqrt_w

    @property
    def reverse_sqrt_w(self) -> complex:
        """The reverse wave, in √W."""
        return self.cavity.coupling_sqrt_per_s * self.field_sqrt_j - self.forward_sqrt_w

    @property
    def beam_power_w(self) -> float:
        """The power that the beam takes from the field, in W."""
        return -self.voltage_v * self.beam_a.real

    @property
    def energy_gain_ev(self) -> float:
        """The energy gain of a particle with unit charge, in eV."""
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
        """The detuning that needs the least forward power, in rad/s."""
        return 0.0 - self.beam_term.imag / self.field_sqrt_j

    @property
    def optimal_gamma_ext_per_s(self) -> float:
        """The γ_ext that needs the least forward power, in 1/s."""
        return self.cavity.gamma_0_per_s - self.beam_term.real / self.field_sqrt_j

    @property
    def least_forward_power_w(self) -> float:
        """The forward power at optimal detuning and coupling, where nothing is reflected."""
        return 2 * self.cavity.gamma_0_per_s * self.field_sqrt_j**2 + self.beam_power_w
