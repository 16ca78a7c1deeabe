"""Hears the settings that the model leaves to the service, and gives each part its turn."""

from collections.abc import Callable
from typing import Any

from llrf_emulator.config.declaration.procedures import KEYS
from llrf_emulator.config.station_config import Given, StationConfig
from llrf_emulator.engine.acquisition import Acquisition
from llrf_emulator.engine.procedures.bench import Bench
from llrf_emulator.engine.procedures.piezo import PiezoLoops
from llrf_emulator.engine.procedures.sequencer import Sequencer
from llrf_emulator.engine.procedures.stepper import Steppers
from llrf_emulator.errors import InputError
from llrf_emulator.kernel.schedule.machine import Machine
from llrf_emulator.physics.grid import NEVER

_BETWEEN_LOOKS_S = 0.05
_AMPLIFIER_TRIP, _MOVE = "fault.amplifier_trip", "stepper.move_steps"
_SECTIONS = tuple({key.partition(".")[0] + "." for key in KEYS})


class Supervisor:
    def __init__(
        self, machine: Machine, acquisition: Acquisition, note: Callable[[str, int], None]
    ) -> None:
        self._machine, self._note = machine, note
        self._sequencer = Sequencer(machine, Bench(machine, acquisition, self._change), note)
        self._steppers = Steppers(machine, self._keep_change)
        self._piezos = PiezoLoops(machine, acquisition, self._change)
        self._period = max(round(_BETWEEN_LOOKS_S * machine.config["sample_rate_hz"]), 1)
        self._next_slow_look = NEVER
        self._has_amplifier_fault = False
        self._jumped_to: StationConfig | None = None
        self._is_own = False
        self.is_passing = False  # the change under way is not one to keep for the next start

    @property
    def next_look(self) -> int:
        """Time must stop at this sample for `catch_up`."""
        return min(self._sequencer.next_look, self._next_slow_look)

    @property
    def wants_all_samples(self) -> bool:
        if self._next_slow_look == NEVER or self._machine.state.timing.is_pulsed:
            return self._sequencer.is_driving
        return self._sequencer.is_driving or self._piezos.is_active

    def start(self) -> None:
        if self._machine.config.is_used(_MOVE):
            self._keep_change(_MOVE, 0.0)
            self._note(f"{_MOVE} has no effect at the start. Give tuner.target_steps.", 1)
        self._keep_rf_off()
        self._plan_slow_look()
        self._sequencer.catch_up()

    def note_change(self, key: str, value: Any) -> None:
        """Carry out what a change asks for.

        Raises:
            InputError: It cannot be done now.
        """
        if self._is_own:
            return
        given = Given.of(key, value) if key.startswith(_SECTIONS) else None
        # After a jump, every setting that differs is announced, though nobody has set it.
        is_action = given and given.setting.kind == "action"
        if self._machine.config is self._jumped_to and not is_action:
            return
        self._recover()
        try:
            self._sequencer.note_foreign_change(key)
            if given and given.setting.key in KEYS and (any(given.values) or not is_action):
                self._carry_out(given)
            if self._keep_rf_off() and key == "rf.enable":
                raise InputError("rf.enable: the amplifier is off. Switch it on first.")
        finally:
            self._sequencer.catch_up()
            self._plan_slow_look()

    def catch_up(self) -> None:
        self._recover()
        if self._machine.sample >= self._next_slow_look:
            self._watch_amplifier()
            self._steppers.look()
            if self._piezos.is_active:
                self._piezos.look(_BETWEEN_LOOKS_S, may_measure=self._has_steady_field())
            self._next_slow_look = NEVER
            self._plan_slow_look()
        self._sequencer.catch_up()

    def readings(self) -> dict[str, Any]:
        state = "On" if self._machine.config["amplifier.enable"] else "Off"
        own = {
            "amplifier.state": "Fault" if self._has_amplifier_fault else state,
            "piezo_loop.integrator_v": list(self._piezos.integrators_v),
        }
        return own | self._sequencer.readings() | self._steppers.readings()

    def saved(self) -> tuple[Any, ...]:
        """What goes back in time with the model."""
        piezos = self._piezos
        lists: list[list[Any]] = [self._steppers.axes, piezos.integrators_v, piezos.is_powered]
        return self._sequencer.saved(), self._has_amplifier_fault, *map(tuple, lists)

    def load(self, saved: tuple[Any, ...]) -> None:
        sequence, self._has_amplifier_fault, *lists = saved
        self._steppers.axes, self._piezos.integrators_v, self._piezos.is_powered = map(list, lists)
        self._sequencer.load(sequence)
        self._jumped_to, self._next_slow_look = self._machine.config, NEVER
        self._plan_slow_look()

    def _carry_out(self, given: Given) -> None:
        key = given.setting.key
        match key.split("."):
            case [name, "start"]:
                self._sequencer.start(name)
            case ["procedure", "abort"]:
                self._sequencer.abort("It was asked to stop.")
                if self._machine.config["procedure.repeat"] != "Off":
                    self._keep_change("rf.enable", False)
            case [_, "apply" | "apply_q" | "apply_scale"]:
                for each, value in self._sequencer.changes_to_apply(key).items():
                    self._machine.set(each, value)
            case ["amplifier", "enable"] if self._has_amplifier_fault and given.values[0]:
                self._keep_change(key, False)
                raise InputError(f"{key}: the amplifier has a fault. Reset it first.")
            case ["amplifier", "reset"] if self._has_amplifier_fault:
                if _AMPLIFIER_TRIP in self._machine.active_faults():
                    raise InputError(f"{key}: the cause is still there. Try again when it is gone.")
                self._has_amplifier_fault = False
            case ["stepper", action]:
                self._command_steppers(action, given)

    def _command_steppers(self, action: str, given: Given) -> None:
        if action == "move_steps":
            self._keep_change(_MOVE, 0.0)
        for index in range(self._machine.config.count):
            value = given.values[index % len(given.values)]
            if given.cavity not in (None, index) or not value:
                continue
            if action == "move_steps":
                self._steppers.move(index, value)
            elif action == "abort":
                self._steppers.abort(index)
            else:
                self._steppers.clear(index, action.removeprefix("clear_"))

    def _recover(self) -> None:
        if self._jumped_to is not None:
            self._jumped_to = None
            self._sequencer.recover()

    def _has_steady_field(self) -> bool:
        is_on = self._machine.config["rf.enable"] and not self._machine.state.interlocks.latched
        return is_on and not self._sequencer.is_driving

    def _watch_amplifier(self) -> None:
        is_watching = self._machine.config["amplifier.protection"] and not self._has_amplifier_fault
        if is_watching and _AMPLIFIER_TRIP in self._machine.active_faults():
            self._has_amplifier_fault = True
            self._change("amplifier.enable", False)
            self._note("The amplifier has a fault, and has switched itself off", 2)
            self._keep_rf_off()

    def _keep_rf_off(self) -> bool:
        """Returns whether the RF was on without an amplifier."""
        if self._machine.config["amplifier.enable"]:
            return False
        self._sequencer.catch_up()  # which ends a procedure, and gives its settings back
        if was_on := bool(self._machine.config["rf.enable"]):
            self._keep_change("rf.enable", False)
        return was_on

    def _plan_slow_look(self) -> None:
        is_wanted = self._machine.config["amplifier.protection"] or self._piezos.is_active
        sample = self._machine.sample
        if not (is_wanted or self._steppers.is_active):
            self._next_slow_look = NEVER
        elif self._next_slow_look == NEVER:
            self._next_slow_look = (sample // self._period + 1) * self._period

    def _change(self, key: str, value: Any) -> None:
        self.is_passing = True
        try:
            self._keep_change(key, value)
        finally:
            self.is_passing = False

    def _keep_change(self, key: str, value: Any) -> None:
        self._is_own = True
        try:
            self._machine.set(key, value, self._machine.sample)
        finally:
            self._is_own = False
