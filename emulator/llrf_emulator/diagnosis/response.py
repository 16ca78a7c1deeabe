"""A controller's small-signal response from the vector sum to the drive, and how it is fitted.

    −δdrive[k] = Σ taps[l]·δy[k − l] + integral·Σ δy + the same in the conjugate of δy

The sign makes a correct controller's response positive. A conjugated one has only the second part.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from llrf_emulator.config import derived
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.diagnosis.record import stretches

_MOST_ROWS, _LONGEST_LAG_SAMPLES = 2000, 8192
_LARGEST_DOUBT, _LEAST_INTEGRAL = 0.1, 0.005  # of the gain
_STILL = 0.003  # a target that moves by more is on a ramp
# Each model is so many taps, each so many times the finest stride wide. The first to fit is taken.
_MODELS = ((8, 1), (32, 1), (96, 1), (96, 4), (96, 16))
_CLOSE_FIT, _USABLE_FIT = 1e-3, 0.1  # the part of the drive's variance that is left unexplained


@dataclass(frozen=True)
class Branch:
    """A filter beside an integrator, in √W for each √J."""

    taps: NDArray
    integral: complex  # for each sample

    @property
    def gain(self) -> complex:
        """Where the step response stands when the filter has settled."""
        return complex(self.taps.sum() + self.integral * len(self.taps))

    @property
    def dead_samples(self) -> int:
        """How long nothing answers."""
        impulse = abs(self.taps + self.integral)
        return int(np.argmax(impulse >= impulse.max() / 2))

    def scaled(self, gain: float, integral_gain: float) -> "Branch":
        # Until the controller answers at all, the taps cancel the integrator.
        waiting = self.integral * (np.arange(len(self.taps)) < self.dead_samples)
        taps = gain * (self.taps + waiting) - integral_gain * waiting
        return Branch(taps, integral_gain * self.integral)

    def at(self, cycles_per_sample: NDArray) -> NDArray:
        back = np.exp(-1j * math.tau * cycles_per_sample)
        return np.polyval(self.taps[::-1], back) + self.integral / (1 - back)


@dataclass(frozen=True)
class Response:
    direct: Branch
    mirrored: Branch
    target: complex | None  # the vector sum that the controller aims for, if that stands still

    @property
    def is_conjugated(self) -> bool:
        return abs(self.mirrored.gain) > 1.2 * abs(self.direct.gain)

    @property
    def main(self) -> Branch:
        return self.mirrored if self.is_conjugated else self.direct


def built_in(config: StationConfig) -> Response:
    """That of the built-in controller, which follows from its settings."""
    z = np.exp(1j * math.tau * np.fft.fftfreq(4096))
    spectrum = np.ones_like(z)
    for section in derived.filter_sections(config):
        spectrum *= section.response(z)
    impulse = np.fft.ifft(spectrum)
    scale = math.tau * config["controller.model_gamma_hz"] * derived.drive_per_rate(config)
    scale *= derived.phasor(
        config["controller.output_gain_db"], config["controller.output_phase_deg"]
    )
    kp = scale * config["controller.kp"]
    ki = scale * config["controller.ki_per_s"] / config["sample_rate_hz"]
    impulse = impulse[: np.flatnonzero(abs(impulse) > 1e-9)[-1] + 1]
    direct = Branch(kp * impulse + ki * (np.cumsum(impulse) - 1), ki)
    return Response(direct, Branch(np.zeros(1), 0), derived.setpoint(config))


def fitted(
    probe: NDArray, answers: NDArray, is_usable: NDArray[np.bool_], stride: int
) -> Response | None:
    """By least squares. None if no linear response explains the answers.

    Args:
        probe: What the controller saw, in √J.
        answers: Its drive in answer to each of those samples, in √W.
        is_usable: Where it was running and within its limits.
        stride: The samples that one tap of the finest model spans.
    """
    best, least = None, _USABLE_FIT
    rises = (np.diff(np.where(is_usable, signal, np.nan)) for signal in (probe, answers))
    lag = strongest_lag(*(np.nan_to_num(rise)[None] for rise in rises))
    gaps = np.cumsum(~is_usable)
    for count, widening in _MODELS:
        # The taps are spent around the lag, and not on a long wait before it.
        wait = max(lag - count * stride * widening // 3, 0)
        ahead = slice(len(probe) - wait)
        is_paired = is_usable[ahead] & (gaps[ahead] == gaps[wait:])
        response, unexplained = _fit(
            probe[ahead], answers[wait:], stretches(is_paired), count, stride * widening, wait
        )
        # A larger model must earn its taps.
        if unexplained < (least / 2 if best else least):
            best, least = response, unexplained
        if least < _CLOSE_FIT:
            break
    return best


def strongest_lag(inputs: NDArray, outputs: NDArray) -> int:
    """The delay in samples at which rows of outputs are most like inputs, or their conjugates."""
    length = min(inputs.shape[1], 1 << 16)
    if length < 4:
        return 0
    answers, likeness = np.fft.fft(outputs[:, :length]), np.zeros(length)
    for seen in (inputs[:, :length], inputs[:, :length].conj()):
        likeness += abs(np.fft.ifft((np.fft.fft(seen).conj() * answers).sum(0)))
    return int(likeness[: min(length // 2, _LONGEST_LAG_SAMPLES) + 1].argmax())


def _fit(
    probe: NDArray, answers: NDArray, parts: list[slice], count: int, width: int, wait: int
) -> tuple[Response | None, float]:
    """The response, and the part of the answers' variance that it leaves unexplained."""
    span = count * width
    parts = [part for part in parts if part.stop - part.start >= span + 32]
    rows = sum(part.stop - part.start - span for part in parts)
    step = rows // _MOST_ROWS + 1
    if rows // step < 6 * count + 2 * len(parts):
        return None, math.inf
    centre = complex(probe[parts[-1]].mean())
    tables, slopes = zip(
        *(_table(probe[part] - centre, answers[part], span, width, step) for part in parts),
        strict=True,
    )
    table = np.concatenate(tables)
    sizes = np.linalg.norm(table, axis=0)
    if not sizes.all() or sizes[-1] < 1e-12 * abs(answers).max():
        return None, math.inf
    triangle = np.asarray(np.linalg.qr(table / sizes, "r"))[:-1]
    if abs(triangle.diagonal()).min() < 1e-10:
        return None, math.inf
    inverse = np.linalg.inv(triangle[:, :-1]) / sizes[:-1, None]
    weights = inverse @ triangle[:, -1] * sizes[-1]
    residuals = [each[:, -1] - each[:, :-1] @ weights for each in tables]
    spreads = np.array([each.std() for each in residuals])
    if len(parts) > 3 and spreads.max() > 2 * np.median(spreads) > 1e-4 * table[:, -1].std():
        # The controller did something else in that stretch, such as ending a ramp.
        del parts[spreads.argmax()]
        return _fit(probe, answers, parts, count, width, wait)

    direct, mirrored = (
        Branch(np.append(np.full(wait, -half[-1]), np.repeat(half[:-1], width)), half[-1])
        for half in weights.reshape(2, -1)
    )
    gain, left = abs(direct.gain) + abs(mirrored.gain), np.concatenate(residuals)
    # A smooth run-away can be fitted by many responses. The residual is no white noise, so it
    # counts as only a few independent samples.
    summed = np.append(np.full(count, width), span) @ inverse[: count + 1]
    if not np.linalg.norm(summed) * np.linalg.norm(left) / 4 < _LARGEST_DOUBT * gain:
        return None, math.inf
    # Judged on differences too, or a slow wander would hide a poor fit of the fast response.
    output = table[:, -1]
    unexplained = max(left.var() / output.var(), _rises(left).var() / _rises(output).var())
    if span * (abs(direct.integral) + abs(mirrored.integral)) < _LEAST_INTEGRAL * gain:
        direct, mirrored = (Branch(path.taps + path.integral, 0) for path in (direct, mirrored))
        return Response(direct, mirrored, None), unexplained
    first, last = (
        centre - solved(direct.integral, mirrored.integral, slope[-1] - slope[:-1] @ weights)
        for slope in (slopes[0], slopes[-1])
    )
    is_still = abs(last - first) < _STILL * abs(last)
    return Response(direct, mirrored, complex(last) if is_still else None), unexplained


def _table(
    probe: NDArray, answers: NDArray, span: int, width: int, step: int
) -> tuple[NDArray, NDArray]:
    """The terms of the fit with the answers last, less each column's line, and the lines' slopes.

    An integrator stops while the drive is limited, so each stretch has an offset of its own.
    """
    lagged = sliding_window_view(np.cumsum(probe, dtype=complex), span + 1)[::step, ::-width]
    inputs = np.column_stack([-np.diff(lagged), lagged[:, 0]])
    table = np.column_stack([inputs, inputs.conj(), -answers[span::step]])
    table -= table.mean(0)
    time = step * (np.arange(len(table)) - (len(table) - 1) / 2)
    slopes = time @ table / max(time @ time, 1)
    return table - np.outer(time, slopes), slopes


def _rises(values: NDArray) -> NDArray:
    return values[8:] - values[:-8]


def solved(direct: complex, mirrored: complex, result: complex) -> complex:
    """The x for which direct·x + mirrored·x* is the result. NaN if there is no single one."""
    determinant = abs(direct) ** 2 - abs(mirrored) ** 2
    if not determinant:
        return complex(math.nan)
    return (direct.conjugate() * result - mirrored * result.conjugate()) / determinant
