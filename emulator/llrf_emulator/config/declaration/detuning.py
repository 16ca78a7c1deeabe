"""Settings of what moves a cavity's resonance."""

from functools import partial

from llrf_emulator.config.setting import Kind, Setting

_shared = partial(Setting, imperfection=True)
_shared_live = partial(Setting, imperfection=True, live=True)
_fixed = partial(Setting, imperfection=True, per_cavity=True)
_live = partial(Setting, imperfection=True, per_cavity=True, live=True)

# fmt: off
_MECHANICAL_MODE = (
    Setting("frequency_hz", "The mode's frequency.", None, "Hz", (0.1, 1e5)),
    Setting("q", "The mode's quality factor.", None, limits=(0.6, 1e7)),
    Setting("lorentz_hz_per_mv2", "The mode's Lorentz coefficient K. A steady voltage V detunes "
            "the cavity by −K·V².", 0.0, "Hz/MV²", (-1e6, 1e6)),
    Setting("piezo_hz_per_v", "The detuning for a steady piezo voltage.", 0.0, "Hz/V", (-1e6, 1e6)),
    Setting("vibration_rms_hz", "The rms detuning that random vibration excites in this mode.",
            0.0, "Hz", (0, 1e6)),
)
_LINE = (
    Setting("frequency_hz", "The line's frequency.", None, "Hz", (1e-3, 5e3)),
    Setting("amplitude_hz", "The line's peak detuning.", None, "Hz", (0, 1e6)),
    Setting("phase_deg", "The phase of the line's sine wave at time zero.", 0.0, "deg",
            (-360, 360)),
)

SETTINGS = (
    _fixed("cavity.mechanical_modes", "The cavity's mechanical modes.", (), kind=Kind.RECORDS,
           fields=_MECHANICAL_MODE, most_items=256),
    _fixed("cavity.lorentz_hz_per_mv_per_m2", "The static Lorentz coefficient. Either sign lowers "
           "the frequency. The modes are scaled to add up to it, and a cavity with none gets one "
           "representative mode.", 0.0, "Hz/(MV/m)²", (-1e4, 1e4)),
    _fixed("cavity.mechanical_scale", "Multiplies the frequencies of the mechanical modes, so that "
           "cavities differ.", 1.0, limits=(0.1, 10)),
    _shared("module.mechanical_modes", "The mechanical modes that the cavities of a module share.",
            (), kind=Kind.RECORDS, fields=_MECHANICAL_MODE, most_items=256),
    _shared("module.cavities", "How many neighbouring cavities make a module. The default is all.",
            lambda values: values["cavity.count"], limits=(1, 1024), kind=Kind.INTEGER),
    _fixed("module.coupling", "How strongly the cavity pushes the shared modes, and is detuned by "
           "them.", 1.0, limits=(-100, 100)),

    _shared("microphonics.lines", "Sinusoidal detuning, as from pumps.", (), kind=Kind.RECORDS,
            fields=_LINE, most_items=256),
    _shared("microphonics.recording", "Recorded detuning: time in s, then Hz. It repeats.", "",
            kind=Kind.TABLE),
    _shared_live("microphonics.noise_rms_hz", "The rms of the random detuning, which is "
                 "independent for each cavity.", 0.0, "Hz", (0, 1e6), "MICROPHONICS:NOISE"),
    _shared_live("microphonics.noise_centre_hz", "The centre frequency of the random detuning.",
                 0.0, "Hz", (0, 5e3), "MICROPHONICS:CENTRE"),
    _shared_live("microphonics.noise_bandwidth_hz", "The half-power bandwidth of the random "
                 "detuning, on each side of its centre.", 30.0, "Hz", (1e-3, 5e3),
                 "MICROPHONICS:BANDWIDTH"),
    _live("microphonics.scale", "A factor on all microphonics: the lines, the recording and the "
          "noise.", 1.0, limits=(0, 1000), pv="MICROPHONICS"),

    _live("helium.sensitivity_hz_per_mbar", "The detuning for a change of bath pressure.", 0.0,
          "Hz/mbar", (-1e5, 1e5), "HELIUM_SENSITIVITY"),
    _shared_live("helium.offset_mbar", "A constant error in the helium pressure.", 0.0, "mbar",
                 (-1000, 1000), "HELIUM:OFFSET"),
    _shared_live("helium.drift_rms_mbar", "The rms of the helium pressure's random drift.", 0.0,
                 "mbar", (0, 1000), "HELIUM:DRIFT"),
    _shared_live("helium.drift_time_s", "The correlation time of the helium pressure's drift.",
                 30.0, "s", (1e-3, 1e6), "HELIUM:DRIFT_TIME"),

    _live("piezo.bias_v", "The piezo's DC voltage.", 0.0, "V", (-1000, 1000), "PIEZO:BIAS"),
    _live("piezo.amplitude_v", "The amplitude of the sine wave that the piezo plays with each "
          "pulse.", 0.0, "V", (-1000, 1000), "PIEZO:AMP"),
    _shared_live("piezo.frequency_hz", "The frequency of the piezo's sine wave.", 200.0, "Hz",
                 (0.1, 1e5), "PIEZO:FREQUENCY"),
    _shared_live("piezo.start_s", "When the piezo's sine wave starts, relative to the start of "
                 "the fill. It may be negative.", 0.0, "s", (-1, 1), "PIEZO:START", precision=6),
    _shared_live("piezo.cycles", "The length of the piezo's sine wave, in periods.", 1.0,
                 limits=(0, 1000), pv="PIEZO:CYCLES"),
    _shared_live("piezo.table", "A waveform that is added to the sine: time in s from the start of "
                 "the fill, then V.", "", kind=Kind.TABLE),

    _fixed("tuner.hz_per_step", "The detuning for each step of the tuner's motor. Zero means "
           "that there is no tuner.", 0.0, "Hz", (-1e5, 1e5)),
    _live("tuner.target_steps", "The position to which the tuner moves. The tuner loop adds its "
          "own steps to this.", 0, "steps", (-1e9, 1e9), "TUNER:TARGET", kind=Kind.INTEGER),
    _live("tuner.speed_steps_per_s", "The speed of the tuner's motor.", 1000.0, "steps/s",
          (1e-3, 1e7), "TUNER:SPEED"),
    _fixed("tuner.backlash_steps", "The steps that are lost when the tuner's motor reverses.", 0.0,
           "steps", (0, 1e6)),
    _fixed("tuner.travel_steps", "The position of the tuner's end stops, on each side of zero.",
           100_000, "steps", (0, 1e9), kind=Kind.INTEGER),

    _live("thermal.resistance_k_per_kw", "How much warmer than the water the walls become, for "
          "each kW of steady loss.", 0.0, "K/kW", (0, 1000), "THERMAL:RESISTANCE"),
    _live("thermal.time_constant_s", "The walls' thermal time constant RC.", 20.0, "s", (1e-3, 1e6),
          "THERMAL:TIME"),
    _live("thermal.water_k", "The cooling water's temperature, relative to the temperature at "
          "which the cavity was tuned.", 0.0, "K", (-100, 100), "THERMAL:WATER"),
    _fixed("thermal.coefficient_ppm_per_k", "The change of frequency with temperature.", -16.7,
           "ppm/K", (-1000, 1000)),
)
# fmt: on
