"""Phase-noise masks: which settings they are, and the filters that follow them."""

from typing import Any

from llrf_emulator.config.setting import Values
from llrf_emulator.errors import InputError
from llrf_emulator.physics import phase_noise

# The setting of each source of phase noise, by the name of its stream of random numbers.
KEYS = {
    name: f"measurement.{name}_phase_noise"
    for name in ("probe", "forward", "reverse", "reference", "lo")
} | {"amplifier": "amplifier.phase_noise"}
_ALLOWED_MISS_DB = 1.0


def mask(values: Values, source: str) -> phase_noise.Mask:
    return tuple((point["offset_hz"], point["dbc_hz"]) for point in values[KEYS[source]])


def filters(values: Values, source: str) -> phase_noise.Filters | None:
    points = mask(values, source)
    return phase_noise.filters(points, values["sample_rate_hz"]) if points else None


def points(table: Any) -> list[dict[str, float]]:
    """A mask that was read as a table, as a station file would list it."""
    rows = zip(table.x.tolist(), table.y.real.tolist(), strict=True) if table else ()
    return [{"offset_hz": offset_hz, "dbc_hz": level} for offset_hz, level in rows]


def check_masks(values: Values) -> None:
    for source, key in KEYS.items():
        offsets_hz = [offset_hz for offset_hz, _ in mask(values, source)]
        if offsets_hz != sorted(set(offsets_hz)):
            raise InputError(f"{key}: offset_hz must rise from each point to the next.")


def cautions(values: Values) -> list[str]:
    designed = {key: filters(values, source) for source, key in KEYS.items()}
    return [
        f"{key}: the noise will miss the mask by {found.miss_db:.1f} dB near "
        f"{found.miss_hz:.3g} Hz. It cannot follow a spur, or a mask that rises steeply. Leave out "
        "features that are narrower than an octave."
        for key, found in designed.items()
        if found and found.miss_db > _ALLOWED_MISS_DB
    ]
