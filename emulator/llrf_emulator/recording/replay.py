"""Runs a recording's inputs again, and compares what comes out with what was recorded."""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import h5py
import numpy as np

from llrf_emulator.block import Block, buffer_bytes
from llrf_emulator.config.declaration.chain import CHANNELS, full_scale_key
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.effects import identity, load
from llrf_emulator.errors import InputError, shown
from llrf_emulator.kernel.schedule.machine import Machine
from llrf_emulator.model import NO_DRIVE
from llrf_emulator.recording import layout

# On another build or processor, as a part of each signal's range. One ADC count that rounds the
# other way goes round a high-gain loop, so the waves differ by far more than the field does.
TOLERANCES = {"field": 1e-4, "probe": 1e-3, "detuning_hz": 1e-3, "forward": 5e-2, "reverse": 5e-2}
_CAVITY_SAMPLES_A_STEP = 1 << 17


@dataclass(frozen=True)
class Replay:
    end_sample: int  # of what was replayed
    recorded_end_sample: int
    compared_samples: int
    is_same_build: bool  # or else the comparison was within TOLERANCES
    first_difference: int | None
    signal: str  # that differs there
    is_closed: bool = True  # or else the run may have gone on after the file's end
    sample_rate_hz: float = 1.0

    @property
    def is_whole(self) -> bool:
        """Whether the replay reached the end of the run."""
        return self.is_closed and self.end_sample == self.recorded_end_sample

    @property
    def coverage(self) -> str:
        """Which part of the run was replayed, in words."""
        end_s, recorded_s = (
            sample / self.sample_rate_hz for sample in (self.end_sample, self.recorded_end_sample)
        )
        if self.is_whole:
            return f"That is the whole run, of {end_s:.6g} s."
        text = f"That is only the first {end_s:.6g} s of the run."
        if self.end_sample < self.recorded_end_sample:
            text += (
                f" The inputs have a gap there, so the rest up to sample "
                f"{self.recorded_end_sample} ({recorded_s:.6g} s) cannot be replayed."
            )
        if not self.is_closed:
            text += (
                " The file was not closed: the service is still running, or the recording "
                "stopped before the run did."
            )
        return text


def replay(
    path: str | PathLike[str],
    on_progress: Callable[[float], None] = lambda part: None,
    effects: Sequence[str] = (),
) -> Replay:
    """`effects` are the FILE[:NAME] of those that the recorded run had, in their order."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            version = file.attrs["format"].item()
            if version != layout.FORMAT or file.attrs["kind"] != "llrf-emulator recording":
                raise InputError(
                    f"{path}: format = {shown(version)} of a {file.attrs['kind']} cannot be "
                    f"replayed. This release replays format = {layout.FORMAT} of a recording."
                )
            return _Run(file, effects).compare(on_progress)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is not a readable recording: {error}") from None


def _check_effects(recorded: list[dict[str, str]], sources: Sequence[str]) -> None:
    if recorded and len(sources) != len(recorded):
        options = " ".join(f"--effect {each['file']}:{each['name']}" for each in recorded)
        raise InputError(f"The recorded run had effects of its own. Give their files: {options}")
    if sources and not recorded:
        raise InputError("The recorded run had no effect of its own. Leave out --effect.")
    for each, source in zip(recorded, sources, strict=True):
        found = identity(source)
        if (found["name"], found["sha256"]) != (each["name"], each["sha256"]):
            raise InputError(
                f"The effect {source} is not the one that was recorded, which was {each['name']} "
                f"in {each['file']} as that file then stood. Give that version of the file."
            )


class _Column:
    """A rising column of samples, read a piece at a time so that memory does not grow with it."""

    def __init__(self, dataset: Any) -> None:
        self._dataset, self.row = dataset, 0
        self._piece = np.empty(0, np.int64)

    def take(self, end: int) -> tuple[slice, np.ndarray]:
        """The rows that come before a sample and have not been taken, and their samples."""
        while not (len(self._piece) and self._piece[-1] >= end):
            start = self.row + len(self._piece)
            if start >= len(self._dataset):
                break
            self._piece = np.r_[self._piece, self._dataset[start : start + (1 << 16)]]
        count = int(np.searchsorted(self._piece, end))
        taken, self._piece = self._piece[:count], self._piece[count:]
        self.row += count
        return slice(self.row - count, self.row), taken


class _Run:
    def __init__(self, file: Any, effects: Sequence[str]) -> None:
        self._file = file
        self._config = StationConfig.from_dict(json.loads(file["station"][()]))
        _check_effects(json.loads(file.attrs.get("effects", "[]")), effects)
        self._machine = Machine(self._config, int(file.attrs["seed"]))
        for source in effects:
            self._machine.add_effect(load(source))
        if file.attrs.get("noise", 1) < layout.NOISE:
            self._machine.state.digitiser.noise_counts_per_sample = 1
        self._is_same_build = json.loads(file.attrs["fingerprint"]) == layout.fingerprint()
        self._inputs, self._waveforms = (
            _Column(file["inputs/sample"]),
            _Column(file["waveforms/sample"]),
        )
        self._signals = [name for name in file["waveforms"] if name != "sample"]
        self._step = max(_CAVITY_SAMPLES_A_STEP // self._config.count, 1)
        self._buffer = np.empty(buffer_bytes(self._config.count, self._step), np.uint8)

    def compare(self, on_progress: Callable[[float], None]) -> Replay:
        progress, machine = self._file["progress"][()], self._machine
        end, compared = int(progress[layout.REPLAYABLE_END]), 0
        difference: tuple[int | None, str] = (None, "")
        for stop in self._stops(end):
            rows, samples = self._waveforms.take(stop)
            block = self._advance(stop, is_watched=len(samples) > 0)
            compared += len(samples)
            if len(samples) and (found := self._difference(block, rows, samples)):
                difference = found
                break
            on_progress(machine.sample / end)
        return Replay(
            machine.sample,
            int(progress[layout.END_SAMPLE]),
            compared,
            self._is_same_build,
            *difference,
            is_closed=bool(progress[layout.IS_CLOSED]),
            sample_rate_hz=self._config["sample_rate_hz"],
        )

    def _stops(self, end: int) -> Iterator[int]:
        """The end of each step.

        The changes of a sample are made before the step that starts there.
        """
        *lines, _ = self._file["changes"][()].tobytes().split(b"\n")
        changes = [change for change in map(json.loads, lines) if change[0] < end]
        for sample, key, value in [*changes, (end, "", None)]:
            while self._machine.sample < sample:
                yield min(sample, self._machine.sample + self._step)
            if key:
                self._machine.set(key, value, self._machine.sample)

    def _advance(self, stop: int, is_watched: bool) -> Block:
        machine, start = self._machine, self._machine.sample
        rows, samples = self._inputs.take(stop)
        drive, piezo_v = NO_DRIVE, None
        if len(samples):
            state = machine.state
            lengths = np.diff(np.r_[start, samples, stop])
            drive = np.repeat(
                np.r_[state.held_drive_sqrt_w, self._file["inputs/drive"][rows]], lengths
            )
            piezo_v = np.repeat(
                np.r_[state.held_piezo_v, self._file["inputs/piezo"][rows]], lengths
            )
            state.held_drive_sqrt_w, state.held_piezo_v = drive[-1], piezo_v[-1]
        machine.advance_with(
            stop - start, drive, None, piezo_v, self._buffer, self._step * is_watched, 0
        )
        return Block(self._buffer, self._config.count, self._step, start, stop - start)

    def _difference(self, block: Block, rows: slice, samples: np.ndarray) -> tuple[int, str] | None:
        found = []
        for name in self._signals:
            recorded = self._file["waveforms"][name][rows]
            replayed = getattr(block, name)[:, samples - block.first_sample].T
            allowed = 0 if self._is_same_build else TOLERANCES[name] * self._range(name)
            is_different = ~(np.abs(replayed - recorded) <= allowed).all(axis=1)
            if is_different.any():
                found.append((int(samples[is_different.argmax()]), name))
        return min(found, default=None)

    def _range(self, name: str) -> float:
        if name == "detuning_hz":
            return float(self._config["controller.model_gamma_hz"])
        return float(self._config[full_scale_key(name if name in CHANNELS else "probe")])
