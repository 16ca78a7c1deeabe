"""One cavity's field emission and multipacting, as power that they take, in W."""

from llrf_emulator.config import derived
from llrf_emulator.config.setting import Values
from llrf_emulator.physics.limits import part_in_band


class Limits:
    def __init__(self, values: Values) -> None:
        self._activities = [1.0] * len(values["multipacting.bands"])

    def grid_step(self, values: Values, voltage_mv: float, step_s: float) -> float:
        """Returns the power that the cavity loses until the next grid point."""
        total_w = derived.emission_w(values, voltage_mv)
        for n, band in enumerate(values["multipacting.bands"]):
            part = self._activities[n] * part_in_band(voltage_mv, band["low_mv"], band["high_mv"])
            loss_w = 1e3 * band["loss_kw"] * part
            # A band conditions away in proportion to the energy that it takes.
            if band["dose_j"]:
                self._activities[n] = max(self._activities[n] - loss_w * step_s / band["dose_j"], 0)
            total_w += loss_w
        return total_w
