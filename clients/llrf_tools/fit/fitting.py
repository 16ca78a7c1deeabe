"""Builds a station from all the measurements that are given."""

import math
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from llrf_emulator.config import loader
from llrf_emulator.config.declaration import find
from llrf_emulator.config.tables import table_from_setting
from llrf_emulator.errors import InputError, shown
from llrf_tools.fit import replay, touchstone
from llrf_tools.fit.figures import Figure
from llrf_tools.fit.microphonics import fit_microphonics
from llrf_tools.fit.records import Channels, has_probe
from llrf_tools.fit.result import Fit
from llrf_tools.fit.station_file import Settings, as_config, overridden
from llrf_tools.fit.waveforms import add_waveforms

Files = str | PathLike[str] | Sequence[str | PathLike[str]]

_LOCKED_WITHIN = 0.01
_POOR_SWEEP = 0.05


def fit_station(
    files: Files,
    settings: Mapping[str, Any] | None = None,
    peak_mv: float | None = None,
    channels: Channels | None = None,
    phase_sign: int | None = None,
    validate: Files = (),
    microphonics: str | PathLike[str] | Mapping[str, Any] | None = None,
    preset: str | None = None,
) -> Fit:
    """Fit a station to measurements, as `llrf-emu fit` does.

    Args:
        files: Files of waveforms, which are fitted together. One may also be a Touchstone file, and
            one a record of detuning.
        settings: What is known, by dotted keys. Waveforms need the cavity's frequency and R/Q.
        peak_mv: The largest voltage in the waveforms, in MV. It is not needed if the files state
            the probe's unit as MV or √J.
        channels: Where the files have each waveform, if their names do not say.
        phase_sign: 1 if a higher frequency advances the files' phase, as in the emulator, or −1.
            Without it the fit finds the sign from the Lorentz detuning.
        validate: Files of other pulses from the same channels, which the station then predicts.
        microphonics: A record of detuning, as the setting `microphonics.recording` takes it.
        preset: The station that a Touchstone file or a record of detuning changes.

    Returns:
        The station with its figures. Check `is_good`, since a poor fit raises no error.

    Raises:
        InputError: A file or a setting is refused, or something that the fit needs is missing.
    """
    channels, paths = channels or Channels(), _paths(files)
    if peak_mv is not None and not 0 < peak_mv <= 1e4:
        raise InputError(f"--peak-mv must be above 0 and at most 10000 MV, not {peak_mv:g}.")
    if phase_sign not in (None, 1, -1):
        raise InputError(f"--phase-sign must be 1 or -1, not {shown(phase_sign)}.")
    if channels.rate_hz is not None and not 0 < channels.rate_hz < math.inf:
        raise InputError(f"--rate must be above zero, not {channels.rate_hz:g}.")
    sweeps = [path for path in paths if touchstone.is_touchstone(path)]
    waveforms = [path for path in paths if path not in sweeps and has_probe(path, channels)]
    records = [path for path in paths if path not in sweeps + waveforms] + [microphonics] * bool(
        microphonics
    )
    if len(sweeps) > 1 or len(records) > 1 or not (paths or records):
        raise InputError(
            "Give files of waveforms, at most one Touchstone file, and at most one record of "
            "detuning."
        )
    if waveforms and preset:
        raise InputError(
            "--preset is for a fit without waveforms. Give the other settings with --set."
        )
    if not waveforms and (peak_mv or phase_sign or validate or channels != Channels()):
        raise InputError(
            "No file has a probe's waveform, so the options for waveforms cannot apply. Name its "
            "columns with --probe."
        )
    given = loader.with_tables_beside(Path(), settings or {})
    names = ", ".join(path.name for path in paths)
    fit = Fit({"preset": preset} if preset else {})
    fit.settings["description"] = (
        f"Fitted to {names}"[:500] if names else "Fitted to a record of detuning"
    )
    if sweeps:
        _add_sweep(fit, sweeps[0], given)
    if waveforms:
        add_waveforms(fit, waveforms, _paths(validate), channels, given, peak_mv, phase_sign)
    if records:
        _add_microphonics(fit, records[0])
    fit.settings = overridden(fit.settings, given)
    if waveforms:
        _make_it_lock(fit, given)
    try:
        as_config(fit.settings)
    except InputError as error:
        raise InputError(
            f"{error} Give what is missing with --set, or start from --preset."
        ) from None
    return fit


def _paths(files: Files) -> list[Path]:
    return [Path(each) for each in ([files] if isinstance(files, str | PathLike) else files)]


def _add_sweep(fit: Fit, path: Path, given: Settings) -> None:
    fit._sweep = sweep = touchstone.fit_touchstone(path)
    main = sweep.resonances[-1]
    if "cavity.frequency_hz" in given:  # It only chooses among the resonances.
        wanted_hz = find("cavity.frequency_hz")[0].validate(
            given.pop("cavity.frequency_hz"), "cavity.frequency_hz"
        )
        main = min(sweep.resonances, key=lambda each: abs(each.frequency_hz.value - wanted_hz))
    frequency, half, beta = main.frequency_hz, main.half_bandwidth_hz, main.beta
    others = [each.frequency_hz for each in sweep.resonances if each is not main]
    offsets = [
        Figure(each.value - frequency.value, math.hypot(each.sigma or 0, frequency.sigma or 0))
        for each in others
    ]
    offsets.sort(key=lambda offset: abs(offset.value))
    q_loaded = Figure(
        frequency.value / (2 * half.value),
        frequency.value / (2 * half.value) * (half.sigma or 0) / half.value,
    )
    fit.figures["touchstone"] = {
        "parameter": sweep.parameter,
        "frequency_hz": frequency,
        "half_bandwidth_hz": half,
        "q_loaded": q_loaded,
        "beta": beta or Figure(math.inf, None, False),
        "passband_offsets_hz": offsets,
    }
    fit.settings |= {"cavity.frequency_hz": frequency, "cavity.q_loaded": q_loaded}
    if (
        beta
        and beta.is_determined
        and not {"cavity.beta", "cavity.q_0", "cavity.gamma_0_hz"} & set(given)
    ):
        fit.settings["cavity.beta"] = beta
    elif not {"cavity.beta", "cavity.q_0", "cavity.gamma_0_hz"} & set(given):
        fit.settings["cavity.gamma_0_hz"] = Figure(0.0, None, False)
        fit.undetermined.append(
            f"{sweep.parameter} does not show the wall losses, so the station has none. Give --set "
            "cavity.beta or cavity.q_0."
        )
    if offsets:
        rate_hz = max(1e7, float(f"{3 * abs(offsets[-1].value):.1e}"))
        fit.settings |= {"cavity.passband_offsets_hz": offsets, "cavity.cells": len(offsets) + 1}
        fit.settings |= {"controller.notch": True, "sample_rate_hz": rate_hz}
        fit.undetermined.append(
            "The sweep may not span the whole passband. The number of cells is taken to be that of "
            "the resonances."
        )
    if sweep.misfit > _POOR_SWEEP:
        worst_hz = sweep.frequency_hz[abs(sweep.measured - sweep.model).argmax()]
        fit.failures.append(
            f"The resonances miss {sweep.parameter} by {100 * sweep.misfit:.2g} % rms, most at "
            f"{1e-6 * worst_hz:.9g} MHz."
        )


def _add_microphonics(fit: Fit, source: Any) -> None:
    options = dict(source) if isinstance(source, Mapping) else {"file": source}
    record = table_from_setting("microphonics.recording", options, Path())
    assert not isinstance(record, str)
    found, left_out = fit_microphonics(record)
    fit.settings.pop("microphonics.recording", None)
    fit.settings |= {"microphonics.noise_rms_hz": 0.0} | found
    fit.figures["microphonics"] = {key.partition(".")[2]: value for key, value in found.items()}
    fit.warnings += left_out
    fit._detuning = record, found


def _make_it_lock(fit: Fit, given: Settings) -> None:
    """A PI controller if it locks, and otherwise the self-excited loop."""
    error = replay.lock_error(fit.settings)
    if not error < _LOCKED_WITHIN and "controller.mode" not in given:
        excited = fit.settings | {"controller.mode": "SELAP"}
        if (other := replay.lock_error(excited)) < error:
            fit.settings, error = excited, other
    fit.figures["lock_error_percent"] = 100 * error
    if not error < _LOCKED_WITHIN:
        fit.warnings.append(
            f"The built-in controller holds this station only to {100 * error:.2g} % of its "
            "setpoint. `llrf-emu design` shows its loop."
        )
