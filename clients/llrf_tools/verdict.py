"""Whether a simulated run brought the true field to its setpoint."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from llrf_emulator import Block
from llrf_emulator.config import derived, ring
from llrf_emulator.config.obstacles import power_text
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.config.steady_state import runs_free

TOLERANCE = 0.01
_MOST_JUDGED_SAMPLES = 1 << 21


class Verdict:
    """Judges the second half of the last flat-top, or the last quarter of a CW station's run."""

    def __init__(self, config: StationConfig, seconds: float) -> None:
        self._config, self._end_sample = config, 0
        judged_s = config["timing.flat_top_s"] / 2 if derived.is_pulsed(config) else seconds / 4
        self._wanted = min(max(round(judged_s * config["sample_rate_hz"]), 1), _MOST_JUDGED_SAMPLES)
        self._pieces: deque[tuple[NDArray, NDArray]] = deque()
        self._kept = 0

    def add(self, block: Block) -> None:
        """Takes the next samples of the run."""
        self._end_sample = block.first_sample + len(block)
        if not block.flat_top.any():
            return
        field = block.field[:, block.flat_top].mean(0)
        self._pieces.append((field, (np.abs(block.forward[:, block.flat_top]) ** 2).sum(0)))
        self._kept += len(field)
        while self._kept - len(self._pieces[0][0]) >= self._wanted:
            self._kept -= len(self._pieces.popleft()[0])

    def __str__(self) -> str:
        config = self._config
        if not config["controller.amplitude_mv"] or config["controller.setpoint_table"]:
            return "The station has no fixed setpoint to reach."
        if not self._pieces:
            return "The run has no flat-top in which to reach the setpoint. Raise --seconds."
        field, power_w = (
            np.concatenate(each)[-self._wanted :] for each in zip(*self._pieces, strict=True)
        )
        relative = field.astype(complex) / derived.setpoint(config)
        if config["ring.fill_pattern"]:
            # The gap's transient repeats in every turn, and is no failure to reach the setpoint.
            turn = min(round(ring.turn_samples(config)), len(relative))
            relative = relative[len(relative) % turn :].reshape(-1, turn).mean(1)
        amplitude, setpoint_mv = np.abs(relative), config["controller.amplitude_mv"]
        figures = (
            f"{amplitude.mean() * setpoint_mv:#.5g} MV of {setpoint_mv:.5g} MV, with "
            f"{power_text(float(power_w.mean()))} of forward power"
        )
        if np.abs((amplitude if runs_free(config) else relative) - 1).mean() <= TOLERANCE:
            return f"The setpoint was reached: {figures}."
        fill_samples = derived.samples(config, "timing.fill_s") * (config["start"] == "cold")
        is_filling = self._end_sample <= fill_samples
        return (
            f"The setpoint was NOT reached: {figures}. The mean errors are "
            f"{100 * np.abs(amplitude - 1).mean():.1f} % and "
            f"{np.abs(np.angle(relative, deg=True)).mean():.1f}°."
            + " The run ended during the fill, so raise --seconds."
            * is_filling
        )
