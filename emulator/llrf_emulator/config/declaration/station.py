"""Settings of the station as a whole: its clock, its timing and its beam."""

from functools import partial

from llrf_emulator.config import derived
from llrf_emulator.config.setting import Kind, Setting, Values

_live = partial(Setting, live=True)
_flaw = partial(Setting, live=True, imperfection=True)


def _beam_pulse_s(values: Values) -> float:
    return float(max(values["timing.flat_top_s"] - values["beam.delay_s"], 0))


def _fill_s(values: Values) -> float:
    gamma_hz = values["cavity.gamma_0_hz"] + values["cavity.gamma_ext_hz"]
    return float(min(max(0.11 / gamma_hz, 50e-6), 10) * (1 if derived.is_pulsed(values) else 10))


# fmt: off
SETTINGS = (
    Setting("name", "The station's name on screens and in reports.", "station", kind=Kind.TEXT),
    Setting("description", "A note for the station's users.", "", kind=Kind.TEXT),
    Setting("sample_rate_hz", "The sample rate of the model and of every signal.", 10e6, "Hz",
            (1, 10e9)),
    Setting("start", "With `cold`, the cavity starts empty and at rest. With `operating`, the "
            "field, mechanics, tuner and integrator start at the operating point, and a pulsed "
            "station starts at its flat-top.", "cold", kind=Kind.CHOICE,
            choices=("cold", "operating")),
    _live("rf.enable", "Switches the RF on, so that the drive reaches the amplifier.", True,
          pv="RF:ENABLE", kind=Kind.SWITCH),

    Setting("timing.mode", "Continuous RF, or pulses of fill, flat-top and decay.", "cw",
            kind=Kind.CHOICE, choices=("cw", "pulsed")),
    _live("timing.repetition_rate_hz", "The repetition rate of the RF pulses, and of the beam "
          "pulses that the timing triggers.", 10.0, "Hz", (1e-3, 1e6), "TIMING:RATE"),
    Setting("timing.fill_s", "The time that the built-in controller takes to fill the cavity. "
            "The default follows from γ.", _fill_s, "s", (0, 100)),
    Setting("timing.flat_top_s", "The length of the flat-top.", 1e-3, "s", (0, 100)),
    Setting("timing.decay_s", "How much of the decay a pulse's record shows. The default is the "
            "fill time.", lambda values: values["timing.fill_s"], "s", (0, 100)),
    Setting("timing.window_s", "The time that a CW station's waveforms and mean values cover.",
            0.02, "s", (1e-6, 10)),

    _live("beam.enable", "Lets the beam into the cavities. Triggers are counted even while this "
          "is off.", True, pv="BEAM:ENABLE", kind=Kind.SWITCH),
    _live("beam.current_ma", "The DC beam current while the beam gate is open.", 0.0, "mA",
          (0, 1e5), "BEAM:CURRENT", precision=4),
    _live("beam.phase_deg", "The beam's synchronous phase φ.", 0.0, "deg", (-360, 360),
          "BEAM:PHASE"),
    Setting("beam.convention", "The angle of Ib is π − φ for `linac`, and 3π/2 − φ for "
            "`circular`.", "linac", kind=Kind.CHOICE, choices=("linac", "circular")),
    Setting("beam.follows_field", "The beam is bunched by the field and keeps its phase to it, "
            "as in an RFQ.", False, kind=Kind.SWITCH),
    _live("beam.mode", "A `cw` beam is always on. A `pulsed` beam is fired by the timing or by "
          "hand, and a `triggered` beam only by hand. The default is `timing.mode`.",
          lambda values: values["timing.mode"], pv="BEAM:MODE", kind=Kind.CHOICE,
          choices=("cw", "pulsed", "triggered")),
    _live("beam.delay_s", "The delay from the start of the flat-top, or of a CW station's "
          "period, to the beam trigger.", 0.0, "s", (0, 100), "BEAM:DELAY", precision=6),
    _live("beam.pulse_length_s", "The length of a beam pulse. The default is the rest of the "
          "flat-top.", _beam_pulse_s, "s", (0, 100), "BEAM:LENGTH", precision=6),
    _live("beam.trigger", "Fires one beam pulse at the next sample.", False, pv="BEAM:TRIG",
          kind=Kind.ACTION),
    _live("beam.ramp_s", "The rise time of the beam current after the gate opens.", 0.0, "s",
          (0, 100), "BEAM:RAMP", precision=6),
    Setting("beam.pattern", "The relative charge in each slot, repeated. A zero is a gap.", (),
            limits=(0, 1000), kind=Kind.NUMBERS, most_items=100_000),
    Setting("beam.slot_s", "The length of a slot of the pattern: a bunch spacing or a train. "
            "Jitter is drawn once a slot.", 1e-6, "s", (1e-10, 100)),
    _flaw("beam.charge_jitter_percent", "The rms error of each slot's charge.", 0.0, "%", (0, 100),
          "BEAM:CHARGE_JITTER"),
    _flaw("beam.phase_jitter_deg", "The rms error of each slot's phase.", 0.0, "deg", (0, 180),
          "BEAM:PHASE_JITTER"),
    _flaw("beam.phase_error_deg", "An error in the beam's phase, which the feed-forward does not "
          "know about.", 0.0, "deg", (-360, 360), "BEAM:PHASE_ERROR"),

    Setting("loop.delay_s", "The loop delay, from a measurement to the drive that answers it. It "
            "is at least one sample.", 0.0, "s", (0, 10), imperfection=True),
    _live("loop.watchdog_s", "How long the last drive is held when an external controller is "
          "late. The drive then goes to zero.", 0.5, "s", (1e-3, 3600), "LOOP:WATCHDOG"),
)
# fmt: on
