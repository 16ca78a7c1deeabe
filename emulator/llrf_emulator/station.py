"""The whole emulator in one process, with no clock and no socket."""

import warnings
from collections.abc import Callable, Mapping
from numbers import Real
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from llrf_emulator import effects
from llrf_emulator.block import Block
from llrf_emulator.buffers import Buffers
from llrf_emulator.config import derived, frontend, loader
from llrf_emulator.config.declaration import find, procedures
from llrf_emulator.config.live_tables import table_in_force
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.config.tables import Table
from llrf_emulator.diagnosis import Diagnosis
from llrf_emulator.errors import InputError, shown
from llrf_emulator.inputs import as_samples, beside_drive
from llrf_emulator.model import NO_DRIVE, Model
from llrf_emulator.snapshot import Snapshot
from llrf_emulator.wire.frames import AttachRequest
from llrf_emulator.wire.loop_client import Loop

if TYPE_CHECKING:
    from llrf_emulator.loop_port.in_process import InProcess

_COMPLEX = np.dtype(np.complex128)


class Station:
    """One amplifier and one controller that drive one or more cavities.

    Make one with `from_preset` or `from_file`. The same station, seed and inputs give the same
    bits however the run is cut into calls. One thread at a time may use it. `copy.deepcopy` and
    `pickle` give a station that goes on with the same bits, within the limits of `snapshot`.

    Args:
        config: The station's settings, as the loader gives them.
        seed: The seed of all noise and random faults, from 0 to 2**63 − 1.
        model: `"kernel"` or `"reference"`, as for `from_preset`.

    Raises:
        InputError: The seed or the model is not valid.
    """

    def __init__(self, config: StationConfig, seed: int = 0, model: str = "kernel") -> None:
        self._machine = _model_class(model)(config, seed)
        if key := procedures.needing_a_service(config):
            warnings.warn(f"{key} has no effect here. It acts only in a service.", stacklevel=2)
        self._cavities = config.count
        self._buffer = Buffers(config.count, derived.has_monitors(config)).take
        self._outside: InProcess | None = None

    @classmethod
    def from_preset(
        cls,
        name: str,
        overrides: Mapping[str, Any] | None = None,
        ideal: bool = False,
        seed: int = 0,
        model: str = "kernel",
    ) -> "Station":
        """Make one of the stations that come with the emulator.

        Args:
            name: The preset, such as `"xfel"`.
            overrides: Settings by their dotted keys. They win over the preset and over `ideal`.
            ideal: Leave out every imperfection, which leaves the cavity's equation alone, at
                optimal detuning.
            seed: The seed of all noise and random faults, from 0 to 2**63 − 1.
            model: `"kernel"` is the compiled model. `"reference"` is the same signal path in
                plain Python, to read and to step through. It is thousands of times slower, and
                has no loop ports, interlocks or faults.

        Returns:
            The station, at sample 0.

        Raises:
            InputError: The preset is unknown, or an argument or a setting is not valid.
        """
        return cls(loader.load_preset(name, overrides, ideal), seed, model)

    @classmethod
    def from_file(
        cls,
        path: str | PathLike[str],
        overrides: Mapping[str, Any] | None = None,
        ideal: bool = False,
        seed: int = 0,
        model: str = "kernel",
    ) -> "Station":
        """Make a station from a station file.

        Args:
            path: The TOML file.
            overrides: Settings by their dotted keys. They win over the file and over `ideal`.
            ideal: Leave out every imperfection, as for `from_preset`.
            seed: The seed of all noise and random faults, from 0 to 2**63 − 1.
            model: `"kernel"` or `"reference"`, as for `from_preset`.

        Returns:
            The station, at sample 0.

        Raises:
            InputError: The file cannot be read, or an argument or a setting is not valid.
        """
        return cls(loader.load_file(path, overrides, ideal), seed, model)

    @property
    def _config(self) -> StationConfig:
        return self._machine.config

    @property
    def sample_rate_hz(self) -> float:
        """The sample rate of the model and of every signal, in Hz."""
        return float(self._machine.config["sample_rate_hz"])

    @property
    def sample(self) -> int:
        """The index of the next sample."""
        return self._machine.sample

    @property
    def delay_samples(self) -> int:
        """The loop delay D. The answer to measurement k acts at sample k + D."""
        return derived.delay_samples(self._machine.config)

    @property
    def present_drive(self) -> complex:
        """The drive in √W from which an external controller can take over without a bump."""
        return self._machine.present_drive_sqrt_w()

    def get(self, key: str) -> Any:
        """Read a setting.

        Args:
            key: A dotted key, such as `cavity.detuning_hz`, or `cavity.2.detuning_hz` for one
                cavity.

        Returns:
            The value, or a list of values if the cavities differ.

        Raises:
            InputError: The key is unknown.
        """
        return self._machine.config.get(key)

    def set(self, key: str, value: Any, at_sample: int | None = None) -> None:
        """Change a setting.

        Args:
            key: A dotted key, such as `cavity.detuning_hz`, or `cavity.2.detuning_hz` for one
                cavity.
            value: The new value. A number is in the key's unit, and text may name another unit.
            at_sample: The sample from which the value holds. The default is the next sample, or
                for a table the end of the pulse that is under way.

        Raises:
            InputError: The key is unknown or cannot change during a run, or the value is refused.
        """
        if find(key)[0].key in procedures.KEYS:
            raise InputError(f"{key} acts only in a service. Start one with `llrf-emu serve`.")
        self._machine.set(key, value, at_sample)

    def table(self, key: str) -> Table | None:
        """Read back the table that is in force.

        Args:
            key: The table's setting, such as `controller.feedforward_table`.

        Returns:
            The table, with its axis in `x` and its values in `y`, or None if there is none.

        Raises:
            InputError: The key is not that of a table.
        """
        return table_in_force(self._machine.config, key)

    def trigger(self, at_sample: int | None = None) -> int:
        """Fire one beam pulse.

        Args:
            at_sample: The sample at which to fire. The default is the next sample.

        Returns:
            The sample at which the beam pulse starts.

        Raises:
            InputError: The sample has already passed.
        """
        waiting = self._machine.waiting_triggers if at_sample is None else 0
        return self._machine.set("beam.trigger", True, at_sample) + waiting

    @property
    def first_fault(self) -> str:
        """The interlock that tripped first, such as "Quench CAV1". Empty if none is latched."""
        return self._machine.first_fault()

    def loop(
        self,
        rows: int = 0,
        delay_samples: int = 0,
        words: bool = False,
        piezo: bool = False,
        *,
        monitors: bool = False,
    ) -> Loop:
        """Take over the drive, and close the loop from Python with the loop delay.

        Args:
            rows: The number of rows in each block. With 0, the station chooses it.
            delay_samples: The loop delay in samples. A delay below the station's own is raised to
                that.
            words: Whether to exchange ADC and DAC words, in place of signals in √J and √W.
            piezo: Whether each answer also carries a piezo voltage.
            monitors: Whether each block also has a ring's `pickup` and the phase `reference`.

        Returns:
            The loop. Use it in a `with` statement, which hands the drive back at its end.

        Raises:
            InputError: Another controller is attached, or the station cannot give such blocks.
        """
        outside = self._in_process()
        return Loop(
            AttachRequest(rows, 1, delay_samples, 0, words, piezo, 0, monitors),
            outside.exchange,
            outside.hang_up,
        )

    @property
    def pins(self) -> dict[str, list[dict[str, Any]]]:
        """The pins of the front end. The keys `adc` and `dac` list each pin's name and bits."""
        return frontend.pins(self._config)

    def recent(self, seconds: float) -> Block:
        """Get the latest samples of a `loop` or a plugin, including the true field.

        Args:
            seconds: How far back to go, in s.

        Returns:
            The samples up to the present one.
        """
        return self._in_process().recent(self._samples(seconds))

    def plug_in(self, plugin: str | PathLike[str] | Callable[..., Any]) -> None:
        """Let a numba function or a C library drive `run` and `advance` from now on.

        The plugin gets converter words if the station has a `frontend`. Time then moves in whole
        blocks.

        Args:
            plugin: A function `(first_sample, samples, drive, memory)`, or the path of a Python
                file or shared library, as `FILE[:NAME]`.

        Raises:
            InputError: The plugin cannot be loaded, or another controller is attached.
        """
        self._in_process().plug_in(plugin)

    def diagnose(self) -> Diagnosis:
        """Say whether the controller holds the field, and if not, the likely cause and its cure.

        It is about the `loop` or the plugin that drove the last samples, or else about the built-in
        controller. It does not move or change the station.

        Returns:
            The report, which is made to be printed.

        Raises:
            InputError: The controller has not run yet, or the station uses the reference model.
        """
        return self._in_process().diagnose()

    def hold_loop_open(self) -> bool:
        """Measure the controller of an open `loop` for the next `diagnose`, with no RF.

        Call it before each block, and answer blocks for as long as it returns true. They hold test
        signals, and the answers do not reach the amplifier.

        Returns:
            Whether the measurement needs more blocks.
        """
        return self._in_process().hold_open()

    def add_effect(self, effect: str | PathLike[str] | Callable[..., Any]) -> None:
        """Add physics of your own, as a function `effect(cavity, memory)` that numba can compile.

        It is called for each cavity at each grid point, which are at most 2 µs apart. `cavity` is
        an `EffectCavity`. `memory` is 1024 floats that start as zeros, for this effect and cavity.

        Args:
            effect: The function, or `FILE[:NAME]` of a Python file. The name is `effect` by
                default.

        Raises:
            InputError: The effect cannot be loaded or compiled.
        """
        self._machine.add_effect(effects.load(effect))

    def step(
        self, drive: ArrayLike, beam: ArrayLike | None = None, piezo: ArrayLike | None = None
    ) -> Block:
        """Run the plant on your own drive, with no controller and no loop delay.

        Args:
            drive: The complex drive in √W, with one value for each sample. The pulse timing does
                not gate it.
            beam: The beam phasor in A, which replaces the station's own beam. Give one value, or
                one for each sample.
            piezo: A voltage in V to add to every piezo's. Give one value, or one for each sample.

        Returns:
            One sample of every signal for each value of the drive.

        Raises:
            InputError: An input is not finite, is too large, or has the wrong length.
        """
        is_ready = type(drive) is np.ndarray and drive.dtype is _COMPLEX and drive.ndim == 1
        values: Any = drive
        if not (is_ready and values.flags.c_contiguous):
            values = as_samples("drive", drive, complex)
        machine, samples = self._machine, len(values)
        buffer, capacity = self._buffer(samples)
        block = Block(buffer, self._cavities, capacity, machine.sample, samples)
        if beam is None and piezo is None:
            if samples:
                machine.advance(samples, values, buffer, capacity)
            return block
        beam_a = beside_drive("beam", beam, complex, samples, derived.LARGEST_BEAM_A, "A")
        piezo_v = beside_drive("piezo", piezo, float, samples, derived.LARGEST_PIEZO_V, "V")
        machine.advance_with(samples, values, beam_a, piezo_v, buffer, capacity, 0)
        return block

    def run(self, seconds: float) -> Block:
        """Run the station with its own controller, timing and beam.

        Args:
            seconds: The simulated time in s, which is rounded to whole samples.

        Returns:
            Every signal for that time.

        Raises:
            InputError: The time is negative, or the block would be too large.
        """
        samples = self._samples(seconds)
        if self._outside and self._outside.has_plugin:
            return self._outside.run(samples)
        buffer, capacity = self._buffer(samples)
        block = Block(buffer, self._cavities, capacity, self._machine.sample, samples)
        if samples:
            self._machine.advance(samples, NO_DRIVE, buffer, capacity)
        return block

    def advance(self, seconds: float) -> None:
        """Run the station like `run`, but keep no samples. Idle time costs almost nothing.

        Args:
            seconds: The simulated time in s, which is rounded to whole samples.

        Raises:
            InputError: The time is negative, or above 1e8 s.
        """
        end = self.sample + self._samples(seconds)
        # In parts, so that Ctrl-C is heard.
        while (left := end - self.sample) > 0:
            samples = min(left, max((1 << 20) // self._cavities, 1))
            if self._outside and self._outside.has_plugin:
                self._outside.run(samples)
            else:
                self._machine.advance(samples)

    def snapshot(self) -> Snapshot:
        """Keep the station's whole state, with its settings, pending changes, faults and learning.

        Returns:
            What `restore` takes.

        Raises:
            InputError: A `loop` or a plugin is attached, whose own state a snapshot cannot hold.
        """
        self._check_is_alone()
        return self._machine.snapshot()

    def restore(self, kept: Snapshot) -> None:
        """Go back, or forward, to a snapshot. From there the station gives the same bits again.

        Args:
            kept: A snapshot of this station, or of one with the same fixed settings.

        Raises:
            InputError: The snapshot is of another station, or a `loop` or a plugin is attached.
        """
        if not isinstance(kept, Snapshot):
            raise InputError(f"restore takes what snapshot() returned, not {shown(kept)}.")
        self._check_is_alone()
        self._machine.restore(kept)
        self._outside = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (type(self), self.snapshot())

    def _check_is_alone(self) -> None:
        if self._outside and self._outside.is_attached:
            raise InputError(
                "A snapshot cannot hold the state of an external controller. Close the loop first, "
                "or take the snapshot before you call loop() or plug_in()."
            )

    def _in_process(self) -> "InProcess":
        if self._machine.name == "reference":
            raise InputError(
                "The reference model has no loop port. Give it your drive with step(), "
                'or leave out model="reference".'
            )
        from llrf_emulator.loop_port.in_process import InProcess

        self._outside = self._outside or InProcess(self._machine)  # type: ignore[arg-type]
        return self._outside

    def _samples(self, seconds: Any) -> int:
        if not isinstance(seconds, Real) or not 0 <= float(seconds) <= 1e8:
            raise InputError(f"The time must be from 0 to 1e8 seconds, not {shown(seconds)}.")
        return round(float(seconds) * self.sample_rate_hz)


def _model_class(name: str) -> type[Model]:
    """Each is imported when it is asked for, so that the reference model runs without numba."""
    if name == "kernel":
        from llrf_emulator.kernel.schedule.machine import Machine

        return Machine
    if name == "reference":
        from llrf_emulator.reference.model import Reference

        return Reference
    raise InputError(f'model must be "kernel" or "reference", not {shown(name)}.')


def _restored(kind: type[Station], kept: Snapshot) -> Station:
    station = kind.__new__(kind)
    Station.__init__(station, kept.config, kept.seed, kept.model)
    station.restore(kept)
    return station
