"""The tables that `llrf-emu fit` prints."""

from collections.abc import Iterator, Mapping
from typing import Any

from llrf_tools.fit.result import Fit

Table = tuple[str, tuple[str, ...], list[tuple[Any, ...]]]  # the title, the header and the rows

_LABELS = {
    "frequency_hz": "Frequency, Hz",
    "half_bandwidth_hz": "Half-bandwidth, Hz",
    "q_loaded": "Q_L",
    "beta": "β",
    "detuning_hz": "Static detuning, Hz",
    "lorentz_hz_per_mv2": "Lorentz coefficient, Hz/MV²",
    "phase_sign": "Sign of phase",
    "q": "Q",
    "piezo_hz_per_v": "Piezo, Hz/V",
    "gain": "Reading for 1 √J or √W",
    "phase_deg": "Phase, deg",
    "delay_s": "Delay, s",
    "directivity_db": "Directivity, dB",
    "noise_rms": "Noise, √J or √W rms",
    "start_s": "Start, s",
    "fill_s": "Fill, s",
    "flat_top_s": "Flat-top, s",
    "length_s": "Length, s",
    "repetition_rate_hz": "Repetition rate, Hz",
    "current_ma": "Current, mA",
    "amplitude_hz": "Amplitude, Hz",
    "noise_rms_hz": "Rms, Hz",
    "noise_centre_hz": "Centre, Hz",
    "noise_bandwidth_hz": "Half-bandwidth, Hz",
}


def tables(fit: Fit) -> Iterator[Table]:
    figures, cavities = fit.figures, fit.figures.get("cavities", [])
    sweep, microphonics = figures.get("touchstone", {}), figures.get("microphonics", {})
    found = [_listed(f"Resonance in {sweep.get('parameter')}", sweep)]
    found.append(
        ("Passband modes", ("Offset, Hz",), [(x,) for x in sweep.get("passband_offsets_hz", ())])
    )
    for number, cavity in enumerate(cavities, 1):
        which = f" {number}" * (len(cavities) > 1)
        found.append(_listed(f"Cavity{which}", cavity))
        found.append(
            _gridded(
                f"Mechanical modes{f' of cavity{which}' * bool(which)}",
                dict(enumerate(cavity["mechanical_modes"], 1)),
            )
        )
        found.append(
            _by_columns(f"Channels{f' of cavity{which}' * bool(which)}", cavity["channels"])
        )
    found += [_listed("Pulse", figures.get("timing", {})), _listed("Beam", figures.get("beam", {}))]
    found.append(_gridded("Microphonic lines", dict(enumerate(microphonics.get("lines", ()), 1))))
    found.append(_listed("Microphonic noise", microphonics))
    found.append(("Error of the probe", ("", "% rms"), list(_errors(figures))))
    return (table for table in found if table[2])


def _listed(title: str, figures: Mapping[str, Any]) -> Table:
    return title, ("", ""), [(_LABELS[key], figures[key]) for key in figures if key in _LABELS]


def _gridded(title: str, rows: Mapping[int, Mapping[str, Any]]) -> Table:
    keys = list(next(iter(rows.values()), {}))
    header = ("", *(_LABELS[key] for key in keys))
    return title, header, [(name, *(row[key] for key in keys)) for name, row in rows.items()]


def _by_columns(title: str, columns: Mapping[str, Mapping[str, Any]]) -> Table:
    keys = dict.fromkeys(key for column in columns.values() for key in column if key in _LABELS)
    rows = [(_LABELS[key], *(column.get(key, "") for column in columns.values())) for key in keys]
    return title, ("", *map(str.capitalize, columns)), rows


def _errors(figures: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for record in figures.get("records", ()):
        yield f"{record['file']}, fitted", f"{record['rms_percent']:.2g}"
        if len(each := record["cavity_rms_percent"]) > 1:
            for number, percent in enumerate(each, 1):
                yield f"  cavity {number}, on its own forward wave", f"{percent:.2g}"
    for record in figures.get("validation", ()):
        yield f"{record['file']}, predicted", f"{record['rms_percent']:.2g}"
        yield "  with a static detuning of its own", f"{record['retuned_rms_percent']:.2g}"
