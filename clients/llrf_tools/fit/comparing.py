"""Compares the fitted station with each record, and judges the result."""

from collections.abc import Sequence
from dataclasses import replace

from scipy.optimize import minimize_scalar

from llrf_tools.fit import pulses, replay
from llrf_tools.fit.calibration import Calibration
from llrf_tools.fit.channels import Masks
from llrf_tools.fit.records import Record
from llrf_tools.fit.replay import Comparison
from llrf_tools.fit.station_file import Settings

# A fit is poor if its rms error, beyond the probe's noise, is more than this part of the probe's.
POOR = 0.02


def compared(
    cavities: Sequence[Calibration],
    records: Sequence[tuple[Record, Masks]],
    detunings_hz: Sequence[float],
    fixed: Settings,
    may_steady: bool = False,
) -> list[Comparison]:
    """The station against one file, and then each of several cavities on its own forward wave."""
    each = []
    for number, (cavity, record, detuning_hz) in enumerate(
        zip(cavities, records, detunings_hz, strict=True), 1
    ):
        settings = fixed | pulses.cavity_settings(cavity) | {"cavity.detuning_hz": detuning_hz}
        waves = cavity.waves(*record)
        forward = replay.with_first_field(waves, cavity.cavity()["gamma_ext_hz"].value)
        name = waves.name + f", cavity {number}" * (len(cavities) > 1)
        found = replay.replayed(settings, replace(waves, name=name, forward=forward))
        if may_steady and found.excess > POOR / 4:
            guided = with_measured_force(cavity, record, detuning_hz)
            if guided.excess < min(found.excess, POOR) / 2:
                found = replay.steadied(settings, found.waves, guided.model)
        each.append(found)
    if len(each) == 1:
        return each
    whole = replace(pulses.vector_sum([own.waves for own in each]), name=records[0][0].name)
    settings = fixed | pulses.merged(cavities) | {"cavity.detuning_hz": list(detunings_hz)}
    return [replay.replayed(settings, whole), *each]


def with_measured_force(
    cavity: Calibration, record: tuple[Record, Masks], detuning_hz: float
) -> Comparison:
    """With the Lorentz force of the measured probe, so that no error can feed on itself."""
    sign = cavity.fit.parameters.phase_sign
    return Comparison(
        cavity.waves(*record), cavity.field(cavity.fit.simulated(record[0], sign * detuning_hz))
    )


def own_detuning_hz(cavity: Calibration, record: tuple[Record, Masks]) -> float:
    """The static detuning that suits another pulse best, since microphonics move it."""
    usual_hz, half_hz = cavity.detunings_hz()[0], cavity.fit.parameters.half_bandwidth_hz
    found = minimize_scalar(
        lambda x: with_measured_force(cavity, record, usual_hz + x * half_hz).rms,
        bounds=(-2, 2),
        options={"xatol": 1e-4},
    )
    return usual_hz + float(found.x) * half_hz
