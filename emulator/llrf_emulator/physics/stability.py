"""What the poles and the open loop of a sampled system from I and Q to I and Q say of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

# Slower growth is rounding, as of the neutral phase of a self-excited loop.
NEUTRAL_GROWTH_PER_SAMPLE = 1e-10
# Near a pole, the open loop turns by at most this angle from one frequency to the next.
_STEP_RAD = 0.05


@dataclass(frozen=True)
class Instability:
    """The motion that grows fastest.

    Attributes:
        kind: "static ponderomotive", "oscillatory ponderomotive", "Robinson", "coupled-bunch",
            "passband mode" or "loop".
        growth_per_s: Its amplitude grows as exp(growth_per_s · t).
        frequency_hz: Its distance from the carrier, which is zero if it does not oscillate.
    """

    kind: str
    growth_per_s: float
    frequency_hz: float

    def __str__(self) -> str:
        motion = (
            f"An oscillation at {self.frequency_hz:,.0f} Hz" if self.frequency_hz else "An error"
        )
        cause = _CAUSES[self.kind]
        return f"{motion} grows by a factor of e in {1e3 / self.growth_per_s:.3g} ms. {cause}"


_CAUSES = {
    "static ponderomotive": "This is the static ponderomotive instability: a change of the field "
    "detunes the cavity so that the field changes further. Raise cavity.detuning_hz, or regulate "
    "the amplitude with more gain.",
    "oscillatory ponderomotive": "This is the oscillatory ponderomotive instability: the field "
    "drives a mechanical mode. Tune the cavity nearer to resonance with cavity.detuning_hz, or "
    "regulate the amplitude with more gain.",
    "Robinson": "This is a Robinson instability: the field that the ring's beam induces drives "
    "that beam. Move cavity.detuning_hz towards the least forward power, lower beam.current_ma, "
    "or raise controller.kp.",
    "coupled-bunch": "This is a coupled-bunch instability, which the cavity drives at a harmonic "
    "of the revolution frequency. Lower beam.current_ma, or change the detuning or the gain.",
    "passband mode": "The feedback drives a passband mode. Turn on controller.notch, change "
    "loop.delay_s, or lower controller.kp.",
    "loop": "The feedback has too much gain for its delay, or the wrong phase. Lower controller.kp "
    "and controller.ki_per_s, or correct controller.output_phase_deg.",
}


def frequencies_around(poles_per_s: NDArray, sample_rate_hz: float) -> NDArray:
    """Frequencies that resolve each pole's resonance, folded to between 0 and half the rate."""
    grids = []
    for pole_hz in np.unique(poles_per_s[poles_per_s.imag >= 0]) / math.tau:
        width_hz = max(abs(pole_hz.real), NEUTRAL_GROWTH_PER_SAMPLE * sample_rate_hz)
        reach = math.asinh(min(pole_hz.imag + width_hz, sample_rate_hz) / width_hz)
        grids.append(pole_hz.imag + width_hz * np.sinh(np.arange(-reach, reach, _STEP_RAD)))
    unfolded_hz = np.concatenate(grids)
    return np.abs(unfolded_hz - sample_rate_hz * np.round(unfolded_hz / sample_rate_hz))


def eigenloci(loop: NDArray) -> list[NDArray]:
    """The two eigenvalues of a 2 × 2 open loop, each followed smoothly along the frequencies."""
    (ii, iq), (qi, qq) = np.moveaxis(loop, 0, -1)
    squared_gap = (ii - qq) ** 2 + 4 * iq * qi
    gap = np.sqrt(np.abs(squared_gap)) * np.exp(0.5j * np.unwrap(np.angle(squared_gap)))
    return [(ii + qq + gap) / 2, (ii + qq - gap) / 2]


def gain_margin_db(loci: Sequence[NDArray], unstable_poles: int) -> float:
    """How far the gain may rise, or as a negative figure how far it must move to be stable.

    Each crossing of the negative real axis moves one pole across the unit circle at some gain.
    Beside passband modes there are several, so the nearest need not be the one that cures a loop.

    Args:
        loci: The open loop's eigenvalues, from zero frequency to half the sample rate.
        unstable_poles: How many poles the closed loop has outside the unit circle.
    """
    gains_db, added = [], []
    for locus in loci:
        closed = np.concatenate([locus[::-1].conj(), locus, locus[-1:].conj()])
        at = np.flatnonzero((closed.imag[:-1] < 0) != (closed.imag[1:] < 0))
        before, after = closed[at], closed[at + 1]
        crossed = before.real + (after - before).real * before.imag / (before - after).imag
        gains_db += list(-20 * np.log10(-crossed[crossed < 0]))
        added += list(np.where(before.imag < 0, 1, -1)[crossed < 0])
    at_db, poles = np.array(gains_db), np.array(added)
    if not unstable_poles:
        return float(min(at_db[at_db > 0], default=math.inf))
    cures_db = [math.inf]
    for sign in (1, -1):
        order = [index for index in np.argsort(sign * at_db) if sign * at_db[index] > 0]
        left = unstable_poles + sign * np.cumsum(poles[order])
        cures_db += list(np.abs(at_db[order][left <= 0]))
    return -float(min(cures_db))
