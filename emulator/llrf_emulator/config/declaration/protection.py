"""Settings of what goes wrong, and of the interlocks that answer it."""

from functools import partial

from llrf_emulator.config import derived
from llrf_emulator.config.setting import Kind, Setting

_live = partial(Setting, live=True)
_fitted = partial(Setting, live=True, imperfection=True)

# fmt: off
# Each fault's name in PVs, and what it does.
CAVITY_FAULTS = {
    "quench": ("QUENCH", "The walls go normal: γ_0 grows a thousandfold in 0.5 ms."),
    "cavity_arc": ("ARC", "An arc in the cavity empties it in microseconds."),
    "waveguide_arc": ("WG_ARC", "An arc shorts the waveguide ahead of the coupler for 20 ms."),
    "probe_glitch": ("GLITCH", "The probe reads 30 % low for 20 µs."),
    "dead_channel": ("DEAD", "The channel named by `fault.channel` reads only noise."),
    "drifting_channel": ("DRIFT", "The phase of the channel `fault.channel` drifts by 5°/s."),
    "microphonics_burst": ("MICROPHONICS", "A swell of detuning at 40 Hz, up to two "
                           "half-bandwidths."),
    "helium_step": ("HELIUM", "A step of pressure detunes by two half-bandwidths."),
    "stuck_tuner": ("TUNER", "The tuner's motor does not move."),
    "slow_quench": ("SLOW_QUENCH", "A hot spot spreads: the loaded Q halves in 0.5 s, and goes on "
                    "falling."),
}
STATION_FAULTS = {
    "amplifier_trip": ("AMP_TRIP", "The amplifier's output drops to zero."),
    "amplifier_sag": ("AMP_SAG", "The amplifier's output falls by 3 dB."),
    "beam_loss": ("BEAM_LOSS", "The beam does not arrive, though its gate opens."),
    "beam_off_phase": ("BEAM_PHASE", "The beam arrives 30° late."),
}
# The kernel and the PVs number the faults in this order, so a new one goes at the end. Random
# faults of any kind are drawn from the first RANDOM_FAULTS, so that a seed keeps its faults.
FAULTS = (*list(CAVITY_FAULTS)[:9], *STATION_FAULTS, "slow_quench")
RANDOM_FAULTS = 13

# Each interlock's name in PVs and on screens. The kernel numbers them in this order.
INTERLOCKS = {
    "arc": ("ARC", "Arc"),
    "quench": ("QUENCH", "Quench"),
    "field": ("FIELD", "Field limit"),
    "forward": ("FWD", "Forward power"),
    "reverse": ("REV", "Reverse power"),
    "controller": ("CTRL", "Controller lost"),
    "manual": ("MANUAL", "Manual"),
    "beam": ("BEAM", "Beam lost"),
    "vacuum": ("VAC", "Coupler vacuum"),
}
BYPASSABLE = tuple(name for name in INTERLOCKS if name != "manual")

TIMED_FAULT = (
    Setting("kind", "The kind of fault.", None, kind=Kind.CHOICE, choices=FAULTS),
    Setting("time_s", "The simulated time at which the fault starts.", None, "s", (0, 1e8)),
    Setting("cavity", "The cavity in which the fault occurs.", 1, limits=(1, 1024),
            kind=Kind.INTEGER),
)

SETTINGS = (
    *(_live(f"fault.{name}", text, False, pv=f"FAULT:{pv}", kind=Kind.ACTION,
            per_cavity=name in CAVITY_FAULTS)
      for name, (pv, text) in (CAVITY_FAULTS | STATION_FAULTS).items()),
    _live("fault.delay_s", "The delay from injecting a fault to its start.", 0.0, "s", (0, 1e6),
          "FAULT:DELAY"),
    _live("fault.duration_s", "How long a fault lasts, unless its description gives a time.", 2.0,
          "s", (1e-6, 1e6), "FAULT:DURATION"),
    _live("fault.strength", "Multiplies the size of a fault.", 1.0, limits=(0.01, 100),
          pv="FAULT:STRENGTH"),
    _live("fault.channel", "The channel that dies or drifts.", "probe", pv="FAULT:CHANNEL",
          kind=Kind.CHOICE, choices=("probe", "forward", "reverse")),
    _live("fault.clear", "Ends every active fault, and cancels those that are pending.", False,
          pv="FAULT:CLEAR", kind=Kind.ACTION),
    _live("fault.random_per_hour", "The mean rate of random faults, which follow from the seed.",
          0.0, "1/h", (0, 1e7), "FAULT:RANDOM_RATE", precision=1),
    _live("fault.random_kind", "The kind of the random faults.", "any", pv="FAULT:RANDOM_KIND",
          kind=Kind.CHOICE, choices=("any", *FAULTS)),
    Setting("fault.schedule", "Faults at set times.", (), kind=Kind.RECORDS, fields=TIMED_FAULT,
            most_items=10_000),
    _fitted("cavity.quench_limit_mv", "The voltage above which the cavity quenches. Zero means "
            "that it never does.", 0.0, "MV", (0, 1e4), "QUENCH_LIMIT", per_cavity=True),

    _fitted("interlocks.arc", "Trips on the light of an arc.", False, kind=Kind.SWITCH),
    _fitted("interlocks.quench", "Trips when the measured signals lose energy that the model of "
            "the cavity cannot explain, or when quenched walls have been heated for 1 ms.",
            False, kind=Kind.SWITCH),
    _fitted("interlocks.field_mv", "The measured voltage above which the station trips. Zero "
            "means no limit.", 0.0, "MV", (0, 1e4), "ILK:FIELD:LIMIT"),
    _fitted("interlocks.forward_kw", "The forward power of one cavity above which the station "
            "trips. Zero means no limit.", 0.0, "kW", (0, 1e9), "ILK:FWD:LIMIT"),
    _fitted("interlocks.reverse_kw", "The reverse power of one cavity above which the station "
            "trips. Zero means no limit.", 0.0, "kW", (0, 1e9), "ILK:REV:LIMIT"),
    _live("interlocks.power_time_s", "How long a power must stay above its limit before the "
          "station trips.", 20e-6, "s", (0, 100), "ILK:POWER_TIME", precision=6),
    _fitted("interlocks.controller", "Trips when an external controller is lost.", False,
            kind=Kind.SWITCH),
    _live("interlocks.beam_loss", "Trips when a ring's beam leaves its bucket. A ring has it by "
          "default.", derived.is_ring, kind=Kind.SWITCH),
    _fitted("interlocks.vacuum_mbar", "The pressure in a coupler above which the station trips. "
            "Zero means no limit.", 0.0, "mbar", (0, 1e3), "ILK:VAC:LIMIT", precision=12),
    *(_live(f"interlocks.bypass_{name}", f"Bypasses the interlock `{INTERLOCKS[name][1]}`.", False,
            pv=f"ILK:{INTERLOCKS[name][0]}:BYPASS", kind=Kind.SWITCH) for name in BYPASSABLE),
    _live("interlocks.trip", "Trips the station by hand.", False, pv="ILK:TRIP", kind=Kind.ACTION),
    _live("interlocks.reset", "Resets the latched interlocks. It is refused while a cause is "
          "still present.", False, pv="ILK:RESET", kind=Kind.ACTION),
    Setting("interlocks.post_mortem_s", "How much the post-mortem record keeps on either side of "
            "a trip.", 4e-3, "s", (1e-6, 10)),
    _live("beam.permit", "The beam permit from the rest of the machine.", True, pv="BEAM:PERMIT",
          kind=Kind.SWITCH),
    _live("loop.controller_lost", "The service sets this when an external controller dies or "
          "stalls. The drive then goes to zero.", False, kind=Kind.SWITCH),
)
# fmt: on
