"""Reads a measurement's waveforms from any file that a station reads tables from."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.config import table_columns, table_units
from llrf_emulator.config.readers import Column, DataFile, labels, open_file
from llrf_emulator.config.table_kinds import PHASE, TIME, Quantity
from llrf_emulator.config.table_reading import FORMS
from llrf_emulator.errors import InputError, shown

LEAST_ROWS = 40
_WORDS = {
    "probe": {"probe", "prb", "pickup", "vc", "vcav", "transmitted", "trans"},
    "forward": {"forward", "fwd", "forw", "for", "vf", "vfor", "vforw", "vfwd", "incident"},
    "reverse": {"reverse", "rev", "reflected", "refl", "ref", "rfl", "vr", "vref", "vrefl", "vrev"},
    "beam": {"beam", "toroid"},
    "piezo": {"piezo", "pzt"},
}
# Names that stand for a channel only if the file has no better one.
_LOOSER_WORDS = {"probe": {"cav", "cavity", "field"}, "forward": {"drive", "vd"}}
_PARTS = labels.IN_PHASE | labels.QUADRATURE | labels.AMPLITUDE | labels.PHASE
_UNITS = {"probe": ("√J", "MV", "√W"), "beam": ("mA",), "piezo": ("V",)}


@dataclass(frozen=True)
class Channels:
    """Where a file has each waveform. What is left out is found by the file's own names.

    A waveform is one name, or two with a comma between them: I and Q, or amplitude and phase. A
    name is a column, its number from 1, a variable, or a matrix with a column for each cavity.
    `"none"` leaves a waveform out.

    Attributes:
        probe: The cavity's probe.
        forward: The forward wave.
        reverse: The reverse wave, which the fit can do without.
        beam: The beam current, real or complex, in any unit.
        piezo: The piezo's voltage, in V unless the file states another unit.
        time: The time, in s unless the file states another unit.
        rate_hz: The rate of the rows in Hz, which replaces the time.
        form: `"iq"`, `"amplitude-degrees"` or `"amplitude-radians"`, if the names do not say.
        sheet: A spreadsheet's sheet.
        cavity: The one cavity to fit, from 1, of a file that has several.
    """

    probe: str | None = None
    forward: str | None = None
    reverse: str | None = None
    beam: str | None = None
    piezo: str | None = None
    time: str | None = None
    rate_hz: float | None = None
    form: str | None = None
    sheet: str | None = None
    cavity: int | None = None


@dataclass(frozen=True)
class Record:
    """One cavity's waveforms from one file, at evenly spaced times and in the file's own scale."""

    name: str
    time_s: NDArray
    step_s: float
    probe: NDArray
    forward: NDArray
    reverse: NDArray | None = None
    beam: NDArray | None = None
    piezo_v: NDArray | None = None
    mismatch: NDArray | None = None  # what forward would be by the other channels, less forward
    microphonics_hz: NDArray | None = None  # detuning that the fit finds and cannot explain
    probe_unit: str = ""  # "√J" or "MV" if the file says so


def has_probe(path: Path, channels: Channels) -> bool:
    """Whether a file has a cavity's waveforms, and is not a record of detuning."""
    file = open_file(path, channels.sheet)
    is_detuning = any(c.words & labels.DETUNING or c.unit == "Hz" for c in file.numeric)
    return bool(channels.probe or not is_detuning or _by_name(file, "forward"))


def read_records(path: Path, channels: Channels) -> list[Record]:
    """One record for each cavity of the file."""
    if channels.form not in (None, *FORMS):
        raise InputError(f"--form must be one of {', '.join(FORMS)}, not {shown(channels.form)}.")
    file = open_file(path, channels.sheet)
    found = {name: _columns(file, name, getattr(channels, name)) for name in _WORDS}
    count = len(found["probe"])
    for name, groups in found.items():
        if not groups and name in ("probe", "forward"):
            raise InputError(
                f"{path}: no column is plainly the {name}. Name it, as with --{name} NAME, or "
                f"--{name} I,Q for two columns. {file.listing()}"
            )
        if len(groups) not in (0, count) and not (len(groups) == 1 and name in ("beam", "piezo")):
            raise InputError(
                f"{path} has {count} probe and {len(groups)} {name} waveforms. Name one for each "
                f"cavity with --probe and --{name}. {file.listing()}"
            )
    if channels.cavity is not None and not 1 <= channels.cavity <= count:
        raise InputError(f"--cavity must be from 1 to {count}, the cavities that {path} has.")
    cavities = range(count) if channels.cavity is None else [channels.cavity - 1]
    chosen = [{name: each[n % len(each)] for name, each in found.items() if each} for n in cavities]
    time = _time_column(file, channels)
    used = [column for groups in chosen for group in groups.values() for column in group]
    if len(set(chosen[0]["probe"]) & set(chosen[0]["forward"])):
        raise InputError(f"{path}: --probe and --forward name the same column.")
    columns = list(dict.fromkeys(used + [time] * bool(time)))
    rows = file.read([column for column in columns if column])
    loaded = dict(zip(columns, rows.values, strict=True))
    if len(rows.places) < LEAST_ROWS:
        raise InputError(f"{path} has {len(rows.places)} rows. A fit needs {LEAST_ROWS} or more.")
    for column, values in loaded.items():
        if (bad := np.flatnonzero(~(abs(values) < 1e100))).size:
            raise InputError(
                f"{path}, row {rows.places[bad[0]]}: column {column} has {values[bad[0]]}, which "
                "is not a finite number."
            )
    time_s, step_s = _times(file, channels, time, loaded.get(time), rows.places)
    records = []
    for own in chosen:
        waves = {
            name: _waveform(file, name, group, [loaded[c] for c in group], channels.form)
            for name, group in own.items()
        }
        unit = _own_unit("probe", table_columns.in_order(own["probe"])[0].unit)
        piezo = waves.pop("piezo", None)
        piezo_v = None if piezo is None else piezo.real - piezo[0].real
        records.append(Record(path.name, time_s, step_s, **waves, piezo_v=piezo_v, probe_unit=unit))
    return [_without_dead_channels(record, path) for record in records]


def _without_dead_channels(record: Record, path: Path) -> Record:
    for name in ("probe", "forward"):
        if not getattr(record, name).any():
            raise InputError(f"{path}: the {name} is zero throughout.")
    optional = ("reverse", "beam", "piezo_v")
    dead = {name: None for name in optional if not np.any(getattr(record, name))}
    return replace(record, **dead)  # type: ignore[arg-type]


def _columns(file: DataFile, channel: str, option: str | None) -> list[list[Column]]:
    """For each cavity, the one or two columns of a channel."""
    if option is None:
        return _by_name(file, channel)
    if option.strip().lower() == "none":
        return []
    parts = [file.find_all(name) for name in re.split(r",(?![^(\[]*[)\]])", option)]
    if len(parts) > 2 or len({len(part) for part in parts}) > 1:
        raise InputError(
            f"--{channel} takes one name, or two of the same size with a comma between them."
        )
    return [list(group) for group in zip(*parts, strict=True)]


def _by_name(file: DataFile, channel: str) -> list[list[Column]]:
    def stems(column: Column) -> set[str]:
        return {word.rstrip("0123456789") for word in column.words}

    others = set().union(*(words for name, words in _WORDS.items() if name != channel))
    found = [column for column in file.numeric if stems(column) & _WORDS[channel]]
    loose = _LOOSER_WORDS.get(channel, set())
    found = found or [c for c in file.numeric if stems(c) & loose and stems(c) <= loose | _PARTS]
    groups: dict[frozenset[str], list[Column]] = {}
    for column in found:
        if not stems(column) & others:
            groups.setdefault(frozenset(column.words - _PARTS), []).append(column)
    return [group for group in groups.values() if len(group) <= 2]


def _own_unit(channel: str, stated: str) -> str:
    """The unit that a stated one is converted to, or none if the scale is arbitrary."""
    if channel == "probe" and stated not in ("MV", "kV") and table_units.fits(stated, _volts()):
        return ""  # These are the volts of a digitiser, and not of the cavity.
    candidates = _UNITS.get(channel, ("√W",))
    return next(
        (unit for unit in candidates if table_units.fits(stated, Quantity("", (unit,)))), ""
    )


def _volts() -> Quantity:
    return Quantity("voltage", ("V",))


def _waveform(
    file: DataFile, channel: str, columns: list[Column], values: list[NDArray], form: str | None
) -> NDArray:
    def converted(column: Column, is_signed: bool) -> NDArray:
        raw = values[columns.index(column)]
        raw = raw if np.iscomplexobj(raw) else raw.astype(float)
        unit = "" if column.unit.lower() in ("db", "dbfs") else _own_unit(channel, column.unit)
        if unit or column.unit.lower() in ("db", "dbfs"):
            stated = column.unit if unit else "dB"
            return table_units.converted(raw, stated, Quantity(channel, (unit,)), is_signed)
        return raw

    first, *rest = table_columns.in_order(columns)
    if not rest:
        if channel not in ("beam", "piezo") and not first.is_complex:
            raise InputError(
                f"{file.name}: the {channel} {first} is real, and the fit needs its phase too. "
                "Name "
                f"both columns, as with --{channel} I,Q or --{channel} AMPLITUDE,PHASE."
            )
        return converted(first, is_signed=True).astype(complex)
    form = form or table_columns.form_of(columns)
    if form is None:
        raise InputError(
            f"{file.name} does not say what the columns {first} and {rest[0]} are. Add --form iq, "
            "amplitude-degrees or amplitude-radians."
        )
    if form == "iq":
        return converted(first, is_signed=True) + 1j * converted(rest[0], is_signed=True)
    amplitude, phase = converted(first, is_signed=False), values[columns.index(rest[0])].real
    if amplitude.min() < -0.1 * abs(amplitude).max():
        raise InputError(
            f"{file.name}: the amplitude {first} is negative. If it is in dB, say so in its name."
        )
    if not rest[0].unit and form == "polar" and 3 < abs(phase).max() <= 2 * np.pi:
        raise InputError(
            f"{file.name}: the phase {rest[0]} has no unit and stays within ±2π. Add --form "
            "amplitude-radians or --form amplitude-degrees."
        )
    unit = rest[0].unit or ("rad" if form == "amplitude-radians" else "deg")
    return np.asarray(
        amplitude * np.exp(1j * np.radians(table_units.converted(phase, unit, PHASE)))
    )


def _time_column(file: DataFile, channels: Channels) -> Column | None:
    if channels.time and channels.rate_hz:
        raise InputError("Give --time or --rate, and not both.")
    if channels.time:
        return file.find(channels.time)
    found = [
        c for c in file.numeric if table_columns.is_axis(c, TIME) and not table_columns.is_index(c)
    ]
    if len(found) > 1 and not channels.rate_hz:
        raise InputError(f"{file.name} has several times. Choose one with --time. {file.listing()}")
    return found[0] if found and not channels.rate_hz else None


def _times(
    file: DataFile,
    channels: Channels,
    column: Column | None,
    values: NDArray | None,
    places: Sequence[int] | NDArray,
) -> tuple[NDArray, float]:
    if column is None or values is None:
        if not (rate_hz := channels.rate_hz or file.notes.rate_hz):
            raise InputError(
                f"{file.name} has no plain column of times and states no sample rate. Add --rate "
                f"HZ, or --time NAME. {file.listing()}"
            )
        return np.arange(len(places)) / rate_hz, 1 / rate_hz
    try:
        unit = table_units.stated_unit(file, column, TIME, is_axis=True)
        time_s, _ = table_units.seconds(values.real, unit)
    except InputError as error:
        raise InputError(f"{file.name}, column {column}: {error} Or add --rate HZ.") from None
    step_s = float(time_s[-1] - time_s[0]) / (len(time_s) - 1)
    if (
        step_s <= 0
        or abs(time_s - time_s[0] - step_s * np.arange(len(time_s))).max() > 0.4 * step_s
    ):
        worst = int(abs(np.diff(time_s) - step_s).argmax()) + 1
        raise InputError(
            f"{file.name}, row {places[worst]}: the times must rise in even steps. If they are "
            "only "
            "rounded, add --rate HZ. If the file has several pulses, save each to its own file."
        )
    return time_s, step_s
