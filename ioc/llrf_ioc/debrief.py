"""A finished drill as HTML, for the page and for a class's report. All text is escaped."""

import math
from html import escape
from typing import Any

import numpy as np

STYLE = """
.debrief { font: 14px/1.45 system-ui, sans-serif; overflow-wrap: anywhere; }
.debrief h3 { font: 600 15px/1.4 system-ui, sans-serif; margin: 14px 0 4px; }
.debrief p { margin: 0 0 6px; }
.debrief .verdict { font-size: 20px; font-weight: 600; }
.debrief .lesson { display: flex; flex-wrap: wrap; gap: 4px 18px; padding: 8px 0; border-top: 1px solid #c8cacd; }
.debrief .lesson > div { flex: 1 1 280px; }
.debrief svg { flex: 1 1 340px; min-width: 0; max-width: 500px; font-size: 11px; }
.debrief td { padding: 1px 12px 1px 0; vertical-align: top; }
.debrief td:first-child { white-space: nowrap; text-align: right; font-variant-numeric: tabular-nums; }
.debrief summary { display: list-item; cursor: pointer; margin-top: 10px; }
"""  # noqa: E501
_COLOURS = {"Forward": "#009e73", "Reverse": "#cc79a7", "At the start": "#8b9098"}
_USUAL_COLOUR = "#0072b2"
_LEFT, _RIGHT, _TOP, _BOTTOM = 52, 360, 36, 140


def verdict(debrief: dict[str, Any]) -> str:
    return f"{'Passed' if debrief['has_passed'] else 'Failed'}, with a score of {debrief['score']}"


def debrief_html(result: dict[str, Any]) -> str:
    """`result` is the engine's reply to the command of that name."""
    debrief = result["debrief"]
    summary = (
        f"{debrief['reason']} The drill took {debrief['time_s']:.0f} s. Trips: {debrief['trips']}, "
        f"of which {debrief['own_trips']} your own. Seed: {debrief['seed']}."
    )
    if result["rewinds"]:
        summary += f" Times that the instructor went back: {result['rewinds']}."
    goals = [
        ("not met" if goal["met_s"] is None else f"✓ {goal['met_s']:.1f} s", goal["text"])
        for goal in result["goals"]
    ]
    lost = [
        (f"−{each['points']}", f"At {each['time_s']:.1f} s: {each['why']}")
        for each in debrief["deductions"]
    ]
    lessons = "".join(map(_lesson, debrief["lessons"], result["plots"]))
    log = [(f"{entry['time_s']:.3f} s", entry["text"]) for entry in debrief["log"]]
    return (
        f'<div class="debrief"><p class="verdict">{verdict(debrief)}</p><p>{escape(summary)}</p>'
        + (f"<h3>Where you lost points</h3>{_table(lost)}" if lost else "")
        + (f"<h3>What was wrong</h3>{lessons}" if lessons else "")
        + f"<h3>Goals</h3>{_table(goals)}"
        + f"<details><summary>What happened, step by step</summary>{_table(log)}</details></div>"
    )


def _table(rows: list[tuple[str, str]]) -> str:
    cells = (f"<tr><td>{escape(left)}</td><td>{escape(right)}</td></tr>" for left, right in rows)
    return f"<table>{''.join(cells)}</table>"


def _lesson(lesson: dict[str, str], plots: list[dict[str, Any]]) -> str:
    parts = (("How it showed", lesson["showed"]), ("What an expert does", lesson["remedy"]))
    words = "".join(f"<p><i>{head}:</i> {escape(text)}</p>" for head, text in parts if text)
    drawings = "".join(map(_svg, plots))
    return f'<div class="lesson"><div><p><b>{escape(lesson["what"])}</b></p>{words}</div>{drawings}</div>'  # noqa: E501


def _svg(plot: dict[str, Any]) -> str:
    traces = [
        (t["label"], np.array(t["x"], float), np.array(t["y"], float)) for t in plot["traces"]
    ]
    x_ticks, y_ticks = (_ticks(np.concatenate([t[axis] for t in traces])) for axis in (1, 2))

    def across(x: Any) -> Any:
        return np.interp(x, x_ticks[[0, -1]], [_LEFT, _RIGHT])

    def up(y: Any) -> Any:
        return np.interp(y, y_ticks[[0, -1]], [_BOTTOM, _TOP])

    title = escape(f"{plot['title']} ({plot['y_unit']})")
    parts = [
        f'<text x="{_LEFT}" y="12" font-weight="600">{title}</text>',
        f'<text x="{(_LEFT + _RIGHT) / 2}" y="168" text-anchor="middle">Time ({plot["x_unit"]})</text>',  # noqa: E501
    ]
    for tick in x_ticks:
        parts.append(f'<path d="M{across(tick):.1f} {_TOP}V{_BOTTOM}" stroke="#dfe1e4"/>')
        parts.append(f'<text x="{across(tick):.1f}" y="154" text-anchor="middle">{tick:g}</text>')
    for tick in y_ticks:
        parts.append(f'<path d="M{_LEFT} {up(tick):.1f}H{_RIGHT}" stroke="#dfe1e4"/>')
        parts.append(f'<text x="47" y="{up(tick) + 4:.1f}" text-anchor="end">{tick:g}</text>')
    for place, (label, x, y) in enumerate(traces):
        pen = f'fill="none" stroke="{_COLOURS.get(label, _USUAL_COLOUR)}" stroke-width="1.6"'
        parts.append(f'<path d="{_line(across(x), up(y))}" {pen}/>')
        if len(traces) > 1:
            left = _LEFT + 110 * place
            parts.append(f'<path d="M{left} 24h16" {pen}/>')
            parts.append(f'<text x="{left + 20}" y="28">{escape(label)}</text>')
    return f'<svg viewBox="0 0 374 172" role="img" aria-label="{title}">{"".join(parts)}</svg>'


def _ticks(values: np.ndarray) -> np.ndarray:
    """Round numbers that span the values."""
    known = values[np.isfinite(values)]
    low, high = (known.min(), known.max()) if len(known) else (0.0, 1.0)
    least_step = (max(high - low, 1e-3 * abs(high)) or 1) / 5
    decade = 10.0 ** math.floor(math.log10(least_step))
    step = next(decade * factor for factor in (1, 2, 5, 10) if decade * factor >= least_step)
    first = math.floor(low / step)
    return step * np.arange(first, max(math.ceil(high / step), first + 1) + 1)


def _line(x: np.ndarray, y: np.ndarray) -> str:
    """A path that lifts the pen where a value is missing."""
    is_known = np.isfinite(x) & np.isfinite(y)
    follows = np.r_[False, is_known[:-1]]
    return "".join(
        f"{'L' if follows[n] else 'M'}{x[n]:.1f} {y[n]:.1f}" for n in np.flatnonzero(is_known)
    )
