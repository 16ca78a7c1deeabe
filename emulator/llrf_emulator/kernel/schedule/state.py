"""Everything that the compiled loop reads and writes, as one struct."""

from llrf_emulator.kernel.blocks.signals import Grid, Run, Signals
from llrf_emulator.kernel.blocks.timing import Timing
from llrf_emulator.kernel.control.controller import Controller, Handover
from llrf_emulator.kernel.control.interlocks import Interlocks
from llrf_emulator.kernel.control.tuner_loop import TunerLoop
from llrf_emulator.kernel.jit.structs import Pointer, Struct
from llrf_emulator.kernel.plant.amplifier import Amplifier
from llrf_emulator.kernel.plant.beam import Beam
from llrf_emulator.kernel.plant.cavity import CavityState
from llrf_emulator.kernel.plant.environment import Environment
from llrf_emulator.kernel.plant.faults import Faults
from llrf_emulator.kernel.plant.measurement import Destination, Digitiser
from llrf_emulator.kernel.schedule.extras.state import Extras


class Request(Struct):
    """One call of the loop. Each input that is given has a value for every sample."""

    samples: int
    has_drive: bool
    drive_sqrt_w: Pointer[complex]
    has_beam: bool
    beam_a: Pointer[complex]
    has_piezo: bool
    piezo_v: Pointer[float]
    first_position: int  # in the destination


class State(Struct):
    own_address: int
    start_segment: int  # the address of that function
    grid: Grid
    timing: Timing
    beam: Beam
    amplifier: Amplifier
    environment: Environment
    controller: Controller
    tuner_loop: TunerLoop
    digitiser: Digitiser
    faults: Faults
    interlocks: Interlocks
    extras: Extras
    cavities: Pointer[CavityState]
    cavity_count: int
    needs_grid: bool  # some part samples the signals at every grid point
    is_drifting: bool  # some cavity's slow detuning moves during this tick
    has_new_filters: bool
    is_always_driven: bool  # the extra physics needs every sample of this segment
    longest_segment_samples: int
    is_internal: bool  # the built-in controller drives, unless a request brings its own
    is_external: bool
    held_drive_sqrt_w: complex  # or else this does
    held_piezo_v: float
    outside_piezo_v: float  # at the start of the segment

    request: Request
    destination: Destination
    signals: Signals
    run: Run
    last: Handover
    last_beam_a: complex

    sample: int  # the next to be computed
    segment_end: int
    next_grid_point: int
    grid_points: int
    # What the segment was prepared for. A change of either starts a new one.
    controller_is_selected: bool
    beam_is_given: bool
    has_probe_noise: bool  # drawn for this segment
    has_noise: bool  # likewise, for every channel
    is_foreseen: bool  # the whole segment's drive is known, though the delay is shorter
    is_idle: bool  # all fields are zero, and have been since before this segment


state_at = State.caster()
