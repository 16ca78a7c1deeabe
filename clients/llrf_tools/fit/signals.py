"""Small operations on sampled signals."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d, uniform_filter1d


def advanced(signal: NDArray, rows: float) -> NDArray:
    """The signal as it is so many rows later, which takes out a delay. Its ends are held."""
    index = np.arange(len(signal))
    return np.interp(index + rows, index, signal)


def block_means(signal: NDArray, rows: int) -> NDArray:
    return signal[: len(signal) // rows * rows].reshape(-1, rows).mean(1)


def smoothed(signal: NDArray, rows: int) -> NDArray:
    """A centred running mean along the first axis."""
    return np.asarray(uniform_filter1d(signal, rows | 1, axis=0, mode="nearest"))


def widened(mask: NDArray, rows: int) -> NDArray:
    return np.asarray(maximum_filter1d(mask, 2 * rows + 1))


def runs(mask: NDArray) -> list[tuple[int, int]]:
    """The start and the stop of each run of true values."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def slope(signal: NDArray) -> NDArray:
    """The change in one row, from the rows on either side."""
    return np.r_[0, signal[2:] - signal[:-2], 0] / 2


def curvature(signal: NDArray) -> NDArray:
    return np.r_[0, np.diff(signal, 2), 0]


def rms(signal: NDArray) -> float:
    return float(np.sqrt(np.mean(abs(signal) ** 2))) if len(signal) else 0.0


def noise_rms(signal: NDArray) -> float:
    """The rms of a complex signal's white noise, from differences that the signal is hardly in."""
    differences = abs(np.diff(signal, 4)[signal[2:-2] != 0])
    # A fourth difference has 70 times the variance, and this is the median of its magnitude.
    return float(np.median(differences) / np.sqrt(70 * np.log(2))) if len(differences) else 0.0


def correlation_rows(residual: NDArray) -> float:
    """How many rows of a residual make one independent value. It is 1 for white noise."""
    count = len(residual)
    correlation = np.fft.ifft(abs(np.fft.fft(residual, 2 * count)) ** 2).real[: count // 4 + 2]
    if not correlation[0]:
        return 1.0
    correlation = correlation[1:] / correlation[0]
    end = np.argmax(np.r_[correlation, 0] < 2 / np.sqrt(count))
    return float(1 + 2 * correlation[:end].sum())


def solve(terms: NDArray, target: NDArray) -> NDArray:
    """The least-squares factors on the columns of `terms`, whatever their scales."""
    scales = np.linalg.norm(terms, axis=0)
    scales[scales == 0] = 1
    return np.asarray(np.linalg.lstsq(terms / scales, target, rcond=1e-9)[0] / scales)


def starts_filled(probe: NDArray) -> bool:
    """Whether a record starts with more than a twentieth of its field, and not with a fill."""
    least = max(0.05 * abs(probe).max() + 3 * noise_rms(probe), 1.5 * abs(probe[1] - probe[0]))
    return bool(abs(probe[0]) > least)
