"""Adds mechanical modes while they pay, and finds the sign of phase from the Lorentz force."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import find_peaks

from llrf_tools.fit.estimation import USUAL_Q, Estimate
from llrf_tools.fit.model import Mode

MOST_MODES = 6
# The fall in deviance that earns a mode its place. Noise alone gives it once in some hundred fits.
_WORTHWHILE = 16.0
_STARTS = 2
_GOOD_MISFIT = 2e-3
_MOST_TRIAL_VALUES = 2_000_000


@dataclass(frozen=True)
class Mechanics:
    best: Estimate
    runner_up: Estimate  # with one mode more: how far it differs is part of the uncertainty
    is_sign_known: bool


def with_modes(rigid: Estimate, phase_sign: int | None) -> Mechanics:
    """The Lorentz force can only lower the frequency, so the wrong sign of phase fits worse."""
    signs = [phase_sign] if phase_sign else [1, -1]
    starts = [replace(rigid, parameters=replace(rigid.parameters, phase_sign=s)) for s in signs]
    early = sorted((_grown(start, 2) for start in starts), key=lambda pair: _cost(pair[0]))
    # A sign that is far behind after two modes does not catch up.
    hopeful = [pair for pair in early if _lead(early[0][0], pair[0]) < 20 * _WORTHWHILE]
    grown = [_grown(best, MOST_MODES) if more is best else (best, more) for best, more in hopeful]
    grown.sort(key=lambda pair: _cost(pair[0]))
    best, runner_up = grown[0]
    has_force = any(mode.lorentz_hz > 1e-3 for mode in best.parameters.modes)
    is_clear = has_force and all(_lead(best, other) > _WORTHWHILE / 2 for other, _ in grown[1:])
    if not phase_sign and not has_force:
        best, runner_up = next(p for p in grown + early if p[0].parameters.phase_sign == 1)
    return Mechanics(best, runner_up, bool(phase_sign) or is_clear)


def for_simulation(found: Mechanics) -> Mechanics:
    """Where errors remain that noise does not explain, makes the plain simulation's the least.

    The likeliest fit then attends to each next row, whereas the station must follow a whole pulse.
    The difference between the two fits becomes part of the uncertainty.
    """
    likeliest = found.best
    if not (likeliest.slack and likeliest.slack.drift) or likeliest.misfit < _GOOD_MISFIT:
        return found
    modes = likeliest.parameters.modes
    starts = (replace(likeliest.parameters, modes=kept) for kept in dict.fromkeys([modes, ()]))
    grown = [_grown(Estimate.at(likeliest.problem, p, None).refined(), MOST_MODES) for p in starts]
    best = min(
        (pair[0] for pair in grown),
        key=lambda each: (
            each.deviance + each.correlation_steps * _WORTHWHILE * len(each.parameters.modes)
        ),
    )
    if best.misfit > 0.8 * likeliest.misfit:
        return found
    return replace(found, best=best, runner_up=likeliest)


def _cost(estimate: Estimate) -> float:
    return estimate.deviance + _WORTHWHILE * len(estimate.parameters.modes)


def _lead(better: Estimate, worse: Estimate) -> float:
    return (_cost(worse) - _cost(better)) / better.correlation_steps


def _grown(estimate: Estimate, most_modes: int) -> tuple[Estimate, Estimate]:
    """The last estimate that paid, and the one that did not. They are the same at the limit."""
    while len(estimate.parameters.modes) < most_modes:
        trials = [_with_mode(estimate, mode) for mode in _promising_modes(estimate)]
        more = min(trials, key=_cost, default=replace(estimate))
        if estimate.deviance - more.deviance < _WORTHWHILE * more.correlation_steps:
            return estimate, more
        estimate = min(_pruned(more), more, key=_cost)
    return estimate, estimate


def _with_mode(estimate: Estimate, mode: Mode) -> Estimate:
    parameters = replace(estimate.parameters, modes=(*estimate.parameters.modes, mode))
    return replace(estimate, parameters=parameters).refined(3)


def _pruned(estimate: Estimate) -> Estimate:
    """Without a mode that a later one has made needless."""
    modes = estimate.parameters.modes
    largest = max(mode.lorentz_hz for mode in modes)
    kept = tuple(m for m in modes if m.lorentz_hz > 1e-4 * largest or m.piezo_hz_per_v)
    if len(kept) == len(modes) or modes[-1] not in kept:
        return estimate
    return replace(estimate, parameters=replace(estimate.parameters, modes=kept)).refined(1)


def _promising_modes(estimate: Estimate) -> list[Mode]:
    """The modes that would explain most of the errors, from a scan of their frequency."""
    problem, sign = estimate.problem, estimate.parameters.phase_sign
    low_hz, high_hz = problem.mode_band_hz
    if low_hz > high_hz / 4:
        return []
    steps = sum(len(trace.probe) for trace in problem.traces)
    ratio = max(0.03, math.log(high_hz / low_hz) * steps / _MOST_TRIAL_VALUES)
    grid_hz = [1.01 * low_hz]
    while (next_hz := grid_hz[-1] + max(ratio * grid_hz[-1], 0.35 * low_hz)) < high_hz:
        grid_hz.append(next_hz)

    def trial(force: int) -> tuple[np.ndarray, np.ndarray]:
        effects, errors = estimate.trial_of_detunings(
            lambda trace: np.array(
                [
                    np.r_[trace.response(hz, USUAL_Q), np.zeros((1, len(trace.probe) - 1))][force]
                    for hz in grid_hz
                ]
            )
        )
        squares = np.maximum((effects**2).sum(0), 1e-300)
        return -(errors @ effects) / squares, squares

    sizes, squares = trial(0)
    lorentz_hz = np.maximum(-sign * sizes, 0)
    gains, piezo = lorentz_hz**2 * squares, np.zeros(len(grid_hz))
    if problem.has_piezo:
        piezo, squares = trial(1)
        gains += piezo**2 * squares
    peaks = sorted(find_peaks(np.r_[0, gains, 0])[0] - 1, key=lambda peak: -gains[peak])
    # The scan's sizes hold only with the other parameters moved, so each mode starts small.
    return [
        Mode(grid_hz[peak], USUAL_Q, 0.1 * lorentz_hz[peak] + 1e-6, 0.1 * piezo[peak])
        for peak in peaks[:_STARTS]
        if gains[peak] > 0.1 * gains[peaks[0]]
    ]
