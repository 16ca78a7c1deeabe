"""A cavity's resonances from a network analyser's Touchstone file."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from llrf_emulator.errors import InputError, missing_extra
from llrf_tools.fit import signals
from llrf_tools.fit.figures import Figure

_MOST_MODES = 16
_LEAST_POINTS = 20


@dataclass(frozen=True)
class Resonance:
    frequency_hz: Figure
    half_bandwidth_hz: Figure
    beta: Figure | None  # None from a transmission


@dataclass(frozen=True)
class Sweep:
    parameter: str  # such as "S11"
    frequency_hz: NDArray
    measured: NDArray
    model: NDArray
    resonances: list[Resonance]  # by rising frequency
    misfit: float  # the rms error beyond noise near the resonances, over their diameter


def is_touchstone(path: Path) -> bool:
    return bool(re.fullmatch(r"\.(s\d+p|ts)", path.suffix.lower()))


def fit_touchstone(path: Path) -> Sweep:
    """Fits the reflection that shows the largest resonance, or else the transmission."""
    frequency_hz, matrix = _read(path)
    ports = range(matrix.shape[1])
    reflections = [_fitted(f"S{n + 1}{n + 1}", frequency_hz, matrix[:, n, n]) for n in ports]
    found = [pair for pair in reflections if pair]
    if not found and len(ports) > 1:
        found = [pair for pair in [_fitted("S21", frequency_hz, matrix[:, 1, 0])] if pair]
    if not found:
        raise InputError(
            f"{path} shows no resonance. Sweep a few bandwidths around the cavity's frequency, "
            "with several points in each."
        )
    return max(found, key=lambda pair: pair[0])[1]


def _read(path: Path) -> tuple[NDArray, NDArray]:
    try:
        from skrf.io.touchstone import Touchstone
    except ImportError:
        raise missing_extra("scikit-rf", "touchstone") from None
    try:
        # Not skrf.Network, which would first try the file as a pickle.
        frequency_hz, matrix = Touchstone(str(path)).get_sparameter_arrays()
    except Exception as error:  # It raises errors of many kinds on a damaged file.
        raise InputError(f"{path} is not a readable Touchstone file: {error}") from None
    if (
        len(frequency_hz) < _LEAST_POINTS
        or not np.isfinite(matrix).all()
        or (np.diff(frequency_hz) <= 0).any()
    ):
        raise InputError(
            f"{path} needs {_LEAST_POINTS} or more finite points at rising frequencies."
        )
    return frequency_hz, matrix


class _Circles:
    """S = cable · (background + Σ diameter / (1 + i (f − f_n) / half-bandwidth)).

    Frequencies are in spans from the middle. The unknowns are the cable's turn over a span, and
    each resonance's place and the logarithm of its half-bandwidth. The rest is linear.
    """

    def __init__(self, place: NDArray, measured: NDArray) -> None:
        self.place, self.measured = place, measured

    def terms(self, x: NDArray) -> NDArray:
        circles = 1 / (1 + 1j * (self.place[:, None] - x[1::2]) / np.exp(np.clip(x[2::2], -40, 0)))
        return np.asarray(
            np.exp(1j * x[0] * self.place)[:, None] * np.c_[np.ones(len(circles)), circles]
        )

    def left(self, x: NDArray) -> NDArray:
        terms = self.terms(x)
        return np.asarray(self.measured - terms @ signals.solve(terms, self.measured))

    def refined(self, x: NDArray) -> NDArray:
        scales = np.r_[1, np.c_[np.exp(x[2::2]), np.ones(len(x) // 2)].ravel()]
        found = least_squares(lambda y: self.left(x + scales * y).view(float), 0 * x, max_nfev=40)
        return np.asarray(x + scales * found.x)

    def with_one_more(self, x: NDArray) -> NDArray:
        """With a resonance where what is left moves fastest, for each of several widths."""
        left, starts = self.left(x) * np.exp(-1j * x[0] * self.place), []
        for width in (1, 4, 16, 64, 256):
            if 6 * width < len(left):
                smooth = signals.smoothed(left, width)
                at = int(abs(smooth[2 * width :] - smooth[: -2 * width]).argmax()) + width
                half = (self.place[at + width] - self.place[at - width]) / 2
                starts.append(np.r_[x, self.place[at], math.log(half)])
        if len(x) > 1:
            starts = sorted(starts, key=lambda each: signals.rms(self.left(each)))[:2]
        return min(map(self.refined, starts), key=lambda each: signals.rms(self.left(each)))


def _fitted(parameter: str, frequency_hz: NDArray, measured: NDArray) -> tuple[float, Sweep] | None:
    """The largest diameter, and the sweep. None if there is no resonance."""
    middle_hz, span_hz = frequency_hz[[0, -1]].mean(), np.ptp(frequency_hz)
    circles = _Circles((frequency_hz - middle_hz) / span_hz, np.ascontiguousarray(measured))
    lag = max(len(measured) // 200, 1)
    turns = np.angle(measured[lag:] * measured[:-lag].conj()) / (
        circles.place[lag:] - circles.place[:-lag]
    )
    is_reflection = parameter[1] == parameter[2]
    x, noise = np.array([np.median(turns)]), max(signals.noise_rms(measured), 1e-9)
    while len(x) // 2 < _MOST_MODES and signals.rms(circles.left(x)) > 1.05 * noise:
        more = circles.with_one_more(x)
        sizes = abs(signals.solve(circles.terms(more), measured))[1:]
        before, after = (signals.rms(circles.left(each)) for each in (x, more))
        points = (abs(circles.place - more[-2]) < 2 * math.exp(min(more[-1], 0))).sum()
        is_within = abs(more[-2]) < 0.5 and more[-1] < math.log(0.5) and points >= 3
        if (
            not is_within
            or sizes[-1] < max(0.02 * sizes.max(), 4 * noise)
            or after > before * math.exp(-15 / len(measured))
        ):
            break
        x = more
    if len(x) == 1:
        return None
    terms = circles.terms(x)
    factors = signals.solve(terms, measured)
    left = circles.left(x)
    sigmas = _sigmas(circles, x, factors, left)
    resonances = []
    for n in np.argsort(x[1::2]):
        half_hz = math.exp(x[2 + 2 * n]) * span_hz
        diameter = abs(factors[1 + n] / factors[0])
        sigma = diameter * math.hypot(
            *(sigmas[len(x) + 2 * k] / abs(factors[k]) for k in (0, 1 + n))
        )
        # The circle's diameter is 2β/(1 + β) of the full reflection.
        beta = (
            Figure(diameter / (2 - diameter), 2 * sigma / (2 - diameter) ** 2)
            if diameter < 2 - 3 * sigma - 1e-3
            else Figure(math.inf, None, False)
        )
        frequency = Figure(middle_hz + span_hz * x[1 + 2 * n], span_hz * sigmas[1 + 2 * n])
        resonances.append(
            Resonance(
                frequency,
                Figure(half_hz, half_hz * sigmas[2 + 2 * n]),
                beta if is_reflection else None,
            )
        )
    largest, is_near = float(abs(factors[1:]).max()), (abs(terms[:, 1:]) > 0.2).any(1)
    misfit = math.sqrt(max(signals.rms(left[is_near]) ** 2 - noise**2, 0)) / largest
    return largest, Sweep(parameter, frequency_hz, measured, measured - left, resonances, misfit)


def _sigmas(circles: _Circles, x: NDArray, factors: NDArray, left: NDArray) -> NDArray:
    """Of the unknowns, and then of the real and imaginary part of each linear factor."""
    terms = circles.terms(x)
    nudges = 1e-4 * np.r_[1, np.c_[np.exp(x[2::2]), np.ones(len(x) // 2)].ravel()]
    columns = [(circles.terms(x + step) - terms) @ factors / step.sum() for step in np.diag(nudges)]
    columns += [part * term for term in terms.T for part in (1, 1j)]
    jacobian = np.array(columns).view(float).T
    scales = np.linalg.norm(jacobian, axis=0)
    spread = np.linalg.norm(np.linalg.pinv(jacobian / scales), axis=1) / scales
    return np.asarray(spread * signals.rms(left) * math.sqrt(signals.correlation_rows(left) / 2))
