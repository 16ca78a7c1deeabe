"""Settings that fit the station to a site: its firmware's ports, its PV names, its acceptance."""

from functools import partial

from llrf_emulator.config.setting import Kind, Setting

_choice = partial(Setting, kind=Kind.CHOICE)
_integer = partial(Setting, kind=Kind.INTEGER)

# fmt: off
_WORDS = (
    Setting("name", "The name of your design's pin, by default the signal's name. I and Q add "
            "`_i` and `_q`. Several samples in one clock add `_0`, `_1` and so on.", "",
            kind=Kind.TEXT),
    _choice("format", "`iq` has a word each for I and Q, `interleaved` sends them in turn, and "
            "`if` has real samples of the carrier.", "iq", choices=("iq", "interleaved", "if")),
    _integer("samples_per_clock", "The number of this converter's samples in each clock of your "
             "design, which runs at `sample_rate_hz`.", 1, limits=(1, 32)),
    _integer("if_m", "The IF is M/N of this port's sample rate.", 0, limits=(0, 1_000_000)),
    _integer("if_n", "The N of that ratio.", 1, limits=(1, 65_536)),
    _integer("bits", "The converter's resolution.", 16, "bits", (8, 32)),
    _integer("word_bits", "The width of the word that carries a sample. Zero means the same as "
             "`bits`.", 0, "bits", (0, 32)),
    _choice("justify", "Where the sample lies in a wider word.", "right",
            choices=("right", "left")),
    _choice("coding", "Two's complement, or offset binary.", "signed",
            choices=("signed", "offset")),
    Setting("full_scale", "The value of 2^(bits−1) counts, in the signal's unit: √J, √W or V. Zero "
            "is the measurement's full scale, twice the forward's for the drive, 1 for the "
            "reference and 100 V for the piezo.", 0.0, limits=(0, 1e9)),
    Setting("gain_db", "The gain between the station and the converter.", 0.0, "dB", (-120, 120)),
    Setting("phase_deg", "The phase shift between the station and the converter.", 0.0, "deg",
            (-360, 360)),
    _integer("delay_samples", "A delay between the station and the converter, in addition to "
             "`loop.delay_s`.", 0, "samples", (0, 4096)),
    Setting("conjugate", "Whether the mixer inverts the spectrum.", False, kind=Kind.SWITCH),
)
_ADC = (
    _choice("signal", "The signal that this ADC samples. The phase reference, and the largest "
            "bunch at a ring's pick-up, are at 0.8 of full scale.", None,
            choices=("probe", "forward", "reverse", "vector_sum", "reference", "pickup")),
    _integer("cavity", "The cavity whose signal it samples.", 1, limits=(1, 1024)),
    *_WORDS,
    _choice("rounding", "Whether the ADC rounds to the nearest count, or down.", "nearest",
            choices=("nearest", "floor")),
    Setting("offset_counts", "The ADC's DC offset. It is added to every word before rounding.",
            0.0, "counts", (-2**31, 2**31)),
    Setting("jitter_s", "The rms jitter of the ADC's clock. It is white, and all ADCs of one "
            "sample rate share it.", 0.0, "s", (0, 1e-6)),
    Setting("input_frequency_hz", "The frequency at the ADC's analogue input, which turns jitter "
            "into phase noise. Zero means the IF, as if it were not undersampled.", 0.0, "Hz",
            (0, 1e12)),
)
_DAC = (
    _choice("signal", "The signal that this DAC drives. The piezo takes one real word in each "
            "clock.", "drive", choices=("drive", "piezo")),
    *_WORDS,
)
_ALIAS = (
    Setting("name", "Your site's full name for the PV.", None, kind=Kind.TEXT),
    Setting("pv", "The emulator's name for the PV, without the prefix.", None, kind=Kind.TEXT),
)

SETTINGS = (
    Setting("frontend.adc", "The firmware's ADC inputs.", (), kind=Kind.RECORDS, fields=_ADC,
            most_items=256),
    Setting("frontend.dac", "The firmware's DAC outputs.", (), kind=Kind.RECORDS, fields=_DAC,
            most_items=2),
    Setting("epics.aliases", "Additional names for PVs.", (), kind=Kind.RECORDS, fields=_ALIAS,
            most_items=10_000),

    Setting("check.amplitude_rms_percent", "The largest rms error of the true amplitude.", 0.1, "%",
            (0, 100)),
    Setting("check.phase_rms_deg", "The largest rms error of the true phase.", 0.1, "deg",
            (0, 180)),
    Setting("check.warm_up_s", "The time that the controller gets before it is judged.", 0.2, "s",
            (0, 1e4)),
    Setting("check.steady_s", "How long a CW station's rms errors are judged for.", 0.1, "s",
            (1e-6, 100)),
    Setting("check.step_deg", "The size of the phase step that settling is judged on.", 0.05, "deg",
            (1e-6, 45)),
    Setting("check.settling_s", "The longest time to come within a fifth of that step.", 200e-6,
            "s", (1e-9, 100)),
    Setting("check.overshoot_percent", "The largest overshoot of that step.", 50.0, "%", (0, 1e4)),
    Setting("check.beam_transient_percent", "The largest field error when the beam's phase jumps "
            "by 6° unannounced.", 0.5, "%", (0, 100)),
    Setting("check.detuning_percent", "The largest field error after a step of a fifth of the "
            "half-bandwidth.", 0.5, "%", (0, 100)),
    Setting("check.recovery_percent", "The largest overshoot of the amplitude after saturation "
            "or a trip.", 5.0, "%", (0, 1e4)),
    Setting("check.gain_margin_db", "The least measured gain margin.", 6.0, "dB", (0, 100)),
    Setting("check.phase_margin_deg", "The least measured phase margin.", 30.0, "deg", (0, 180)),
)
# fmt: on
