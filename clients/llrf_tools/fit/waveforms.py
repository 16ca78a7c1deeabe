"""Adds to a fit what waveforms show: the cavities, their operation, and how well they replay."""

from dataclasses import replace
from pathlib import Path

from llrf_emulator.config.declaration import find
from llrf_emulator.errors import InputError
from llrf_tools.fit import comparing, pulses, remarks, replay, signals
from llrf_tools.fit.calibration import Calibration, Known
from llrf_tools.fit.cavity import fit_cavity
from llrf_tools.fit.figures import Figure
from llrf_tools.fit.records import Channels, Record, read_records
from llrf_tools.fit.result import Fit
from llrf_tools.fit.station_file import Settings, as_config, overridden, stored_key
from llrf_tools.fit.timing import find_timing

_COUPLING = {"cavity.gamma_0_hz", "cavity.gamma_ext_hz"}
_FROM_PULSES = {
    "cavity.gamma_ext_hz",
    "cavity.detuning_hz",
    "cavity.mechanical_modes",
    "cavity.count",
}


def _known(fit: Fit, given: Settings) -> Known:
    """Takes out of the settings what the fit itself then writes in another form."""
    for key in given:
        if key != "cavity.beta" and (stored_key(key) in _FROM_PULSES or "lorentz" in key):
            raise InputError(f"The fit finds {key} from the waveforms. Leave it out of --set.")
    both = overridden(fit.settings, {k: v for k, v in given.items() if k != "cavity.beta"})
    beta = given.pop("cavity.beta", both.get("cavity.beta"))
    stored = {stored_key(key) for key in both}
    if not {"cavity.frequency_hz", "cavity.alpha_mv_per_sqrt_j"} <= stored:
        raise InputError(
            "Waveforms do not show a cavity's frequency or R/Q. Give both, as with --set "
            "cavity.frequency_hz=1.3e9 --set cavity.r_over_q_ohm=1036."
        )
    has_losses = any(stored_key(key) == "cavity.gamma_0_hz" for key in given)
    if has_losses and beta is not None and not isinstance(beta, Figure):
        raise InputError("The waveforms give Q_L, so give only one of β and Q_0.")
    own = {
        key: value
        for key, value in both.items()
        if key.startswith("cavity.") and stored_key(key) != "cavity.gamma_ext_hz"
    }
    config = as_config(own | {"cavity.gamma_ext_hz": 100.0})
    for each in (given, fit.settings):
        for key in [key for key in each if stored_key(key) in _COUPLING]:
            del each[key]
    if beta is not None:
        beta = find("cavity.beta")[0].validate(getattr(beta, "value", beta), "cavity.beta")
    gamma_0_hz = config["cavity.gamma_0_hz"] if has_losses else None
    return Known(
        config["cavity.frequency_hz"],
        config["cavity.alpha_mv_per_sqrt_j"],
        None if has_losses else beta,
        gamma_0_hz,
    )


def _read(paths: list[Path], channels: Channels) -> list[list[Record]]:
    files = [read_records(path, channels) for path in paths]
    if len({len(records) for records in files}) > 1:
        counts = ", ".join(f"{records[0].name} has {len(records)}" for records in files)
        raise InputError(f"The files must have the same number of cavities: {counts}.")
    return files


def add_waveforms(
    fit: Fit,
    paths: list[Path],
    other_paths: list[Path],
    channels: Channels,
    given: Settings,
    peak_mv: float | None,
    phase_sign: int | None,
) -> None:
    known, files = _known(fit, given), _read(paths + other_paths, channels)
    files, others = files[: len(paths)], files[len(paths) :]
    if peak_mv is None and files[0][0].probe_unit not in ("MV", "√J"):
        raise InputError(
            "The probe's unit is arbitrary. Give the largest voltage in the record, in MV, with "
            "--peak-mv."
        )
    finds_beam = (channels.beam or "").strip().lower() != "none"
    fits = [fit_cavity(records, phase_sign, finds_beam) for records in zip(*files, strict=True)]
    # The cavities share their electronics, and so their sign of phase.
    votes = sum(each.parameters.phase_sign for each in fits if each.found.is_sign_known)
    for index, records in enumerate(zip(*files, strict=True)):
        if votes * fits[index].parameters.phase_sign < 0:
            fits[index] = fit_cavity(records, 1 if votes > 0 else -1, finds_beam)
    cavities = pulses.calibrated(fits, known, peak_mv)
    whole = pulses.vector_sum([pulses.first_waves(cavity) for cavity in cavities])
    operation = pulses.Operation(cavities, whole, find_timing(whole.probe, whole.forward))
    offsets_hz = [each.value for each in fit.settings.get("cavity.passband_offsets_hz", ())]
    half_hz = max(each.parameters.half_bandwidth_hz for each in fits)
    fit.settings["sample_rate_hz"] = pulses.sample_rate_hz(whole, half_hz, offsets_hz)
    rate_hz = find("sample_rate_hz")[0].validate(
        overridden(fit.settings, given)["sample_rate_hz"], "sample_rate_hz"
    )
    if rate_hz * whole.step_s < 1 - 1e-6:
        raise InputError(
            f"sample_rate_hz must be at least the rows' rate, {1 / whole.step_s:g} Hz."
        )
    fixed = {
        k: v
        for k, v in overridden(fit.settings, given).items()
        if k.startswith(("cavity.", "sample_rate"))
    }
    fit.settings |= {key: given[key] for key in fixed if key in given}
    fit.settings |= pulses.merged(cavities) | operation.settings()
    fit.settings |= replay.microphonics_settings(whole)
    _add_figures(fit, cavities, operation)
    _add_replays(fit, cavities, fixed)
    for other in others:
        _add_validation(fit, cavities, other, fixed)


def _add_figures(fit: Fit, cavities: list[Calibration], operation: pulses.Operation) -> None:
    fit.figures["cavities"] = []
    for number, cavity in enumerate(cavities, 1):
        own = cavity.fit
        sign = Figure(own.parameters.phase_sign, None, own.found.is_sign_known)
        figures = {
            "phase_sign": sign,
            "mechanical_modes": cavity.modes(),
            "channels": cavity.channels(),
        }
        fit.figures["cavities"].append(cavity.cavity() | figures)
        which = f"Cavity {number}: " * (len(cavities) > 1)
        fit.undetermined += [which + each for each in remarks.undetermined(cavity)]
        faults = [which + each for each in remarks.faults(own)]
        (fit.failures if own.has_unexplained_fault else fit.warnings).extend(faults)
        half = fit.figures["cavities"][-1]["half_bandwidth_hz"]
        if half.sigma > 0.2 * half.value:
            fit.figures["cavities"][-1]["half_bandwidth_hz"] = replace(half, is_determined=False)
            fit.failures.append(
                f"{which}The record does not fix the half-bandwidth. Record a fill and a decay, "
                "and check that forward and reverse are not exchanged."
            )
        if window_s := own.parameters.beam_window_s:
            where = replay.span(*(own.records[0].time_s[0] + each for each in window_s))
            fit.warnings.append(
                f"{which}No beam was recorded, but the energy balance shows one {where}, so the "
                "fit includes it. If there was none, give --beam none."
            )
    fit.figures |= {"timing": operation.pulse(), "beam": operation.beam()}
    if (beam := operation.waves.beam) is not None and (own := fit.figures["beam"]):
        # A rectangle has the same charge as its current times its length.
        charge = 1e-3 * own["current_ma"].value * own["length_s"].value
        if abs(abs(beam.sum()) * operation.waves.step_s / charge - 1) > 0.03:
            fit.warnings.append(
                "The recorded beam is not one rectangular pulse, as the station's own is. To "
                "replay the record, give Station.step the calibrated beam as well."
            )
    if not operation.timing.is_pulsed:
        fit.undetermined.append("The record does not show a whole pulse, so the station is CW.")
    elif not operation.timing.period_rows:
        fit.undetermined.append("One pulse does not show the repetition rate.")
    fit.undetermined.append(
        "The fit does not see the amplifier or the controller. The station has a linear amplifier "
        "and the default gains."
    )


def _add_replays(fit: Fit, cavities: list[Calibration], fixed: Settings) -> None:
    fit.figures["records"] = []
    for index in range(len(cavities[0].fit.records)):
        records = [(cavity.fit.records[index], cavity.fit.masks[index]) for cavity in cavities]
        detunings_hz = [cavity.detunings_hz()[index] for cavity in cavities]
        replays = comparing.compared(cavities, records, detunings_hz, fixed, may_steady=True)
        fit._replays.append(replays)
        each = replays[1:] or replays
        fit.figures["records"].append(
            {
                "file": replays[0].waves.name,
                "rms_percent": 100 * replays[0].rms,
                "cavity_rms_percent": [100 * own.rms for own in each],
                "detuning_hz": detunings_hz,
            }
        )
        for own in each:
            _judge(fit, own)
        if len(each) > 1 and replays[0].excess > comparing.POOR:
            fit.warnings.append(
                "The cavities' forward waves differ in shape, so one amplifier gives their vector "
                f"sum only to {100 * replays[0].rms:.2g} % rms."
            )
        if signals.starts_filled(replays[0].waves.probe):
            fit.warnings.append(
                f"{replays[0].waves.name} starts with a field. To replay it, set start = "
                '"operating" with its first probe as the setpoint.'
            )
    fit.figures["rms_percent"] = max(each["rms_percent"] for each in fit.figures["records"])


def _judge(fit: Fit, found: replay.Comparison) -> None:
    name = found.waves.name
    if (microphonics_hz := found.waves.microphonics_hz) is not None:
        fit.warnings.append(
            f"{name} has {microphonics_hz.std():.2g} Hz rms of detuning that the modes "
            "do not explain. It is taken for microphonics, and the replay includes it, so the "
            "error says little about the phase."
        )
    if found.correction:
        fit.warnings.append(
            f"{name}: in open loop the Lorentz force amplifies small errors. To keep a replay on "
            "the model's course, the calibrated forward wave is changed by "
            f"{100 * found.correction:.2g} % rms."
        )
    if found.excess > comparing.POOR:
        fit.failures.append(
            f"{name}: the model misses the probe by {100 * found.rms:.2g} % rms. "
            f"{found.worst_part()}"
        )


def _add_validation(
    fit: Fit, cavities: list[Calibration], measured: list[Record], fixed: Settings
) -> None:
    records = [
        cavity.fit.prepared(record) for cavity, record in zip(cavities, measured, strict=True)
    ]
    found = comparing.compared(
        cavities, records, [each.detunings_hz()[0] for each in cavities], fixed
    )[0]
    own_hz = [comparing.own_detuning_hz(*pair) for pair in zip(cavities, records, strict=True)]
    retuned = comparing.compared(cavities, records, own_hz, fixed, may_steady=True)[0]
    fit._validations.append(found)
    fit.figures.setdefault("validation", []).append(
        {
            "file": found.waves.name,
            "rms_percent": 100 * found.rms,
            "retuned_rms_percent": 100 * retuned.rms,
            "detuning_hz": own_hz,
        }
    )
    if found.excess > comparing.POOR:
        fit.warnings.append(
            f"The station predicts {found.waves.name} only to {100 * found.rms:.2g} % rms. "
            f"{found.worst_part()}"
        )
