"""The timing system: RF pulses, beam triggers and the gates that follow from them, in samples."""

from llrf_emulator.block import Flag
from llrf_emulator.config import derived
from llrf_emulator.config.setting import Values
from llrf_emulator.physics.grid import NEVER


class Timing:
    def __init__(self, values: Values) -> None:
        self.is_pulsed = derived.is_pulsed(values)
        self.fill_samples = self.is_pulsed * derived.samples(values, "timing.fill_s")
        flat_top_samples = self.is_pulsed * derived.samples(values, "timing.flat_top_s")
        self.pulse_samples = self.fill_samples + flat_top_samples
        # Periods count from an anchor, so that a period's fraction of a sample does not add up.
        self._anchor = -self.fill_samples if values["start"] == "operating" else 0
        self._periods, self._period_samples = 0, 0.0
        self.pulse_start, self.next_pulse_start = 0, self._anchor
        self._next_trigger, self.waiting_triggers = NEVER, 0
        self.beam_start = self._beam_end = 0
        self.gates = self.events = Flag(0)  # the events are of a segment's first sample alone

    def prepare(self, values: Values, sample: int) -> int:
        """Bring the gates up to date, and return the sample of the next event."""
        self.events = Flag(0)
        self._follow_rate(values, sample)
        if sample >= self.next_pulse_start:
            self._start_period(values)
        if sample >= self._next_trigger:
            self._next_trigger = NEVER
            self.waiting_triggers += 1
        if self.waiting_triggers:
            self.waiting_triggers -= 1
            self.events |= Flag.BEAM_TRIGGER
            self._beam_end = sample + derived.samples(values, "beam.pulse_length_s")

        flat_top_start = self.pulse_start + self.fill_samples
        pulse_end = self.pulse_start + self.pulse_samples
        gates = Flag.RF_PERMIT if values["rf.enable"] else Flag(0)
        if not self.is_pulsed or sample < pulse_end:
            gates |= Flag.RF_GATE | Flag.FLAT_TOP if sample >= flat_top_start else Flag.RF_GATE
        is_beam_due = values["beam.mode"] == "cw" or sample < self._beam_end
        if is_beam_due and values["beam.enable"] and values["beam.permit"]:
            gates |= Flag.BEAM_GATE
            if Flag.BEAM_GATE not in self.gates:
                self.beam_start = sample
        self.gates = gates

        if self.waiting_triggers:  # one a sample, so that each has an index of its own
            return sample + 1
        edges = [edge for edge in (flat_top_start, pulse_end, self._beam_end) if edge > sample]
        return max(min(self.next_pulse_start, self._next_trigger, *edges), sample + 1)

    def _follow_rate(self, values: Values, sample: int) -> None:
        period_samples = values["sample_rate_hz"] / values["timing.repetition_rate_hz"]
        if self._periods and period_samples != self._period_samples:
            due = max(self.pulse_start + round(period_samples), sample)
            self._anchor = self.next_pulse_start = due
            self._periods = 0
        self._period_samples = period_samples

    def _start_period(self, values: Values) -> None:
        self.pulse_start = self.next_pulse_start
        self._periods += 1
        self.next_pulse_start = self._anchor + int(self._periods * self._period_samples + 0.5)
        if self.is_pulsed:
            self.events |= Flag.PULSE_START
        if values["beam.mode"] == "pulsed":
            delay_samples = self.fill_samples + derived.samples(values, "beam.delay_s")
            self._next_trigger = self.pulse_start + delay_samples
