"""The outcome as one HTML file, with its plots inside it."""

import base64
import html
import io
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.config import derived
from llrf_emulator.config.station_config import StationConfig
from llrf_tools.check.reports import HEADER, explanation, facts, printable, row
from llrf_tools.check.results import OpenLoop, Outcome, Plot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_POINTS = 1000
_LIMIT: dict[str, Any] = {"color": "#c62828", "linestyle": "--", "linewidth": 1}
_STYLE = (
    "body{font:15px system-ui;margin:2em auto;max-width:75em;padding:0 1em}"
    "td,th{padding:2px 12px;text-align:left}table{border-collapse:collapse;margin:1em 0}"
    ".FAIL{background:#c62828;color:#fff}.not-run{color:#666}img{max-width:100%}"
    "pre{background:#f3f3f3;padding:1em;white-space:pre-wrap}"
    ".why{border-left:4px solid #c62828;padding-left:1em}"
)


def write_html(path: Path, outcome: Outcome) -> None:
    title = _text(f"llrf-emu check {outcome.name}: {'passed' if outcome.has_passed else 'FAILED'}")
    parts = [f"<h1>{title}</h1>"]
    if why := explanation(outcome):
        lines = "".join(f"<p>{_text(line)}</p>" for line in why.splitlines())
        parts.append(f'<div class="why">{lines}</div>')
    if rows := [row(result) for result in outcome.results]:
        body = "".join(
            f'<tr class="{each[4].replace(" ", "-")}">{_cells("td", each)}</tr>' for each in rows
        )
        parts.append(f"<table><tr>{_cells('th', HEADER)}</tr>{body}</table>")
    listed = "".join(
        f"<tr><th>{name.capitalize()}</th><td>{_text(value)}</td></tr>"
        for name, value in facts(outcome).items()
    )
    parts.append(f"<table>{listed}</table>")
    if outcome.controller_output:
        parts.append("<h2>The controller's last output</h2>")
        parts.append(f"<pre>{_text(outcome.controller_output)}</pre>")
    for heading, figure in figures(outcome).items():
        figure.savefig(image := io.BytesIO(), format="png")
        source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
        parts.append(f'<h2>{heading}</h2><img alt="{heading}" src="{source}">')
    path.write_text(
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>'
        f"<style>{_STYLE}</style>{''.join(parts)}</html>",
        "utf-8",
    )


def figures(outcome: Outcome) -> "dict[str, Figure]":
    """By heading: the run-up to the first trip, and each trial that was run."""
    found, config = {}, outcome.config
    if config is None:
        return {}
    if outcome.run_up:
        limit = config["interlocks.field_mv"] / (config["controller.amplitude_mv"] or math.inf)
        plot = Plot(outcome.run_up, (100 * (limit - 1),) if limit else ())
        found["The run-up to the first trip"] = _signals(config, plot, "Time to the trip")
    for result in outcome.found:
        if result.plot:
            shared = [each.name for each in outcome.found if each.plot is result.plot]
            if result.name == shared[0]:
                found[" and ".join(shared).capitalize()] = _signals(config, result.plot, "Time")
        if result.open_loop:
            found["The measured open loop"] = _open_loop(config, result.open_loop)
    return found


def _text(text: str) -> str:
    return html.escape(printable(text))


def _cells(tag: str, texts: tuple[str, ...]) -> str:
    return "".join(f"<{tag}>{_text(text)}</{tag}>" for text in texts)


def _panels(count: int) -> "tuple[Figure, Any]":
    from matplotlib.figure import Figure

    figure = Figure((12, 2.7))
    figure.subplots_adjust(0.07, 0.18, 0.99, 0.93, wspace=0.3)
    panels = figure.subplots(1, count)
    for axes in panels:
        axes.grid(alpha=0.3)
    return figure, panels


def _signals(config: StationConfig, plot: Plot, time_label: str) -> "Figure":
    figure, panels = _panels(3)
    trace, most = plot.trace, derived.saturation_sqrt_w(config) / math.sqrt(config.count)
    unit, per_s = ("ms", 1e3) if np.ptp(trace.time_s) > 2e-3 else ("µs", 1e6)
    curves = (
        ("Amplitude error (%)", 100 * (abs(trace.field) - 1), plot.amplitude_limits_percent),
        ("Phase error (°)", np.angle(trace.field, deg=True), plot.phase_limits_deg),
        ("Drive at the cavity (√W)", abs(trace.forward), (most,) * math.isfinite(most)),
    )
    for axes, (label, values, limits) in zip(panels, curves, strict=True):
        axes.plot(*_thinned(per_s * trace.time_s, values), linewidth=1)
        for limit in limits:
            axes.axhline(limit, **_LIMIT)
        axes.set(xlabel=f"{time_label} ({unit})", ylabel=label)
    if plot.deadline_s is not None:
        panels[1].axvline(per_s * plot.deadline_s, **_LIMIT)
    return figure


def _thinned(x: NDArray, y: NDArray) -> tuple[NDArray, NDArray]:
    """With the lowest and highest of each group of samples, so that no peak is lost."""
    starts = np.arange(0, len(x), len(x) // _MOST_POINTS + 1)
    extremes = np.column_stack([np.minimum.reduceat(y, starts), np.maximum.reduceat(y, starts)])
    return np.repeat(x[starts], 2), extremes.ravel()


def _open_loop(config: StationConfig, measured: OpenLoop) -> "Figure":
    figure, (gain, phase) = _panels(2)
    for locus in measured.loci:
        gain.semilogx(measured.frequency_hz, 20 * np.log10(abs(locus) + 1e-30), linewidth=1)
        phase.semilogx(measured.frequency_hz, np.angle(locus * 1j, deg=True) - 90, linewidth=1)
    gain.axhline(-config["check.gain_margin_db"], **_LIMIT)
    phase.axhline(config["check.phase_margin_deg"] - 180, **_LIMIT)
    gain.set(xlabel="Offset from the carrier (Hz)", ylabel="Gain (dB)")
    gain.set_ylim(bottom=max(gain.get_ylim()[0], -80))
    phase.set(xlabel="Offset from the carrier (Hz)", ylabel="Phase (°)")
    return figure
