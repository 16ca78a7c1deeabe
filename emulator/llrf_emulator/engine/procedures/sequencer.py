"""Runs one procedure at a time, keeps its results, and applies them when it is asked to."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from llrf_emulator.config.declaration.chain import full_scale_key
from llrf_emulator.config.declaration.procedures import PROCEDURES
from llrf_emulator.engine.procedures import measurements
from llrf_emulator.engine.procedures.bench import Bench, ProcedureError, Steps
from llrf_emulator.engine.procedures.measurements import MEASUREMENTS, Outcome
from llrf_emulator.errors import InputError
from llrf_emulator.kernel.blocks.timing import NEVER
from llrf_emulator.kernel.schedule.machine import Machine

_MOST_CAVITIES = 64
_BETWEEN_REPEATS_S = 0.1
_FIRST = {"state": "Not run", "progress_percent": 0, "message": "", "ended_s": 0}
_PROBE_GAIN = "measurement.{}.probe_gain_db"


class Sequencer:
    def __init__(self, machine: Machine, bench: Bench, note: Callable[[str, int], None]) -> None:
        self._machine, self._bench, self._note = machine, bench, note
        self._steps: Steps[Any] | None = None
        self._name = ""  # of the procedure that runs once
        self._repeated = "Off"
        self.next_look = NEVER
        self._status: dict[str, dict[str, Any]] = dict.fromkeys(PROCEDURES, _FIRST)
        self._results: dict[str, dict[str, Any]] = {name: {} for name in PROCEDURES}
        # The product of the probe scales that have been applied, and that at the last measurement.
        self._scales = self._scales_then = (1.0,) * machine.config.count

    @property
    def is_driving(self) -> bool:
        return self._steps is not None

    def start(self, name: str) -> None:
        if self._name:
            raise InputError(f"The {PROCEDURES[self._name][1]} is running. Wait, or abort it.")
        self._stop()
        self._name, self._results[name] = name, {}
        self._status[name] = self._status[name] | {"state": "Running", "message": ""}
        if reason := self._obstacle():
            self._end("Failed", reason)
            raise InputError(f"{name}.start: {reason}")
        self._begin(MEASUREMENTS[name](self._bench))

    def abort(self, reason: str) -> None:
        if self._name:
            self._end("Aborted", reason)

    def note_foreign_change(self, key: str) -> None:
        """Somebody else has set a key. If it was borrowed, it keeps the value that they gave."""
        if key in self._bench.borrowed:
            del self._bench.borrowed[key]
            self.abort(f"{key} was changed while it ran.")
            self._stop()

    def catch_up(self) -> None:
        if self._steps and self._name and (reason := self._obstacle()):
            self._end("Failed", reason)
        if self._name and self._machine.sample >= self.next_look:
            self._go_on()
        if self._name:
            return
        config = self._machine.config
        wanted = config["procedure.repeat"] if config["rf.enable"] else "Off"
        if wanted != "Off" and self._obstacle():
            wanted = "Off"
        if wanted != self._repeated:
            self._stop()
            if wanted != "Off":
                self._repeated = wanted
                self._begin(self._repeat(wanted))
        elif self._machine.sample >= self.next_look:
            self._go_on()

    def changes_to_apply(self, key: str) -> dict[str, float]:
        """The settings that an action such as `characterisation.apply_q` asks for."""
        name, _, action = key.partition(".")
        config, results = self._machine.config, self._results[name]
        if not results or None in results.get("q_loaded", ()):
            raise InputError(f"{key}: there is no whole result. Run the {PROCEDURES[name][1]}.")
        if action == "apply":
            largest = results["largest_drive_percent"] / 100 * config["procedure.full_drive_sqrt_w"]
            return {
                "controller.output_gain_db": -20 * math.log10(results["slope"]),
                "controller.drive_limit_sqrt_w": largest * results["slope"],
            }
        if action == "apply_q":
            pairs = zip(config.stored("cavity.frequency_hz"), results["q_loaded"], strict=True)
            gamma_hz = sum(hz / (2 * q) for hz, q in pairs) / config.count
            part = config["controller.model_gamma_ext_hz"] / config["controller.model_gamma_hz"]
            return {
                "controller.model_gamma_hz": gamma_hz,
                "controller.model_gamma_ext_hz": part * gamma_hz,
            }
        if not all(0.1 < scale < 10 for scale in results["probe_scale"]):
            raise InputError(f"{key}: a scale beyond a factor of 10 means a broken channel.")
        # Relative to what is in use, so that applying a result twice changes nothing.
        before, self._scales = self._scales, self._measured_scales()
        keys = [_PROBE_GAIN.format(n + 1) for n in range(config.count)]
        return {
            each: config.get(each) + 20 * math.log10(new / old)
            for each, new, old in zip(keys, self._scales, before, strict=True)
        }

    def readings(self) -> dict[str, Any]:
        found = {
            f"{name}.{key}": value
            for name in PROCEDURES
            for key, value in (self._status[name] | self._results[name]).items()
        }
        if self._name:
            found[f"{self._name}.progress_percent"] = self._bench.progress_percent
        found["probe_full_scale_mv"] = self._full_scales_mv(self._scales)
        if self._results["characterisation"]:
            found["characterisation.full_scale_mv"] = self._full_scales_mv(self._measured_scales())
        config = self._machine.config
        return found | {
            "model.q_loaded": config["cavity.frequency_hz"] / 2 / self._own("model_gamma_hz"),
            "model.slope": (slope := 10 ** (-self._own("output_gain_db") / 20)),
            "model.largest_drive_percent": min(
                100
                * self._own("drive_limit_sqrt_w")
                / slope
                / config["procedure.full_drive_sqrt_w"],
                100,
            ),
        }

    def saved(self) -> tuple[Any, ...]:
        kept = (dict(self._status), dict(self._results), dict(self._bench.borrowed))
        return *kept, self._name, self._scales, self._scales_then

    def load(self, saved: tuple[Any, ...]) -> None:
        """A procedure's samples do not go back in time, so `recover` must end it."""
        self._status, self._results, self._bench.borrowed = map(dict, saved[:3])
        self._name, self._scales, self._scales_then = saved[3:]
        self._steps, self._repeated, self.next_look = None, "Off", NEVER

    def recover(self) -> None:
        self.abort("Simulated time jumped while it ran.")
        self._stop()

    def _own(self, name: str) -> float:
        """A setting of the controller as it will be once no procedure has borrowed it."""
        key = f"controller.{name}"
        return float(self._bench.borrowed.get(key, self._machine.config[key]))

    def _measured_scales(self) -> tuple[Any, ...]:
        pairs = zip(
            self._results["characterisation"]["probe_scale"], self._scales_then, strict=True
        )
        return tuple(scale and scale * then for scale, then in pairs)

    def _full_scales_mv(self, scales: tuple[Any, ...]) -> list[Any]:
        config = self._machine.config
        pairs = zip(scales, config.stored("cavity.alpha_mv_per_sqrt_j"), strict=True)
        return [scale and scale * alpha * config[full_scale_key("probe")] for scale, alpha in pairs]

    def _obstacle(self) -> str:
        config = self._machine.config
        if self._machine.state.interlocks.latched:
            return "The station has tripped. Reset its interlocks."
        if not config["amplifier.enable"]:
            return "The amplifier is off. Switch it on."
        if config["controller.source"] == "External":
            return "An external controller has the drive. Detach it."
        if config.count > _MOST_CAVITIES:
            return f"The procedures take at most {_MOST_CAVITIES} cavities."
        return ""

    def _repeat(self, what: str) -> Steps[None]:
        bench, level = self._bench, None
        while True:
            if what == "Chirp":
                try:
                    self._keep("chirp", "Done", (yield from measurements.find_detuning(bench)))
                except ProcedureError as error:
                    self._keep("chirp", "Failed", Outcome({}, str(error)))
                    bench.cut_drive()
            elif what == "Pulse":
                yield from measurements.self_excited_pulse(bench)
            elif level != (level := bench.drive_sqrt_w("procedure.drive_percent")):
                yield from measurements.self_excite(bench)
            yield from bench.wait(_BETWEEN_REPEATS_S)

    def _begin(self, steps: Steps[Any]) -> None:
        self._steps, self._bench.progress_percent = steps, 0
        self._go_on()

    def _go_on(self) -> None:
        assert self._steps
        try:
            self.next_look = next(self._steps)
            while self.next_look <= self._machine.sample:
                self.next_look = next(self._steps)
        except StopIteration as end:
            self._bench.progress_percent = 100
            self._end("Done", end.value.message, end.value.results)
        except (ProcedureError, InputError, np.linalg.LinAlgError) as error:
            self._end("Failed", str(error))

    def _end(self, state: str, message: str, results: dict[str, Any] | None = None) -> None:
        name, self._name = self._name, ""
        self._stop()
        if name:
            self._keep(name, state, Outcome(results or {}, message))
            verb = {"Done": "is done", "Failed": "failed", "Aborted": "was aborted"}[state]
            self._note(f"The {PROCEDURES[name][1]} {verb}. {message}", state != "Done")

    def _keep(self, name: str, state: str, outcome: Outcome) -> None:
        self._results[name] = outcome.results
        self._status[name] = {
            "state": state,
            "progress_percent": 100 if state == "Done" else self._bench.progress_percent,
            "message": outcome.message,
            "ended_s": time.time(),
        }
        if name == "characterisation":
            self._scales_then = self._scales

    def _stop(self) -> None:
        self._steps, self._repeated, self.next_look = None, "Off", NEVER
        self._bench.give_back()
