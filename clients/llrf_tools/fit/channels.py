"""Checks the channels against each other: the probe must be a sum of forward and reverse."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize_scalar

from llrf_tools.fit import signals
from llrf_tools.fit.records import Record

NAMES = ("probe", "forward", "reverse")
# The channels do not add up where they differ by this part of the peak field, beyond their noise.
_TOLERANCE = 0.03
_MOST_STEPS = 4000
_MOST_LAG_STEPS = 30

Masks = dict[str, NDArray]  # for each channel, the rows that are not to be trusted


def without_offsets(record: Record) -> Record:
    """Less what each channel reads before the pulse, where that is steady and more than noise."""
    moved = [
        abs(x - x[0]) > 0.02 * abs(x).max() + 5 * signals.noise_rms(x)
        for x in (record.probe, record.forward)
    ]
    rows = int(np.argmax(moved[0] | moved[1])) * 2 // 3
    if rows < 8 or abs(record.probe[:rows].mean()) > 0.05 * abs(record.probe).max():
        return record
    changes = {}
    for name in (name for name in NAMES if getattr(record, name) is not None):
        before = getattr(record, name)[:rows]
        offset, sigma = before.mean(), signals.rms(np.diff(before)) / np.sqrt(2 * rows)
        drift = abs(before[: rows // 2].mean() - before[rows // 2 :].mean())
        if abs(offset) > 4 * sigma and drift <= 6 * sigma + 0.02 * abs(offset):
            changes[name] = getattr(record, name) - offset
    return replace(record, **changes)


def at_full_scale(signal: NDArray) -> NDArray:
    """The rows at which I, Q or the amplitude sticks at its extreme, as noise would not let it."""
    clipped, noise = np.zeros(len(signal), bool), signals.noise_rms(signal)
    for part in (abs(signal), signal.real, -signal.real, signal.imag, -signal.imag):
        top = part.max()
        is_top = part >= top - max(0.01 * noise, 1e-9 * top)
        is_large = top > 0.5 * abs(signal).max()
        below = part[~is_top & (part > 0)]
        # A signal that is steady to its last bit is not clipped.
        is_noisy = (
            len(below) > 8
            and noise > 1e-6 * top
            and noise > np.diff(np.unique(below)).min(initial=top)
        )
        if is_large and is_noisy and (is_top[2:] & is_top[1:-1] & is_top[:-2]).sum() >= 2:
            clipped |= is_top
    return clipped


@dataclass(frozen=True)
class Sum:
    """probe = forward_factor·forward + reverse_factor·reverse, once their delays are taken out."""

    forward_factor: complex
    reverse_factor: complex
    forward_delay_s: float
    reverse_delay_s: float
    mismatches: list[NDArray]  # for each record, the rows that do not add up
    error: float  # rms over all rows, relative to the probe's
    is_beyond_noise: bool

    def rebuilt(self, record: Record, channel: str) -> NDArray:
        """One channel as the other two say it is, on its own time axis."""
        delays_s = dict(zip(NAMES, (0.0, self.forward_delay_s, self.reverse_delay_s), strict=True))
        factors = dict(zip(NAMES, (-1, self.forward_factor, self.reverse_factor), strict=True))
        others = sum(
            factors[name]
            * signals.advanced(
                getattr(record, name), (delays_s[name] - delays_s[channel]) / record.step_s
            )
            for name in NAMES
            if name != channel
        )
        return np.asarray(-others / factors[channel])


def with_mismatch(record: Record, masks: Masks, found: Sum) -> Record:
    """Where a stray signal gets into the channels, a mix of forward and reverse can cancel it."""
    mismatch = found.rebuilt(record, "forward") - record.forward
    is_bad = signals.widened(np.any(list(masks.values()), 0), 8)
    return replace(record, mismatch=np.where(is_bad, 0, mismatch))


def find_sum(records: Sequence[Record], masks: Sequence[Masks], forward_delay_s: float) -> Sum:
    """From records that all have a reverse channel. A minority of bad rows does not disturb it."""
    parts = [_Smoothed(r, m, forward_delay_s) for r, m in zip(records, masks, strict=True)]
    is_used = is_valid = np.concatenate([part.is_valid for part in parts])
    for _ in range(2):
        delays_s = _delays_s(parts, is_used, forward_delay_s, records[0].step_s)
        rows = np.concatenate([part.channels(*delays_s) for part in parts])
        factors = _robust_factors(rows[is_valid])
        left = abs(rows[:, 0] - rows[:, 1:] @ factors)
        noise = max(np.linalg.norm(part.noises * np.r_[1, abs(factors)]) for part in parts)
        edges = np.concatenate([part.edges for part in parts]) * abs(factors[0])
        is_bad = left > _TOLERANCE + 4 * noise + edges
        is_used = is_valid & ~signals.widened(is_bad, 2) if is_bad.mean() < 0.5 else is_valid
    # The skirts of a mismatch belong to it.
    is_doubtful = left > min(_TOLERANCE / 4 + 3 * noise, _TOLERANCE) + edges
    for start, stop in signals.runs(is_doubtful | is_bad):
        is_bad[start:stop] = (is_bad & is_valid)[start:stop].sum() > 2
    pieces = np.split(is_bad, np.cumsum([len(part.is_valid) for part in parts])[:-1])
    mismatches = [part.at_rows(piece) for part, piece in zip(parts, pieces, strict=True)]
    error = signals.rms(left[is_valid]) / signals.rms(rows[is_valid, 0])
    is_beyond_noise = (
        signals.rms(left[is_valid & (edges < _TOLERANCE)]) > 2 * noise + _TOLERANCE / 10
    )
    return Sum(
        complex(factors[0]), complex(factors[1]), *delays_s, mismatches, error, is_beyond_noise
    )


def _delays_s(
    parts: list["_Smoothed"], is_used: NDArray, driving_s: float, row_s: float
) -> tuple[float, float]:
    """The forward and reverse delays at which the channels add up best."""

    def left_over(forward_s: float, reverse_s: float) -> float:
        rows = np.concatenate([part.channels(forward_s, reverse_s) for part in parts])[is_used]
        return signals.rms(rows[:, 0] - rows[:, 1:] @ signals.solve(rows[:, 1:], rows[:, 0]))

    def refined(forward_s: float) -> tuple[float, float]:
        search = minimize_scalar(
            lambda lag: left_over(forward_s, forward_s + lag * step_s),
            bounds=(rough - 1, rough + 1),
            options={"xatol": 0.01},
        )
        return forward_s, forward_s + float(search.x) * step_s

    step_s, most = parts[0].step_s, min(_MOST_LAG_STEPS, len(parts[0].is_valid) // 20)
    rough = min(range(-most, most + 1), key=lambda n: left_over(driving_s, driving_s + n * step_s))
    # A wave that is not held from row to row drives the cavity from half a row later.
    pairs = [refined(driving_s - rows * row_s) for rows in (0, 0.25, 0.5, 0.75)]
    return min(pairs, key=lambda pair: left_over(*pair))


class _Smoothed:
    """A record's channels with their noise averaged away, since it would bias the factors."""

    def __init__(self, record: Record, masks: Masks, forward_delay_s: float) -> None:
        self._record, self._block = record, -(-len(record.probe) // _MOST_STEPS)
        self.step_s = record.step_s * self._block
        probe, self._forward, self._reverse = (
            signals.block_means(getattr(record, name), self._block) for name in NAMES
        )
        is_there = abs(probe) > 0.05
        self._width = min(max(int(is_there.sum()) // 150, 1), 15) | 1
        self._probe = signals.smoothed(probe, self._width)
        forward = self._aligned(self._forward, forward_delay_s)
        self.edges = 2 * signals.smoothed(abs(signals.slope(forward)), 3)
        is_bad = signals.block_means(np.any(list(masks.values()), 0), self._block) > 0
        self.is_valid = ~signals.widened(is_bad, self._width + 5) & (
            is_there | (abs(forward) > 0.05)
        )
        self.is_valid[: self._width + 5] = self.is_valid[-self._width - 5 :] = False
        if self.is_valid.sum() < 10:
            self.is_valid[:] = True
        self.noises = np.array(
            [signals.noise_rms(x) for x in (probe, self._forward, self._reverse)]
        )
        self.noises /= np.sqrt(self._width)

    def _aligned(self, signal: NDArray, delay_s: float) -> NDArray:
        return signals.smoothed(signals.advanced(signal, delay_s / self.step_s), self._width)

    def channels(self, forward_delay_s: float, reverse_delay_s: float) -> NDArray:
        forward = self._aligned(self._forward, forward_delay_s)
        return np.c_[self._probe, forward, self._aligned(self._reverse, reverse_delay_s)]

    def at_rows(self, mask: NDArray) -> NDArray:
        rows = np.minimum(np.arange(len(self._record.probe)) // self._block, len(mask) - 1)
        return np.asarray(mask[rows])


def _robust_factors(rows: NDArray) -> NDArray:
    """Least squares on the rows that agree with the best of several fits, each without a part."""

    def left(factors: NDArray) -> NDArray:
        return np.asarray(abs(rows[:, 0] - rows[:, 1:] @ factors))

    def fitted(is_used: NDArray) -> NDArray:
        return signals.solve(rows[is_used, 1:], rows[is_used, 0])

    def trimmed(is_used: NDArray) -> NDArray:
        for _ in range(3):
            errors = left(fitted(is_used))
            is_used = errors <= max(3 * np.median(errors), _TOLERANCE / 10)
        return fitted(is_used)

    if left(plain := fitted(np.ones(len(rows), bool))).max() < _TOLERANCE:
        return plain
    place = np.linspace(0, 1, len(rows))
    starts = [(place < low) | (place > low + 0.4) for low in np.arange(-0.4, 0.9, 0.1)]
    starts += [abs(column) <= np.quantile(abs(column), 0.6) for column in rows.T]
    # Each row counts against a fit only up to the tolerance.
    return min(map(trimmed, starts), key=lambda f: np.minimum(left(f), _TOLERANCE / 2).sum())


def clipping_channel(record: Record, found: Sum, rows: NDArray) -> str | None:
    """The channel that is at its largest, and too small, in the rows that do not add up."""
    scores: dict[str, float] = {}
    for name in NAMES:
        signal, expected = getattr(record, name), found.rebuilt(record, name)
        shortfall = ((expected - signal) * signal.conj()).real / np.maximum(abs(signal), 1e-30)
        for level in (abs(signal), np.maximum(abs(signal.real), abs(signal.imag))):
            is_high = level > 0.85 * np.quantile(level, 0.995)
            is_short = shortfall > 0.5 * abs(expected - signal)
            if (is_high & is_short)[rows].mean() > 0.8:
                # A clipped channel is as large in no row that adds up.
                scores[name] = min(
                    scores.get(name, 1), float((level[~rows] > np.median(level[rows])).mean())
                )
    return min(
        (name for name in scores if scores[name] < 0.03), key=scores.__getitem__, default=None
    )


def patched(record: Record, masks: Masks, found: Sum) -> tuple[Record, Masks]:
    """With a bad row of the probe or the forward wave rebuilt from the other two channels."""
    is_alone = np.sum(list(masks.values()), 0) == 1
    changes = {
        name: np.where(
            masks[name] & is_alone,
            found.rebuilt(record, name),
            getattr(record, name),
        )
        for name in ("probe", "forward")
        if masks[name].any()
    }
    return replace(record, **changes), masks | {"forward": masks["forward"] & ~is_alone}  # type: ignore[arg-type]
