"""The control port's commands for drills and for the instructor."""

from typing import Any, Protocol

from llrf_emulator.config.setting import Kind, Setting
from llrf_emulator.engine.reports import Reports
from llrf_emulator.engine.training import Training
from llrf_emulator.errors import InputError

_TEXT, _SWITCH = Setting("", "", kind=Kind.TEXT), Setting("", "", kind=Kind.SWITCH)
_SECONDS, _SPEED = Setting("", "", unit="s", limits=(0, 1e6)), Setting("", "", limits=(0, 1000))
_LONGEST_NAME = 60


class Asker(Protocol):
    is_instructor: bool


class TrainingCommands:
    """A part of `Commands`, which finds each command by its `_do_`."""

    _training: Training
    _reports: Reports

    def _do_begin(self, request: Asker) -> dict[str, Any]:
        self._training.begin(request.is_instructor)
        return {}

    def _do_answer(self, request: Asker, text: Any) -> dict[str, Any]:
        return self._training.answer(_TEXT.validate(text, "The answer"))

    def _do_hint(self, request: Asker) -> dict[str, Any]:
        return self._training.hint()

    def _do_finish(self, request: Asker) -> dict[str, Any]:
        self._training.finish()
        return {}

    def _do_retry(self, request: Asker) -> dict[str, Any]:
        self._training.retry(request.is_instructor)
        return {}

    def _do_result(self, request: Asker, number: Any = None) -> dict[str, Any]:
        if number is not None:
            # An attempt that was taken back has the secrets of the one that goes on.
            self._check_instructs(request)
        return self._training.result(number)

    def _do_freeze(self, request: Asker, is_frozen: Any = True) -> dict[str, Any]:
        self._check_instructs(request)
        self._training.freeze(_SWITCH.validate(is_frozen, "is_frozen"))
        return {}

    def _do_snapshot(self, request: Asker, name: Any) -> dict[str, Any]:
        self._check_instructs(request)
        self._training.timeline.save(_name(name))
        return {}

    def _do_restore(self, request: Asker, name: Any) -> dict[str, Any]:
        self._check_instructs(request)
        self._training.go_back(_name(name))
        return {}

    def _do_rewind(self, request: Asker, seconds: Any = 30) -> dict[str, Any]:
        self._check_instructs(request)
        self._training.go_back(None, _SECONDS.validate(seconds, "seconds"))
        return {}

    def _do_replay(self, request: Asker, speed: Any = 1) -> dict[str, Any]:
        self._check_instructs(request)
        self._training.catch_up()
        if speed := _SPEED.validate(speed, "speed"):
            self._training.timeline.replay(speed)
        else:
            self._training.timeline.end_replay()
        return {}

    def _check_instructs(self, request: Asker) -> None:
        """Outside a drill, whoever may inject a fault may do this too."""
        if self._reports.drill and not request.is_instructor:
            raise InputError("In a drill, only the instructor may do that.")


def _name(given: Any) -> str:
    name = " ".join(_TEXT.validate(given, "A snapshot's name").split())
    if not 0 < len(name) <= _LONGEST_NAME:
        raise InputError(f"Give the snapshot a name of 1 to {_LONGEST_NAME} characters.")
    return name
