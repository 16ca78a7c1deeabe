"""The cavity's equations as plain functions, in SI units. Rates are in 1/s, angles in radians."""

from llrf_emulator.physics.cavity import Cavity, beam_phasor_a
from llrf_emulator.physics.operating_point import OperatingPoint

__all__ = ["Cavity", "OperatingPoint", "beam_phasor_a"]
