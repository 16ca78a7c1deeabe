"""The mechanical modes, one in each clock of a frame. x is a mode's detuning in Hz.

    x'' + (Ω/Q) x' + Ω² x = Ω² (−K |V/1 MV|² + b·u_piezo)

A frame makes one leapfrog step, with a spring and a damping that give the exact poles:

    v ← v + spring · (rest − x) − damping · v;   x ← x + v

The modes pass through the same multipliers in turn, and the pipeline's registers store them.
"""

import math

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.errors import InputError
from llrf_emulator.twin.blocks.arithmetic import (
    extrapolated,
    fit,
    lsb_for,
    power_of_two_below,
    product,
    total,
)
from llrf_emulator.twin.blocks.circuit import ADD_NS, LOGIC_NS, MULTIPLY_NS, Fixed
from llrf_emulator.twin.blocks.tables import cycle
from llrf_emulator.twin.blocks.timers import frame_sums
from llrf_emulator.twin.plant.context import Context

_STEP_NS = (ADD_NS, ADD_NS, 2 * LOGIC_NS, MULTIPLY_NS, *[ADD_NS, ADD_NS, 2 * LOGIC_NS] * 2)
_FASTEST_RAD_PER_FRAME = 1.0


def build(context: Context, energy_j: Fixed, piezo_v: Fixed | None, detuning_hz: Fixed) -> Fixed:
    """The modes' sum, in time for the wire `detuning_hz`, with three additions to spare."""
    circuit, config, start = context.circuit, context.config, context.start
    modes = config["cavity.mechanical_modes"]
    frame = max(len(modes), circuit.clocks_for(*_STEP_NS))
    frame_s, fine_hz = frame / context.rate_hz, detuning_hz.lsb

    def column(name: str) -> NDArray:
        return np.array([mode[name] for mode in modes])

    def word(stream: Fixed, limit: float = 0.0) -> Fixed:
        return fit(stream, 18, limit, frame, 12)

    def times(values: NDArray, stream: Fixed) -> Fixed:
        lsb = lsb_for(np.abs(values).max(), 27, fine_hz / stream.lsb)
        table = cycle(circuit, [np.pad(values, (0, frame - len(modes)))], lsb, stream.ready - 2)
        return product(word(table[0]), stream)

    def mean(stream: Fixed, first: float) -> Fixed:
        return word(frame_sums(stream, [first] * frame) * (1 / frame))

    turn_rad = math.tau * column("frequency_hz") * config["cavity.mechanical_scale"] * frame_s
    if turn_rad.max() > _FASTEST_RAD_PER_FRAME:
        raise InputError(
            f"cavity.mechanical_modes: the twin steps them {1 / frame_s:.4g} times a second, too "
            f"seldom for {turn_rad.max() / math.tau / frame_s:.4g} Hz. Drop that mode, or raise "
            "sample_rate_hz."
        )
    decay = turn_rad / (2 * column("q"))
    spring = np.abs(np.expm1(-decay + 1j * np.sqrt(turn_rad**2 - decay**2))) ** 2

    lorentz_hz_per_j = -column("lorentz_hz_per_mv2") * config["cavity.alpha_mv_per_sqrt_j"] ** 2
    forces = [times(lorentz_hz_per_j, mean(energy_j, abs(start.amplitudes_sqrt_j[0]) ** 2))]
    reach_hz = 2 * np.abs(lorentz_hz_per_j) * context.field_limit_sqrt_j**2 + 1e3 * fine_hz
    if piezo_v:
        forces.append(times(column("piezo_hz_per_v"), mean(piezo_v, config["piezo.bias_v"])))
        reach_hz += 4 * np.abs(column("piezo_hz_per_v")) * piezo_v.limit
    rest = total(forces, fine_hz / 4)

    def state(values: NDArray, rises: NDArray, limit: float, lsb: float) -> Fixed:
        def first(sample: int) -> int:
            number, slot = divmod(sample, frame)
            return round((values + number * rises)[slot] / lsb) if slot < len(modes) else 0

        half = 1 << math.ceil(math.log2(limit / lsb + 2))
        return circuit.state(-half, half - 1, lsb, rest.ready, first, frame)

    # The first frame starts from the middle of the one before it.
    steps_hz = start.velocities_hz_per_s * frame_s
    positions_hz = start.positions_hz - steps_hz * (frame + 1) / (2 * frame)
    x = state(positions_hz, steps_hz, reach_hz.max(), fine_hz * power_of_two_below(turn_rad.min()))
    v_lsb = fine_hz * power_of_two_below(spring.min())
    v = state(steps_hz, 0 * steps_hz, (reach_hz * turn_rad).max(), v_lsb)
    stretch = word(total([rest, -x], rest.lsb), x.limit)
    pushes = [v, times(spring, stretch), -times(-np.expm1(-2 * decay), word(v))]
    new_v = _saturated(total(pushes, v.lsb), v)
    new_x = _saturated(total([x, new_v], x.lsb), x)
    circuit.close(v, new_v, frame)
    circuit.close(x, new_x, frame)

    earlier_hz = np.pad(positions_hz, (0, frame - len(modes)))
    summed = frame_sums(total([new_x], fine_hz / 4), earlier_hz)
    lag = summed.ready + circuit.clocks_for(*[ADD_NS] * 8, 2 * LOGIC_NS) - detuning_hz.ready
    largest_rise = 1.01 * frame * v.limit + fine_hz
    return extrapolated(summed, frame + 0.5 + lag, frame, largest_rise).earlier(lag)


def _saturated(stream: Fixed, like: Fixed) -> Fixed:
    return fit(stream, like.bits, like.limit * 0.9)
