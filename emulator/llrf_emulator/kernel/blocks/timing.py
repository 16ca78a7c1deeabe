"""The timing system: RF pulses, beam triggers and the gates that follow from them, in samples."""

from llrf_emulator.block import Flag
from llrf_emulator.config import derived
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.kernel.jit.compiler import stage
from llrf_emulator.kernel.jit.structs import Struct, pointer_caster
from llrf_emulator.physics.grid import NEVER as NEVER

LOGGED_TRIGGERS = 1 << 17
BEAM_GATE, BEAM_TRIGGER = Flag.BEAM_GATE.value, Flag.BEAM_TRIGGER.value
RF_GATE, PULSE_START = Flag.RF_GATE.value, Flag.PULSE_START.value
RF_PERMIT, FLAT_TOP = Flag.RF_PERMIT.value, Flag.FLAT_TOP.value
_longs_at = pointer_caster(int)


class Timing(Struct):
    is_pulsed: bool
    period_samples: float
    fill_samples: int
    flat_top_samples: int
    rf_enabled: bool
    beam_enabled: bool
    beam_is_cw: bool
    triggers_beam: bool
    beam_delay_samples: int
    beam_length_samples: int

    is_tripped: bool
    # Periods are counted from an anchor, so that a period's fraction of a sample does not add up.
    anchor: int
    periods: int
    pulse_start: int
    next_pulse_start: int
    next_beam_trigger: int
    waiting_triggers: int
    beam_start: int
    beam_end: int
    pulse_count: int
    trigger_count: int
    trigger_sample: int  # of the last
    # Where the samples of the last LOGGED_TRIGGERS go. They are an output, and not in a snapshot.
    trigger_log_address: int
    rf_off_sample: int  # where the permit was last taken away

    gates: int  # the flags that last
    events: int  # the flags of the segment's first sample alone
    next_event: int


def set_up(timing: Timing, config: StationConfig) -> None:
    timing.is_pulsed = derived.is_pulsed(config)
    if timing.is_pulsed:
        timing.fill_samples = derived.samples(config, "timing.fill_s")
        timing.flat_top_samples = derived.samples(config, "timing.flat_top_s")
    timing.next_beam_trigger = NEVER
    if config["start"] == "operating":
        timing.anchor = timing.next_pulse_start = -timing.fill_samples


def configure(timing: Timing, config: StationConfig, sample: int) -> None:
    period_samples = config["sample_rate_hz"] / config["timing.repetition_rate_hz"]
    if timing.periods and period_samples != timing.period_samples:
        due = max(timing.pulse_start + round(period_samples), sample)
        timing.anchor = timing.next_pulse_start = due
        timing.periods = 0
    timing.period_samples = period_samples
    timing.rf_enabled = config["rf.enable"]
    timing.beam_enabled = config["beam.enable"] and config["beam.permit"]
    timing.beam_is_cw = config["beam.mode"] == "cw"
    timing.triggers_beam = config["beam.mode"] == "pulsed"
    timing.beam_delay_samples = timing.fill_samples + derived.samples(config, "beam.delay_s")
    timing.beam_length_samples = derived.samples(config, "beam.pulse_length_s")
    timing.next_event = sample


@stage
def handle_events(timing: Timing, sample: int) -> None:
    """Bring the gates up to date at a sample where something is due, and find the next such."""
    if sample >= timing.next_pulse_start:
        _start_period(timing)
    if sample >= timing.next_beam_trigger:
        timing.next_beam_trigger = NEVER
        timing.waiting_triggers += 1
    # One trigger a sample, so that each has an index of its own.
    is_triggered = timing.waiting_triggers > 0
    if is_triggered:
        timing.waiting_triggers -= 1
        _longs_at(timing.trigger_log_address)[timing.trigger_count % LOGGED_TRIGGERS] = sample
        timing.trigger_sample = sample
        timing.trigger_count += 1
        timing.events |= BEAM_TRIGGER
        timing.beam_end = sample + timing.beam_length_samples

    flat_top_start = timing.pulse_start + timing.fill_samples
    flat_top_end = flat_top_start + timing.flat_top_samples
    gates = 0
    if not timing.is_pulsed or sample < flat_top_end:
        gates |= RF_GATE | FLAT_TOP if sample >= flat_top_start else RF_GATE
    if timing.rf_enabled and not timing.is_tripped:
        gates |= RF_PERMIT
    elif timing.gates & RF_PERMIT:
        timing.rf_off_sample = sample
    is_beam_due = timing.beam_is_cw or sample < timing.beam_end
    if is_beam_due and timing.beam_enabled and not timing.is_tripped:
        gates |= BEAM_GATE
        if not timing.gates & BEAM_GATE:
            timing.beam_start = sample
    timing.gates = gates

    upcoming = min(timing.next_pulse_start, timing.next_beam_trigger)
    for event in (flat_top_start, flat_top_end, timing.beam_end):
        if event > sample:
            upcoming = min(upcoming, event)
    timing.next_event = sample + 1 if timing.waiting_triggers else max(upcoming, sample + 1)


@stage
def _start_period(timing: Timing) -> None:
    timing.pulse_start = timing.next_pulse_start
    timing.periods += 1
    timing.next_pulse_start = timing.anchor + int(timing.periods * timing.period_samples + 0.5)
    if timing.is_pulsed:
        timing.pulse_count += 1
        timing.events |= PULSE_START
    if timing.triggers_beam:
        timing.next_beam_trigger = timing.pulse_start + timing.beam_delay_samples
