"""Settings of the procedures and slow loops that a service runs beside the model."""

import math
from functools import partial

from llrf_emulator.config import derived
from llrf_emulator.config.setting import Kind, Setting, Values

_live = partial(Setting, live=True)
_each = partial(Setting, live=True, per_cavity=True)
_action = partial(Setting, default=False, live=True, kind=Kind.ACTION)

# Each procedure's name in PVs and in sentences.
PROCEDURES = {
    "amplifier_calibration": ("AMPCAL", "amplifier calibration"),
    "chirp": ("CHIRP", "chirp"),
    "mode_scan": ("MODES", "mode scan"),
    "characterisation": ("CHAR", "cavity characterisation"),
}
PROCEDURE_STATES = ("Not run", "Running", "Done", "Failed", "Aborted")
MOST_MODES = 8
_USABLE_BAND = 0.4  # of the sample rate


def _full_drive_sqrt_w(values: Values) -> float:
    drive = derived.saturating_drive_sqrt_w(values)
    if math.isinf(drive):
        point = derived.operating_point(values)
        drive = 2 * abs(point.forward_sqrt_w) * math.sqrt(values["cavity.count"])
    return min(max(drive, 1e-6), 1e6)


def _within_band(offset_hz: float, values: Values) -> float:
    return math.copysign(min(abs(offset_hz), _USABLE_BAND * values["sample_rate_hz"]), offset_hz)


def _seven_time_constants_s(values: Values) -> float:
    return float(min(max(7 / (math.tau * values["controller.model_gamma_hz"]), 1e-6), 10))


def _piezo_hz_per_v(values: Values) -> float:
    total = sum(mode["piezo_hz_per_v"] for mode in values["cavity.mechanical_modes"])
    return float(min(max(total, -1e6), 1e6))


# fmt: off
def _sweep(name: str, low_hz: float, high_hz: float) -> list[Setting]:
    pv, words = PROCEDURES[name]
    return [
        _live(f"{name}.{end}_hz", f"Where the {words} {verb}, relative to the RF frequency. The "
              f"default is {offset_hz / 1e3:g} kHz, if the sample rate allows.",
              partial(_within_band, offset_hz), "Hz", (-1e10, 1e10), f"{pv}:{end.upper()}",
              precision=0)
        for end, verb, offset_hz in (("from", "starts", low_hz), ("to", "ends", high_hz))
    ]


SETTINGS = (
    _live("procedure.full_drive_sqrt_w", "The drive that the procedures call 100 %. The default "
          "saturates the amplifier.", _full_drive_sqrt_w, "√W", (1e-6, 1e6),
          "PROCEDURE:FULL_DRIVE"),
    _live("procedure.drive_percent", "The drive of a chirp, a mode scan and a self-excited pulse.",
          10.0, "%", (0, 100), "PROCEDURE:DRIVE", precision=1),
    _live("procedure.repeat", "While the RF is on, replaces the controller by chirps, by "
          "self-excited pulses, or by a self-excited loop at a steady drive.", "Off",
          pv="PROCEDURE:REPEAT", kind=Kind.CHOICE, choices=("Off", "Chirp", "Pulse", "Raw SEL")),
    _action("procedure.abort", "Ends the procedure that is running.", pv="PROCEDURE:ABORT"),
    *(_action(f"{name}.start", f"Starts the {words}.", pv=f"{pv}:START")
      for name, (pv, words) in PROCEDURES.items()),
    _live("amplifier_calibration.ramp_percent", "The drive at the top of the calibration's ramp.",
          80.0, "%", (1, 100), "AMPCAL:RAMP", precision=1),
    _action("amplifier_calibration.apply", "Sets the controller's output gain and drive limit from "
            "the last calibration.", pv="AMPCAL:APPLY"),
    *_sweep("chirp", -50e3, 50e3),
    *_sweep("mode_scan", -3.5e6, 50e3),
    _live("characterisation.pulse_s", "The length of a self-excited pulse. The default is seven "
          "time constants of the field.", _seven_time_constants_s, "s", (1e-6, 10), "CHAR:PULSE",
          precision=6),
    _action("characterisation.apply_q", "Sets the controller's model of the cavity from the "
            "measured loaded Q.", pv="CHAR:APPLY_Q"),
    _action("characterisation.apply_scale", "Corrects each probe's gain by the measured scale.",
            pv="CHAR:APPLY_SCALE"),

    _live("amplifier.enable", "Switches the amplifier on. While it is off, the RF cannot be on.",
          True, pv="AMP:ENABLE", kind=Kind.SWITCH),
    _live("amplifier.protection", "After a trip, the amplifier stays off in `Fault` until it is "
          "reset. Without this it recovers by itself.", False, pv="AMP:PROTECTION",
          kind=Kind.SWITCH),
    _action("amplifier.reset", "Clears the amplifier's fault, if its cause is gone. The amplifier "
            "is then off.", pv="AMP:RESET"),

    _each("stepper.move_steps", "Each write moves the tuner by this many steps from where it is. "
          "A part of a step is carried over to the next move.", 0.0, "steps",
          (-1e9, 1e9), "STEPPER:MOVE", precision=1),
    _action("stepper.abort", "Stops the tuner where it is.", pv="STEPPER:ABORT", per_cavity=True),
    _action("stepper.clear_signed", "Sets the signed count of steps to zero.",
            pv="STEPPER:CLEAR_SIGNED", per_cavity=True),
    _action("stepper.clear_total", "Sets the total count of steps to zero.",
            pv="STEPPER:CLEAR_TOTAL", per_cavity=True),

    _each("piezo_loop.enable", "Lets the piezo controller set `piezo.bias_v`. Switching it off "
          "takes the voltage to zero.", False, pv="PIEZO_LOOP:ENABLE", kind=Kind.SWITCH),
    _each("piezo_loop.mode", "`Manual` adds the offset to the bias. `Feedback` adds the integrator "
          "too, which holds the measured detuning at its target.", "Manual", pv="PIEZO_LOOP:MODE",
          kind=Kind.CHOICE, choices=("Manual", "Feedback")),
    _each("piezo_loop.bias_v", "The middle of the piezo's range.", 0.0, "V", (-500, 500),
          "PIEZO_LOOP:BIAS"),
    _each("piezo_loop.offset_v", "A voltage that is added to the bias by hand.", 0.0, "V",
          (-500, 500), "PIEZO_LOOP:OFFSET"),
    _each("piezo_loop.range_v", "How far the voltage may go on each side of the bias.", 25.0, "V",
          (0, 500), "PIEZO_LOOP:RANGE"),
    _each("piezo_loop.target_hz", "The detuning that the piezo's feedback holds.", 0.0, "Hz",
          (-1e6, 1e6), "PIEZO_LOOP:TARGET", precision=1),
    _each("piezo_loop.time_s", "The time constant of the piezo's feedback.", 0.25, "s", (0.1, 1e4),
          "PIEZO_LOOP:TIME"),
    _each("piezo_loop.hz_per_v", "The piezo's sensitivity, as the feedback assumes it. The default "
          "is the sum over the mechanical modes.", _piezo_hz_per_v, "Hz/V", (-1e6, 1e6),
          "PIEZO_LOOP:SCALE"),
)
# fmt: on
KEYS = frozenset(setting.key for setting in SETTINGS)

_DRIVING = ("rf.enable", "controller.source", "controller.feedback", "drive.amplitude_sqrt_w")
_ACTS_THROUGH = {
    "amplifier_calibration.apply": ("controller.output_gain_db", "controller.drive_limit_sqrt_w"),
    "characterisation.apply_q": ("controller.model_gamma_hz",),
    "characterisation.apply_scale": ("measurement.probe_gain_db",),
    "amplifier.protection": ("amplifier.protection",),
    "amplifier": ("rf.enable",),
    "stepper": ("tuner.target_steps",),
    "piezo_loop": ("piezo.bias_v",),
}


def acts_through(key: str) -> tuple[str, ...]:
    """The model's own settings that a key changes, which a drill must leave to the trainee."""
    if key not in KEYS:
        return (key,)
    return _ACTS_THROUGH.get(key) or _ACTS_THROUGH.get(key.partition(".")[0], _DRIVING)


def needing_a_service(config: Values) -> str:
    """A setting that would change how the station runs, if a service ran it. Or nothing."""
    resting = {"procedure.repeat": "Off", "amplifier.enable": True, "piezo_loop.enable": False}
    return next((key for key, value in resting.items() if config[key] != value), "")
