"""One cavity's field emission and multipacting, as power that they take, in W.

A band's loss falls with the energy that it has taken. The coupler's pressure p follows

    τ dp/dt = p_base + k·P_multipacting − p
"""

import math

from llrf_emulator.config.setting import Values
from llrf_emulator.kernel.blocks.signals import Grid
from llrf_emulator.kernel.jit.compiler import inline, stage
from llrf_emulator.kernel.jit.structs import Pointer, Struct
from llrf_emulator.physics import limits

_emission_w, _part_in_band = inline(limits.emission_w), inline(limits.part_in_band)


class Band(Struct):
    low_mv: float
    high_mv: float
    loss_w: float
    per_j: float
    activity: float  # from 1 down to 0, when it is conditioned


class Limits(Struct):
    onset_mv: float
    onset_w: float
    steepness: float
    bands: Pointer[Band]
    band_count: int
    mbar_per_w: float
    base_mbar: float
    pumping_per_step: float
    smoothing_per_step: float

    rise_mbar: float
    mean_emission_w: float
    mean_multipacting_w: float
    mean_energy_j: float


def set_up(cavity: Limits, values: Values) -> None:
    bands = values["multipacting.bands"]
    cavity.bands, cavity.band_count = Band.several(len(bands)), len(bands)
    for number, given in enumerate(bands):
        band = cavity.bands[number]
        band.low_mv, band.high_mv = given["low_mv"], given["high_mv"]
        band.loss_w, band.per_j = 1e3 * given["loss_kw"], 1 / (given["dose_j"] or math.inf)
        band.activity = 1


def configure(cavity: Limits, grid: Grid, values: Values) -> None:
    cavity.onset_mv = values["field_emission.onset_mv"]
    cavity.onset_w = values["field_emission.onset_w"]
    cavity.steepness = values["field_emission.steepness"]
    cavity.mbar_per_w = 1e-3 * values["multipacting.mbar_per_kw"]
    cavity.base_mbar = values["multipacting.base_mbar"]
    cavity.pumping_per_step = -math.expm1(-grid.step_s / values["multipacting.pumping_s"])
    cavity.smoothing_per_step = grid.step_s / max(limits.READING_TIME_S, grid.step_s)


@stage
def grid_step(cavity: Limits, voltage_mv: float, energy_j: float, step_s: float) -> float:
    """Returns the power that the cavity loses until the next grid point."""
    emission_w = _emission_w(voltage_mv, cavity.onset_mv, cavity.onset_w, cavity.steepness)
    multipacting_w = 0.0
    for number in range(cavity.band_count):
        band = cavity.bands[number]
        fresh_w = band.loss_w * _part_in_band(voltage_mv, band.low_mv, band.high_mv)
        multipacting_w += fresh_w * band.activity
        band.activity = _settled(band.activity, 0.0, min(fresh_w * step_s * band.per_j, 1.0))
    rise_mbar, smoothing = cavity.mbar_per_w * multipacting_w, cavity.smoothing_per_step
    cavity.rise_mbar = _settled(cavity.rise_mbar, rise_mbar, cavity.pumping_per_step)
    cavity.mean_emission_w = _settled(cavity.mean_emission_w, emission_w, smoothing)
    cavity.mean_multipacting_w = _settled(cavity.mean_multipacting_w, multipacting_w, smoothing)
    cavity.mean_energy_j = _settled(cavity.mean_energy_j, energy_j, smoothing)
    return emission_w + multipacting_w


@inline
def _settled(value: float, goal: float, part: float) -> float:
    # Rounds away what is under 1e-100, before it becomes subnormal and slow.
    return (value + (goal - value) * part + 1e-84) - 1e-84
