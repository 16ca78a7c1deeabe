"""What a fit gives: figures, remarks and files."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from llrf_emulator import Station
from llrf_emulator.errors import InputError
from llrf_tools.fit import station_file
from llrf_tools.fit.figures import Figure
from llrf_tools.fit.replay import Comparison
from llrf_tools.fit.touchstone import Sweep

FORMAT = 1


@dataclass
class Fit:
    """A station that was fitted to measurements.

    Attributes:
        settings: The station's settings by their dotted keys. A fitted one is a `Figure`.
        figures: What the fit found, as `llrf-emu fit --json` prints it, with each value a `Figure`.
        undetermined: A sentence for each thing that the data does not determine.
        warnings: A sentence for each fault in the data, and each doubt about the station.
        failures: A sentence for each reason that makes this a poor fit.
    """

    settings: dict[str, Any] = field(default_factory=dict)
    figures: dict[str, Any] = field(default_factory=dict)
    undetermined: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    # For each file: the whole station's, and then each cavity's if there are several.
    _replays: list[list[Comparison]] = field(default_factory=list, repr=False)
    _validations: list[Comparison] = field(default_factory=list, repr=False)
    _sweep: Sweep | None = field(default=None, repr=False)
    _detuning: Any = field(default=None, repr=False)

    @property
    def is_good(self) -> bool:
        """Whether the station describes the measurements."""
        return not self.failures

    def station(self, seed: int = 0) -> Station:
        """Make the fitted station.

        Args:
            seed: The seed of its noise.

        Returns:
            The station, at sample 0.
        """
        return Station(station_file.as_config(self.settings), seed)

    def to_dict(self) -> dict[str, Any]:
        """Give the figures and the remarks in types that JSON has.

        Returns:
            What `llrf-emu fit --json` prints. A `Figure` has `value`, `sigma` and `is_determined`.
        """
        remarks = {name: getattr(self, name) for name in ("undetermined", "warnings", "failures")}
        return {"format": FORMAT, "is_good": self.is_good, **_plain(self.figures), **remarks}

    def write(self, path: str | PathLike[str], force: bool = False) -> list[Path]:
        """Write the station file, and beside it the calibrated waves and a plot.

        Args:
            path: The station file, which ends in `.toml`.
            force: Replace files that exist.

        Returns:
            The files that were written.

        Raises:
            InputError: A file exists, or the name does not end in `.toml`.
        """
        from llrf_tools.fit import plot

        station, picture, *tables = paths = output_paths(Path(path), len(self._replays))
        if existing := [each for each in paths if each.exists() and not force]:
            raise InputError(
                f"{existing[0]} exists. Name another file, or force it to be replaced."
            )
        remarks = ["Written by llrf-emu fit. Each ± is one standard deviation."]
        remarks += (
            [f"POOR FIT. {each}" for each in self.failures] + self.warnings + self.undetermined
        )
        station.write_text(station_file.as_text(self.settings, remarks), "utf-8", errors="replace")
        for table, replays in zip(tables, self._replays, strict=True):
            _write_waves(table, replays)
        fitted = [each for replays in self._replays for each in replays[1:] or replays]
        plot.figure(fitted, self._validations, self._sweep, self._detuning).savefig(picture)
        return paths


def output_paths(station: Path, records: int) -> list[Path]:
    """The station file, the plot, and a table for each file of waveforms."""
    if station.suffix.lower() != ".toml":
        raise InputError(f"The station file's name must end in .toml, and {station} does not.")
    stems = [station.stem + f"-{number}" * (number > 1) for number in range(1, records + 1)]
    return [station, station.with_suffix(".png"), *(station.with_name(f"{s}.csv") for s in stems)]


def _write_waves(path: Path, replays: list[Comparison]) -> None:
    whole = replays[0].waves
    waves = {"probe": whole.probe, "forward": whole.forward}
    waves |= {} if whole.beam is None else {"beam": whole.beam}
    for number, each in enumerate(replays[1:], 1):
        waves |= {
            f"cav{number}_probe": each.waves.probe,
            f"cav{number}_forward": each.waves.forward,
        }
    columns = {"time_s": whole.time_s}
    for name, wave in waves.items():
        columns |= {f"{name}_i": wave.real, f"{name}_q": wave.imag}
    columns |= {} if whole.piezo_v is None else {"piezo_v": whole.piezo_v}
    table = np.column_stack(list(columns.values()))
    np.savetxt(path, table, "%.12g", ",", header=",".join(columns), comments="")


def _plain(value: Any) -> Any:
    if isinstance(value, Figure):
        return _plain(asdict(value))
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
