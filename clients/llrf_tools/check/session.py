"""One whole check: start the controller, run the trials, and find out why any of them failed."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from llrf_emulator.config import derived
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.diagnosis import Cause, Diagnosis, Finding
from llrf_emulator.diagnosis.causes import diagnose
from llrf_emulator.diagnosis.evidence import Evidence, Symptom, symptoms_in
from llrf_emulator.diagnosis.open_loop import Measurements
from llrf_emulator.errors import InputError, LlrfError
from llrf_emulator.wire.plan import DEFAULT_ZMQ_PORT, Clock, Plan
from llrf_tools.check.bench import Bench, NoAnswer
from llrf_tools.check.process import ControllerProcess
from llrf_tools.check.results import CRITERIA, Outcome, Trace
from llrf_tools.check.trials import run_trials


@dataclass(frozen=True)
class Subject:
    """The controller under test. With none of the first three, it is the built-in one."""

    plugin: str = ""
    command: str = ""
    is_external: bool = False
    timeout_s: float = 60.0
    is_echoed: bool = False  # whether the command's output is passed on

    def __post_init__(self) -> None:
        if bool(self.plugin) + self.is_external + bool(self.command) > 1:
            raise InputError("--plugin, --external and --run exclude each other. Choose one.")


def run_check(
    config: StationConfig,
    subject: Subject,
    outcome: Outcome,
    on_progress: Callable[[float], None] = lambda part: None,
) -> None:
    """Fill in the outcome. A controller that does not answer is an outcome, and raises nothing."""
    outcome.config, evidence = config, None
    try:
        with _attached(config, subject, outcome) as bench:
            try:
                run_trials(bench, outcome.found, on_progress)
            except NoAnswer:
                # A loop that runs away ends with a drive that is refused, or an overflow.
                if record := bench.first_trip or bench.engine.port.witness.record():
                    evidence = Evidence(config, record, symptoms_in(config, record))
                raise
            finally:
                outcome.run_up = _run_up(bench)
            outcome.error = ""
            if not outcome.has_passed and (evidence := _evidence(config, bench, outcome)):
                evidence.opened = bench.open_loop()
    except NoAnswer as error:
        outcome.error = str(error)
        silence = _silence(error, outcome)
        outcome.diagnosis = Diagnosis(True, (silence,))
        if evidence and evidence.symptoms & (Symptom.TRIP | Symptom.OVERSHOOT) and error.has_left:
            found = _diagnosis(evidence, subject, outcome.seed)
            outcome.diagnosis = replace(found, findings=(*found.findings, silence))
        return
    if evidence:
        outcome.diagnosis = _diagnosis(evidence, subject, outcome.seed)


def _diagnosis(evidence: Evidence, subject: Subject, seed: int) -> Diagnosis:
    if (subject.plugin or subject.command) and not (evidence.opened and len(evidence.opened.probe)):
        # An integrator that has wound up for the whole check hides the controller's response.
        evidence.opened = _opened_afresh(evidence.config, subject, seed) or evidence.opened
    return diagnose(evidence)


@contextlib.contextmanager
def _attached(config: StationConfig, subject: Subject, outcome: Outcome) -> Iterator[Bench]:
    port = DEFAULT_ZMQ_PORT * subject.is_external
    plan = Plan(config.to_dict(), outcome.seed, Clock.FREE, zmq_port=port, plugin=subject.plugin)
    with contextlib.closing(Bench(plan, subject.timeout_s)) as bench:
        if subject.is_external:
            ports = (f"{name}={value}" for name, value in bench.variables.items())
            print("Waiting for a controller:", *ports, flush=True)
            bench.await_controller(lambda: False)
        if not subject.command:
            yield bench
            return
        process = ControllerProcess(subject.command, bench.variables, subject.is_echoed)
        try:
            bench.await_controller(lambda: process.has_gone)
            yield bench
        finally:
            try:
                outcome.controller_ending = process.ending(not bench.engine.controllers.name)
            finally:
                process.stop()
                outcome.controller_output = process.last_output


def _evidence(config: StationConfig, bench: Bench, outcome: Outcome) -> Evidence | None:
    record = bench.first_trip or bench.steady
    if record is None:
        return None
    symptoms, critical_hz = symptoms_in(config, record), math.nan
    if record.trip and bench.steady and not symptoms_in(config, bench.steady):
        # It held the field until a trial upset it, and the trials say better what went wrong.
        symptoms &= ~Symptom.ERROR
    for result in outcome.found:
        if not result.has_passed:
            symptom = CRITERIA[result.name].symptom
            is_measured = not math.isnan(result.value)
            symptoms |= symptom if is_measured or symptom is Symptom.OVERSHOOT else Symptom.ERROR
            critical_hz = result.open_loop.critical_hz if result.open_loop else critical_hz
    return Evidence(config, record, symptoms, critical_hz=critical_hz)


def _opened_afresh(config: StationConfig, subject: Subject, seed: int) -> Measurements | None:
    with contextlib.suppress(LlrfError), _attached(config, subject, Outcome("", seed)) as bench:
        return bench.open_loop()
    return None


def _run_up(bench: Bench) -> Trace | None:
    if not (record := bench.first_trip):
        return None
    time_s = np.arange(-len(record), 0) / bench.rate_hz
    field = record.field / (derived.setpoint(bench.config) or 1)
    return Trace(time_s, field, record.vector_sum, record.forward)


def _silence(error: NoAnswer, outcome: Outcome) -> Finding:
    seen = str(error)
    if outcome.controller_ending:
        seen += f" Its process {outcome.controller_ending}."
    return Finding(Cause.NO_ANSWER, error.time_s, "s", seen, error.cure)
