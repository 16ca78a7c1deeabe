"""What the compiled model and the reference model share: settings, changes and snapshots."""

import cmath
import copy
import heapq
import math
import operator
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.config import derived, live_tables
from llrf_emulator.config.setting import Kind
from llrf_emulator.config.station_config import Given, StationConfig
from llrf_emulator.config.tables import table_from_setting
from llrf_emulator.effects import Effect
from llrf_emulator.errors import InputError, shown
from llrf_emulator.inputs import check_samples
from llrf_emulator.physics.grid import NEVER
from llrf_emulator.snapshot import Snapshot

NO_DRIVE = np.empty(0, np.complex128)
NO_BUFFER = np.empty(0, np.uint8)
_MOST_SCHEDULED = 100_000


class Model(ABC):
    """A station's state. Every change of a setting takes effect at a known sample."""

    name: ClassVar[str]

    def __init__(self, config: StationConfig, seed: int) -> None:
        self.config = config
        self.seed = _checked_seed(seed)
        self.on_change: Callable[[str, Any], None] | None = None
        self.on_late_refusal: Callable[[str], None] = warnings.warn
        self.effects: tuple[Effect, ...] = ()
        self.next_scheduled = NEVER
        self._scheduled: list[tuple[int, int, str, Any]] = []
        self._scheduled_count = 0
        self._pv_drive_is_set = bool(config["drive.amplitude_sqrt_w"])

    @property
    @abstractmethod
    def sample(self) -> int:
        """The index of the next sample."""

    @property
    @abstractmethod
    def waiting_triggers(self) -> int:
        """The beam triggers that have been asked for and have not fired yet."""

    @property
    @abstractmethod
    def pulse_starts(self) -> tuple[int, int]:
        """The samples at which the last period of the timing started, and the next will."""

    @abstractmethod
    def present_drive_sqrt_w(self) -> complex:
        """The drive to hold for a handover: the last, less the controller's answer to noise."""

    @abstractmethod
    def first_fault(self) -> str:
        """Which interlock tripped first and where, or nothing."""

    @abstractmethod
    def _compute(
        self,
        samples: int,
        drive: NDArray[np.complex128],
        beam_a: NDArray[np.complex128] | None,
        piezo_v: NDArray[np.float64] | None,
        buffer: NDArray[np.uint8],
        capacity: int,
        position: int,
    ) -> None:
        """As `advance_with`, for samples in which no change is due."""

    @abstractmethod
    def _act(self, given: Given) -> None:
        """Carry out an action, such as a trigger."""

    @abstractmethod
    def _hold(self, drive_sqrt_w: complex) -> None:
        """Take the drive that acts until an outside controller gives another."""

    @abstractmethod
    def _take_change(self, key: str) -> None:
        """Go on with the settings in `config`, of which `key` has just been set."""

    @abstractmethod
    def _add_effect(self, effect: Effect) -> None:
        """Call the effect from the next grid point on, or refuse it and change nothing."""

    @abstractmethod
    def _saved_state(self) -> Any: ...

    @abstractmethod
    def _load_state(self, saved: Any) -> None: ...

    def drive_to_hand_over_sqrt_w(self) -> complex:
        # The drive of a pulse would be too much as a steady one.
        is_internal = self.config["controller.source"] == "Internal"
        return 0j if is_internal and derived.is_pulsed(self.config) else self.present_drive_sqrt_w()

    def check(self, given: Given) -> None:  # noqa: B027
        """Refuse a setting that this model would ignore."""

    def set(self, key: str, value: Any, at_sample: int | None = None) -> int:
        """Change a setting now or at a later sample, and return that sample.

        Unless its sample is given, a table waits for the pulse that is under way.
        """
        if is_table := key in live_tables.LIVE_TABLES:
            value = table_from_setting(key, value, None)
        given = Given.of(key, value)
        self.check(given)
        changed = self.config.changed(given)
        if is_table:
            live_tables.check_is_used(key, changed)
            at_sample = self._between_pulses(key, changed) if at_sample is None else at_sample
        if at_sample is None or at_sample == self.sample:
            self._apply(given, changed)
            if self.on_change:
                self.on_change(key, value)
            return self.sample
        if isinstance(at_sample, bool) or not isinstance(at_sample, int | np.integer):
            raise InputError(f"{key}: the sample must be a whole number, not {shown(at_sample)}.")
        if not self.sample < at_sample < NEVER:
            raise InputError(
                f"{key}: sample {at_sample} is past. The next sample is {self.sample}."
            )
        if len(self._scheduled) >= _MOST_SCHEDULED:
            raise InputError(f"{key}: {_MOST_SCHEDULED} changes are waiting, which is the limit.")
        self._scheduled_count += 1
        change = (int(at_sample), self._scheduled_count, key, copy.deepcopy(value))
        heapq.heappush(self._scheduled, change)
        self.next_scheduled = self._scheduled[0][0]
        return int(at_sample)

    def advance(
        self,
        samples: int,
        drive: NDArray[np.complex128] = NO_DRIVE,
        buffer: NDArray[np.uint8] = NO_BUFFER,
        capacity: int = 0,
        position: int = 0,
    ) -> None:
        """Compute the next samples into a block's buffer, or with a capacity of zero into none."""
        self.advance_with(samples, drive, None, None, buffer, capacity, position)

    def advance_with(
        self,
        samples: int,
        drive: NDArray[np.complex128],
        beam_a: NDArray[np.complex128] | None,
        piezo_v: NDArray[np.float64] | None,
        buffer: NDArray[np.uint8],
        capacity: int,
        position: int,
    ) -> None:
        """As `advance`, with the caller's beam or piezo voltage."""
        check_samples("drive", drive, derived.LARGEST_DRIVE_SQRT_W, "√W")
        done = 0
        while done < samples:
            count = min(samples - done, self.next_scheduled - self.sample)
            part = slice(done, done + count)
            beam_part = None if beam_a is None else beam_a[part]
            piezo_part = None if piezo_v is None else piezo_v[part]
            at = position + done
            self._compute(count, drive[part], beam_part, piezo_part, buffer, capacity, at)
            done += count
            self.apply_scheduled()

    def scheduled(self) -> list[tuple[int, str, Any]]:
        """The sample, key and value of each change that waits, in no order."""
        return [(sample, key, value) for sample, _, key, value in self._scheduled]

    def apply_scheduled(self) -> None:
        while self.next_scheduled <= self.sample:
            _, _, key, value = heapq.heappop(self._scheduled)
            self.next_scheduled = self._scheduled[0][0] if self._scheduled else NEVER
            try:
                self.set(key, value, self.sample)
            except InputError as error:
                self.on_late_refusal(f"At sample {self.sample}: {error}")

    def add_effect(self, effect: Effect) -> None:
        self._add_effect(effect)
        self.effects += (effect,)
        self._take_change("")

    def snapshot(self) -> Snapshot:
        changes = (tuple(self._scheduled), self._scheduled_count, self._pv_drive_is_set)
        state = (changes, self.effects, self._saved_state())
        return Snapshot(self.sample, self.name, self.config, self.seed, state)

    def restore(self, kept: Snapshot) -> None:
        """Go back to a snapshot in place, so that addresses of the state stay good."""
        kept.check_fits(self.name, self.config)
        (scheduled, self._scheduled_count, self._pv_drive_is_set), self.effects, saved = kept.state
        self.config, self.seed, self._scheduled = kept.config, kept.seed, list(scheduled)
        self.next_scheduled = scheduled[0][0] if scheduled else NEVER
        self._load_state(saved)

    def _between_pulses(self, key: str, changed: StationConfig) -> int:
        first, last = live_tables.gap_for(key, self.config, changed, self.sample, self.pulse_starts)
        # Not before an earlier table that waits for the same gap, which would then replace it.
        return max(
            [first, *(at for at, other, _ in self.scheduled() if other == key and at <= last)]
        )

    def _apply(self, given: Given, changed: StationConfig) -> None:
        key = given.setting.stored_key
        if given.setting.kind is Kind.ACTION and any(given.values):
            self._act(given)
        elif key == "controller.source" and changed[key] != self.config[key]:
            changed = self._hand_over(changed)
        self.config = changed
        self._pv_drive_is_set |= key.startswith("drive.")
        self._take_change(key)

    def _hand_over(self, changed: StationConfig) -> StationConfig:
        """Let the new source start from the present drive, unless its own has been set."""
        drive = self.drive_to_hand_over_sqrt_w()
        self._hold(drive)
        if self.config["controller.source"] == "PV":
            self._pv_drive_is_set = False
        elif changed["controller.source"] == "PV" and not self._pv_drive_is_set:
            amplitude, phase_deg = min(abs(drive), 1e6), math.degrees(cmath.phase(drive))
            changed = changed.changed(Given.of("drive.amplitude_sqrt_w", amplitude))
            changed = changed.changed(Given.of("drive.phase_deg", phase_deg))
        return changed

    def _after_first_fill(self) -> Any:
        """A cold twin at the end of its fill, if an operating start needs its mechanics."""
        config = self.config
        if not (derived.is_pulsed(config) and config.is_used("cavity.mechanical_modes")):
            return None
        twin = type(self)(config.started_cold(), self.seed)
        twin.set("controller.source", "Internal")
        twin.advance(derived.samples(config, "timing.fill_s"))
        return twin


def _checked_seed(seed: Any) -> int:
    try:
        number = operator.index(seed)
    except TypeError:
        number = -1
    if not 0 <= number < 1 << 63:
        raise InputError(f"The seed must be a whole number from 0 to 2**63 − 1, not {shown(seed)}.")
    return number
