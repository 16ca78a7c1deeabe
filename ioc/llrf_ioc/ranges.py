"""The range over which a screen should draw a reading, from the station's own settings."""

import math

from llrf_emulator.config.declaration.chain import CHANNELS, full_scale_key
from llrf_emulator.wire.status import Status
from llrf_ioc.pvs import Pv

_HALF_BANDWIDTHS = 5
_FIXED = {
    "error.amplitude_percent": (0, 1),
    "error.phase_deg": (0, 1),
    "beam_gate.waveform": (0, 1),
    "temperature_k": (0, 50),
    "ratio": (0, 2),
    "load_percent": (0, 100),
    "drill.score": (0, 100),
}


def display_range(pv: Pv, status: Status) -> tuple[float, float]:
    """Zeros leave the range to the screen, as for a counter."""
    low, high = pv.limits if pv.is_writable else _of_reading(pv, status)
    return (float(low), float(high)) if math.isfinite(high - low) else (0.0, 0.0)


def _of_reading(pv: Pv, status: Status) -> tuple[float, float]:
    def setting(key: str) -> float:
        return status.number_of(key, pv.cavity)

    key = pv.key.removeprefix("true.")
    if key in _FIXED:
        return _FIXED[key]
    if key == "amplifier_calibration.power_kw":
        return 0, 1e-3 * setting("procedure.full_drive_sqrt_w") ** 2
    if pv.source.unit == "Hz" and (sweep := key.partition(".")[0]) in ("chirp", "mode_scan"):
        ends_hz = setting(f"{sweep}.from_hz"), setting(f"{sweep}.to_hz")
        return min(ends_hz), max(ends_hz)
    channel = next((name for name in CHANNELS if name in key), "probe")
    full_scale = setting(full_scale_key(channel))
    match pv.source.unit:
        case "deg":
            return -180, 180
        case "√J" | "√W":
            return 0 if ":AMP" in pv.name else -full_scale, full_scale
        case "MV":
            return 0, full_scale * setting("cavity.alpha_mv_per_sqrt_j")
        case "kW":
            return 0, 1e-3 * full_scale**2
        case "Hz":
            span_hz = _HALF_BANDWIDTHS * setting("controller.model_gamma_hz")
            return -span_hz, span_hz
        case "steps":
            return -setting("tuner.travel_steps"), setting("tuner.travel_steps")
    return (0, 2 * setting("cavity.q_loaded")) if key.endswith("q_loaded") else (0, 0)
