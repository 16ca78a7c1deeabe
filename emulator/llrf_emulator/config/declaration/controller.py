"""Settings of the built-in controller, and of who drives the amplifier."""

import math
from functools import partial

from llrf_emulator.config import derived
from llrf_emulator.config.setting import Form, Kind, Setting, Values
from llrf_emulator.errors import InputError
from llrf_emulator.physics import control

_live = partial(Setting, live=True)
# These answer a flaw of the plant, so an ideal station goes without them.
_remedy = partial(Setting, live=True, imperfection=True)
_ALPHA = "cavity.alpha_mv_per_sqrt_j"


def _kp(values: Values) -> float:
    gamma_per_s = math.tau * values["controller.model_gamma_hz"]
    return min(control.default_kp(gamma_per_s, derived.loop_lag_s(values)), 1e6)


def _ki(values: Values) -> float:
    gamma_per_s = math.tau * values["controller.model_gamma_hz"]
    return min(control.default_ki_per_s(gamma_per_s, values["controller.kp"]), 1e12)


def _drive_limit(values: Values) -> float:
    return min(0.95 * derived.saturating_drive_sqrt_w(values), derived.LARGEST_DRIVE_SQRT_W)


def _from_gradient(gradient_mv_per_m: float, values: Values) -> float:
    if not values["cavity.length_m"]:
        raise InputError(
            "controller.gradient_mv_per_m needs cavity.length_m, the cavity's active length. "
            "Give that, or controller.amplitude_mv instead."
        )
    return float(gradient_mv_per_m * values["cavity.length_m"])


def _gradient_mv_per_m(values: Values) -> float:
    return float(values["controller.amplitude_mv"] / (values["cavity.length_m"] or math.nan))


# fmt: off
SETTINGS = (
    _live("controller.source", "The source of the drive: the built-in controller (`Internal`), a "
          "controller on a loop port (`External`), or the two `drive` settings (`PV`).",
          "Internal", pv="CTRL:SOURCE", kind=Kind.CHOICE, choices=("Internal", "External", "PV")),
    _live("drive.amplitude_sqrt_w", "The drive amplitude while the source is `PV`. The pulse "
          "timing does not gate it.", 0.0, "√W", (0, 1e6), "DRIVE:AMP"),
    _live("drive.phase_deg", "The drive phase while the source is `PV`.", 0.0, "deg", (-360, 360),
          "DRIVE:PHASE"),

    _live("controller.amplitude_mv", "The amplitude setpoint, as the mean voltage of one cavity. "
          "The default is the voltage that stores 1 J.", lambda values: values[_ALPHA], "MV",
          (0, 1e4), "CTRL:AMP", precision=4),
    _live("controller.amplitude_sqrt_j", "The amplitude setpoint, as a field.", unit="√J",
          limits=(0, 1e6),
          form=Form("controller.amplitude_mv", lambda field, values: field * values[_ALPHA],
                    derived.setpoint_sqrt_j)),
    _live("controller.gradient_mv_per_m", "The amplitude setpoint, as a gradient over "
          "`cavity.length_m`.", unit="MV/m", limits=(0, 1e3),
          form=Form("controller.amplitude_mv", _from_gradient, _gradient_mv_per_m)),
    _live("controller.phase_deg", "The phase setpoint.", 0.0, "deg", (-360, 360), "CTRL:PHASE"),
    _live("controller.feedback", "Closes the feedback loop. While it is off, only the "
          "feed-forward drives the cavity.", True, pv="CTRL:FEEDBACK", kind=Kind.SWITCH),
    _remedy("controller.mode", "`PI` regulates I and Q. The self-excited loop runs free (`SEL`), "
            "locks the amplitude (`SELA`), or locks amplitude and phase (`SELAP`).", "PI",
            pv="CTRL:MODE", kind=Kind.CHOICE, choices=("PI", "SEL", "SELA", "SELAP")),
    _live("controller.kp", "The normalised proportional gain, which puts the crossover near "
          "kp·γ. The default follows from γ and the loop delay.", _kp, limits=(0, 1e6),
          pv="CTRL:KP"),
    _live("controller.ki_per_s", "The normalised integral gain. The default follows from γ and "
          "kp.", _ki, "1/s", (0, 1e12), "CTRL:KI", precision=0),
    _remedy("controller.drive_limit_sqrt_w", "The largest drive that the controller may ask for. "
            "The default is just short of saturation.", _drive_limit, "√W",
            (0, derived.LARGEST_DRIVE_SQRT_W), "CTRL:LIMIT"),
    _live("controller.output_gain_db", "Calibrates the drive for the amplifier's gain error.", 0.0,
          "dB", (-60, 60), "CTRL:OUT_GAIN"),
    _live("controller.output_phase_deg", "Calibrates the drive for the phase around the loop.", 0.0,
          "deg", (-360, 360), "CTRL:OUT_PHASE"),
    _remedy("controller.filter_hz", "The corner of a low-pass filter on the error. Zero is none.",
            0.0, "Hz", (0, 1e10), "CTRL:FILTER", precision=0),
    _remedy("controller.notch", "Puts a notch on each passband mode.", False, pv="CTRL:NOTCH",
            kind=Kind.SWITCH),
    _live("controller.notch_width_hz", "The full width of each notch.", 200e3, "Hz", (1, 1e8),
          "CTRL:NOTCH_WIDTH", precision=0),

    _live("controller.model_gamma_hz", "The half-bandwidth γ/2π that the feed-forward and the "
          "gains assume. The default is the cavities' initial value.",
          lambda v: v["cavity.gamma_0_hz"] + v["cavity.gamma_ext_hz"], "Hz", (1e-6, 2e9),
          "CTRL:MODEL_GAMMA"),
    _live("controller.model_gamma_ext_hz", "The γ_ext/2π that the feed-forward and the gains "
          "assume. The default is the cavities' initial value.",
          lambda values: values["cavity.gamma_ext_hz"], "Hz", (1e-6, 1e9), "CTRL:MODEL_GAMMA_EXT"),
    _remedy("controller.model_detuning_hz", "The detuning that the feed-forward assumes. The "
            "default is the cavities' initial detuning at the setpoint.",
            derived.detuning_at_setpoint_hz, "Hz", (-1e8, 1e8), "CTRL:MODEL_DETUNING", precision=1),
    _live("controller.beam_feedforward", "The fraction of the expected beam loading that the "
          "feed-forward cancels.", 1.0, limits=(0, 2), pv="CTRL:BEAM_FF"),
    _remedy("controller.invert_amplifier", "The feed-forward allows for the amplifier's "
            "compression and AM/PM.", False, pv="CTRL:INVERT_AMP", kind=Kind.SWITCH),
    _live("controller.setpoint_table", "Replaces the fill: time in s, then a complex factor on "
          "the setpoint.", "", kind=Kind.TABLE),
    _live("controller.feedforward_table", "Replaces the feed-forward: time in s, then the "
          "complex drive in √W.", "", kind=Kind.TABLE),

    _remedy("controller.learning_gain", "The fraction of each pulse's feedback that is added to "
            "the next pulse's feed-forward. Zero stops learning, and keeps what was learnt.", 0.0,
            limits=(0, 1), pv="CTRL:LEARN_GAIN"),
    _live("controller.learning_smoothing_s", "The time over which the learnt feed-forward is "
          "smoothed.", 5e-6, "s", (0, 1), "CTRL:LEARN_SMOOTHING", precision=6),
    _live("controller.forget", "Clears the learnt feed-forward.", False, pv="CTRL:FORGET",
          kind=Kind.ACTION),

    _remedy("controller.tuner_loop", "Moves each tuner to hold the measured detuning at its "
            "target.", False, pv="CTRL:TUNER_LOOP", kind=Kind.SWITCH),
    _live("controller.tuner_target_hz", "The detuning that the tuner loop holds. The default is "
          "the optimal detuning.", derived.optimal_detuning_hz, "Hz", (-1e8, 1e8),
          "CTRL:TUNER_TARGET", precision=1),
    _live("controller.tuner_time_s", "The tuner loop's time constant.", 1.0, "s", (0.01, 1e4),
          "CTRL:TUNER_TIME"),
)
# fmt: on
