"""Least squares on the predictor's errors, and the parameters' covariance."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from llrf_tools.fit import model, signals
from llrf_tools.fit.model import Filter, Mode, Parameters, Slack, Trace

# A mechanical Q that the record does not show stays near this, within so many factors of e.
USUAL_Q, Q_SPREAD = 30.0, 1.2
_DRIFTS = (0.0, *np.logspace(-14, -1, 14))
_EDGES = (0.0, 1e-3, 1e-2, 0.1, 1.0)
_NUDGE = 1e-6


@dataclass(frozen=True)
class Problem:
    """The traces of one cavity, and what is known before they are fitted."""

    traces: Sequence[Trace]
    leak: complex
    leak_sigma: float  # of its real and imaginary parts
    is_coarse: bool  # the field moves far in a step
    mismatch_leak: complex = 0j  # the part of the probe in the channels' mismatch, in the decay

    @property
    def has_mismatch(self) -> bool:
        return any(trace.mismatch is not None for trace in self.traces)

    @property
    def mode_band_hz(self) -> tuple[float, float]:
        """The mechanical frequencies that the traces can show. It may be empty."""
        longest_s = max(len(trace.probe) * trace.step_s for trace in self.traces)
        step_s = min(trace.step_s for trace in self.traces)
        return max(0.2 / longest_s, 5.0), min(0.45 / step_s, 5e3)

    @property
    def has_piezo(self) -> bool:
        return any(trace.piezo_v is not None for trace in self.traces)


class _Packing:
    """The free parameters as one vector. Those that act through the detuning come last."""

    def __init__(self, problem: Problem, like: Parameters) -> None:
        self._like, self._problem = like, problem
        self._step_s = problem.traces[0].step_s
        self._has_beam = bool(like.beam_window_s) or any(t.beam is not None for t in problem.traces)
        self._mode_size = 3 + problem.has_piezo
        self.start = self._vector(like)
        self.first_mode = len(self.start) - self._mode_size * len(like.modes)
        self.first_detuning = self.first_mode - len(like.detunings_hz)

    def _vector(self, p: Parameters) -> NDArray:
        values = [math.log(p.half_bandwidth_hz), p.gain.real, p.gain.imag, p.leak.real, p.leak.imag]
        values += [p.delay_s / self._step_s]
        values += [p.mix.real, p.mix.imag] * self._problem.has_mismatch
        values += [p.bending, p.turning] * self._problem.is_coarse
        values += [p.beam.real, p.beam.imag] * self._has_beam
        values += [edge_s / self._step_s for edge_s in p.beam_window_s or ()]
        values += p.detunings_hz
        for mode in p.modes:
            each = (
                math.log(mode.frequency_hz),
                math.log(mode.q),
                mode.lorentz_hz,
                mode.piezo_hz_per_v,
            )
            values += each[: self._mode_size]
        return np.array(values)

    def parameters(self, vector: NDArray) -> Parameters:
        take = functools.partial(next, iter(vector.tolist()))
        p = replace(
            self._like,
            half_bandwidth_hz=math.exp(take()),
            gain=complex(take(), take()),
            leak=complex(take(), take()),
            delay_s=take() * self._step_s,
        )
        if self._problem.has_mismatch:
            p = replace(p, mix=complex(take(), take()))
        if self._problem.is_coarse:
            p = replace(p, bending=take(), turning=take())
        if self._has_beam:
            p = replace(p, beam=complex(take(), take()))
        if p.beam_window_s:
            p = replace(p, beam_window_s=(take() * self._step_s, take() * self._step_s))
        detunings_hz = tuple(take() for _ in p.detunings_hz)
        modes = tuple(
            Mode(math.exp(take()), math.exp(take()), take(), take() if self._mode_size > 3 else 0.0)
            for _ in p.modes
        )
        return replace(p, detunings_hz=detunings_hz, modes=modes)

    def bounds(self) -> tuple[NDArray, NDArray]:
        low, high = np.full((2, len(self.start)), np.inf) * [[-1], [1]]
        low[0], high[0] = math.log(1e-4), math.log(3 / self._step_s)
        low[5], high[5] = -3, 3
        if self._like.beam_window_s:
            edges = slice(self.first_detuning - 2, self.first_detuning)
            low[edges], high[edges] = (
                -1,
                max(t.time_s[-1] / self._step_s for t in self._problem.traces) + 1,
            )
        for at in range(self.first_mode, len(low), self._mode_size):
            low[at], high[at] = np.log(self._problem.mode_band_hz)
            low[at + 1], high[at + 1], low[at + 2] = 0, math.log(1e5), 0
        return low, high

    @functools.cached_property
    def _swing_hz(self) -> float:
        """A slow mode hardly moves in the record, but is not thereby larger than all that do."""
        like, traces = self._like, self._problem.traces
        swing_hz = max(np.ptp(model.detuning_hz(each, like, n)) for n, each in enumerate(traces))
        return float(max(swing_hz, like.half_bandwidth_hz, 100))

    def priors(self) -> tuple[NDArray, NDArray]:
        """A matrix and a target, whose difference is in standard deviations."""
        problem = self._problem
        known = [
            (3, problem.leak.real, problem.leak_sigma),
            (4, problem.leak.imag, problem.leak_sigma),
        ]
        spreads = [0.5, 0.5] * problem.has_mismatch + [0.2, 0.2] * problem.is_coarse
        known += [(place, 0.0, sigma) for place, sigma in enumerate(spreads, 6)]
        for at in range(self.first_mode, len(self.start), self._mode_size):
            known += [(at + 1, math.log(USUAL_Q), Q_SPREAD), (at + 2, 0.0, self._swing_hz)]
        places, values, sigmas = map(np.array, zip(*known, strict=True))
        matrix, leak = np.eye(len(self.start))[places], problem.mismatch_leak
        if problem.has_mismatch:  # It is the mixed wave that must vanish in the decay.
            matrix[:2, 6:8] = [[-leak.real, leak.imag], [-leak.imag, -leak.real]]
        return matrix / sigmas[:, None], values / sigmas


@dataclass(frozen=True)
class Estimate:
    """Parameters, with the filters under which their errors are likeliest."""

    problem: Problem
    parameters: Parameters
    slack: Slack | None  # None if the errors are those of a plain simulation
    filters: list[Filter]
    deviance: float  # −2 ln(likelihood), less a constant
    correlation_steps: float  # 1 if the errors are independent, as they are with a right model

    @classmethod
    def at(cls, problem: Problem, parameters: Parameters, slack: Slack | None) -> "Estimate":
        filters = [Filter.of(trace, parameters, slack) for trace in problem.traces]
        weights = np.concatenate([each.weights for each in filters])
        errors = _errors(problem, filters, parameters)[weights > 0]
        scale = max(signals.rms(errors) / math.sqrt(2), 1e-3)
        deviance = 4 * float(np.log(scale / weights[weights > 0]).sum())
        filters = [each.scaled(1 / scale) for each in filters]
        return cls(problem, parameters, slack, filters, deviance, signals.correlation_rows(errors))

    @classmethod
    def likeliest(cls, problem: Problem, parameters: Parameters, near: Slack | None) -> "Estimate":
        """With the slack that explains the errors best: the search goes downhill from `near`."""
        slack = near or Slack(_DRIFTS[8], _EDGES[2])
        best = cls.at(problem, parameters, slack)
        for name, values in (("drift", _DRIFTS), ("edge", _EDGES)):
            for direction in (-1, 1):
                place = values.index(getattr(slack, name)) + direction
                while 0 <= place < len(values):
                    trial = replace(slack, **{name: values[place]})
                    other = cls.at(problem, parameters, trial)
                    # More slack must earn its place.
                    if not other.deviance + 2 * direction < best.deviance:
                        break
                    best, slack, place = other, trial, place + direction
        return best

    def moved_to(self, problem: Problem, parameters: Parameters) -> "Estimate":
        choose = Estimate.likeliest if self.slack else Estimate.at
        return choose(problem, parameters, self.slack)

    def refined(self, rounds: int = 2) -> "Estimate":
        """Fits the parameters and the slack in turn."""
        estimate = self
        for _ in range(rounds):
            slack = estimate.slack
            estimate = estimate.moved_to(self.problem, estimate._fitted())
            if estimate.slack == slack:
                break
        return estimate

    def _fitted(self) -> Parameters:
        packing = _Packing(self.problem, self.parameters)
        (matrix, target), (low, high) = packing.priors(), packing.bounds()

        def residuals(vector: NDArray) -> NDArray:
            errors = _errors(self.problem, self.filters, packing.parameters(vector))
            return np.r_[errors.real, errors.imag, matrix @ vector - target]

        found = least_squares(
            residuals,
            np.clip(packing.start, low + 1e-9, high - 1e-9),
            lambda vector: self._jacobian(packing, vector),
            (low, high),
            x_scale="jac",
            ftol=1e-5,
            xtol=1e-12,
            max_nfev=40,
        )
        return packing.parameters(found.x)

    def _jacobian(self, packing: _Packing, vector: NDArray) -> NDArray:
        p = packing.parameters(vector)
        nudged = [packing.parameters(vector + _NUDGE * unit) for unit in np.eye(len(vector))]
        blocks = []
        for record, trace in enumerate(self.problem.traces):
            detuning = model.detuning_hz(trace, p, record)
            factors, additions = model.steps(trace, p, detuning)
            field = self._corrected(record, factors, additions)
            per_hz = _per_hz(trace, field, factors, additions)
            changes = []
            for other in nudged[: packing.first_detuning]:
                new_factors, new_additions = model.steps(trace, other, detuning)
                changes.append((new_factors - factors) * field + new_additions - additions)
            for other in nudged[packing.first_detuning :]:
                changes.append(per_hz * (model.detuning_hz(trace, other, record) - detuning))
            blocks.append(self._effects(record, factors, np.array(changes).T / _NUDGE))
        whole = np.concatenate(blocks)
        return np.concatenate([whole.real, whole.imag, packing.priors()[0]])

    def _corrected(self, record: int, factors: NDArray, additions: NDArray) -> NDArray:
        """The filter's field at the start of each step."""
        trace, each = self.problem.traces[record], self.filters[record]
        return each.corrected(trace, factors, additions)[:-1]

    def _effects(self, record: int, factors: NDArray, changes: NDArray) -> NDArray:
        """How the errors change when each column of `changes` is added to the steps."""
        each = self.filters[record]
        return -each.weights[:, None] * model.recurrence(factors * (1 - each.gains[:-1]), changes)

    def trial_of_detunings(self, shapes: Callable[[Trace], NDArray]) -> tuple[NDArray, NDArray]:
        """To first order, how the errors change with each of some shapes of detuning.

        Args:
            shapes: For a trace, a row of detunings in Hz for each shape.

        Returns:
            A column for each shape, less what the parameters can do already, and the errors.
        """
        blocks = []
        for record, trace in enumerate(self.problem.traces):
            detuning = model.detuning_hz(trace, self.parameters, record)
            factors, additions = model.steps(trace, self.parameters, detuning)
            per_hz = _per_hz(trace, self._corrected(record, factors, additions), factors, additions)
            blocks.append(self._effects(record, factors, (shapes(trace) * per_hz).T))
        whole, basis = np.concatenate(blocks), np.linalg.qr(self._own_jacobian)[0]
        errors = _errors(self.problem, self.filters, self.parameters)
        columns = np.zeros((len(basis), whole.shape[1] + 1))
        columns[: 2 * len(whole), :-1] = np.concatenate([whole.real, whole.imag])
        columns[: 2 * len(whole), -1] = np.r_[errors.real, errors.imag]
        columns -= basis @ (basis.T @ columns)
        return columns[:, :-1], columns[:, -1]

    @functools.cached_property
    def _own_jacobian(self) -> NDArray:
        packing = _Packing(self.problem, self.parameters)
        return self._jacobian(packing, packing.start)

    @functools.cached_property
    def _spread(self) -> NDArray:
        """A square root of the covariance, which correlated errors make larger."""
        jacobian = self._own_jacobian.copy()
        measured = 2 * sum(len(trace.probe) for trace in self.problem.traces)
        jacobian[:measured] /= math.sqrt(self.correlation_steps)
        scales = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-30)
        _, sizes, directions = np.linalg.svd(jacobian / scales, full_matrices=False)
        return np.asarray(directions / np.maximum(sizes, 1e-12)[:, None] / scales)

    @functools.cached_property
    def misfit(self) -> float:
        """The worst trace's rms error in a plain simulation, beyond its noise, over its probe's."""
        worst = 0.0
        for index, trace in enumerate(self.problem.traces):
            error = (model.simulated(trace, self.parameters, index) - trace.probe)[trace.has_probe]
            excess = math.sqrt(max(signals.rms(error) ** 2 - trace.probe_noise**2, 0))
            worst = max(worst, excess / signals.rms(trace.probe))
        return worst

    def sigma(self, quantity: Callable[[Parameters], float]) -> float:
        """The standard deviation of a function of the parameters."""
        packing = _Packing(self.problem, self.parameters)
        nudged = packing.start + _NUDGE * np.eye(len(packing.start))
        here = quantity(packing.parameters(packing.start))
        slopes = [(quantity(packing.parameters(each)) - here) / _NUDGE for each in nudged]
        return float(np.linalg.norm(self._spread @ slopes))


def _errors(problem: Problem, filters: Sequence[Filter], parameters: Parameters) -> NDArray:
    predicted = model.predictions(problem.traces, filters, parameters)
    parts = zip(problem.traces, filters, predicted, strict=True)
    return np.concatenate([each.weights * (trace.probe - field) for trace, each, field in parts])


def _per_hz(trace: Trace, field: NDArray, factors: NDArray, additions: NDArray) -> NDArray:
    """How each step's result changes with its detuning."""
    return np.asarray(1j * math.tau * trace.step_s * (factors * field + additions / 2))
