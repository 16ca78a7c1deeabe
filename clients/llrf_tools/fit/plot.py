"""The picture of a fit: measurement, model and residual, in a column for each record."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.signal import welch

from llrf_emulator.config.tables import Table
from llrf_tools.fit.replay import Comparison
from llrf_tools.fit.touchstone import Sweep

_MOST_COLUMNS = 8
_MOST_POINTS = 5000


def figure(
    fitted: Sequence[Comparison],
    validations: Sequence[Comparison],
    sweep: Sweep | None,
    detuning: tuple[Table, dict[str, Any]] | None,
) -> Figure:
    shown = sorted(fitted, key=lambda each: -each.rms)[:_MOST_COLUMNS]
    pulses = [(each, "fitted") for each in fitted if any(each is other for other in shown)]
    pulses += [(each, "predicted") for each in validations[:_MOST_COLUMNS]]
    count = len(pulses) + bool(sweep) + bool(detuning)
    made = Figure((max(5 * count, 8), 8), layout="constrained")
    columns = iter(made.subplots(3, count, squeeze=False).T)
    for each, role in pulses:
        waves = each.waves
        title = f"{waves.name}, {role}: {100 * each.rms:.2g} % rms"
        measured = np.where(waves.is_valid, waves.probe, np.nan)
        _compare(
            next(columns), title, 1e3 * waves.time_s, measured, each.model, "probe, √J", "time, ms"
        )
    if sweep:
        place = 1e-6 * sweep.frequency_hz
        _compare(
            next(columns),
            sweep.parameter,
            place,
            sweep.measured,
            sweep.model,
            "magnitude",
            "frequency, MHz",
        )
    if detuning:
        _spectrum(next(columns), *detuning)
    for axes in made.axes:
        axes.grid(alpha=0.3)
    return made


def _compare(
    column: Any, title: str, x: Any, measured: Any, model: Any, label: str, x_label: str
) -> None:
    amplitude, phase, residual = column
    x, measured, model = (each[:: len(x) // _MOST_POINTS + 1] for each in (x, measured, model))
    peak = np.nanmax(abs(measured))
    for values, name, style in ((measured, "measured", "C0"), (model, "model", "k--")):
        amplitude.plot(x, abs(values), style, label=name, linewidth=1)
        angles = np.where(abs(values) > 0.02 * peak, np.angle(values, deg=True), np.nan)
        phase.plot(x, angles, style, linewidth=1)
    left = 100 * (measured - model) * np.exp(-1j * np.angle(model)) / peak
    residual.plot(x, left.imag, "C2", label="in phase", linewidth=1)
    residual.plot(x, left.real, "C1", label="in amplitude", linewidth=1)
    amplitude.set_title(title, parse_math=False)
    amplitude.set(ylabel=label)
    phase.set(ylabel="phase, deg")
    residual.set(ylabel="residual, % of the peak", xlabel=x_label)
    for axes in (amplitude, residual):
        axes.legend(loc="best")


def _spectrum(column: Any, record: Table, settings: dict[str, Any]) -> None:
    trace, spectrum, integrated = column
    stride = len(record.x) // _MOST_POINTS + 1
    trace.plot(record.x[::stride], record.y.real[::stride], linewidth=0.5)
    trace.set_title(record.name, parse_math=False)
    trace.set(xlabel="time, s", ylabel="detuning, Hz")
    hz, density = welch(
        record.y.real, (len(record.x) - 1) / np.ptp(record.x), nperseg=len(record.x) // 8
    )
    model = np.zeros(len(hz))
    if "microphonics.noise_rms_hz" in settings:
        rms, centre, width = (
            settings[f"microphonics.noise_{key}_hz"].value for key in ("rms", "centre", "bandwidth")
        )
        model += sum(
            rms**2 * width / np.pi / (width**2 + (hz + side * centre) ** 2) for side in (1, -1)
        )
    for line in settings["microphonics.lines"]:
        model[abs(hz - line["frequency_hz"].value).argmin()] += (
            line["amplitude_hz"].value ** 2 / 2 / hz[1]
        )
    for values, name, style in ((density, "measured", "C0"), (model, "model", "k--")):
        spectrum.loglog(
            hz[1:], np.where(values > 0, values, np.nan)[1:], style, label=name, linewidth=1
        )
        integrated.semilogx(hz[1:], np.sqrt(np.cumsum(values) * hz[1])[1:], style, linewidth=1)
    spectrum.set(ylabel="density, Hz²/Hz")
    spectrum.legend(loc="best")
    integrated.set(xlabel="frequency, Hz", ylabel="rms up to that frequency, Hz")
