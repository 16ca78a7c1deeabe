"""When each setting and reading last changed, whether or not a client was looking."""

from typing import Any

from llrf_emulator.wire.status import Status


class EventTimes:
    def __init__(self, first: Status) -> None:
        self._status, self._first_s = first, first.wall_time_s
        self._changed_s: dict[str, float | list[float]] = {}
        self._is_stale = False
        # When an alarm limit, a range, a validity or the engine's silence may last have changed.
        self.context_s = self._first_s

    def of(self, key: str, cavity: int = 0) -> float:
        """The wall time of the pulse that a reading was taken from, or else of its last change."""
        if taken_s := self._status.taken_s.get(key):
            return taken_s
        changed_s = self._changed_s.get(key, self._first_s)
        return changed_s[cavity] if isinstance(changed_s, list) else changed_s

    def note(self, status: Status) -> None:
        before, self._status, now_s = self._status, status, status.wall_time_s
        if status.settings != before.settings:
            self._compare(before.settings, status.settings)
            self.context_s = now_s
        if self._is_stale or status.invalid != before.invalid:
            self._is_stale, self.context_s = False, now_s
        self._compare(before.readings, status.readings)
        for key in before.taken_s.keys() - status.taken_s.keys():
            self._changed_s[key] = now_s

    def note_silence(self, now_s: float) -> None:
        self._is_stale, self.context_s = True, now_s

    def _compare(self, before: dict[str, Any], after: dict[str, Any]) -> None:
        now_s = self._status.wall_time_s
        for key in (before.keys() | after.keys()) - self._status.taken_s.keys():
            old, new = before.get(key), after.get(key)
            if old == new:
                continue
            count = max(len(each) if isinstance(each, list) else 0 for each in (old, new))
            self._changed_s[key] = [
                self.of(key, n) if _of_cavity(old, n) == _of_cavity(new, n) else now_s
                for n in range(count)
            ] or now_s


def _of_cavity(value: Any, cavity: int) -> Any:
    return value[cavity] if isinstance(value, list) and cavity < len(value) else value
