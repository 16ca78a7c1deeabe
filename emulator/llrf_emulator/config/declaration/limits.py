"""Settings of what limits a real cavity's field: field emission and multipacting."""

from functools import partial

from llrf_emulator.config.setting import Kind, Setting

_each = partial(Setting, imperfection=True, per_cavity=True, live=True)

# fmt: off
_BAND = (
    Setting("low_mv", "The voltage at which the band starts.", None, "MV", (1e-9, 1e4)),
    Setting("high_mv", "The voltage at which the band ends.", None, "MV", (1e-9, 1e4)),
    Setting("loss_kw", "The most power that the band can take before it is conditioned.", None,
            "kW", (0, 1e6)),
    Setting("dose_j", "The energy that conditions the band away. Its loss falls in proportion to "
            "the energy that it has taken. Zero means that it never conditions.", 0.0, "J",
            (0, 1e15)),
)

SETTINGS = (
    _each("field_emission.onset_mv", "The voltage above which the cavity emits. Zero means that "
          "it never does.", 0.0, "MV", (0, 1e4), "FE:ONSET"),
    _each("field_emission.onset_w", "The scale P₀ of the emission's loss.", 0.1, "W", (0, 1e9),
          "FE:SCALE"),
    _each("field_emission.steepness", "The exponent B of the emission's loss.", 20.0,
          limits=(0, 100), pv="FE:STEEPNESS"),
    _each("field_emission.msv_per_h_per_w", "The radiation monitor's reading for each watt of "
          "emission.", 1.0, "", (0, 1e9), "FE:DOSE_PER_W"),
    Setting("multipacting.bands", "Bands of voltage in which multipacting takes power.", (),
            kind=Kind.RECORDS, fields=_BAND, most_items=16, per_cavity=True, imperfection=True),
    _each("multipacting.mbar_per_kw", "The steady rise of the coupler's pressure for each kW of "
          "multipacting.", 1e-6, "", (0, 1e3), "MP:OUTGASSING", precision=9),
    _each("multipacting.pumping_s", "The time constant of the coupler's pressure.", 0.5, "s",
          (1e-5, 1e6), "MP:PUMPING_TIME"),
    _each("multipacting.base_mbar", "The coupler's pressure without multipacting.", 1e-9, "mbar",
          (0, 1e3), "MP:BASE_PRESSURE", precision=12),
)
# fmt: on
