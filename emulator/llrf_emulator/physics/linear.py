"""Real linear systems that are built of parts and joined by the names of their signals.

A complex signal `x` is the two real signals `x_i` and `x_q`.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

# On resonance, I drives Q through the mechanics and both decay alike. Such a double pole has no
# modal form, so the poles are moved apart by this part of their damping.
_POLE_SPLIT = 1e-6
_FREQUENCIES_AT_ONCE = 4096


@dataclass(frozen=True)
class Part:
    """dx/dt = a·x + b·u, or x[k+1] = a·x + b·u if it is sampled, and y = c·x + d·u."""

    a: NDArray
    b: NDArray
    c: NDArray
    d: NDArray
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    states: tuple[str, ...] = ()

    def prefixed(self, prefix: str, shared: Sequence[str]) -> "Part":
        """The same part with `prefix` before every name that is not among `shared`."""

        def rename(names: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(name if name in shared else prefix + name for name in names)

        return replace(
            self,
            inputs=rename(self.inputs),
            outputs=rename(self.outputs),
            states=rename(self.states),
        )

    def sampled(self, sample_rate_hz: float) -> "Part":
        """The exact step of a continuous part whose inputs are held for a sample."""
        from scipy.linalg import expm

        count = len(self.states)
        whole = np.zeros((count + len(self.inputs),) * 2)
        whole[:count] = np.hstack([self.a, self.b]) / sample_rate_hz
        step = expm(whole)[:count]
        return replace(self, a=step[:, :count], b=step[:, count:])

    def response(self, z: NDArray) -> NDArray:
        """The transfer matrix of a small part at each z, or at each s if it is continuous."""
        gap = z[:, None, None] * np.eye(len(self.states)) - self.a
        return self.c @ np.linalg.solve(gap, self.b[None]) + self.d


class ModalForm:
    """A continuous part as a sum over its poles, which is quick for many states and frequencies."""

    def __init__(self, part: Part) -> None:
        split = _POLE_SPLIT * np.diag(part.a) * np.cos(np.arange(len(part.states)))
        poles, vectors = np.linalg.eig(part.a + np.diag(split))
        self.poles_per_s = poles.astype(complex)
        inward = np.linalg.solve(vectors, part.b)
        self._residues = np.einsum("op,pi->poi", part.c @ vectors, inward)
        self._direct = part.d

    def sampled_response(self, z: NDArray, sample_rate_hz: float) -> NDArray:
        """The transfer matrix at each z, for inputs that are held for a sample."""
        rises = np.expm1(self.poles_per_s / sample_rate_hz)
        residues = self._residues * (rises / self.poles_per_s)[:, None, None]
        pieces = np.array_split(z, len(z) // _FREQUENCIES_AT_ONCE + 1)
        sums = [np.tensordot(1 / (piece[:, None] - 1 - rises), residues, 1) for piece in pieces]
        return np.concatenate(sums) + self._direct


def iq(*names: str) -> tuple[str, ...]:
    """The names of the real signals of some complex ones."""
    return tuple(f"{name}_{axis}" for name in names for axis in "iq")


def times(factor: complex, mirrored: complex = 0j) -> NDArray:
    """The real matrix of x → factor·x + mirrored·x*."""
    plus, minus = factor + mirrored, factor - mirrored
    return np.array([[plus.real, -minus.imag], [plus.imag, minus.real]])


def column(factor: complex) -> NDArray:
    """The real matrix of x → factor·x, for a real x."""
    return times(factor)[:, :1]


def direct_part(matrices: NDArray) -> NDArray:
    """Of responses from I and Q to I and Q, the part that keeps its side of the carrier."""
    (ii, iq_), (qi, qq) = np.moveaxis(matrices, 0, -1)
    return (ii + qq + 1j * (qi - iq_)) / 2


def gain(matrix: ArrayLike, inputs: Sequence[str], outputs: Sequence[str]) -> Part:
    """A part without a state: outputs = matrix · inputs."""
    return Part(
        np.zeros((0, 0)),
        np.zeros((0, len(inputs))),
        np.zeros((len(outputs), 0)),
        np.asarray(matrix, float),
        tuple(inputs),
        tuple(outputs),
    )


def mix(output: str, factors: Mapping[str, complex]) -> Part:
    """A complex signal that is a sum of others, each times its factor."""
    return gain(np.hstack([times(x) for x in factors.values()]), iq(*factors), iq(output))


def connect(parts: Iterable[Part], inputs: Sequence[str], outputs: Sequence[str]) -> Part:
    """Join parts that are all continuous or all sampled. Loops without a state are solved.

    Args:
        parts: Each signal is the sum of all their outputs of that name, or zero if there is none.
        inputs: The signals to which the inputs of the whole are added.
        outputs: The signals that the whole gives out.

    Returns:
        One part, with the states of all in their order.
    """
    parts = list(parts)
    names = [*inputs, *outputs, *(name for p in parts for name in p.inputs + p.outputs)]
    place = {name: index for index, name in enumerate(dict.fromkeys(names))}
    states = tuple(name for part in parts for name in part.states)
    count, signals = len(states), len(place)
    a, b = np.zeros((count, count)), np.zeros((count, signals))
    c, d = np.zeros((signals, count)), np.zeros((signals, signals))
    start = 0
    for part in parts:
        own = slice(start, start := start + len(part.states))
        taken, given = ([place[name] for name in side] for side in (part.inputs, part.outputs))
        a[own, own], b[own, taken], c[given, own] = part.a, part.b, part.c
        d[np.ix_(given, taken)] += part.d
    added = np.eye(signals)[:, [place[name] for name in inputs]]
    by_state, by_input = np.hsplit(
        np.linalg.solve(np.eye(signals) - d, np.hstack([c, added])), [count]
    )
    shown = [place[name] for name in outputs]
    return Part(
        a + b @ by_state,
        b @ by_input,
        by_state[shown],
        by_input[shown],
        tuple(inputs),
        tuple(outputs),
        states,
    )
