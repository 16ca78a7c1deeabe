"""What all cavities feel alike: microphonic lines, a recording, helium pressure, the piezo's pulse.

Random processes are Ornstein–Uhlenbeck, stepped exactly once a tick. Each value is found for the
end of the tick, and the detuning runs there in a straight line.
"""

import cmath
import math

import numpy as np

from llrf_emulator.config.setting import Values
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.kernel.blocks import curves, noise
from llrf_emulator.kernel.blocks.curves import Curve
from llrf_emulator.kernel.blocks.signals import Grid
from llrf_emulator.kernel.blocks.timing import Timing
from llrf_emulator.kernel.jit.compiler import inline, stage
from llrf_emulator.kernel.jit.structs import Pointer, Struct
from llrf_emulator.physics.noise import stream_key


class Line(Struct):
    amplitude_hz: float
    rad_per_s: float
    phase_rad: float


class Environment(Struct):
    recording: Curve
    piezo_table: Curve
    lines: Pointer[Line]
    line_count: int
    noise_rms_hz: float
    noise_pole: complex
    noise_gain: float
    helium_offset_mbar: float
    helium_rms_mbar: float
    helium_pole: float
    helium_gain: float
    helium_key: int
    has_piezo_pulse: bool
    piezo_start_s: float
    piezo_length_s: float
    piezo_rad_per_s: float

    microphonics_hz: float
    helium_drift: float  # of unit variance
    helium_mbar: float
    piezo_sine: float
    piezo_v: float  # from the table and from outside


def set_up(environment: Environment, grid: Grid, config: StationConfig, seed: int) -> None:
    curves.set_up(environment.recording, config["microphonics.recording"])
    lines = config["microphonics.lines"]
    environment.lines, environment.line_count = Line.several(len(lines)), len(lines)
    for index, values in enumerate(lines):
        line = environment.lines[index]
        # Straight lines between the ticks would weaken a fast line by this much.
        kept = np.sinc(min(values["frequency_hz"] * grid.tick_s, 0.5)) ** 2
        line.amplitude_hz = values["amplitude_hz"] / kept
        line.rad_per_s = math.tau * values["frequency_hz"]
        line.phase_rad = math.radians(values["phase_deg"])
    environment.helium_key = stream_key(seed, "helium")


def load_piezo_table(environment: Environment, config: Values) -> None:
    curves.set_up(environment.piezo_table, config["piezo.table"])


def configure(environment: Environment, grid: Grid, config: StationConfig) -> None:
    environment.noise_rms_hz = config["microphonics.noise_rms_hz"]
    pole_hz = complex(
        -config["microphonics.noise_bandwidth_hz"], config["microphonics.noise_centre_hz"]
    )
    environment.noise_pole = cmath.exp(math.tau * pole_hz * grid.tick_s)
    environment.noise_gain = math.sqrt(-math.expm1(2 * math.tau * pole_hz.real * grid.tick_s))
    environment.helium_offset_mbar = config["helium.offset_mbar"]
    environment.helium_rms_mbar = config["helium.drift_rms_mbar"]
    ticks = grid.tick_s / config["helium.drift_time_s"]
    environment.helium_pole = math.exp(-ticks)
    environment.helium_gain = math.sqrt(-math.expm1(-2 * ticks))
    environment.has_piezo_pulse = any(config.stored("piezo.amplitude_v")) or bool(
        config["piezo.table"]
    )
    environment.piezo_start_s = config["piezo.start_s"]
    environment.piezo_length_s = config["piezo.cycles"] / config["piezo.frequency_hz"]
    environment.piezo_rad_per_s = math.tau * config["piezo.frequency_hz"]


@stage
def tick(environment: Environment, tick_number: int, time_s: float) -> None:
    """Move on to `time_s`."""
    detuning_hz = 0.0
    for index in range(environment.line_count):
        line = environment.lines[index]
        detuning_hz += line.amplitude_hz * math.sin(line.rad_per_s * time_s + line.phase_rad)
    recording = environment.recording
    if recording.rows:
        first_s, last_s = recording.x[0], recording.x[recording.rows - 1]
        detuning_hz += curves.value_at(recording, first_s + time_s % (last_s - first_s)).real
    environment.microphonics_hz = detuning_hz
    if environment.helium_rms_mbar:
        draw = environment.helium_gain * noise.normal_pair(environment.helium_key, tick_number).real
        environment.helium_drift = environment.helium_pole * environment.helium_drift + draw
    drift_mbar = environment.helium_rms_mbar * environment.helium_drift
    environment.helium_mbar = environment.helium_offset_mbar + drift_mbar


@inline
def move_piezo(environment: Environment, timing: Timing, grid: Grid, sample: int) -> None:
    environment.piezo_sine = environment.piezo_v = 0.0
    if not environment.has_piezo_pulse:
        return
    # A waveform may start ahead of its pulse, so the next pulse counts as well as the last.
    for pulse_start in (timing.pulse_start, timing.next_pulse_start):
        time_s = (sample - pulse_start) * grid.sample_s
        playing_s = time_s - environment.piezo_start_s
        if 0 <= playing_s < environment.piezo_length_s:
            environment.piezo_sine += math.sin(environment.piezo_rad_per_s * playing_s)
        table = environment.piezo_table
        if table.rows and table.x[0] <= time_s < table.x[table.rows - 1]:
            environment.piezo_v += curves.value_at(table, time_s).real


@inline
def moves_piezo(
    environment: Environment, timing: Timing, grid: Grid, start: int, stop: int
) -> bool:
    """Whether a waveform may be playing at any of those samples."""
    first_s = environment.piezo_start_s
    last_s, table = first_s + environment.piezo_length_s, environment.piezo_table
    if table.rows:
        first_s, last_s = min(first_s, table.x[0]), max(last_s, table.x[table.rows - 1])
    for pulse_start in (timing.pulse_start, timing.next_pulse_start):
        if (stop - pulse_start) * grid.sample_s >= first_s and (
            start - 1 - pulse_start
        ) * grid.sample_s <= last_s:
            return environment.has_piezo_pulse
    return False
