"""Sums, products and rounding of fixed-point streams, real and complex."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from llrf_emulator.twin.blocks.circuit import (
    ADD_NS,
    LOGIC_NS,
    MULTIPLY_NS,
    Fixed,
    bits_of,
    mux,
    shifted,
)

MULTIPLIER_BITS = 18
# What a complex product keeps. The bias of dropping the rest is under a millionth of its range.
_PRODUCT_BITS = 24


class _Term(NamedTuple):
    """sign · stream · 2^places, in counts of a sum."""

    sign: int
    stream: Fixed
    places: int

    @property
    def ends(self) -> tuple[int, int]:
        return shifted(self.stream.low, self.places), shifted(self.stream.high, self.places)

    @property
    def order(self) -> tuple[float, float, int]:
        clock = -math.inf if self.stream.clock is None else self.stream.clock
        return clock, self.stream.ns, self.ends[1]


def total(streams: Iterable[Fixed], lsb: float = 0.0, error: float = 0.5) -> Fixed:
    """The sum in counts of `lsb`, by default the finest among them. Smaller parts are dropped.

    A stream on another scale is multiplied by shifts and additions, with no multiplier. Its factor
    gets enough digits to be within `error` counts at the end of the stream's range.
    """
    streams = list(streams)
    circuit = streams[0].circuit
    lsb = lsb or min(abs(each.lsb) for each in streams if each.lsb)
    terms = [term for each in streams for term in _signed_digits(each, each.lsb / lsb, error)]
    # The terms' own bounds would add up to more, since their signs are tied.
    ends = [sorted((each.low * each.lsb / lsb, each.high * each.lsb / lsb)) for each in streams]
    inexact = sum(
        abs(math.remainder(math.log2(abs(each.lsb or lsb) / lsb), 1)) > 1e-12 for each in streams
    )
    slack = sum(term.places < 0 for term in terms) + inexact * math.ceil(error)
    low, high = (sum(pair[side] for pair in ends) for side in (0, 1))
    low, high = round(low) - slack, round(high) + slack
    if all(term.sign < 0 for term in terms):
        terms.append(_Term(1, circuit.constant(0), 0))
    while len(terms) > 1:
        terms.sort(key=lambda term: term.order)
        terms[:2] = [_added(*sorted(terms[:2], key=lambda term: -term.sign))]
    _, stream, places = terms[0]
    low, high = max(low, terms[0].ends[0]), min(high, terms[0].ends[1])
    return circuit.compute(lambda value: shifted(value, places), [stream], low, high, lsb, 0.0)


def _signed_digits(stream: Fixed, ratio: float, error: float) -> Iterator[_Term]:
    while abs(ratio) * max(stream.high, -stream.low) > error:
        sign, places = (1 if ratio > 0 else -1), math.floor(math.log2(abs(ratio) * 4 / 3))
        yield _Term(sign, stream, places)
        ratio -= sign * 2.0**places


def _added(first: _Term, second: _Term) -> _Term:
    (low, high), ends = first.ends, second.ends
    if first.sign == second.sign:
        combine, low, high = operator.add, low + ends[0], high + ends[1]
    else:
        combine, low, high = operator.sub, low - ends[1], high - ends[0]
    result = first.stream.circuit.compute(
        lambda a, b: combine(shifted(a, first.places), shifted(b, second.places)),
        [first.stream, second.stream],
        low,
        high,
        cost_ns=ADD_NS,
    )
    return _Term(first.sign, result, 0)


def split(stream: Fixed, low_bits: int) -> tuple[Fixed, Fixed]:
    """The upper bits and the lower ones, which add up to the stream."""
    compute, lsb = stream.circuit.compute, stream.lsb
    low, high = stream.low >> low_bits, stream.high >> low_bits
    return (
        compute(lambda x: shifted(x, -low_bits), [stream], low, high, lsb * 2**low_bits, 0.0),
        compute(lambda x: bits_of(x, 0, low_bits), [stream], 0, (1 << low_bits) - 1, lsb, 0.0),
    )


def product(a: Fixed, b: Fixed) -> Fixed:
    """The exact product, from as many 18 × 18 multipliers as it takes."""
    if b.bits > a.bits:
        a, b = b, a
    if a.bits > MULTIPLIER_BITS:
        pieces = split(a, min(MULTIPLIER_BITS - 1, a.bits - 2))
        return total(product(piece, b) for piece in pieces)
    corners = [x * y for x in (a.low, a.high) for y in (b.low, b.high)]
    result = a.circuit.compute(
        operator.mul, [a, b], min(corners), max(corners), a.lsb * b.lsb, MULTIPLY_NS
    )
    result.taps[0].is_multiplier = True
    return result


def partial_products(a: Fixed, narrow: Fixed) -> list[Fixed]:
    """Streams that add up to the product with an unsigned number of few bits, in plain logic."""

    def row(place: int) -> Fixed:
        return a.circuit.compute(
            lambda x, y: mux(bits_of(y, place, 1), x, 0),
            [a, narrow],
            min(a.low, 0),
            max(a.high, 0),
            a.lsb * narrow.lsb * 2**place,
        )

    return [row(place) for place in range(narrow.high.bit_length())]


def fit(
    stream: Fixed, bits: int, limit: float = 0.0, stride: int = 1, exact_bits: int = 7
) -> Fixed:
    """Round to a signed word that holds ±limit, and saturate beyond it with the overflow flag.

    The rounding error is added to the sample `stride` later, so that the mean keeps `exact_bits`
    more bits than the word. A cavity's Lorentz detuning needs a gain that is right to 1e-5.
    """
    circuit = stream.circuit
    peak = (limit or stream.limit) / abs(stream.lsb)
    dropped = max(math.ceil(math.log2(max(peak, 1) / (2 ** (bits - 1) - 2))), 0)
    if dropped:
        stream = split(stream, max(dropped - exact_bits, 0))[0]
        dropped = min(dropped, exact_bits)
        clock, most = circuit.start_of(ADD_NS, [stream])[0] or 0, (1 << dropped) - 1
        error = circuit.state(0, most, stream.lsb, clock, lambda _: 1 << dropped - 1, stride)
        summed = circuit.compute(
            operator.add, [stream, error], stream.low, stream.high + most, stream.lsb, ADD_NS
        )
        stream, rest = split(summed, dropped)
        circuit.close(error, rest, stride)
    if stream.bits <= bits:
        return stream
    kept, is_over = clipped(stream, bits)
    circuit.note_overflow(is_over)
    return kept


def truncated(stream: Fixed, bits: int) -> Fixed:
    """Round down to a signed word that holds the whole stream."""
    return split(stream, max(stream.bits - bits, 0))[0]


def within(stream: Fixed, limit: float) -> Fixed:
    """Drop the upper bits of a stream that is known to stay within ±limit."""
    most = math.ceil(limit / abs(stream.lsb))
    low, high = max(stream.low, -most), min(stream.high, most)
    return stream.circuit.compute(lambda x: x, [stream], low, high, stream.lsb, 0.0)


def _exceeds(value: Any, width: int, bits: int) -> Any:
    top = bits_of(value, bits - 1, width - bits + 1)
    return (top != 0) & (top != (1 << width - bits + 1) - 1)


def saturated(value: Any, width: int, bits: int) -> Any:
    """A signed value of `width` bits, kept within `bits`."""
    half = 1 << bits - 1
    rail = mux(bits_of(value, width - 1, 1), -half, half - 1)
    return mux(_exceeds(value, width, bits), rail, value)


def clipped(stream: Fixed, bits: int) -> tuple[Fixed, Fixed]:
    """The stream within a signed word, and a bit that says where it was not."""
    if stream.bits <= bits:
        return stream, stream.circuit.constant(0)
    compute, width, half = stream.circuit.compute, stream.bits, 1 << bits - 1
    low, high = max(stream.low, -half), min(stream.high, half - 1)
    kept = compute(
        lambda x: saturated(x, width, bits), [stream], low, high, stream.lsb, 2 * LOGIC_NS
    )
    return kept, compute(lambda x: _exceeds(x, width, bits), [stream])


def select(bit: Fixed, if_set: Fixed, if_clear: Fixed) -> Fixed:
    """Both must have the same scale."""
    low, high = min(if_set.low, if_clear.low), max(if_set.high, if_clear.high)
    return bit.circuit.compute(mux, [bit, if_set, if_clear], low, high, if_set.lsb)


def gated(bit: Fixed, stream: Fixed) -> Fixed:
    return select(bit, stream, bit.circuit.constant(0))


def logic(function: Callable[..., Any], *operands: Fixed) -> Fixed:
    """A bit that follows from a few others. Write `bit ^ 1` for its inverse."""
    return operands[0].circuit.compute(function, operands)


def any_of(bits: list[Fixed]) -> Fixed:
    return logic(lambda *each: functools.reduce(operator.or_, each), *bits)


def is_above(stream: Fixed, level: Fixed) -> Fixed:
    """Both must have the same scale."""
    return stream.circuit.compute(operator.gt, [stream, level], cost_ns=ADD_NS)


def extrapolated(stream: Fixed, samples: float, stride: int, largest_rise: float) -> Fixed:
    """A straight line through the stream's last two values, so many samples ahead."""
    rise = within(total([stream, -stream.earlier(stride)]), largest_rise)
    # A factor with few digits is cheap, and this one is right to a sixteenth of a sample.
    parts = 2 ** math.ceil(math.log2(8 * stride))
    return total([stream, rise * (round(samples / stride * parts) / parts)], abs(stream.lsb))


def power_of_two_below(value: float) -> float:
    return 2.0 ** math.floor(math.log2(value))


def lsb_for(limit: float, bits: int, unit: float = 1.0) -> float:
    """The finest power of two times `unit` with which a signed word holds ±limit."""
    return unit * 2.0 ** math.ceil(math.log2((limit or unit) / unit / (2 ** (bits - 1) - 2)))


@dataclass(frozen=True)
class Complex:
    """I and Q, on the same scale."""

    real: Fixed
    imag: Fixed

    def __iter__(self) -> Iterator[Fixed]:
        return iter((self.real, self.imag))

    @property
    def lsb(self) -> float:
        return abs(self.real.lsb)

    @property
    def ready(self) -> int:
        return max(part.ready for part in self)

    def each(self, function: Callable[[Fixed], Fixed]) -> "Complex":
        return Complex(function(self.real), function(self.imag))

    def conjugate(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def fit(self, bits: int, limit: float = 0.0) -> "Complex":
        limit = limit or max(part.limit for part in self)
        return self.each(lambda part: fit(part, bits, limit))

    def within(self, limit: float) -> "Complex":
        return self.each(lambda part: within(part, limit))

    def squared(self, lsb: float) -> Fixed:
        """|z|², in counts of the largest power of two of its exact scale that is within `lsb`."""
        exact = self.lsb**2
        lsb = exact * max(power_of_two_below(lsb / exact), 1)
        summed = total((product(part, part) for part in self), lsb)
        return summed.circuit.compute(lambda x: x, [summed], 0, summed.high, lsb, 0.0)

    def times(self, other: "Complex") -> "Complex":
        """With three multipliers if there is room for a sum ahead of each, or else with four."""
        (a, b), (c, d) = self, other
        widths = [max(part.bits for part in each) for each in (self, other)]
        lsb = self.lsb * other.lsb * 2 ** max(sum(widths) - 1 - _PRODUCT_BITS, 0)
        sums = total([a, b]), total([d, -c]), total([c, d])
        if max(each.bits for each in sums) <= MULTIPLIER_BITS:
            shared = product(c, sums[0])
            real, imag = [shared, -product(b, sums[2])], [shared, product(a, sums[1])]
        else:
            real, imag = [product(a, c), -product(b, d)], [product(a, d), product(b, c)]
        return Complex(total(real, lsb), total(imag, lsb))


def mixture(
    terms: Iterable[tuple[complex, Complex]], lsb: float = 0.0, error: float = 0.5
) -> Complex:
    """Σ weight · stream, with the arguments of `total`."""
    real, imag = [], []
    for weight, stream in terms:
        real += [stream.real * weight.real, stream.imag * -weight.imag]
        imag += [stream.real * weight.imag, stream.imag * weight.real]
    return Complex(total(real, lsb, error), total(imag, lsb, error))
