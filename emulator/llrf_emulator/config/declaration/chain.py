"""Settings of the RF chain on either side of the cavities: the amplifier and the measurement."""

import math
from collections.abc import Iterator
from functools import partial

from llrf_emulator.config import derived
from llrf_emulator.config.setting import Form, Kind, Setting, Values

_fixed = partial(Setting, imperfection=True)
_live = partial(Setting, imperfection=True, live=True)
_each = partial(Setting, imperfection=True, live=True, per_cavity=True)

# Each measured channel's name in PVs, and its unit as it ends a key and as it is shown.
CHANNELS = {
    "probe": ("PROBE", "sqrt_j", "√J"),
    "forward": ("FWD", "sqrt_w", "√W"),
    "reverse": ("REV", "sqrt_w", "√W"),
}


def full_scale_key(channel: str) -> str:
    return f"measurement.{channel}_full_scale_{CHANNELS[channel][1]}"


def noise_key(channel: str) -> str:
    return f"measurement.{channel}_noise_rms_{CHANNELS[channel][1]}"


def _amplifier_kind(values: Values) -> str:
    if values["amplifier.table"]:
        return "table"
    return "solid-state" if values["amplifier.saturation_kw"] else "linear"


def _full_scale(channel: str, values: Values) -> float:
    point = derived.operating_point(values)
    if channel == "probe":
        return 1.5 * point.field_sqrt_j
    forward = derived.saturation_sqrt_w(values) / math.sqrt(values["cavity.count"])
    if math.isinf(forward):
        forward = 2 * abs(point.forward_sqrt_w)
    emitted = point.cavity.coupling_sqrt_per_s * point.field_sqrt_j
    return 1.25 * (forward + emitted if channel == "reverse" else max(forward, emitted))


def _noise_form(channel: str) -> Form:
    def rms_at_0_dbc(values: Values) -> float:
        return float(math.sqrt(values["sample_rate_hz"]) * values[full_scale_key(channel)])

    def in_dbc(values: Values) -> float:
        rms = values[noise_key(channel)]
        return 20 * math.log10(rms / rms_at_0_dbc(values)) if rms else -math.inf

    return Form(noise_key(channel), lambda dbc, v: 10 ** (dbc / 20) * rms_at_0_dbc(v), in_dbc)


# fmt: off
def _channel_settings() -> Iterator[Setting]:
    for name, (pv, _, unit) in CHANNELS.items():
        key = f"measurement.{name}"
        yield Setting(full_scale_key(name), f"The full scale of the {name} channel. Derived from "
                      "the operating point.", partial(_full_scale, name), unit, (1e-12, 1e15))
        yield _live(noise_key(name), f"The rms white noise on the {name} channel.", 0.0, unit,
                    (0, 1e9), f"NOISE:{pv}", precision=6)
        yield _live(f"{key}_noise_dbc_hz", f"The {name} noise density, relative to full scale.",
                    unit="dBc/Hz", limits=(-300, 0), form=_noise_form(name))
        yield _each(f"{key}_gain_db", f"The gain error of the {name} cable.", 0.0, "dB", (-60, 60),
                    f"{pv}:CAL_GAIN")
        yield _each(f"{key}_phase_deg", f"The phase error of the {name} cable.", 0.0, "deg",
                    (-360, 360), f"{pv}:CAL_PHASE")
        yield _each(f"{key}_drift_deg_per_s", f"The phase drift of the {name} cable.", 0.0,
                    "deg/s", (-360, 360), f"{pv}:DRIFT", precision=5)


_MASK_POINT = (
    Setting("offset_hz", "The offset from the carrier.", None, "Hz", (1e-3, 1e10)),
    Setting("dbc_hz", "The single-sideband level there.", None, "dBc/Hz", (-300, 60)),
)
_mask = partial(_fixed, default=(), kind=Kind.RECORDS, fields=_MASK_POINT, most_items=20_000)

SETTINGS = (
    _fixed("amplifier.kind", "The shape of the amplifier's curve. The default is `table` if a "
           "table is given, `solid-state` if a saturation power is given, and otherwise "
           "`linear`.", _amplifier_kind, kind=Kind.CHOICE,
           choices=("linear", "solid-state", "klystron", "table")),
    _live("amplifier.saturation_kw", "The amplifier's saturated output power, for all cavities "
          "together.", 0.0, "kW", (0, 1e9), "AMP:SATURATION"),
    _live("amplifier.hardness", "The exponent c of a solid-state amplifier's curve.", 5.0,
          limits=(2, 50), pv="AMP:HARDNESS"),
    _live("amplifier.am_pm_deg", "The amplifier's phase shift at saturation.", 0.0, "deg",
          (-90, 90), "AMP:AM_PM"),
    _fixed("amplifier.table", "A measured curve: drive in √W, then the complex output in √W.", "",
           kind=Kind.TABLE),
    _live("amplifier.gain_db", "The amplifier's gain error, applied before saturation.", 0.0, "dB",
          (-60, 60), "AMP:GAIN"),
    _live("amplifier.phase_deg", "The amplifier's phase error.", 0.0, "deg", (-360, 360),
          "AMP:PHASE"),
    _live("amplifier.bandwidth_hz", "The amplifier's half-power bandwidth, on each side of the "
          "carrier. Zero means no limit.", 0.0, "Hz", (0, 1e10), "AMP:BANDWIDTH", precision=0),
    _live("amplifier.droop_percent_per_ms", "How fast the amplifier's output amplitude falls "
          "during a pulse.", 0.0, "%/ms", (-10, 10), "AMP:DROOP"),
    _live("amplifier.ripple_percent", "The peak ripple that the modulator puts on the amplitude.",
          0.0, "%", (0, 50), "AMP:RIPPLE"),
    _live("amplifier.ripple_frequency_hz", "The frequency of the modulator's ripple.", 360.0, "Hz",
          (0, 1e5), "AMP:RIPPLE_FREQUENCY"),
    _live("amplifier.pushing_deg_per_percent", "The phase shift for each percent of droop or "
          "ripple.", 0.0, "deg/%", (-100, 100), "AMP:PUSHING"),
    _mask("amplifier.phase_noise", "The mask of the phase noise that the amplifier adds."),
    _each("waveguide.return_loss_db", "The loss of the reverse wave on its way back into the "
          "forward one. At 200, nothing returns.", 200.0, "dB", (0.1, 200), "WG:RETURN_LOSS"),
    _each("waveguide.return_phase_deg", "The phase of the returned wave, at the coupler.", 0.0,
          "deg", (-360, 360), "WG:RETURN_PHASE"),

    *_channel_settings(),
    *(_mask(f"measurement.{name}_phase_noise", f"The mask of the {name} channel's own phase noise.")
      for name in (*CHANNELS, "reference")),
    _mask("measurement.lo_phase_noise", "The mask of the local oscillator's phase noise, which is "
          "common to every channel and to the reference."),
    _fixed("measurement.reference_drift_part", "The part of the probe cable's drift that the "
           "reference shares.", 0.0, limits=(-10, 10)),
    Setting("controller.track_reference", "Turns the vector sum back by the phase of the measured "
            "reference, before the controller uses it.", False, pv="CTRL:TRACK_REF",
            kind=Kind.SWITCH, live=True),
    _each("measurement.directivity_db", "The directional coupler's directivity. At 200, neither "
          "wave leaks into the other's channel.", 200.0, "dB", (0, 200), "DIRECTIVITY"),
    _each("measurement.forward_leak_deg", "The phase of the reverse wave in the forward channel.",
          0.0, "deg", (-360, 360), "FWD:LEAK_PHASE"),
    _each("measurement.reverse_leak_deg", "The phase of the forward wave in the reverse channel.",
          0.0, "deg", (-360, 360), "REV:LEAK_PHASE"),
    _live("measurement.adc_bits", "The resolution to which I and Q are rounded. They also clip "
          "at full scale. Zero turns off both effects.", 0, "bits", (0, 24), "ADC:BITS",
          kind=Kind.INTEGER),
)
# fmt: on
