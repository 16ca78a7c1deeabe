"""A storage ring's beam. Each bunch has the phase ψ, and turns its current by e^{iψ}.

    ψ'' + (2/τ) ψ' = −ω_s² [Re(a·e^{i(φ − ψ)}) − cos φ] / sin φ

a is the voltage over the ring's own, averaged with the weights with which the bunch drove the
cavity. A bunch is kicked once it has passed, and then drifts for a turn, which is a leapfrog step.
"""

import math

import numpy as np

from llrf_emulator.config import derived
from llrf_emulator.config import ring as rings
from llrf_emulator.config.setting import Values
from llrf_emulator.kernel.blocks.phasors import unit_phasor
from llrf_emulator.kernel.blocks.signals import Run, Signals, peek, squared
from llrf_emulator.kernel.jit.compiler import inline, stage
from llrf_emulator.kernel.jit.structs import Pointer, Struct
from llrf_emulator.physics.grid import LONGEST_SEGMENT_SAMPLES
from llrf_emulator.physics.limits import READING_TIME_S


class Bunch(Struct):
    current: float  # while it passes, relative to the mean
    phase_rad: float
    rad_per_s: float
    phasor: complex


class Ring(Struct):
    bunches: Pointer[Bunch]
    slots: int  # zero if the station is no ring
    spacing_samples: float
    width_samples: float
    turn_s: float
    ring_per_half_alpha: float  # turns a cavity's field into its part of a
    synchronous: complex  # e^{iφ}
    focusing_per_s2: float  # ω_s²/sin φ
    half_turn_damping: float
    injection_samples: int
    injected_rad: float
    kick_rad_per_slot: float
    peak_decay: float
    starts_settled: bool

    waiting_kick_rad: float
    is_circulating: bool  # in this segment
    is_lost: bool
    free_from: int  # the sample until which the bunches are held
    passage: int  # counts the slots since sample 0
    met: complex  # the voltage that the passing bunch has summed so far
    peak_rad_per_s: float
    start: int  # of the segment that these two cover:
    voltages: Pointer[complex]
    pickup: Pointer[complex]  # the current, relative to a rigid and even beam's


def set_up(ring: Ring, values: Values) -> None:
    if not derived.is_ring(values):
        return
    slots = rings.slots(values)
    ring.bunches, ring.slots = Bunch.several(len(slots.currents)), len(slots.currents)
    for slot, current in enumerate(slots.currents):
        ring.bunches[slot].current = current
    ring.spacing_samples, ring.width_samples = slots.spacing_samples, slots.width_samples
    ring.turn_s = slots.turn_samples / values["sample_rate_hz"]
    ring.peak_decay = math.exp(-ring.turn_s / ring.slots / READING_TIME_S)
    ring.ring_per_half_alpha = 2e-6 / (values["cavity.count"] * values["ring.voltage_mv"])
    ring.voltages, ring.pickup = np.zeros((2, LONGEST_SEGMENT_SAMPLES + 1), complex)
    ring.starts_settled = values["start"] == "operating"
    ring.waiting_kick_rad = math.radians(values["ring.kick_deg"])


def configure(ring: Ring, values: Values) -> None:
    if not ring.slots:
        return
    ring.synchronous = rings.synchronous_phasor(values)
    omega_per_s = math.tau * values["ring.synchrotron_frequency_hz"]
    ring.focusing_per_s2 = omega_per_s**2 / ring.synchronous.imag
    ring.half_turn_damping = math.exp(-ring.turn_s / (values["ring.damping_time_s"] or math.inf))
    ring.injection_samples = derived.samples(values, "ring.injection_s")
    ring.injected_rad = math.radians(values["controller.phase_deg"])
    ring.kick_rad_per_slot = math.tau * values["ring.kick_mode"] / ring.slots


@inline
def note_field(ring: Ring, signals: Signals, run: Run, half_alpha: float) -> None:
    """Add one cavity to the voltage that the bunches meet."""
    weight, voltages = half_alpha * ring.ring_per_half_alpha, ring.voltages
    for offset in range(run.begin, run.stop):
        field = peek(signals.field, offset)
        voltages[offset] += complex(field.real * weight, field.imag * weight)


@stage
def kick_those_that_passed(ring: Ring, sample: int, voltage: complex) -> None:
    """At the end of a segment, where `voltage` is a at that sample."""
    samples, voltages, slot = sample - ring.start, ring.voltages, ring.passage % ring.slots
    voltages[samples] = voltage
    while ring.passage * ring.spacing_samples - ring.start < samples:
        begins = ring.passage * ring.spacing_samples - ring.start
        ends = begins + ring.width_samples
        for k in range(max(int(begins), 0), min(math.ceil(ends), samples)):
            overlap = min(ends, k + 1.0) - max(begins, k + 0.0)
            ring.met += (voltages[k] + voltages[k + 1]) * (0.5 * overlap)
        if ends > samples:
            return
        ring.peak_rad_per_s *= ring.peak_decay
        if ring.bunches[slot].current and ring.start + begins >= ring.free_from:
            _kick(ring, ring.bunches[slot], ring.met * (1 / ring.width_samples))
        ring.met, ring.passage = 0j, ring.passage + 1
        slot = slot + 1 if slot + 1 < ring.slots else 0


@inline
def _kick(ring: Ring, bunch: Bunch, voltage: complex) -> None:
    surplus = (voltage * ring.synchronous * bunch.phasor.conjugate()).real - ring.synchronous.real
    kick_rad_per_s, damping = ring.focusing_per_s2 * surplus * ring.turn_s, ring.half_turn_damping
    bunch.rad_per_s = (bunch.rad_per_s * damping - kick_rad_per_s) * damping
    bunch.phase_rad += bunch.rad_per_s * ring.turn_s
    bunch.phasor = unit_phasor(bunch.phase_rad)
    ring.peak_rad_per_s = max(ring.peak_rad_per_s, abs(bunch.rad_per_s))
    # No bucket is higher than a stationary one, and a bunch outside its own soon passes that.
    height = 4 * abs(ring.focusing_per_s2)
    speed = bunch.rad_per_s * bunch.rad_per_s
    if speed > height and speed * speed > height * height * squared(voltage):
        ring.is_lost = True


@stage
def inject(ring: Ring, sample: int) -> None:
    for slot in range(ring.slots):
        bunch = ring.bunches[slot]
        bunch.phase_rad, bunch.rad_per_s = ring.injected_rad, 0.0
        bunch.phasor = unit_phasor(bunch.phase_rad)
    is_settled = ring.starts_settled and sample == 0
    ring.free_from = sample if is_settled else sample + ring.injection_samples
    ring.passage, ring.met, ring.peak_rad_per_s = int(sample / ring.spacing_samples), 0j, 0.0


@stage
def prepare(ring: Ring, start: int, samples: int) -> None:
    """Find the segment's current, relative to that of a beam that does not move."""
    if ring.waiting_kick_rad:
        for slot in range(ring.slots):
            bunch = ring.bunches[slot]
            bunch.phase_rad += ring.waiting_kick_rad * math.cos(ring.kick_rad_per_slot * slot)
            bunch.phasor = unit_phasor(bunch.phase_rad)
        ring.waiting_kick_rad = 0.0
    ring.start, pickup = start, ring.pickup
    for k in range(samples):
        pickup[k] = ring.voltages[k] = 0j
    passage, slot = ring.passage, ring.passage % ring.slots
    while passage * ring.spacing_samples - start < samples:
        begins = passage * ring.spacing_samples - start
        ends, bunch = begins + ring.width_samples, ring.bunches[slot]
        for k in range(max(int(begins), 0), min(math.ceil(ends), samples)):
            overlap = max(min(ends, k + 1.0) - max(begins, k + 0.0), 0.0)
            pickup[k] += bunch.phasor * (overlap * bunch.current)
        passage, slot = passage + 1, slot + 1 if slot + 1 < ring.slots else 0
