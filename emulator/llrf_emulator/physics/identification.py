"""What a commissioning procedure learns from measured waveforms of one cavity or amplifier."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.physics.diagnostics import fit_decay

_LEAST_BINS = 16  # on each side of a resonance
_LARGEST_MISFIT = 0.4  # noise leaves more than 0.7
_REWEIGHTINGS = 4
_SPARE_ATTEMPTS = 8
_LARGEST_DECAY_MISFIT = 0.05
_LINEAR_PART = 0.4  # of the largest output
_SATURATED_SLOPE = 0.1  # of the small-signal slope
_RAMP_PIECES = 40


class Ramp(NamedTuple):
    slope: float
    largest_drive_sqrt_w: float
    largest_output_sqrt_w: float


class Decay(NamedTuple):
    gamma_per_s: float
    probe_scale: float  # the field that the emitted energy implies, over the probe's reading


def fit_ramp(drive: NDArray, output: NDArray) -> Ramp | None:
    """From the amplitudes along a rising ramp, or None if the output does not follow the drive."""
    # The first points are left to the loop's delay and the amplifier's rise.
    drive, output = drive[len(drive) // 20 :], output[len(drive) // 20 :]
    linear = slice(max(int(np.argmax(output > _LINEAR_PART * output.max())), 8))
    slope, offset = np.polyfit(drive[linear], output[linear], 1)
    rise = slope * np.ptp(drive[linear])
    if not np.std(output[linear] - slope * drive[linear] - offset) < 0.05 * rise:
        return None
    pieces = min(_RAMP_PIECES, len(drive))
    drives, outputs = (
        np.array([piece.mean() for piece in np.array_split(each, pieces)])
        for each in (drive, output)
    )
    flat = np.flatnonzero(np.diff(outputs) < _SATURATED_SLOPE * slope * np.diff(drives))
    largest = drives[flat[0]] if flat.size else drive[-1]
    return Ramp(float(slope), float(largest), float(output.max()))


def resonances_hz(
    probe: NDArray, forward: NDArray, rate_hz: float, most: int, averaged: int = 1
) -> list[float]:
    """The modes that answer a drive, the strongest first.

    A mode obeys A[k+1] = a A[k] + b F[k]. On the bins z of a record's transform that is
    z A = a A + b F + c z, where c holds the field at the two ends. So the pole a follows from a
    linear fit around a peak, whatever the channels' calibration and however early the record ends.
    Where each point is the mean of `averaged` samples, part of the next point's drive acts too.
    """
    left, driving = np.fft.fft(probe), np.fft.fft(forward)
    z = np.exp(2j * np.pi * np.arange(len(left)) / len(left))
    driving *= 1 + (z - 1) * (averaged - 1) / (2 * averaged)
    is_open, found = np.ones(len(left), bool), []
    for _ in range(most + _SPARE_ATTEMPTS * (most > 1)):
        heights = np.abs(left) * is_open
        bins = _around_peak(heights)
        terms = np.column_stack([left[bins], driving[bins], z[bins]])
        if not (norms := np.linalg.norm(terms, axis=0)).all():
            break
        # Weighting by the last pole turns the equation's error into that of the field itself.
        weights = np.ones(len(bins))
        for _ in range(_REWEIGHTINGS):
            rows, wanted = terms / norms * weights[:, None], z[bins] * left[bins] * weights
            a, b, c = np.linalg.lstsq(rows, wanted, rcond=None)[0] / norms
            weights = 1 / (np.abs(z[bins] - a) + 1 / len(z))
        with np.errstate(all="ignore"):
            rest = left - (b * driving + c * z) / (z - a)
        # Leakage from a mode that is elsewhere also fits, with a pole outside these bins.
        own_bin = round(np.angle(a) / math.tau * len(left)) % len(left)
        is_fit = np.linalg.norm(rest[bins]) < _LARGEST_MISFIT * norms[0]
        if is_fit and abs(a) < 1 and own_bin in bins and is_open[bins].all():
            found.append(float(np.angle(a) / math.tau * rate_hz))
            left = rest
        is_open[bins] = False
    return found[:most]


def _around_peak(heights: NDArray) -> NDArray:
    """The bins around the highest, out to where it has fallen to a third."""
    peak, half = int(heights.argmax()), len(heights) // 2
    is_low = np.roll(heights, -peak) < heights[peak] / 3
    above, below = (max(int(side[:half].argmax()), _LEAST_BINS) for side in (is_low, is_low[::-1]))
    return np.arange(peak - below, peak + above + 1) % len(heights)


def fit_free_decay(
    probe: NDArray, reverse: NDArray, step_s: float, coupler_part: float
) -> Decay | None:
    """From a cavity without drive or beam, or None if the probe shows no exponential decay.

    The coupler emits |Rg|² = 2 γ_ext |A|², and `coupler_part` is γ_ext/γ.
    """
    time_s, amplitude = step_s * np.arange(len(probe)), np.abs(probe)
    is_usable = amplitude > 0.1 * amplitude[0]
    gamma_per_s = float(fit_decay(probe, time_s, is_usable)[0])
    if not gamma_per_s > 0:
        return None
    shape = np.exp(-gamma_per_s * time_s)
    misfit = np.linalg.norm(amplitude - shape * (amplitude @ shape) / (shape @ shape))
    if not misfit < _LARGEST_DECAY_MISFIT * np.linalg.norm(amplitude):
        return None
    emitted, stored = (np.sum(np.abs(each[is_usable]) ** 2) for each in (reverse, probe))
    return Decay(gamma_per_s, math.sqrt(emitted / (2 * coupler_part * gamma_per_s * stored)))
