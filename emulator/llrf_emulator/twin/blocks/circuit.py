"""A synchronous circuit that takes one sample in each clock, and places its own pipeline registers.

A `Fixed` is a stream of samples in a physical unit. It knows when it arrives: sample k is on its
wires in clock k + `clock`, `ns` after the edge. An operation delays its operands until their
samples meet, and starts a new stage if it would not finish within `Circuit.stage_ns`.

Each net's function is written with operators that mean the same for Python's integers and for
Amaranth's values, so that one description both runs here and becomes Verilog.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

# What each kind of operation takes on an ECP5, with its routing.
LOGIC_NS, ADD_NS, MULTIPLY_NS, BLOCK_RAM_NS = 1.7, 3.6, 7.0, 7.0
SHORTEST_STAGE_NS = 7.0


def mux(condition: Any, if_set: Any, if_clear: Any) -> Any:
    if isinstance(condition, int):
        return if_set if condition else if_clear
    from amaranth import Mux

    return Mux(condition, if_set, if_clear)


def shifted(value: Any, places: int) -> Any:
    """The value times 2^places, rounded down."""
    if isinstance(value, int):
        return value << places if places >= 0 else value >> -places
    return value.shift_left(places)


def bits_of(value: Any, first: int, count: int) -> Any:
    """So many bits of a value, as an unsigned number."""
    if isinstance(value, int) or first + count > len(value):
        return shifted(value, -first) & ((1 << count) - 1)
    return value[first : first + count]


def signed_bits(low: int, high: int) -> int:
    return max(high, ~low, 0).bit_length() + 1


@dataclass(eq=False)
class Net:
    """Wires or a register. With no function it is a constant, or is driven from outside."""

    name: str
    low: int
    high: int
    function: Callable[..., Any] | None = None
    inputs: Sequence["Net"] = ()
    is_register: bool = False
    is_multiplier: bool = False
    rows: tuple[int, ...] = ()  # of a table, which its one input addresses
    value: int = 0  # at reset
    # A state's value, as a function of the clock, until its recursion takes over.
    start: Callable[[int], int | None] | None = None

    @property
    def width(self) -> int:
        return signed_bits(self.low, self.high) if self.low < 0 else max(self.high.bit_length(), 1)


@dataclass(frozen=True, eq=False)
class Fixed:
    """A stream of whole numbers, each of which stands for so many times `lsb`."""

    circuit: "Circuit"
    taps: list[Net]  # the net, and its copies after one register, two, and so on
    lsb: float
    clock: int | None  # None if it is a setting, which is the same for every sample
    ns: float = 0.0

    @property
    def low(self) -> int:
        return self.taps[0].low

    @property
    def high(self) -> int:
        return self.taps[0].high

    @property
    def bits(self) -> int:
        return signed_bits(self.low, self.high)

    @property
    def limit(self) -> float:
        return max(self.high, -self.low) * abs(self.lsb)

    @property
    def ready(self) -> int:
        """The first clock in which a stage can start from it."""
        return (self.clock or 0) + (self.ns > 0)

    def __mul__(self, factor: float) -> "Fixed":
        """A constant factor costs nothing until the result is added to something."""
        return replace(self, lsb=self.lsb * factor)

    def __neg__(self) -> "Fixed":
        return self * -1

    def earlier(self, samples: int) -> "Fixed":
        """The stream whose sample k is this one's k − samples."""
        return self if self.clock is None else replace(self, clock=self.clock - samples)

    def later(self, samples: int) -> "Fixed":
        return self.earlier(-samples)

    def at(self, clock: int) -> Net:
        """The net that has sample k in clock k + `clock`."""
        delay = 0 if self.clock is None else clock - self.clock
        assert delay >= 0, f"{self.taps[0].name} arrives {-delay} clocks late"
        while len(self.taps) <= delay:
            name = f"{self.taps[0].name}_z{len(self.taps)}"
            self.taps.append(Net(name, self.low, self.high, _same, self.taps[-1:], True))
        return self.taps[delay]

    def delayed_to(self, clock: int) -> "Fixed":
        if self.clock in (None, clock):
            return self
        return Fixed(self.circuit, [self.at(clock)], self.lsb, clock)


def _same(value: Any) -> Any:
    return value


@dataclass
class Circuit:
    sample_rate_hz: float
    stage_ns: float
    overflows: dict[str, list[Fixed]] = field(default_factory=dict)  # bits, by the part's name
    part: str = "top"
    _count: int = 0
    first_clock: int = 0  # of any state

    @contextlib.contextmanager
    def in_part(self, name: str) -> Iterator[None]:
        """Names the nets that are made meanwhile, and their overflow flag."""
        outer, self.part = self.part, name
        yield
        self.part = outer

    @contextlib.contextmanager
    def unpipelined(self) -> Iterator[None]:
        """For a loop that the caller knows to fit into one clock."""
        stage_ns, self.stage_ns = self.stage_ns, math.inf
        yield
        self.stage_ns = stage_ns

    def clocks_for(self, *steps_ns: float) -> int:
        """The clocks that operations in series take, from one register to the last."""
        clocks, used_ns = 1, 0.0
        for step_ns in steps_ns:
            if used_ns + step_ns > self.stage_ns:
                clocks, used_ns = clocks + 1, 0.0
            used_ns += step_ns
        return clocks

    def wire(self, low: int, high: int, lsb: float, clock: int | None) -> Fixed:
        """A stream that is driven later, by `drive` or from outside the circuit."""
        self._count += 1
        return Fixed(self, [Net(f"{self.part}_{self._count}", low, high)], lsb, clock)

    def drive(self, wire: Fixed, source: Fixed) -> None:
        assert wire.clock is not None
        wire.taps[0].function, wire.taps[0].inputs = _same, [source.at(wire.clock)]

    def constant(self, counts: int, lsb: float = 1.0) -> Fixed:
        made = self.wire(counts, counts, lsb, None)
        made.taps[0].value = counts
        return made

    def start_of(self, cost_ns: float, operands: Sequence[Fixed]) -> tuple[int | None, float]:
        """The clock and the time within it at which an operation on these can start."""
        timed = [(each.clock, each.ns) for each in operands if each.clock is not None]
        if not timed:
            return None, 0.0
        clock, ns = max(timed)
        return (clock + 1, 0.0) if ns and cost_ns and ns + cost_ns > self.stage_ns else (clock, ns)

    def compute(
        self,
        function: Callable[..., Any],
        operands: Sequence[Fixed],
        low: int = 0,
        high: int = 1,
        lsb: float = 1.0,
        cost_ns: float = LOGIC_NS,
    ) -> Fixed:
        """One operation, whose result the caller knows to lie from `low` to `high`."""
        clock, ns = self.start_of(cost_ns, operands)
        result = self.wire(low, high, lsb, clock)
        net = result.taps[0]
        net.function, net.inputs = function, [each.at(clock or 0) for each in operands]
        net.is_register = clock is None and cost_ns > 0
        return result if clock is None else replace(result, ns=ns + cost_ns)

    def state(
        self,
        low: int,
        high: int,
        lsb: float,
        clock: int,
        start: Callable[[int], int],
        until: int = 1,
    ) -> Fixed:
        """A recursion's variable. Its samples before `until` are given by `start`, in counts.

        A state that lies behind the outputs has not reached sample 0 at reset. It then runs on from
        an earlier sample, so `start` must be a course that the recursion could have taken.
        """
        made = self.wire(low, high, lsb, clock)
        made.taps[0].is_register = True
        made.taps[0].start = lambda now: start(now - clock) if now - clock < until else None
        self.first_clock = min(self.first_clock, clock)
        return made

    def close(self, state: Fixed, following: Fixed, stride: int = 1) -> None:
        """Make sample k of `following` the state's sample k + stride."""
        self.drive(replace(state, clock=state.ready + stride - 1), following)

    def recursion(
        self,
        step: Callable[..., Any],
        inputs: Sequence[Fixed],
        low: int,
        high: int,
        start: int | Callable[[int], int] = 0,
        lsb: float = 1.0,
        cost_ns: float = ADD_NS + LOGIC_NS,
        clock: int = 0,
    ) -> Fixed:
        """s[k+1] = step(s[k], *inputs[k]) in one clock. `clock` counts if no input is timed."""
        timed_clock = self.start_of(cost_ns, inputs)[0]
        clock = clock if timed_clock is None else timed_clock
        state = self.state(low, high, lsb, clock, start if callable(start) else lambda _: start)
        self.close(state, self.compute(step, [state, *inputs], low, high, lsb, cost_ns))
        return state

    def past(self, stream: Fixed, start: int = 0) -> Fixed:
        """The sample before, which is `start` counts for sample 0."""
        low, high = min(stream.low, start), max(stream.high, start)
        return self.recursion(lambda _, new: new, [stream], low, high, start, stream.lsb, 0.0)

    def note_overflow(self, bit: Fixed) -> None:
        self.overflows.setdefault(self.part, []).append(bit)
