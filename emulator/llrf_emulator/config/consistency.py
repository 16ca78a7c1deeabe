"""Rules that tie several settings together."""

from collections.abc import Sequence

from llrf_emulator.config import derived, masks, ring
from llrf_emulator.config.frontend import check_frontend
from llrf_emulator.config.setting import Values
from llrf_emulator.errors import InputError

LONGEST_DELAY_SAMPLES = 1 << 22
MOST_SLOTS_PER_SAMPLE = 10_000


def check_consistency(station: Values, cavities: Sequence[Values]) -> None:
    _check_amplifier(station)
    _check_timing(station)
    masks.check_masks(station)
    ring.check_ring(station)
    check_frontend(station)
    for number, fault in enumerate(station["fault.schedule"], start=1):
        if fault["cavity"] > len(cavities):
            raise InputError(
                f"fault.schedule[{number}]: the cavities are numbered from 1 to {len(cavities)}."
            )
    if derived.delay_samples(station) > LONGEST_DELAY_SAMPLES:
        raise InputError(
            f"loop.delay_s is {derived.delay_samples(station)} samples. "
            f"The limit is {LONGEST_DELAY_SAMPLES}."
        )
    slots_per_sample = round(1 / (station["beam.slot_s"] * station["sample_rate_hz"]))
    if derived.has_beam_slots(station) and slots_per_sample > MOST_SLOTS_PER_SAMPLE:
        raise InputError(
            f"beam.slot_s puts more than {MOST_SLOTS_PER_SAMPLE} slots in a sample, which is the "
            "limit. Make the slots longer, or raise sample_rate_hz."
        )
    if station["measurement.adc_bits"] == 1:
        raise InputError("measurement.adc_bits must be at least 2, or 0 for no ADC.")
    for cavity in cavities:
        if any(band["low_mv"] >= band["high_mv"] for band in cavity["multipacting.bands"]):
            raise InputError("multipacting.bands: each band's high_mv must be above its low_mv.")
        modes, cells = len(cavity["cavity.passband_offsets_hz"]), cavity["cavity.cells"]
        if modes >= cells:
            raise InputError(
                f"cavity.passband_offsets_hz lists {modes} beside the π mode, but cavity.cells is "
                f"{cells}. Set cavity.cells to at least {modes + 1}."
            )


def cautions(station: Values, cavities: Sequence[Values]) -> list[str]:
    """What is allowed, but may not be what the user meant."""
    nyquist_hz = station["sample_rate_hz"] / 2
    offsets_hz = {hz for cavity in cavities for hz in cavity["cavity.passband_offsets_hz"]}
    aliases = [
        f"cavity.passband_offsets_hz: the mode at {offset_hz:g} Hz lies beyond half the sample "
        f"rate ({nyquist_hz:g} Hz), so it appears at an alias. Raise sample_rate_hz or drop it."
        for offset_hz in sorted(offsets_hz)
        if abs(offset_hz) > nyquist_hz
    ]
    unused = unused_tables(station, cavities)
    return (
        aliases
        + masks.cautions(station)
        + [f"{key} is not in use, since {why}." for key, why in unused.items()]
    )


def unused_tables(station: Values, cavities: Sequence[Values]) -> dict[str, str]:
    """For each table that is given but has no effect, the reason."""
    unused = {}
    if station["amplifier.table"] and (kind := station["amplifier.kind"]) != "table":
        unused["amplifier.table"] = f'amplifier.kind is "{kind}" and not "table"'
    modes = [mode for cavity in cavities for mode in cavity["cavity.mechanical_modes"]]
    modes += station["module.mechanical_modes"]
    if station["piezo.table"] and not any(mode["piezo_hz_per_v"] for mode in modes):
        unused["piezo.table"] = "none of cavity.mechanical_modes has a piezo_hz_per_v"
    return unused


def _check_amplifier(station: Values) -> None:
    kind = station["amplifier.kind"]
    if kind == "table":
        table = station["amplifier.table"]
        if not derived.saturation_sqrt_w(station) or table.x[0] < 0:
            raise InputError(
                f"amplifier.table: {table.name} must have drives of 0 √W or more, and some output."
            )
    elif kind != "linear" and station["amplifier.saturation_kw"] < 1e-12:
        raise InputError(f"amplifier.saturation_kw must be above zero for a {kind} amplifier.")


def _check_timing(station: Values) -> None:
    period_s = 1 / station["timing.repetition_rate_hz"]
    busy_s = station["beam.delay_s"]
    keys = "beam.delay_s"
    if derived.is_pulsed(station):
        busy_s = station["timing.fill_s"] + max(busy_s, station["timing.flat_top_s"])
        keys = "timing.fill_s and timing.flat_top_s or beam.delay_s"
        if derived.samples(station, "timing.flat_top_s") < 1:
            raise InputError("timing.flat_top_s must be at least one sample long.")
    elif station["beam.mode"] != "pulsed":
        return
    if busy_s + 2 / station["sample_rate_hz"] > period_s:
        raise InputError(
            f"timing.repetition_rate_hz gives a period of {period_s:g} s, too short for the "
            f"{busy_s:g} s of {keys} and two samples. Lower the rate or shorten the pulse."
        )
