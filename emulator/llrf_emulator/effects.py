"""A user's own physics, as a function that both models call for each cavity at each grid point.

    def effect(cavity, memory)

`cavity` has the fields of `EffectCavity`. `memory` is an array that starts as zeros, and belongs to
this effect and this cavity.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from llrf_emulator import sources
from llrf_emulator.errors import InputError, LlrfError

MEMORY_DOUBLES = 1024
# The largest size that each of an effect's results may have.
LARGEST_DETUNING_HZ, LARGEST_LOSS_W, LARGEST_FACTOR, LARGEST_BEAM_A = 1e8, 1e15, 1e3, 1e6

Source = str | PathLike[str] | Callable[..., Any]


@dataclass(slots=True)
class EffectCavity:
    """One cavity, as an effect sees it. The last four fields are for the effect to set.

    They start afresh at each call, and hold until the next. The signals are true, not measured.

    Attributes:
        index: The cavity's number, counted from 0.
        time_s: The simulated time, in s.
        step_s: The time from one call to the next, in s.
        voltage_mv: The accelerating voltage, in MV.
        field: The amplitude of the π mode, in √J.
        forward: The forward wave at the sample before, in √W.
        reverse: The reverse wave that this field and that forward wave give, in √W.
        detuning_hz: Detuning to add, in Hz.
        wall_loss_w: Power that the walls take on top of their usual loss, in W. It is not negative.
        forward_factor: A complex factor on the wave that reaches this cavity from the amplifier.
        beam_a: A beam phasor to add, in A. A negative real one takes energy from a real field.
    """

    index: int
    time_s: float
    step_s: float
    voltage_mv: float
    field: complex
    forward: complex
    reverse: complex
    detuning_hz: float = 0.0
    wall_loss_w: float = 0.0
    forward_factor: complex = 1 + 0j
    beam_a: complex = 0j


@dataclass(frozen=True, eq=False)
class Effect:
    name: str  # FILE:NAME, if it is from a file
    function: Callable[..., Any]
    sha256: str = ""  # of that file

    def failure(self, sample: int) -> LlrfError:
        return LlrfError(
            f"The effect {self.name} failed at sample {sample}. It raised an error, or gave a "
            "result that is not finite, is out of range, or is a negative loss. Run it with "
            'model="reference" to step through it.'
        )

    def __deepcopy__(self, _: Any) -> "Effect":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        if self.sha256:
            return _loaded_again, (self.name, self.sha256)
        return Effect, (self.name, self.function)


def load(source: Source) -> Effect:
    """A function, or `FILE[:NAME]` of a Python file, where the name is `effect` by default."""
    if callable(source):
        return Effect(getattr(source, "__name__", repr(source)), source)
    found = identity(source)
    function = sources.function_in(Path(found["file"]), found["name"], "effect")
    return Effect(f"{found['file']}:{found['name']}", function, found["sha256"])


def identity(source: str | PathLike[str]) -> dict[str, str]:
    """An effect's file, its name and the file's hash. None of its code is run."""
    path, name = sources.split(source, "effect")
    if path.suffix != ".py":
        raise InputError(f"The effect {path} must be a Python file, whose name ends in .py.")
    sha256 = hashlib.sha256(path.read_bytes()).hexdigest()
    return {"file": str(path.resolve()), "name": name or "effect", "sha256": sha256}


def _loaded_again(name: str, sha256: str) -> Effect:
    effect = load(name)
    if effect.sha256 != sha256:
        raise InputError(f"The effect {name} has changed since the snapshot. Put the old one back.")
    return effect
