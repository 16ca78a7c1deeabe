"""Python's side of the extra physics: it loads the settings, and links the code that they need."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numba import types

from llrf_emulator.config import derived, masks
from llrf_emulator.config.ring import slots
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.effects import Effect
from llrf_emulator.kernel.control import one_turn
from llrf_emulator.kernel.jit.compiler import c_entry
from llrf_emulator.kernel.jit.structs import aligned
from llrf_emulator.kernel.jit.vector_types import LANES
from llrf_emulator.kernel.plant import effects, limits, mechanics, phase_noise, ring
from llrf_emulator.kernel.schedule.extras import fast, slow
from llrf_emulator.kernel.schedule.extras.state import CavityExtras, Extras
from llrf_emulator.kernel.schedule.state import State
from llrf_emulator.physics.grid import LONGEST_SEGMENT_SAMPLES
from llrf_emulator.physics.noise import stream_key

HOOKS = (slow.at_segment, fast.after_amplifier, fast.after_cavities)


@functools.cache
def compiled(hook: Callable[[int], int]) -> Any:
    return c_entry(hook, types.int64(types.int64))


def set_up(state: State, config: StationConfig, seed: int) -> None:
    extras = state.extras
    ring.set_up(extras.ring, config)
    state.longest_segment_samples = LONGEST_SEGMENT_SAMPLES
    if derived.is_ring(config):
        state.longest_segment_samples = slots(config).longest_segment_samples
    one_turn.set_up(extras.one_turn, config)
    for name in ("lo", "reference", "amplifier"):
        phase_noise.set_up(getattr(extras, f"{name}_noise"), config, name, seed)
    length = LONGEST_SEGMENT_SAMPLES + LANES
    extras.lo_rad, extras.phases_rad = np.zeros((2, length))
    for name in ("lo_turns", "reference", "amplifier_turns"):
        turns = aligned(length, np.complex64)
        turns[:] = 1
        setattr(extras, name, turns)
    extras.has_monitors = derived.has_monitors(config)
    extras.drift_part = config["measurement.reference_drift_part"]
    extras.effects = []

    shared = config["module.mechanical_modes"]
    extras.module_cavities = config["module.cavities"]
    extras.module_count = -(-config.count // extras.module_cavities) if shared else 0
    extras.modules = mechanics.Mechanics.several(extras.module_count)
    for index in range(extras.module_count):
        key = stream_key(seed, "module", index)
        mechanics.set_up(extras.modules[index], state.grid, shared, 1.0, key)
    extras.cavities = CavityExtras.several(config.count)
    for index in range(config.count):
        own, values = extras.cavities[index], config.of_cavity(index)
        limits.set_up(own.limits, values)
        own.module_coupling = values["module.coupling"]
        for name in ("probe", "forward", "reverse"):
            phase_noise.set_up(getattr(own, f"{name}_noise"), config, name, seed, index)


def configure(extras: Extras, config: StationConfig) -> None:
    ring.configure(extras.ring, config)
    one_turn.configure(extras.one_turn, config)
    extras.tracks_reference = config["controller.track_reference"] and extras.has_monitors
    extras.vacuum_limit_mbar = config["interlocks.vacuum_mbar"] or math.inf


def make_room(extras: Extras, count: int, cavities: int) -> None:
    """For so many of the user's effects. Those that there were keep their memory."""
    before: Any = extras.effects
    extras.effects, extras.effect_count = effects.UserEffect.several(count), count
    for number in range(count):
        effects.set_up(extras.effects[number], cavities)
        if number < len(before):
            extras.effects[number].load(before[number].saved())


def link(state: State, config: StationConfig, added: Sequence[Effect]) -> None:
    extras = state.extras
    for number, effect in enumerate(added):
        effects.link(extras.effects[number], effect, extras.call)
    # Once it is on it stays on, so that a loss that is switched off is also taken away.
    has_bands = config.is_used("multipacting.bands")
    extras.acts_on_grid |= derived.acts_on_grid(config) or has_bands or bool(added)
    has_phase_noise = any(config[key] for key in masks.KEYS.values())
    after_cavities = extras.has_monitors or extras.one_turn.gain > 0
    after_amplifier = extras.has_monitors or has_phase_noise or bool(added)
    at_segment = extras.acts_on_grid or after_amplifier or after_cavities
    needs = (at_segment, after_amplifier, after_cavities)
    for hook, is_needed in zip(HOOKS, needs, strict=True):
        setattr(extras, hook.__name__, compiled(hook).address if is_needed else 0)
