"""A storage ring's beam. Each bunch has the phase ψ, and turns its current by e^{iψ}.

    ψ'' + (2/τ) ψ' = −ω_s² [Re(a·e^{i(φ − ψ)}) − cos φ] / sin φ

a is the voltage over the ring's own, averaged with the weights with which the bunch drove the
cavity. A bunch is kicked once it has passed, and then drifts for a turn, which is a leapfrog step.
"""

import cmath
import math
from collections.abc import Iterator

import numpy as np

from llrf_emulator.config import derived, ring
from llrf_emulator.config.setting import Values


class Ring:
    def __init__(self, values: Values) -> None:
        self.slots = ring.slots(values)
        self.waiting_kick_rad = math.radians(values["ring.kick_deg"])
        self.is_circulating = self._is_lost = False

    def prepare(self, values: Values, sample: int, is_open: bool) -> None:
        """Inject when the gate opens. A beam that is lost stays so until the gate has closed."""
        count = len(self.slots.currents)
        self._is_lost &= is_open
        if is_open and not (self.is_circulating or self._is_lost):
            self._phases_rad = np.full(count, math.radians(values["controller.phase_deg"]))
            self._rad_per_s, self._met = np.zeros(count), 0j
            is_settled = values["start"] == "operating" and sample == 0
            self._free_from = sample + (not is_settled) * derived.samples(
                values, "ring.injection_s"
            )
        self.is_circulating = is_open and not self._is_lost
        if self.is_circulating:
            shape = np.cos(math.tau * values["ring.kick_mode"] * np.arange(count) / count)
            self._phases_rad += self.waiting_kick_rad * shape
            self.waiting_kick_rad = 0.0

    def pickup(self, sample: int) -> complex:
        """The current in a sample, relative to that of a rigid and even beam."""
        return sum(
            cmath.rect(overlap * self.slots.currents[slot], self._phases_rad[slot])
            for slot, _, overlap in self._passing(sample)
        )

    def step(self, values: Values, sample: int, voltage: complex) -> None:
        """`voltage` is the mean of a over the sample."""
        for slot, begins, overlap in self._passing(sample):
            self._met += voltage * overlap / self.slots.width_samples
            if begins + self.slots.width_samples <= sample + 1:
                if self.slots.currents[slot] and begins >= self._free_from:
                    self._kick(values, slot, self._met)
                self._met = 0j

    def _passing(self, sample: int) -> Iterator[tuple[int, float, float]]:
        """Each slot that overlaps a sample, the time at which it begins, and the overlap."""
        spacing, width = self.slots.spacing_samples, self.slots.width_samples
        for passage in range(max(int(sample / spacing) - 1, 0), int((sample + 1) / spacing) + 1):
            begins = passage * spacing
            overlap = min(begins + width, sample + 1) - max(begins, sample)
            if overlap > 0 and self.is_circulating:
                yield passage % len(self.slots.currents), begins, overlap

    def _kick(self, values: Values, slot: int, voltage: complex) -> None:
        synchronous = ring.synchronous_phasor(values)
        turn_s = self.slots.turn_samples / values["sample_rate_hz"]
        focusing = (math.tau * values["ring.synchrotron_frequency_hz"]) ** 2 / synchronous.imag
        surplus = voltage * synchronous * cmath.rect(1, -self._phases_rad[slot]) - synchronous
        damping = math.exp(-turn_s / (values["ring.damping_time_s"] or math.inf))
        rad_per_s = (self._rad_per_s[slot] * damping - focusing * surplus.real * turn_s) * damping
        self._rad_per_s[slot] = rad_per_s
        self._phases_rad[slot] += rad_per_s * turn_s
        # No bucket is higher than a stationary one, and a bunch outside its own soon passes that.
        self._is_lost |= rad_per_s**2 > 4 * abs(focusing) * max(abs(voltage), 1)
