"""The state of the extra physics, and what the main loop must know of it."""

import numpy as np

from llrf_emulator.kernel.control.one_turn import OneTurn
from llrf_emulator.kernel.jit.structs import Pointer, Struct
from llrf_emulator.kernel.plant.effects import Call, UserEffect
from llrf_emulator.kernel.plant.limits import Limits
from llrf_emulator.kernel.plant.mechanics import Mechanics
from llrf_emulator.kernel.plant.phase_noise import PhaseNoise
from llrf_emulator.kernel.plant.ring import Ring


class CavityExtras(Struct):
    limits: Limits
    probe_noise: PhaseNoise
    forward_noise: PhaseNoise
    reverse_noise: PhaseNoise
    module_coupling: float


class Extras(Struct):
    # The addresses of the compiled functions. Each is zero while the station has no need of it.
    at_segment: int
    after_amplifier: int
    after_cavities: int

    ring: Ring
    cavities: Pointer[CavityExtras]
    acts_on_grid: bool
    vacuum_limit_mbar: float
    modules: Pointer[Mechanics]
    module_count: int
    module_cavities: int
    effects: Pointer[UserEffect]
    effect_count: int
    call: Call
    last_forward: complex  # the amplifier's, for the user's effects

    lo_noise: PhaseNoise
    reference_noise: PhaseNoise
    amplifier_noise: PhaseNoise
    has_monitors: bool
    drift_part: float
    tracks_reference: bool
    one_turn: OneTurn
    # For the segment, once `is_drawn`:
    is_drawn: bool
    lo_rad: Pointer[float]
    phases_rad: Pointer[float]
    lo_turns: Pointer[np.complex64]
    reference: Pointer[np.complex64]
    amplifier_turns: Pointer[np.complex64]
