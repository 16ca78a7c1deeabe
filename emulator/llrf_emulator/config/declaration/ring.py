"""Settings of a storage ring's beam, and of the feedback that answers its gaps and modes."""

from functools import partial

from llrf_emulator.config import derived
from llrf_emulator.config.setting import Kind, Setting, Values

_live = partial(Setting, live=True)


def _injection_s(values: Values) -> float:
    return float(1.2 * values["timing.fill_s"] + values["beam.ramp_s"])


# fmt: off
SETTINGS = (
    Setting("ring.synchrotron_frequency_hz", "The synchrotron frequency at `ring.voltage_mv` with "
            "no beam loading. Above zero, the beam's phase answers the field.", 0.0, "Hz", (0, 1e6),
            "RING:FS"),
    Setting("ring.voltage_mv", "The voltage of one cavity at which the synchrotron frequency and "
            "`beam.phase_deg` hold. The default is the setpoint.",
            lambda values: values["controller.amplitude_mv"], "MV", (0, 1e4)),
    _live("ring.damping_time_s", "The radiation damping time of the oscillation's amplitude. Zero "
          "means no damping.", 0.0, "s", (0, 1e6), "RING:DAMPING_TIME", precision=6),
    _live("ring.kick_deg", "Each time that this is set, the beam's phase advances by so much at "
          "once.", 0.0, "deg", (-360, 360), "RING:KICK"),
    _live("ring.kick_mode", "The coupled-bunch mode μ that a kick excites. Of M slots, number m "
          "moves by the kick times cos(2πμm/M).", 0, limits=(-1000, 1000), pv="RING:KICK_MODE",
          kind=Kind.INTEGER),
    _live("ring.injection_s", "How long the beam is held at its phase after its gate opens, so "
          "that the cavity can fill. An operating start does not wait.", _injection_s, "s",
          (0, 1e3), "RING:INJECTION_TIME", precision=6),
    Setting("ring.revolution_frequency_hz", "The revolution frequency. A fill pattern and the "
            "one-turn delay feedback need it.", 0.0, "Hz", (0, 1e8), "RING:FREV"),
    Setting("ring.fill_pattern", "The relative charge in each of the ring's evenly spaced slots, "
            "with 0 for an empty one. Each bunch then moves on its own. `beam.current_ma` is the "
            "mean over a turn.", (), limits=(0, 1e3), kind=Kind.NUMBERS, most_items=1000),
    _live("controller.one_turn_gain", "The gain of the one-turn delay feedback, relative to the "
          "direct loop, at each harmonic of the revolution frequency.", 0.0, limits=(0, 1e3),
          pv="CTRL:ONE_TURN:GAIN"),
    _live("controller.one_turn_memory", "The part of its value that the one-turn delay feedback's "
          "comb filter keeps from turn to turn.", 15 / 16, limits=(0, 0.9999),
          pv="CTRL:ONE_TURN:MEMORY", precision=4),
    _live("controller.one_turn_advance_s", "How much less than a turn the one-turn delay feedback "
          "waits. The default is the lag of the rest of the loop.", derived.loop_lag_s, "s",
          (0, 1e6), "CTRL:ONE_TURN:ADVANCE", precision=9),
)
# fmt: on
