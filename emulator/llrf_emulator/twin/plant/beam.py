"""The beam, as what it adds to the π mode in one sample, in √J.

(α/2) T · Ib0 · ramp · pattern[slot] while the gate is open
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from llrf_emulator.config import derived
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.twin.blocks.arithmetic import (
    Complex,
    fit,
    gated,
    logic,
    lsb_for,
    product,
    split,
    total,
)
from llrf_emulator.twin.blocks.circuit import Fixed, mux
from llrf_emulator.twin.blocks.tables import interpolate
from llrf_emulator.twin.plant.context import Context
from llrf_emulator.twin.plant.faults import Faults
from llrf_emulator.twin.plant.timing import Timing

_KEYS = ("beam.current_ma", "beam.phase_deg", "beam.phase_error_deg")
_SLOT_FRACTION_BITS, _FINE_BITS = 17, 20


def build(
    context: Context,
    timing: Timing,
    faults: Faults,
    factor: Callable[[StationConfig], complex],
    factor_keys: tuple[str, ...],
    scale: Fixed,
) -> Complex:
    """The registers hold twice the station's beam, or as much as the drive's stream `scale`."""

    def kick_sqrt_j(values: StationConfig) -> complex:
        beam_a = derived.beam_a(values) * derived.phasor(0, -values["beam.phase_error_deg"])
        return (
            derived.cavity(values).alpha_v_per_sqrt_j
            / 2
            * beam_a
            / context.rate_hz
            * factor(values)
        )

    limit = max(2 * abs(kick_sqrt_j(context.config)), scale.limit / 4)
    lsb = lsb_for(limit, 22, scale.lsb)
    is_on = logic(lambda a, b: a & (b ^ 1), timing.flags["beam_gate"], faults.is_beam_lost)
    weights = list(filter(None, (_ramp(context, timing), _pattern(context, timing))))
    if not weights:
        # One bit is cheaper to delay than the words that it gates.
        is_on = is_on.delayed_to(max(scale.ready - 2, is_on.ready))

    def part(name: str, side: str) -> Fixed:
        register = context.registers.add(
            f"beam_{name}",
            f"The {name.upper()} part of what the beam adds to the field in one sample.",
            (*_KEYS, *factor_keys),
            lambda values: getattr(kick_sqrt_j(values), side),
            "√J",
            lsb,
            limit,
            is_signed=True,
        )
        return gated(is_on, register)

    kick = Complex(part("i", "real"), part("q", "imag"))
    for weight in weights:
        kick = Complex(*(total([product(fit(each, 18), weight)], lsb) for each in kick))
    return kick


def _ramp(context: Context, timing: Timing) -> Fixed | None:
    if not (samples := derived.samples(context.config, "beam.ramp_s")):
        return None
    elapsed = context.circuit.recursion(
        lambda count, is_open: mux(is_open, count + (count != samples), 0),
        [timing.flags["beam_gate"]],
        0,
        samples,
    )
    return fit(total([elapsed * (1 / samples)], 2.0**-22), 18)


def _pattern(context: Context, timing: Timing) -> Fixed | None:
    """A sample takes the charge between its start and its end, so none is lost between slots."""
    circuit, pattern = context.circuit, np.array(context.config["beam.pattern"], float)
    if not len(pattern):
        return None
    slots = 1 / (context.config["beam.slot_s"] * context.rate_hz)
    one = 1 << _SLOT_FRACTION_BITS + _FINE_BITS
    end, step = len(pattern) * one, round(slots % len(pattern) * one)

    def advance(position: Any, is_open: Any) -> Any:
        return mux(is_open, mux(position < end - step, position + step, position + (step - end)), 0)

    position = circuit.recursion(advance, [timing.flags["beam_gate"]], 0, end - 1)
    excess = np.cumsum([0, *(pattern - pattern.mean())])
    lsb = lsb_for(pattern.max(), 22) * min(slots, 1)
    coarse = split(position, _FINE_BITS)[0]
    charge = interpolate(coarse, _SLOT_FRACTION_BITS, [excess], lsb, in_logic=False)[0]
    change = gated(timing.flags["beam_gate"], total([charge.later(1), -charge])) * (1 / slots)
    lsb = lsb_for(pattern.max(), 22)
    mean = circuit.constant(round(pattern.mean() / lsb), lsb)
    return fit(total([change, mean], lsb), 18, 2 * pattern.max())
