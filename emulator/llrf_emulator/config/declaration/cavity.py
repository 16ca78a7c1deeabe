"""Settings of the cavities' electrical modes, in the paper's terms and the circuit's."""

import math
from functools import partial

from llrf_emulator.config import derived
from llrf_emulator.config.setting import Form, Kind, Setting, Values
from llrf_emulator.errors import InputError

_fixed = partial(Setting, per_cavity=True)
_live = partial(Setting, per_cavity=True, live=True)
_Q_LIMITS = (0.5, 1e15)
_GAMMA_EXT = "cavity.gamma_ext_hz"
_ALPHA = "cavity.alpha_mv_per_sqrt_j"


def _half_width_hz(q: float, values: Values) -> float:
    return float(values["cavity.frequency_hz"] / (2 * q))


def _from_q_loaded(q: float, values: Values) -> float:
    gamma_ext_hz = _half_width_hz(q, values) - values["cavity.gamma_0_hz"]
    if gamma_ext_hz <= 0:
        q_0 = values["cavity.frequency_hz"] / (2 * values["cavity.gamma_0_hz"])
        raise InputError(f"cavity.q_loaded must be below Q_0 = {q_0:g}, not {q:g}.")
    return float(gamma_ext_hz)


def _from_beta(beta: float, values: Values) -> float:
    if not values["cavity.gamma_0_hz"]:
        raise InputError(
            "cavity.beta has no meaning without wall losses. Give cavity.q_0 too, "
            "or cavity.q_ext instead."
        )
    return float(beta * values["cavity.gamma_0_hz"])


def _from_r_over_q(linac_ohm: float, values: Values) -> float:
    return 1e-6 * math.sqrt(math.tau * values["cavity.frequency_hz"] * linac_ohm)


# fmt: off
SETTINGS = (
    Setting("cavity.count", "The number of cavities on the amplifier.", 1, limits=(1, 1024),
            kind=Kind.INTEGER),
    _fixed("cavity.frequency_hz", "The frequency of the accelerating mode.", None, "Hz",
           (1e3, 1e12)),
    _live("cavity.gamma_0_hz", "The field's decay rate from wall losses, γ_0/2π.", 0.0, "Hz",
          (0, 1e9), "GAMMA_0"),
    _live("cavity.q_0", "The unloaded Q.", limits=_Q_LIMITS,
          form=Form("cavity.gamma_0_hz", _half_width_hz, lambda v: derived.cavity(v).q_0)),
    _live(_GAMMA_EXT, "The field's decay rate through the coupler, γ_ext/2π.", None, "Hz",
          (1e-6, 1e9), "GAMMA_EXT"),
    _live("cavity.q_ext", "The external Q.", limits=_Q_LIMITS, pv="Q_EXT", precision=0,
          form=Form(_GAMMA_EXT, _half_width_hz, lambda v: derived.cavity(v).q_ext)),
    _live("cavity.q_loaded", "The loaded Q.", limits=_Q_LIMITS,
          form=Form(_GAMMA_EXT, _from_q_loaded, lambda v: derived.cavity(v).q_loaded)),
    _live("cavity.beta", "The coupling factor Q_0/Q_ext.", limits=(1e-6, 1e12),
          form=Form(_GAMMA_EXT, _from_beta, lambda v: derived.cavity(v).beta)),
    _live(_ALPHA, "α, the accelerating voltage for each √J of field.", None, "MV/√J", (1e-6, 1e4),
          "ALPHA", precision=4),
    _live("cavity.r_over_q_ohm", "R/Q in the linac convention.", unit="Ω", limits=(1e-6, 1e7),
          form=Form(_ALPHA, _from_r_over_q, lambda v: derived.cavity(v).r_over_q_ohm)),
    _live("cavity.r_over_q_circuit_ohm", "R/Q in the circuit convention, which is half of the "
          "linac convention's.", unit="Ω", limits=(1e-6, 1e7),
          form=Form(_ALPHA, lambda ohm, v: _from_r_over_q(2 * ohm, v),
                    lambda v: derived.cavity(v).r_over_q_ohm / 2)),
    _fixed("cavity.length_m", "The active length, which turns a gradient into a voltage. Zero "
           "means that it is unknown.", 0.0, "m", (0, 100)),
    _live("cavity.detuning_hz", "The static detuning: the cavity's frequency with no field, "
          "minus the RF frequency.", 0.0, "Hz", (-1e8, 1e8), "DETUNING", precision=1),
    _fixed("cavity.cells", "The number of cells.", 1, limits=(1, 64), kind=Kind.INTEGER),
    _fixed("cavity.passband_offsets_hz", "Each passband mode's frequency minus the π mode's, "
           "starting with the nearest mode.", (), "Hz", (-1e9, 1e9), kind=Kind.NUMBERS,
           most_items=63, imperfection=True),
    _live("cavity.power_share", "This cavity's share of the amplifier's power, relative to the "
          "other cavities.", 1.0, limits=(1e-6, 1e6), pv="POWER_SHARE", imperfection=True),
    _live("cavity.drive_phase_deg", "The phase shift of the waveguide that feeds this cavity.",
          0.0, "deg", (-360, 360), "DRIVE_PHASE", imperfection=True),
)
# fmt: on
