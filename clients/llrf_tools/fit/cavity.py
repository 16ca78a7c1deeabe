"""Fits one cavity to its records, from the checks of the channels to the mechanical modes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.errors import InputError
from llrf_tools.fit import channels, first_guess, mechanics, model, signals
from llrf_tools.fit.channels import Masks, Sum
from llrf_tools.fit.estimation import Estimate, Problem
from llrf_tools.fit.model import Parameters, Trace
from llrf_tools.fit.records import Record

_USUAL_STEPS, _MOST_STEPS = 2500, 20_000
_LEAST_NOISE = 1e-5
# Without a decay the leak is unknown. This is its σ for a coupler of about 30 dB.
_UNKNOWN_LEAK = 0.045
_COARSE_RAD = 0.03
_GOOD_MISFIT = 0.01
MICROPHONICS_ROWS = 1000
# A shorter record, or a larger detuning, is not put down to microphonics.
_LEAST_MICROPHONICS_S, _MOST_MICROPHONICS_HZ = 0.01, 50.0


@dataclass(frozen=True)
class Fault:
    """Rows of a channel that were left out."""

    channel: str | None  # None if the channels do not add up and none can be blamed
    clips: bool
    record: int
    rows: NDArray


@dataclass(frozen=True)
class CavityFit:
    """In the file's phase convention, with each channel divided by its entry in `scales`."""

    records: list[Record]  # with what could be rebuilt of their bad rows
    masks: list[Masks]
    aligned_s: float  # the delay of the forward channel that the traces have taken out
    found: mechanics.Mechanics
    scales: dict[str, float] = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)
    sum: Sum | None = None
    first_sum: Sum | None = None  # from before the fit, which gave the records their mismatch

    @property
    def parameters(self) -> Parameters:
        return self.found.best.parameters

    @property
    def traces(self) -> Sequence[Trace]:
        return self.found.best.problem.traces

    @property
    def has_decay(self) -> bool:
        return any(trace.is_off.any() for trace in self.traces)

    @property
    def has_unexplained_fault(self) -> bool:
        return any(fault.channel is None for fault in self.faults)

    def measure(self, quantity: Callable[[Parameters], float]) -> tuple[float, float]:
        """A function of the parameters, and its σ, which allows for a mode that was missed."""
        best, other = self.found.best, self.found.runner_up
        value = quantity(best.parameters)
        return value, math.hypot(best.sigma(quantity), quantity(other.parameters) - value)

    def fields(self) -> list[NDArray]:
        """For each trace, the best estimate of the field: the probe with less noise."""
        best = self.found.best if self.found.best.slack else self.found.runner_up
        predicted = model.predictions(self.traces, best.filters, best.parameters)
        parts = zip(self.traces, best.filters, predicted, strict=True)
        return [x + each.gains * (trace.probe - x) for trace, each, x in parts]

    def prepared(self, record: Record) -> tuple[Record, Masks]:
        """Another record from the same channels, as those that were fitted are."""
        names = [name for name in channels.NAMES if getattr(record, name) is not None]
        masks = {name: channels.at_full_scale(getattr(record, name)) for name in names}
        record = _scaled(channels.without_offsets(record), self.scales)
        if not self.first_sum or record.reverse is None:
            return record, masks
        return channels.patched(
            channels.with_mismatch(record, masks, self.first_sum), masks, self.first_sum
        )

    def drive(self, record: Record) -> NDArray:
        """For each row of a scaled record, the steady field that its forward wave would give."""
        p, trace = self.parameters, _trace(record, None, self.aligned_s, block=1, crops=False)
        drive = model.measured_drive(trace, p)
        if not math.isclose(record.step_s, self.traces[0].step_s, rel_tol=0.01):
            return signals.advanced(drive, p.delay_s / record.step_s)
        pole = model.poles(trace, p, model.detuning_hz(trace, p, 0))
        return model.held_drive(drive, p, record.step_s, pole)

    def simulated(self, record: Record, detuning_hz: float) -> NDArray:
        """The field at each row of a record, with the Lorentz force of the measured probe."""
        trace = _trace(replace(record, forward=self.drive(record)), None, 0, block=1, crops=False)
        plain = replace(self.parameters, gain=1, leak=0, mix=0, delay_s=0, bending=0, turning=0)
        return model.simulated(trace, replace(plain, detunings_hz=(detuning_hz,)), 0)


def fit_cavity(measured: Sequence[Record], phase_sign: int | None, finds_beam: bool) -> CavityFit:
    """Fits the records together. Each may have a static detuning of its own."""
    names = [n for n in channels.NAMES if all(getattr(r, n) is not None for r in measured)]
    scales = {name: max(_peak(getattr(record, name)) for record in measured) for name in names}
    if beams := [record.beam for record in measured if record.beam is not None]:
        scales["beam"] = max(map(_peak, beams))
    records = [_scaled(channels.without_offsets(record), scales) for record in measured]
    masks = [{n: channels.at_full_scale(getattr(r, n)) for n in names} for r in measured]
    faults = [Fault(n, True, i, m[n]) for i, m in enumerate(masks) for n in names if m[n].any()]
    # Without a fill, a beam cannot be told from the forward channel's gain.
    finds_beam = finds_beam and not all(signals.starts_filled(each.probe) for each in records)
    delay_s, found_sum, unexplained = _rough_delay_s(records, masks, finds_beam), None, {}
    if "reverse" in names:
        found_sum = channels.find_sum(records, masks, delay_s)
        for index, rows in enumerate(found_sum.mismatches):
            rows = rows & ~signals.widened(np.any(list(masks[index].values()), 0), 8)
            if not rows.any():
                continue
            if name := channels.clipping_channel(records[index], found_sum, rows):
                masks[index] = masks[index] | {name: masks[index][name] | rows}
                faults.append(Fault(name, True, index, rows))
            else:
                unexplained[index] = rows

    def attempt(blamed: str | None) -> CavityFit:
        marked, ready = list(masks), list(records)
        for index, rows in unexplained.items() if blamed else ():
            marked[index] = masks[index] | {str(blamed): masks[index][str(blamed)] | rows}
        for index, record in enumerate(records) if found_sum else ():
            assert found_sum
            if found_sum.is_beyond_noise and not blamed:
                record = channels.with_mismatch(record, marked[index], found_sum)
            ready[index], marked[index] = channels.patched(record, marked[index], found_sum)
        fit = _fit(ready, marked, delay_s, phase_sign, finds_beam)
        more = [Fault(blamed, False, index, rows) for index, rows in unexplained.items()]
        return replace(fit, scales=scales, faults=faults + more)

    fit = _with_blame(attempt, unexplained) if unexplained else attempt(None)
    if found_sum:
        exact_s = fit.aligned_s + fit.parameters.delay_s
        fit = replace(
            fit,
            sum=channels.find_sum(fit.records, fit.masks, exact_s),
            first_sum=found_sum,
        )
    if not phase_sign and all(map(_starts_in_a_pulse, records)):
        fit = replace(fit, found=replace(fit.found, is_sign_known=False))
    return fit


def _starts_in_a_pulse(record: Record) -> bool:
    """Then the mechanical modes may be swinging either way."""
    is_short = len(record.probe) * record.step_s < _LEAST_MICROPHONICS_S
    return is_short and signals.starts_filled(record.probe)


def _with_blame(attempt: Callable[[str | None], CavityFit], rows: dict[int, NDArray]) -> CavityFit:
    """Where the channels do not add up, the one at fault is the one that the equation can spare."""
    mixed = attempt(None)
    mix, misfit = mixed.parameters.mix, mixed.found.best.misfit
    is_minority = max(each.mean() for each in rows.values()) < 0.4
    for blamed, spared in (("reverse", 0), ("forward", 1)):
        if abs(mix - spared) < 0.15 and misfit < _GOOD_MISFIT:
            faults = [replace(fault, channel=fault.channel or blamed) for fault in mixed.faults]
            return attempt(blamed) if is_minority else replace(mixed, faults=faults)
    if is_minority and (other := attempt("probe")).found.best.misfit < min(_GOOD_MISFIT, misfit):
        return other
    return mixed


def _fit(
    records: list[Record],
    masks: list[Masks],
    delay_s: float,
    phase_sign: int | None,
    finds_beam: bool,
) -> CavityFit:
    problem = _problem(records, masks, delay_s)
    balance = first_guess.Balance(_strongest(problem.traces), problem.leak)
    has_beam = any(record.beam is not None for record in records)
    windows_s: list[tuple[float, float] | None] = [None]
    if finds_beam and not has_beam and (window_s := balance.beam_window_s()):
        windows_s.append(window_s)
    options = []
    for window_s in windows_s:
        start = balance.parameters(len(records), window_s)
        rigid = Estimate.likeliest(problem, start, None).refined()
        options.append(mechanics.with_modes(rigid, phase_sign))
    found = options[-1] if _has_real_beam(options) else options[0]

    # Once more, with the delay taken out row by row and the model's field in the probe's gaps.
    fit = CavityFit(records, masks, delay_s, found)
    records = [_filled(fit, index) for index in range(len(records))]
    delay_s += fit.parameters.delay_s
    problem = _problem(records, masks, delay_s)
    best, runner_up = (
        each.moved_to(problem, replace(each.parameters, delay_s=0)).refined()
        for each in (found.best, found.runner_up)
    )
    likeliest = CavityFit(records, masks, delay_s, replace(found, best=best, runner_up=runner_up))
    fit = replace(likeliest, found=mechanics.for_simulation(likeliest.found))
    return fit if fit.found.best.misfit < _GOOD_MISFIT / 2 else _with_microphonics(likeliest) or fit


def _with_microphonics(fit: CavityFit) -> CavityFit | None:
    """If a slow, random detuning is all that the model lacks, the records with that detuning."""
    best, records = fit.found.best, []
    for index, (record, trace) in enumerate(zip(fit.records, fit.traces, strict=True)):
        if len(trace.probe) * trace.step_s < _LEAST_MICROPHONICS_S:
            return None
        time_s = record.step_s * np.arange(len(record.probe))
        knots_s = np.linspace(0, time_s[-1], min(len(time_s), MICROPHONICS_ROWS))
        turn_rad = model.missing_turn_rad(trace, best.filters[index], best.parameters, index)
        found_hz = np.gradient(np.interp(knots_s, trace.time_s, turn_rad), knots_s) / math.tau
        record = replace(record, microphonics_hz=np.interp(time_s, knots_s, found_hz))
        error = fit.simulated(record, best.parameters.detunings_hz[index]) - record.probe
        allowed = math.hypot(
            _GOOD_MISFIT * signals.rms(record.probe), signals.noise_rms(record.probe)
        )
        if signals.rms(error) > allowed or signals.rms(found_hz) > _MOST_MICROPHONICS_HZ:
            return None
        records.append(record)
    return replace(fit, records=records)


def _has_real_beam(options: list[mechanics.Mechanics]) -> bool:
    without, with_beam = options[0].best, options[-1].best
    gain = (without.deviance - with_beam.deviance) / with_beam.correlation_steps
    is_large = abs(with_beam.parameters.beam) > first_guess.LEAST_BEAM
    return is_large and gain > 50 and with_beam.misfit < 0.7 * without.misfit


def _filled(fit: CavityFit, index: int) -> Record:
    """A record whose bad rows have what the model says they should."""
    record, masks, trace, p = (
        fit.records[index],
        fit.masks[index],
        fit.traces[index],
        fit.parameters,
    )
    time_s = record.step_s * np.arange(len(record.probe))
    field = fit.fields()[index]
    if masks["probe"].any():
        record = replace(
            record,
            probe=np.where(masks["probe"], np.interp(time_s, trace.time_s, field), record.probe),
        )
    if masks["forward"].any():
        detuning = model.detuning_hz(trace, p, index)
        factors, additions = model.steps(trace, p, detuning)
        pole = model.poles(trace, p, detuning)
        missing = (
            (field[1:] - factors * field[:-1] - additions) * pole / (-pole.real * (factors - 1))
        )
        middles_s = trace.time_s[:-1] + (trace.step_s - record.step_s) / 2 + fit.aligned_s
        change = np.interp(time_s, middles_s, missing * ~trace.has_forward[:-1] / p.gain)
        record = replace(record, forward=record.forward + change)
    return record


def _peak(signal: NDArray) -> float:
    return float(abs(signals.smoothed(abs(signal), 3)).max())


def _scaled(record: Record, scales: dict[str, float]) -> Record:
    waves = {name: getattr(record, name) for name in (*channels.NAMES, "beam")}
    scaled = {n: x / scales[n] if n in scales and x is not None else None for n, x in waves.items()}
    return replace(record, **scaled)  # type: ignore[arg-type]


def _strongest(traces: Sequence[Trace]) -> Trace:
    """The trace to start from: one with a beam and a decay, if there is one."""
    return max(traces, key=lambda t: (t.beam is not None, t.is_off.any(), abs(t.probe).max()))


def _rough_delay_s(records: list[Record], masks: list[Masks], finds_beam: bool) -> float:
    problem = _problem(records, masks, 0)
    trace = _strongest(problem.traces)
    balance, beam = first_guess.Balance(trace, problem.leak), trace.beam
    if finds_beam and beam is None and (window_s := balance.beam_window_s()):
        gate = model.gate(trace.time_s, trace.step_s, window_s)
        beam = gate * np.exp(1j * np.angle(trace.probe))
    return balance.lag(beam) * trace.step_s


def _problem(records: list[Record], masks: list[Masks], delay_s: float) -> Problem:
    block_s = min(_block_s(record) for record in records)
    traces = [
        _trace(record, each, delay_s, max(round(block_s / record.step_s), 1) | 1)
        for record, each in zip(records, masks, strict=True)
    ]
    for record, trace in zip(records, traces, strict=True):
        if (abs(trace.probe) > 6 * trace.probe_noise)[trace.has_probe].sum() < 15:
            raise InputError(
                f"{record.name}: the probe shows no field above its noise. Check that --probe "
                "names the right columns, and that the record has a pulse."
            )
        _refuse_decay_alone(record.name, trace)
        trace.is_off = first_guess.decays(trace.probe, trace.forward, trace.has_forward)
    scale = max(abs(trace.forward).max() for trace in traces)
    leak, sigma = first_guess.leak_in_decay(traces, "forward") or (0j, _UNKNOWN_LEAK * scale / 2)
    problem = Problem(traces, leak, sigma, max(_pace_rad(t.probe) for t in traces) > _COARSE_RAD)
    if problem.has_mismatch and (stray := first_guess.leak_in_decay(traces, "mismatch")):
        return replace(problem, mismatch_leak=stray[0])
    return problem


def _refuse_decay_alone(name: str, trace: Trace) -> None:
    leak = signals.solve(trace.probe[:, None], trace.forward)[0]
    drive = signals.rms(trace.forward - leak * trace.probe)
    first, last = (abs(part).mean() for part in np.array_split(trace.probe, 10)[::9])
    if drive < 2 * trace.forward_noise + 0.01 * signals.rms(trace.forward) and last < 0.9 * first:
        raise InputError(
            f"{name} shows only a decay, so the forward channel cannot be calibrated. Record the "
            "fill as well."
        )


def _active_rows(record: Record) -> slice:
    """The pulse, with a margin. The rest of a record is noise."""
    width = max(len(record.probe) // 20_000, 5)
    level = signals.smoothed(abs(record.probe), width)
    strong = np.flatnonzero(level >= min(0.02 + 3 * signals.noise_rms(record.probe), level.max()))
    margin = (strong[-1] - strong[0]) // 8 + 40
    return slice(max(strong[0] - margin, 0), strong[-1] + margin)


def _pace_rad(probe: NDArray) -> float:
    """How far the field moves in a row where it moves fastest, beyond its noise."""
    lag = 4
    change = abs(signals.smoothed(probe[lag:] - probe[:-lag], 9))
    return max(float(np.quantile(change, 0.995)) - signals.noise_rms(probe), 1e-12) / lag


def _block_s(record: Record) -> float:
    """The time to average over: long, but short beside the field's own changes."""
    probe = record.probe[_active_rows(record)]
    rows = min(len(probe) / _USUAL_STEPS, 0.1 / _pace_rad(probe))
    return max(rows, len(probe) / _MOST_STEPS) * record.step_s


def _trace(
    record: Record, masks: Masks | None, delay_s: float, block: int, crops: bool = True
) -> Trace:
    rows = _active_rows(record) if crops else slice(0, None)
    # A block's mean field is that of its middle, and the drive after it moves it to the next.
    middle, delay = (block - 1) / 2, delay_s / record.step_s

    def means(signal: NDArray, later: float = 0) -> NDArray:
        return signals.block_means(
            (signals.advanced(signal, later) if later else signal)[rows], block
        )

    probe = means(record.probe)
    has_probe, has_forward = np.ones((2, len(probe)), bool)
    if masks:
        has_probe = means(masks["probe"]) == 0
        has_forward = means(signals.widened(masks["forward"], 1), delay + middle) == 0
        # The forward channel's first or last rows may lie outside the record.
        place = rows.start + block * np.arange(len(probe)) + delay + middle
        has_forward &= (place > -0.5) & (place + block < len(record.probe) + 0.5)
    return Trace(
        start_s=(rows.start + middle) * record.step_s,
        step_s=block * record.step_s,
        probe=probe,
        forward=means(record.forward, delay + middle),
        mismatch=None if record.mismatch is None else means(record.mismatch, delay + middle),
        beam=None if record.beam is None else means(record.beam, middle),
        piezo_v=None if record.piezo_v is None else means(record.piezo_v),
        is_off=np.zeros(len(probe), bool),
        microphonics_hz=None if record.microphonics_hz is None else means(record.microphonics_hz),
        has_probe=has_probe,
        has_forward=has_forward,
        probe_noise=_noise(record.probe[rows], block),
        forward_noise=_noise(record.forward[rows], block),
    )


def _noise(signal: NDArray, block: int) -> float:
    return max(signals.noise_rms(signal) / math.sqrt(block), _LEAST_NOISE)
