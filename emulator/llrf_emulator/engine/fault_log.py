"""Follows the model's faults: when each began, which wait, and which trips they caused."""

from collections.abc import Iterator

from llrf_emulator.config.declaration.protection import FAULTS
from llrf_emulator.kernel.blocks.timing import NEVER
from llrf_emulator.kernel.control import interlocks
from llrf_emulator.kernel.plant import faults
from llrf_emulator.kernel.schedule.machine import Machine, fault_key

# After a fault has ended or the instructor has changed something, a trip may still come of it.
_AFTERMATH_S = 2.0


class FaultLog:
    """Its values are replaced and never changed, so a shallow copy is a snapshot."""

    def __init__(self, machine: Machine) -> None:
        self._machine = machine
        self._aftermath_samples = round(_AFTERMATH_S * machine.config["sample_rate_hz"])
        self._count = self._seen_sample = 0
        self._suspects: tuple[tuple[int, int], ...] = ()  # slots and starts, yet to cause a trip
        self._meddled: tuple[int, ...] = ()  # the samples of the instructor's changes

    def catch_up(self) -> list[tuple[int, str, bool]]:
        """The faults that began since the last call: sample, key, and whether it was injected."""
        state, begun = self._machine.state.faults, []
        if new := state.started - self._count:
            for slot in [state.last_started] if new == 1 else self._slots():
                fault = state.each[slot]
                if new == 1 or (
                    not fault.is_waiting and self._seen_sample <= fault.start < fault.end
                ):
                    # A quench from too high a field has no duration.
                    begun.append((fault.start, fault_key(slot), fault.duration_samples > 0))
                    self._suspects += ((slot, fault.start),) * (fault.duration_samples > 0)
        self._count, self._seen_sample = state.started, self._machine.sample
        if self._suspects:
            self._suspects = tuple(filter(self._may_still_trip, self._suspects))
        return sorted(begun)

    def note_meddling(self, sample: int) -> None:
        """The instructor or the drill changes the station at that sample."""
        oldest = self._machine.sample - self._aftermath_samples
        self._meddled = (*(at for at in self._meddled if at >= oldest), sample)

    def explains_trip(self) -> bool:
        """Whether the last trip was not the operator's doing. A fault explains one trip."""
        guards = self._machine.state.interlocks
        ages = [guards.trip_sample - sample for sample in self._meddled]
        is_meddled = any(0 <= age <= self._aftermath_samples for age in ages)
        self._meddled = tuple(at for at in self._meddled if at > guards.trip_sample)
        if guards.first == interlocks.MANUAL:
            return is_meddled
        # One fault can strike many cavities at once.
        started = [start for _, start in self._suspects if start <= guards.trip_sample]
        latest = max(started, default=None)
        self._suspects = tuple(each for each in self._suspects if each[1] != latest)
        return is_meddled or bool(started) or guards.first == interlocks.ARC

    def pending(self) -> Iterator[tuple[int, str]]:
        """The sample and the key of each fault that has been injected or scheduled, and waits."""
        yield from (
            (at, key) for at, key, value in self._machine.scheduled() if is_fault(key, value)
        )
        state = self._machine.state.faults
        for slot in self._slots() if state.next_due != NEVER else ():
            if state.each[slot].is_waiting:
                yield state.each[slot].start, fault_key(slot)

    def _slots(self) -> range:
        return range(self._machine.config.count * faults.KINDS)

    def _may_still_trip(self, suspect: tuple[int, int]) -> bool:
        fault = self._machine.state.faults.each[suspect[0]]
        is_recent = self._machine.sample <= fault.end + self._aftermath_samples
        return bool(fault.start == suspect[1] and is_recent)


def is_fault(key: str, value: object) -> bool:
    """Whether setting a key to that value injects a fault."""
    return key.startswith("fault.") and key.rpartition(".")[2] in FAULTS and bool(value)
