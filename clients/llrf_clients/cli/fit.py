"""`llrf-emu fit`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from llrf_clients.cli import options
from llrf_emulator.config import loader
from llrf_emulator.config.setting import Setting
from llrf_emulator.errors import InputError

_WAVE = "one name, or two with a comma between them: I and Q, or amplitude and phase"


def _text(metavar: str, description: str) -> Any:
    return typer.Option(metavar=metavar, help=description)


def fit(
    files: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="FILE...",
            help="Files of waveforms, which are fitted together. One may also be a Touchstone "
            "file, and one a record of detuning.",
        ),
    ] = None,
    output: Annotated[
        Path,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="The station file. The calibrated waves and a plot go beside it.",
        ),
    ] = Path("fitted.toml"),
    settings: options.Settings = None,
    peak_mv: Annotated[str | None, _text("MV", "The largest voltage in the record.")] = None,
    probe: Annotated[str | None, _text("NAMES", f"The probe: {_WAVE}.")] = None,
    forward: Annotated[str | None, _text("NAMES", "The forward wave, named likewise.")] = None,
    reverse: Annotated[str | None, _text("NAMES", "The reverse wave, or none.")] = None,
    beam: Annotated[
        str | None,
        _text(
            "NAMES", "The beam current in any unit, or none. By default the fit looks for a beam."
        ),
    ] = None,
    piezo: Annotated[str | None, _text("NAME", "The piezo's voltage, or none.")] = None,
    time: Annotated[str | None, _text("NAME", "The column of times.")] = None,
    rate: Annotated[str | None, _text("HZ", "The rate of the rows, in place of times.")] = None,
    form: Annotated[
        str | None,
        _text("KIND", "What a pair of columns is: iq, amplitude-degrees or amplitude-radians."),
    ] = None,
    sheet: Annotated[str | None, _text("NAME", "The sheet of a spreadsheet.")] = None,
    cavity: Annotated[int | None, _text("N", "Fit only this cavity of the file, from 1.")] = None,
    phase_sign: Annotated[
        int | None,
        _text(
            "1|-1",
            "1 if a higher frequency advances the file's phase, as in the emulator. By default "
            "the fit finds the sign from the Lorentz detuning.",
        ),
    ] = None,
    validate: Annotated[
        list[Path] | None, _text("FILE", "Another pulse to predict. Repeat it for more.")
    ] = None,
    microphonics: Annotated[
        str | None, _text("TABLE", "A record of detuning, as microphonics.recording takes it.")
    ] = None,
    preset: Annotated[
        str | None, _text("NAME", "The preset that a fit without waveforms changes.")
    ] = None,
    as_json: options.Json = False,
    force: options.Force = False,
) -> None:
    """Fit a station to measured waveforms, detuning or S-parameters. A poor fit exits 1."""
    from llrf_tools.fit import Channels, fit_station, report, result

    inputs = [*(files or ()), *(validate or ()), *[Path(microphonics or "")] * bool(microphonics)]
    outputs = result.output_paths(output, len(files or ()))
    if same := {path.resolve() for path in inputs} & {path.resolve() for path in outputs}:
        raise InputError(
            f"{min(same)} is an input, and the fit would replace it. Name another --output."
        )
    options.check_writable(*outputs, replaces=force)
    rate_hz = _number(rate, "--rate", "Hz")
    channels = Channels(probe, forward, reverse, beam, piezo, time, rate_hz, form, sheet, cavity)
    is_table = microphonics and microphonics.lstrip().startswith("{")
    found = fit_station(
        files or (),
        options.overrides(settings),
        _number(peak_mv, "--peak-mv", "MV"),
        channels,
        phase_sign,
        validate or (),
        loader.parse_value(microphonics or "") if is_table else microphonics,
        preset,
    )
    written = found.write(output, force)
    if as_json:
        print(json.dumps(found.to_dict() | {"files": list(map(str, written))}, indent=2))
    else:
        for table in report.tables(found):
            options.print_table(*table)
        for label, remarks in (
            ("Not determined", found.undetermined),
            ("Warning", found.warnings),
            ("Poor fit", found.failures),
        ):
            print(*(f"{label}: {remark}\n" for remark in remarks), sep="", end="")
        print(f"Wrote {', '.join(map(str, written))}")
    raise typer.Exit(0 if found.is_good else 1)


def _number(text: str | None, flag: str, unit: str) -> float | None:
    if text is None:
        return None
    return float(Setting(flag, "", unit=unit).validate(loader.parse_value(text), flag))
