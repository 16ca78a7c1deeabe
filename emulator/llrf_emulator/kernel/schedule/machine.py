"""Python's side of the kernel: it loads settings into the state, and asks the loop for samples."""

import cmath
import heapq
import itertools
import math
import operator
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.config import derived
from llrf_emulator.config.declaration import SETTINGS
from llrf_emulator.config.declaration.protection import FAULTS, INTERLOCKS
from llrf_emulator.config.setting import Kind
from llrf_emulator.config.station_config import Given, StationConfig
from llrf_emulator.errors import InputError, shown
from llrf_emulator.kernel.blocks import signals, timing
from llrf_emulator.kernel.control import controller, interlocks, learning, tuner_loop
from llrf_emulator.kernel.plant import amplifier, beam, cavity, environment, faults, measurement
from llrf_emulator.kernel.schedule import start
from llrf_emulator.kernel.schedule.entries import ACCEPTED, entries
from llrf_emulator.kernel.schedule.state import State

NO_DRIVE = np.empty(0, np.complex128)
NO_BUFFER = np.empty(0, np.uint8)
_MOST_SCHEDULED = 100_000
_SECTIONS_WITHOUT_CAVITIES = (
    "amplifier",
    "beam",
    "controller",
    "drive",
    "fault",
    "interlocks",
    "rf",
)
_DETUNING_SOURCES = (
    "cavity.mechanical_modes",
    "microphonics.lines",
    "microphonics.recording",
    "microphonics.noise_rms_hz",
    "helium.sensitivity_hz_per_mbar",
    "tuner.hz_per_step",
    "thermal.resistance_k_per_kw",
    "thermal.water_k",
)


class Machine:
    def __init__(self, config: StationConfig, seed: int) -> None:
        self.config = config
        self.seed = _checked_seed(seed)
        self.state = State()
        self.on_change: Callable[[str, Any], None] | None = None
        self.on_late_refusal: Callable[[str], None] = warnings.warn
        self.next_scheduled = timing.NEVER
        self._scheduled: list[tuple[int, int, str, Any]] = []
        self._order = itertools.count()
        self._pv_drive_is_set = bool(config["drive.amplitude_sqrt_w"])
        self._set_up()
        self._configure(None)
        if config["start"] == "operating":
            start.start_operating(self.state, config, self._filled_twin())
        else:
            start.start_cold(self.state)
        if config["controller.source"] == "External":
            self.state.held_drive_sqrt_w = self.state.last.drive
        self.loop_address = entries().loop.address
        self.state_address = self.state.address
        self._advance = entries().advance
        for fault in config["fault.schedule"]:
            setting = SETTINGS[f"fault.{fault['kind']}"]
            key = setting.key_for(fault["cavity"] - 1 if setting.per_cavity else None)
            self.set(key, True, round(fault["time_s"] * config["sample_rate_hz"]))

    @property
    def sample(self) -> int:
        """The index of the next sample."""
        return self.state.sample

    def triggers_since(self, count: int) -> NDArray[np.int64]:
        """The samples of the triggers after the first `count`, as far back as they are logged."""
        log: Any = self.state.timing.trigger_log
        total = self.state.timing.trigger_count
        return log[np.arange(max(count, total - len(log)), total) % len(log)]

    def next_pulse_or_trigger(self) -> int:
        """The first sample from now at which an RF pulse starts or the beam is triggered."""
        clock = self.state.timing
        if clock.waiting_triggers:
            return self.sample
        due = clock.next_beam_trigger
        if clock.is_pulsed:
            due = min(due, clock.next_pulse_start)
        elif clock.triggers_beam:
            due = min(due, clock.next_pulse_start + clock.beam_delay_samples)
        return max(due, self.sample)

    def present_drive_sqrt_w(self) -> complex:
        """The drive to hold for a handover: the last, less the controller's answer to noise."""
        state, control = self.state, self.state.controller
        if not (control.is_driving and control.is_closed):
            return state.last.drive
        model, integral = control.feedforward, control.integral
        if control.self_excites:
            if not control.locks_phase:
                return state.last.drive
            integral *= model.direction
        return complex((model.drive + integral) * control.calibration)

    def drive_to_hand_over_sqrt_w(self) -> complex:
        # The drive of a pulse would be too much as a steady one.
        is_of_a_pulse = self.state.timing.is_pulsed and self.state.is_internal
        return 0j if is_of_a_pulse else self.present_drive_sqrt_w()

    def first_fault(self) -> str:
        """Which interlock tripped first and where, or nothing."""
        guards = self.state.interlocks
        if not guards.latched:
            return ""
        place = f" CAV{guards.first_cavity + 1}" if guards.first_cavity >= 0 else ""
        return INTERLOCKS[interlocks.names(guards.first)[0]][1] + place

    def active_faults(self) -> list[str]:
        """The keys of the faults that are under way."""
        if self.state.faults.next_due == timing.NEVER:
            return []
        each, slots = self.state.faults.each, range(self.config.count * faults.KINDS)
        return [fault_key(slot) for slot in slots if each[slot].is_active]

    def set(self, key: str, value: Any, at_sample: int | None = None) -> int:
        """Change a setting now or at a later sample, and return that sample."""
        given = Given.of(key, value)
        changed = self.config.changed(given)
        if at_sample is None or at_sample == self.sample:
            self._apply(given, changed)
            if self.on_change:
                self.on_change(key, value)
            return self.sample
        if isinstance(at_sample, bool) or not isinstance(at_sample, int | np.integer):
            raise InputError(f"{key}: the sample must be a whole number, not {shown(at_sample)}.")
        if not self.sample < at_sample < timing.NEVER:
            raise InputError(f"{key}: sample {at_sample} is past. The next is {self.sample}.")
        if len(self._scheduled) >= _MOST_SCHEDULED:
            raise InputError(f"{key}: {_MOST_SCHEDULED} changes are waiting, which is the limit.")
        heapq.heappush(self._scheduled, (int(at_sample), next(self._order), key, value))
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
        if self._scheduled:
            self.advance_with(samples, drive, None, None, buffer, capacity, position)
            return
        refused = self._advance(
            self.loop_address, self.state_address, samples, drive, buffer, capacity, position
        )
        if refused != ACCEPTED:
            check_samples("drive", drive, derived.LARGEST_DRIVE_SQRT_W, "√W")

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
        request, done = self.state.request, 0
        request.has_beam, request.has_piezo = beam_a is not None, piezo_v is not None
        try:
            while done < samples:
                count = min(samples - done, self.next_scheduled - self.sample)
                if beam_a is not None:
                    request.beam_a = beam_a[done:]
                if piezo_v is not None:
                    request.piezo_v = piezo_v[done:]
                part, at = drive[done : done + count], position + done
                self._advance(
                    self.loop_address, self.state_address, count, part, buffer, capacity, at
                )
                done += count
                self.apply_scheduled()
        finally:
            request.has_beam = request.has_piezo = False

    def apply_scheduled(self) -> None:
        while self.next_scheduled <= self.sample:
            _, _, key, value = heapq.heappop(self._scheduled)
            self.next_scheduled = self._scheduled[0][0] if self._scheduled else timing.NEVER
            try:
                self.set(key, value)
            except InputError as error:
                self.on_late_refusal(f"At sample {self.sample}: {error}")

    def _apply(self, given: Given, changed: StationConfig) -> None:
        key, before = given.setting.stored_key, self.config
        if given.setting.kind is Kind.ACTION:
            self._act(given)
        self.config = changed
        if key == "controller.source" and changed[key] != before[key]:
            self._hand_over(before[key])
        elif key == "loop.controller_lost":
            self._note_controller(changed[key])
        self._pv_drive_is_set |= key.startswith("drive.")
        self._configure(
            key.partition(".")[0], given.cavity if key != "cavity.power_share" else None
        )
        self.state.segment_end = self.sample

    def _act(self, given: Given) -> None:
        if not any(given.values):
            return
        state = self.state
        match given.setting.key.split("."):
            case ["beam", "trigger"]:
                state.timing.waiting_triggers += 1
            case ["controller", "forget"]:
                learning.forget(state.controller.feedforward.learning)
            case ["interlocks", "trip"]:
                state.interlocks.demanded |= interlocks.MANUAL
            case ["interlocks", "reset"]:
                self._reset()
            case ["fault", "clear"]:
                faults.clear(state.faults, self.config.count, self.sample)
            case ["fault", name]:
                due = self.sample + state.faults.delay_samples
                for index in range(self.config.count if given.setting.per_cavity else 1):
                    if given.cavity in (None, index) and given.values[index % len(given.values)]:
                        faults.inject(state.faults, FAULTS.index(name), index, due)

    def _reset(self) -> None:
        guards = self.state.interlocks
        present = guards.present & ~interlocks.CONTROLLER | guards.demanded & interlocks.CONTROLLER
        if causes := interlocks.names(present & guards.fitted & ~guards.bypassed):
            labels = ", ".join(INTERLOCKS[name][1] for name in causes)
            raise InputError(
                f"interlocks.reset: the cause is still there ({labels}). Try again when it is gone."
            )
        guards.latched, self.state.timing.is_tripped = 0, False
        guards.demanded &= ~interlocks.MANUAL

    def _note_controller(self, is_lost: bool) -> None:
        state = self.state
        if is_lost and state.is_external:
            state.held_drive_sqrt_w, state.held_piezo_v = 0j, 0.0
        elif not is_lost:
            state.interlocks.latched &= ~interlocks.CONTROLLER
            state.timing.is_tripped = state.interlocks.latched != 0

    def _hand_over(self, old_source: str) -> None:
        drive = self.drive_to_hand_over_sqrt_w()
        self.state.held_piezo_v = 0.0
        self.state.held_drive_sqrt_w = drive
        if old_source == "PV":
            self._pv_drive_is_set = False
        elif self.config["controller.source"] == "PV" and not self._pv_drive_is_set:
            amplitude, phase_deg = min(abs(drive), 1e6), math.degrees(cmath.phase(drive))
            self.config = self.config.changed(Given.of("drive.amplitude_sqrt_w", amplitude))
            self.config = self.config.changed(Given.of("drive.phase_deg", phase_deg))

    def _filled_twin(self) -> State | None:
        if not (self.state.timing.is_pulsed and self.config.is_used("cavity.mechanical_modes")):
            return None
        twin = Machine(self.config.started_cold(), self.seed)
        twin.set("controller.source", "Internal")
        twin.advance(self.state.timing.fill_samples)
        return twin.state

    def _set_up(self) -> None:
        state, config = self.state, self.config
        signals.set_up(state.grid, state.signals, config["sample_rate_hz"])
        timing.set_up(state.timing, config)
        beam.set_up(state.beam, config, self.seed)
        amplifier.set_up(state.amplifier, state.grid)
        faults.set_up(state.faults, config.count, self.seed)
        environment.set_up(state.environment, state.grid, config, self.seed)
        controller.set_up(state.controller, state.grid, state.timing, config)
        tuner_loop.set_up(state.tuner_loop, config.count)
        interlocks.set_up(state.interlocks, config.count)
        state.cavities, state.cavity_count = cavity.CavityState.several(config.count), config.count
        for index in range(config.count):
            cavity.set_up(
                state.cavities[index], state.grid, config.of_cavity(index), self.seed, index
            )

    def _configure(self, section: str | None, only_cavity: int | None = None) -> None:
        """Load the settings again, but for costly parts that the changed section cannot touch."""
        state, config, grid = self.state, self.config, self.state.grid
        timing.configure(state.timing, config, self.sample)
        beam.configure(state.beam, config)
        environment.configure(state.environment, grid, config)
        controller.configure(state.controller, grid, config)
        tuner_loop.configure(state.tuner_loop, grid, config)
        faults.configure(state.faults, grid, config)
        interlocks.configure(state.interlocks, grid, config)
        if section in (None, "amplifier"):
            amplifier.configure(state.amplifier, grid, config)
        if section not in _SECTIONS_WITHOUT_CAVITIES:
            measurement.configure_digitiser(state.digitiser, config)
            total_share = sum(config.stored("cavity.power_share"))
            for index in range(config.count) if only_cavity is None else [only_cavity]:
                cavity.configure(state.cavities[index], grid, config.of_cavity(index), total_share)
        state.needs_grid = (
            state.amplifier.has_modulator
            or state.interlocks.fitted != 0
            or any(config.is_used(key) for key in _DETUNING_SOURCES)
        )
        state.is_internal = config["controller.source"] == "Internal"
        state.is_external = config["controller.source"] == "External"
        if config["controller.source"] == "PV":
            direction = derived.phasor(0, config["drive.phase_deg"])
            state.held_drive_sqrt_w = config["drive.amplitude_sqrt_w"] * direction


def fault_key(slot: int) -> str:
    index, kind = divmod(slot, faults.KINDS)
    setting = SETTINGS[f"fault.{FAULTS[kind]}"]
    return setting.key_for(index if setting.per_cavity else None)


def check_samples(name: str, values: NDArray, largest: float, unit: str) -> None:
    is_good = (np.abs(values.real) <= largest) & (np.abs(values.imag) <= largest)
    if not is_good.all():
        index = int(is_good.argmin())
        raise InputError(
            f"{name}[{index}] is {values[index]}. It must be finite and within ±{largest:g} {unit}."
        )


def _checked_seed(seed: Any) -> int:
    try:
        number = operator.index(seed)
    except TypeError:
        number = -1
    if not 0 <= number < 1 << 63:
        raise InputError(f"The seed must be a whole number from 0 to 2**63 − 1, not {shown(seed)}.")
    return number
