"""The figures of `simulate`, `design` and `sweep`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from numpy.typing import NDArray

from llrf_emulator import design
from llrf_emulator.config.station_config import Given, StationConfig

_SIDES = ((1, "above the carrier", "-"), (-1, "below the carrier", "--"))


def _figure(
    title: str, rows: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[Figure, Any]:
    figure = Figure(size, layout="constrained")
    figure.suptitle(title, parse_math=False)
    grid = figure.subplots(rows, columns, **options)
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    return figure, grid


def waveforms(name: str, columns: Mapping[str, NDArray]) -> Figure:
    figure, (field, power, phase, detuning) = _figure(
        f"{name}, first cavity. Beam is shaded.", 4, 1, (10, 9), sharex=True
    )
    time_ms = 1e3 * columns["time_s"]
    field.plot(time_ms, abs(columns["field"]), "k")
    for signal, colour in (("forward", "C0"), ("reverse", "C1"), ("field", "k")):
        values = columns[signal]
        is_there = abs(values) > 0.02 * abs(values).max()
        phase.plot(
            time_ms,
            np.where(is_there, np.angle(values, deg=True), np.nan),
            colour,
            label=signal,
            linewidth=1,
        )
        if signal != "field":
            power.plot(time_ms, 1e-3 * abs(values) ** 2, colour, label=signal, linewidth=1)
    detuning.plot(time_ms, columns["detuning_hz"], "k")
    for axes, label in zip(
        figure.axes, ("field, √J", "power, kW", "phase, deg", "detuning, Hz"), strict=True
    ):
        axes.set_ylabel(label)
        axes.fill_between(
            time_ms,
            0,
            columns["beam_gate"],
            transform=axes.get_xaxis_transform(),
            color="0.92",
            zorder=0,
        )
    detuning.set_xlabel("time, ms")
    power.legend(loc="upper right")
    phase.legend(loc="upper right")
    return figure


def phasors(config: StationConfig) -> Figure:
    figure, (left, right) = _figure(
        f"{config['name']}: the field, and the three terms of dA/dt", 1, 2, (10, 5)
    )
    point = design.operating_point(config)
    terms = {
        "decay, (−γ + iΔω) A": point.decay_term,
        "drive, √(2γ_ext) Fg": point.drive_term,
        "beam, (α/2) Ib": point.beam_term,
    }
    panels = (
        (left, {"A": complex(point.field_sqrt_j)}, "√J"),
        (right, {k: v / 1e3 for k, v in terms.items()}, "√J/ms"),
    )
    for axes, arrows, unit in panels:
        for number, (label, tip) in enumerate(arrows.items()):
            colour, width = f"C{number}", 4 - 1.3 * number
            axes.annotate(
                "",
                (tip.real, tip.imag),
                (0, 0),
                arrowprops={
                    "arrowstyle": "-|>",
                    "color": colour,
                    "lw": width,
                    "shrinkA": 0,
                    "shrinkB": 0,
                },
            )
            axes.plot([], [], colour, label=label)
        reach = 1.2 * max(map(abs, arrows.values()))
        axes.set(
            xlim=(-reach, reach),
            ylim=(-reach, reach),
            aspect="equal",
            xlabel=f"real, {unit}",
            ylabel=f"imaginary, {unit}",
        )
        axes.legend(loc="lower right", fontsize=9)
    return figure


def _bode(
    gain: Any, phase: Any, frequency_hz: NDArray, responses: Sequence[NDArray], title: str
) -> None:
    for (_, label, style), response in zip(_SIDES, responses, strict=True):
        is_there = abs(response) > 0
        gain.semilogx(
            frequency_hz[is_there], 20 * np.log10(abs(response[is_there])), style, label=label
        )
        phase.semilogx(frequency_hz[is_there], np.angle(response[is_there], deg=True), style)
    gain.set(title=title, ylabel="gain, dB")
    phase.set(
        ylabel="phase, deg", xlabel="offset from the carrier, Hz", yticks=range(-180, 181, 90)
    )
    gain.legend(loc="lower left", fontsize=9)


def disturbances(config: StationConfig) -> Figure:
    figure, grid = _figure(
        f"{config['name']}: from each disturbance to the field error, loop open",
        2,
        3,
        (13, 6),
        sharex=True,
    )
    frequency_hz = config["controller.model_gamma_hz"] * np.geomspace(0.01, 1000, 600)
    sides = [design.disturbance_responses(config, sign * frequency_hz) for sign, _, _ in _SIDES]
    for column, name in enumerate(sides[0]):
        _bode(grid[0, column], grid[1, column], frequency_hz, [side[name] for side in sides], name)
    return figure


def _loop_frequencies_hz(config: StationConfig) -> NDArray:
    frequency_hz = design.frequencies_hz(config)
    return frequency_hz[
        frequency_hz > min(config["controller.model_gamma_hz"], config["sample_rate_hz"]) / 30
    ]


def bode(config: StationConfig) -> Figure:
    margins, frequency_hz = design.margins(config), _loop_frequencies_hz(config)
    title = f"{config['name']}: gain margin {margins.gain_margin_db:.1f} dB"
    title += f", phase margin {margins.phase_margin_deg:.0f}°"
    figure, grid = _figure(title, 2, 2, (12, 7), sharex=True)
    for column, (name, function) in enumerate(
        (("open loop", design.open_loop), ("closed loop", design.closed_loop))
    ):
        _bode(
            grid[0, column],
            grid[1, column],
            frequency_hz,
            [function(config, sign * frequency_hz) for sign, _, _ in _SIDES],
            name,
        )
        grid[0, column].set_ylim(bottom=-80)
    return figure


def nyquist(config: StationConfig) -> Figure:
    figure, axes = _figure(f"{config['name']}: the open loop near −1", 1, 1, (6.5, 6.5))
    circle = np.exp(1j * np.linspace(0, math.tau, 200))
    axes.plot(circle.real, circle.imag, color="0.7", linewidth=0.8)
    for sign, label, style in _SIDES:
        loop = design.open_loop(config, sign * _loop_frequencies_hz(config))
        axes.plot(loop.real, loop.imag, style, label=label)
    axes.plot(-1, 0, "r+", markersize=14)
    axes.set(xlim=(-2.5, 1.5), ylim=(-2, 2), aspect="equal", xlabel="real", ylabel="imaginary")
    axes.legend(loc="upper right")
    return figure


def power(config: StationConfig) -> Figure:
    figure, (left, right) = _figure(
        f"{config['name']}: the forward power of a cavity", 1, 2, (11, 4.5)
    )
    point = design.operating_point(config)
    now_hz, coupling_hz = (
        point.cavity.detuning_rad_per_s / math.tau,
        point.cavity.gamma_ext_per_s / math.tau,
    )
    best_hz, width_hz = (
        point.optimal_detuning_rad_per_s / math.tau,
        point.cavity.gamma_per_s / math.tau,
    )
    detuning_hz = best_hz + max(3 * width_hz, 1.2 * abs(now_hz - best_hz)) * np.linspace(-1, 1, 300)
    couplings_hz = coupling_hz * np.geomspace(0.03, 30, 300)
    left.plot(detuning_hz, 1e-3 * design.forward_power_w(config, detuning_hz, coupling_hz))
    right.loglog(couplings_hz, 1e-3 * design.forward_power_w(config, now_hz, couplings_hz))
    for axes, x, label in ((left, now_hz, "detuning, Hz"), (right, coupling_hz, "γ_ext/2π, Hz")):
        axes.plot(x, 1e-3 * abs(point.forward_sqrt_w) ** 2, "ko", label="this station")
        axes.axhline(
            1e-3 * point.least_forward_power_w,
            color="0.5",
            linestyle=":",
            label="at the best detuning and coupling",
        )
        axes.set(xlabel=label, ylabel="kW")
    left.legend(loc="upper center")
    return figure


def ring(config: StationConfig) -> Figure:
    figure, grid = _figure(
        f"{config['name']}: where the beam is stable (white)", 1, 2, (12, 5), sharey=True
    )
    point, now_ma = design.operating_point(config), config["beam.current_ma"]
    now_hz, best_hz = (
        rad_per_s / math.tau
        for rad_per_s in (point.cavity.detuning_rad_per_s, point.optimal_detuning_rad_per_s)
    )
    reach_hz = 2 * max(abs(now_hz), abs(best_hz), point.cavity.gamma_per_s / math.tau)
    detunings_hz = reach_hz * np.linspace(-1, 1, 18)
    currents_ma = (now_ma or 100) * np.linspace(0.125, 2, 16)
    for axes, is_closed in zip(grid, (False, True), strict=True):
        tried = config.changed(Given.of("controller.feedback", is_closed))
        growths = [
            [design.ring_growth_per_s(tried, i, f) for f in detunings_hz] for i in currents_ma
        ]
        growing = np.ma.masked_equal(growths, 0)
        if growing.count():
            mesh = axes.pcolormesh(detunings_hz, currents_ma, growing, norm="log", cmap="plasma_r")
            figure.colorbar(mesh, label="growth rate, 1/s")
        if now_ma:
            axes.plot(
                best_hz * currents_ma / now_ma, currents_ma, "k:", label="least forward power"
            )
        axes.plot(now_hz, now_ma, "ko", label="this station")
        axes.set(title=f"feedback {'on' if is_closed else 'off'}", xlabel="detuning, Hz")
        axes.set_xlim(-reach_hz, reach_hz)
    grid[0].set_ylabel("beam current, mA")
    grid[0].legend(loc="upper right")
    return figure


def sweep(
    title: str, keys: Sequence[str], rows: Sequence[Mapping[str, Any]], metric: str
) -> Figure:
    """Against the first setting, or as a map over the first two. A failed point is a cross."""
    figure, axes = _figure(title, 1, 1, (8, 5.5))
    x, y = (
        [
            row[key] if isinstance(row[key], int | float) else str(row[key]).replace("$", "")
            for row in rows
        ]
        for key in (keys[0], keys[len(keys) > 1])
    )
    values = np.array([row.get(metric) for row in rows], float)
    is_good = np.array([row["passed"] for row in rows], bool)
    if len(keys) == 1:
        y = list(np.nan_to_num(values, nan=float(np.nanmax(values, initial=0))))
        axes.scatter(np.array(x)[is_good], np.array(y)[is_good], label="passed")
    else:
        shades = np.where(values > 0, values, np.nan)[is_good]
        norm = LogNorm() if np.isfinite(shades).any() else None
        dots = axes.scatter(
            np.array(x)[is_good],
            np.array(y)[is_good],
            140,
            shades,
            "s",
            norm=norm,
            label="passed",
            plotnonfinite=True,
        )
        figure.colorbar(dots, label=metric)
    axes.scatter(np.array(x)[~is_good], np.array(y)[~is_good], 80, "r", "x", label="failed")
    axes.set(xlabel=keys[0], ylabel=keys[1] if len(keys) > 1 else metric)
    for scale, along in ((axes.set_xscale, x), (axes.set_yscale, y)):
        if not any(isinstance(value, str) for value in along) and 0 < 15 * min(along) < max(along):  # type: ignore[operator]
            scale("log")
    figure.legend(loc="outside lower center", ncols=2)
    return figure


DESIGN = {
    "phasors": phasors,
    "disturbances": disturbances,
    "bode": bode,
    "nyquist": nyquist,
    "power": power,
}
