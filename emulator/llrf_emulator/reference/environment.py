"""What all cavities feel alike: microphonics, helium pressure and the piezo's pulse."""

import math

import numpy as np

from llrf_emulator.config.setting import Values
from llrf_emulator.physics.noise import stream_key
from llrf_emulator.reference import curves, noise
from llrf_emulator.reference.grid import Grid
from llrf_emulator.reference.timing import Timing


class Environment:
    def __init__(self, grid: Grid, seed: int) -> None:
        self._grid, self._helium_key = grid, stream_key(seed, "helium")
        self._helium_drift = 0.0  # an Ornstein–Uhlenbeck process of unit variance
        self.microphonics_hz = self.helium_mbar = 0.0

    def tick(self, values: Values, number: int) -> None:
        """Move on to the end of that tick."""
        tick_s = self._grid.tick_s
        time_s, self.microphonics_hz = (number + 1) * tick_s, 0.0
        for line in values["microphonics.lines"]:
            # Straight lines between the ticks would weaken a fast line by this much.
            kept = np.sinc(min(line["frequency_hz"] * tick_s, 0.5)) ** 2
            phase_rad = math.tau * line["frequency_hz"] * time_s + math.radians(line["phase_deg"])
            self.microphonics_hz += line["amplitude_hz"] / kept * math.sin(phase_rad)
        if recording := values["microphonics.recording"]:
            looped_s = recording.x[0] + time_s % (recording.x[-1] - recording.x[0])
            self.microphonics_hz += curves.value_at(recording, looped_s).real
        if values["helium.drift_rms_mbar"]:
            pole = math.exp(-tick_s / values["helium.drift_time_s"])
            draw = math.sqrt(1 - pole**2) * noise.normal(self._helium_key, number)
            self._helium_drift = pole * self._helium_drift + draw
        drift_mbar = values["helium.drift_rms_mbar"] * self._helium_drift
        self.helium_mbar = values["helium.offset_mbar"] + drift_mbar

    def piezo_v(self, values: Values, timing: Timing, sample: int) -> float:
        """The voltage on one cavity's piezo: its bias, its sine pulse and the table."""
        volts, table = values["piezo.bias_v"], values["piezo.table"]
        # A waveform may start ahead of its pulse, so the next pulse counts as well as the last.
        for pulse_start in (timing.pulse_start, timing.next_pulse_start):
            time_s = (sample - pulse_start) * self._grid.sample_s
            cycles = (time_s - values["piezo.start_s"]) * values["piezo.frequency_hz"]
            if 0 <= cycles < values["piezo.cycles"]:
                volts += values["piezo.amplitude_v"] * math.sin(math.tau * cycles)
            if table and table.x[0] <= time_s < table.x[-1]:
                volts += curves.value_at(table, time_s).real
        return float(volts)
