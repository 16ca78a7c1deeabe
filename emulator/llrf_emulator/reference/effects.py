"""Calls a user's effect as plain Python, so that a debugger can step into it."""

import numpy as np

from llrf_emulator import effects
from llrf_emulator.effects import Effect, EffectCavity


class UserEffect:
    def __init__(self, effect: Effect, cavities: int) -> None:
        self._effect, self._memory = effect, np.zeros((cavities, effects.MEMORY_DOUBLES))

    def apply(self, cavity: EffectCavity, sample: int) -> None:
        function = getattr(self._effect.function, "py_func", self._effect.function)
        function(cavity, self._memory[cavity.index])
        if not (
            abs(cavity.detuning_hz) <= effects.LARGEST_DETUNING_HZ
            and 0 <= cavity.wall_loss_w <= effects.LARGEST_LOSS_W
            and abs(cavity.forward_factor) <= effects.LARGEST_FACTOR
            and abs(cavity.beam_a) <= effects.LARGEST_BEAM_A
        ):
            raise self._effect.failure(sample)
