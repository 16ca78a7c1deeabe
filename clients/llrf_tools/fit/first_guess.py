"""Starting values from linear least squares: the decay, the delay, the gain and a beam."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from llrf_tools.fit import model, signals
from llrf_tools.fit.model import Parameters, Trace

_KNOTS = 14
_MOST_LAG_STEPS = 30
# A beam that was not recorded is looked for only if it induces this part of the peak field.
LEAST_BEAM = 0.02


def decays(probe: NDArray, forward: NDArray, is_valid: NDArray) -> NDArray:
    """Where the drive is off and the field decays. There the forward channel has only a leak."""
    is_off = np.zeros(len(probe), bool)
    width = max(len(probe) // 400, 1) | 1
    level = signals.smoothed(abs(probe), width)
    strong = np.flatnonzero(level > max(0.1 * level.max(), 5 * signals.noise_rms(probe)))
    if len(strong) < 8:
        return is_off
    # The leak is first taken from the later half of the last fall of the field.
    end = strong[-1] + 1
    top = level[:end][::-1]
    highest = np.maximum.accumulate(top)
    since_top = np.argmax(np.r_[top < 0.9 * highest, True])
    fall = int(np.argmax(top >= top[0] + 0.5 * (highest[since_top - 1] - top[0])))
    late = slice(end - max(fall, 3), end)
    leak = signals.solve(probe[late, None], forward[late])[0]
    drive = abs(signals.smoothed(forward - leak * probe, width))
    noise = signals.noise_rms(forward) / math.sqrt(width)
    if abs(leak) * level.max() > 0.6 * abs(forward).max():
        return is_off
    is_quiet = drive < max(4 * noise, 0.04 * drive.max())
    is_quiet = ~signals.widened(~signals.widened(is_quiet, 1), 1)
    for start, stop in signals.runs(is_quiet):
        least = max(3 * noise, 2 * np.median(drive[start:stop]), 1e-3 * drive.max())
        if not len(calm := np.flatnonzero(drive[start:stop] < least)):
            continue
        start, stop = start + calm[0] + 2, stop if stop == len(probe) else start + calm[-1] - 3
        drop = level[start] - level[stop - 1] if stop - start > 3 else 0
        is_off[start:stop] = drop > 0.03 * level.max() + 4 * signals.noise_rms(probe) / math.sqrt(
            width
        )
    return is_off & is_valid


def leak_in_decay(traces: Sequence[Trace], wave: str) -> tuple[complex, float] | None:
    """The part of the probe that a wave of the traces shows with the drive off, and its σ."""
    probe = np.concatenate([t.probe[t.is_off & t.has_probe] for t in traces])
    forward = np.concatenate([getattr(t, wave)[t.is_off & t.has_probe] for t in traces])
    if len(probe) < 3:
        return None
    leak = complex(signals.solve(probe[:, None], forward)[0])
    left = forward - leak * probe
    sigma = (
        signals.rms(left) * math.sqrt(signals.correlation_rows(left) / 2) / np.linalg.norm(probe)
    )
    return leak, max(float(sigma), 1e-6)


class Balance:
    """The cavity's equation along and across the field, smoothed, with a free detuning.

    Along the field it is the energy balance, which does not contain the detuning.
    """

    def __init__(self, trace: Trace, leak: complex) -> None:
        self._trace, self._leak = trace, leak
        probe = trace.probe
        turn = np.angle(probe[1:] * probe[:-1].conj())
        self._level = (abs(probe[1:]) + abs(probe[:-1])) / 2
        self._back = np.exp(-1j * (np.angle(probe[:-1]) + turn / 2))
        is_valid = trace.has_probe[1:] & trace.has_probe[:-1] & trace.has_forward[:-1]
        is_there = signals.smoothed(self._level, 5) > max(6 * trace.probe_noise, 0.02)
        self._weights = is_valid & is_there
        self._width = max(int(is_there.sum()) // 80, 1)
        self._change = self._prepared(np.diff(abs(probe)) + 1j * turn * self._level)
        place = np.cumsum(is_there) / max(is_there.sum(), 1) * (_KNOTS - 1)
        hats = np.maximum(1 - abs(place[:, None] - np.arange(_KNOTS)), 0)
        self._free = self._prepared(self._level[:, None] * np.c_[-np.ones(len(turn)), 1j * hats])

    def _prepared(self, terms: NDArray) -> NDArray:
        return signals.smoothed((terms.T * self._weights).T, self._width)[
            :: max(self._width // 3, 1)
        ]

    def fit(self, lag: float, beam: NDArray | None) -> tuple[float, NDArray]:
        """What is left over, and the factors: decay, detunings, gain and beam, for each step."""
        trace = self._trace
        drive = signals.advanced(trace.forward, lag) - self._leak * trace.probe
        sources = [each for each in (drive, beam, trace.mismatch) if each is not None]
        turned = [source[:-1] * self._back * part for source in sources for part in (1, 1j)]
        terms = np.c_[self._free, self._prepared(np.array(turned).T)]
        across = 0.3
        for _ in range(2):
            factors = signals.solve(
                np.r_[terms.real, across * terms.imag],
                np.r_[self._change.real, across * self._change.imag],
            )
            left = self._change - terms @ factors
            along_rms, across_rms = signals.rms(left.real) + 1e-12, signals.rms(left.imag) + 1e-12
            across = min(along_rms / across_rms, 1)
        return along_rms, factors

    def lag(self, beam: NDArray | None) -> float:
        """The delay of the forward channel, in steps."""
        most = min(_MOST_LAG_STEPS, len(self._level) // 20)
        stride = max(self._width // 6, 1)
        rough = min(
            range(-most // stride * stride, most + 1, stride),
            key=lambda n: (self.fit(n, beam)[0], abs(n)),
        )
        near = rough + stride * np.linspace(-0.75, 0.75, 7)
        best = float(min(near, key=lambda lag: self.fit(lag, beam)[0]))
        # A drive with no edges does not show its delay.
        return best if self.fit(best, beam)[0] < 0.97 * self.fit(0, beam)[0] else 0.0

    def beam_window_s(self) -> tuple[float, float] | None:
        """When a steady beam would best close the energy balance, if it clearly does."""
        trace = self._trace
        drive = (trace.forward - self._leak * trace.probe)[:-1] * self._back
        terms = np.c_[self._level, drive.real, drive.imag]
        if trace.mismatch is not None:
            mismatch = trace.mismatch[:-1] * self._back
            terms = np.c_[terms, mismatch.real, mismatch.imag]
        basis = np.linalg.qr(self._prepared(terms))[0]
        driven = np.flatnonzero(self._weights & ~trace.is_off[:-1])
        if len(driven) < 20:
            return None
        edges = np.unique(np.linspace(driven[0], driven[-1] + 1, 160).astype(int))
        rises = self._prepared((np.arange(len(drive))[:, None] >= edges).astype(float))
        rises, left = (x - basis @ (basis.T @ x) for x in (rises, self._change.real))
        products, overlaps = rises.T @ rises, rises.T @ left
        squares = np.diag(products)[:, None] + np.diag(products) - 2 * products
        gains = np.triu((overlaps[:, None] - overlaps) ** 2 / np.maximum(squares, 1e-9), 4)
        start, stop = np.unravel_index(gains.argmax(), gains.shape)
        if gains.max() < 0.5 * (left @ left):
            return None
        return float(trace.time_s[edges[start]]), float(trace.time_s[edges[stop]])

    def parameters(self, records: int, window_s: tuple[float, float] | None) -> Parameters:
        trace = self._trace
        beam = model.gate(trace.time_s, trace.step_s, window_s) if window_s else trace.beam
        _, factors = self.fit(0, beam)
        decay = max(float(factors[0]), 0.01 / len(self._level))
        detuning_hz = float(np.median(factors[1 : _KNOTS + 1])) / (math.tau * trace.step_s)
        gains = factors[_KNOTS + 1 :].view(complex) / decay
        found = Parameters(
            decay / (math.tau * trace.step_s),
            complex(gains[0]) or 1 + 0j,
            self._leak,
            (detuning_hz,) * records,
        )
        return (
            found
            if beam is None
            else replace(found, beam=complex(gains[1]), beam_window_s=window_s)
        )
