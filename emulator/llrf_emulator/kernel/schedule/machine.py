"""Python's side of the kernel: it loads settings into the state, and asks the loop for samples."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.config import derived
from llrf_emulator.config.declaration import SETTINGS
from llrf_emulator.config.declaration.protection import FAULTS, INTERLOCKS
from llrf_emulator.config.setting import Values
from llrf_emulator.config.station_config import Given, StationConfig
from llrf_emulator.effects import Effect
from llrf_emulator.errors import InputError
from llrf_emulator.inputs import check_samples
from llrf_emulator.kernel.blocks import signals, timing
from llrf_emulator.kernel.control import controller, feedforward, interlocks, learning, tuner_loop
from llrf_emulator.kernel.plant import (
    amplifier,
    beam,
    cavity,
    effects,
    environment,
    faults,
    limits,
    measurement,
)
from llrf_emulator.kernel.schedule import dependencies, start
from llrf_emulator.kernel.schedule.entries import ACCEPTED, entries
from llrf_emulator.kernel.schedule.extras import settings as extras
from llrf_emulator.kernel.schedule.state import State
from llrf_emulator.model import NO_BUFFER, NO_DRIVE, Model
from llrf_emulator.physics.noise import counts_per_sample


class Machine(Model):
    name = "kernel"

    def __init__(self, config: StationConfig, seed: int) -> None:
        super().__init__(config, seed)
        self.state = State()
        self._loaded: dict[str, dependencies.Dependencies] = {}
        self._trigger_log = np.zeros(timing.LOGGED_TRIGGERS, np.int64)
        self._set_up()
        self._configure()
        if config["start"] == "operating":
            twin = self._after_first_fill()
            start.start_operating(self.state, config, twin and twin.state)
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
        return self.state.sample

    @property
    def waiting_triggers(self) -> int:
        return self.state.timing.waiting_triggers

    @property
    def pulse_starts(self) -> tuple[int, int]:
        return self.state.timing.pulse_start, self.state.timing.next_pulse_start

    def triggers_since(self, count: int) -> NDArray[np.int64]:
        """The samples of the triggers after the first `count`, as far back as they are logged.

        The log is not in a snapshot, so after a restore ask only for the triggers that follow it.
        """
        log, total = self._trigger_log, self.state.timing.trigger_count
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
        state, control = self.state, self.state.controller
        if not (control.is_driving and control.is_closed):
            return state.last.drive
        model, integral = control.feedforward, control.integral
        if control.self_excites:
            if not control.locks_phase:
                return state.last.drive
            integral *= model.direction
        return complex((model.drive + integral) * control.calibration)

    def first_fault(self) -> str:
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

    def advance(
        self,
        samples: int,
        drive: NDArray[np.complex128] = NO_DRIVE,
        buffer: NDArray[np.uint8] = NO_BUFFER,
        capacity: int = 0,
        position: int = 0,
    ) -> None:
        if self._scheduled or self.effects:
            self.advance_with(samples, drive, None, None, buffer, capacity, position)
            return
        refused = self._advance(
            self.loop_address, self.state_address, samples, drive, buffer, capacity, position
        )
        if refused != ACCEPTED:
            check_samples("drive", drive, derived.LARGEST_DRIVE_SQRT_W, "√W")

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
        request = self.state.request
        if beam_a is not None:
            request.has_beam, request.beam_a = True, beam_a
        if piezo_v is not None:
            request.has_piezo, request.piezo_v = True, piezo_v
        try:
            self._advance(
                self.loop_address, self.state_address, samples, drive, buffer, capacity, position
            )
        finally:
            request.clear()

    def _add_effect(self, effect: Effect) -> None:
        effects.compiled(effect)
        extras.make_room(self.state.extras, len(self.effects) + 1, self.config.count)

    def check_effects(self) -> None:
        for number, effect in enumerate(self.effects):
            if (sample := self.state.extras.effects[number].failed_sample) >= 0:
                raise effect.failure(sample)

    def apply_scheduled(self) -> None:
        self.check_effects()
        super().apply_scheduled()

    def _saved_state(self) -> Any:
        return self.state.saved(), dict(self._loaded)

    def _load_state(self, saved: Any) -> None:
        extras.make_room(self.state.extras, len(self.effects), self.config.count)
        self.state.load(saved[0])
        self._link()
        self._loaded = dict(saved[1])

    def _hold(self, drive_sqrt_w: complex) -> None:
        self.state.held_drive_sqrt_w, self.state.held_piezo_v = drive_sqrt_w, 0.0

    def _take_change(self, key: str) -> None:
        if key == "loop.controller_lost":
            self._note_controller(self.config[key])
        elif key == "ring.kick_deg":
            self.state.extras.ring.waiting_kick_rad += math.radians(self.config[key])
        self._configure()
        self.state.segment_end = self.sample

    def _act(self, given: Given) -> None:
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
            self._hold(0j)
        elif not is_lost:
            state.interlocks.latched &= ~interlocks.CONTROLLER
            state.timing.is_tripped = state.interlocks.latched != 0

    def _set_up(self) -> None:
        state, config = self.state, self.config
        signals.set_up(state.grid, state.signals, config["sample_rate_hz"])
        state.digitiser.noise_counts_per_sample = counts_per_sample(state.grid.step_samples)
        timing.set_up(state.timing, config)
        beam.set_up(state.beam, config, self.seed)
        amplifier.set_up(state.amplifier, state.grid)
        faults.set_up(state.faults, config.count, self.seed)
        environment.set_up(state.environment, state.grid, config, self.seed)
        controller.set_up(state.controller, state.grid, state.timing, config)
        tuner_loop.set_up(state.tuner_loop, config.count)
        interlocks.set_up(state.interlocks, config.count)
        extras.set_up(state, config, self.seed)
        state.cavities, state.cavity_count = cavity.CavityState.several(config.count), config.count
        for index in range(config.count):
            cavity.set_up(
                state.cavities[index], state.grid, config.of_cavity(index), self.seed, index
            )

    def _configure(self) -> None:
        """Load the settings into every part."""
        state, config, grid = self.state, self.config, self.state.grid
        timing.configure(state.timing, config, self.sample)
        beam.configure(state.beam, config)
        environment.configure(state.environment, grid, config)
        controller.configure(state.controller, grid, config)
        tuner_loop.configure(state.tuner_loop, grid, config)
        faults.configure(state.faults, grid, config)
        interlocks.configure(state.interlocks, grid, config)
        self._load("amplifier", partial(amplifier.configure, state.amplifier, grid), config)
        self._load("tables", partial(feedforward.load_tables, state.controller.feedforward), config)
        self._load("piezo", partial(environment.load_piezo_table, state.environment), config)
        self._load("digitiser", partial(measurement.configure_digitiser, state.digitiser), config)
        total_share = sum(config.stored("cavity.power_share"))
        cavities = [state.cavities[index] for index in range(config.count)]
        for index, each in enumerate(cavities):
            configure = partial(cavity.configure, each, grid)
            self._load(f"cavity {index}", configure, config.of_cavity(index), total_share)
            configure = partial(limits.configure, state.extras.cavities[index].limits, grid)
            self._load(f"limits {index}", configure, config.of_cavity(index))
        extras.configure(state.extras, config)
        self._link()
        state.has_new_filters = True
        state.needs_grid = (
            state.amplifier.has_modulator
            or state.interlocks.fitted != 0
            or state.extras.acts_on_grid
            or any(map(cavity.needs_grid, cavities))
        )
        state.is_internal = config["controller.source"] == "Internal"
        state.is_external = config["controller.source"] == "External"
        if config["controller.source"] == "PV":
            direction = derived.phasor(0, config["drive.phase_deg"])
            state.held_drive_sqrt_w = config["drive.amplitude_sqrt_w"] * direction

    def _link(self) -> None:
        """Addresses differ from process to process, so this also follows a restored snapshot."""
        self.state.own_address = self.state.address
        self.state.timing.trigger_log_address = self._trigger_log.ctypes.data
        self.state.start_segment = entries().segment.address
        extras.link(self.state, self.config, self.effects)

    def _load(self, part: str, configure: Callable[..., None], values: Values, *more: Any) -> None:
        self._loaded[part] = dependencies.load(self._loaded.get(part), configure, values, *more)


def fault_key(slot: int) -> str:
    index, kind = divmod(slot, faults.KINDS)
    setting = SETTINGS[f"fault.{FAULTS[kind]}"]
    return setting.key_for(index if setting.per_cavity else None)
