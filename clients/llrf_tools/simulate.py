"""A run on the built-in controller, written to a file a piece at a time."""

import contextlib
import json
import math
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from llrf_emulator import Block, InputError, Station
from llrf_emulator.config import derived
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.engine.points import averaged
from llrf_emulator.physics.diagnostics import rms_errors
from llrf_emulator.recording.layout import UNITS
from llrf_tools.verdict import Verdict

FORMAT = 1
_CAVITY_SAMPLES_A_PIECE = 1 << 18
_PLOTTED_POINTS = 4000
_CSV_UNITS = {"√J": "sqrt_j", "√W": "sqrt_w"}

Columns = dict[str, NDArray]


def usual_seconds(config: StationConfig) -> float:
    """One pulse, or a CW station's fill and as long again."""
    parts = (
        ("fill_s", "flat_top_s", "decay_s") if derived.is_pulsed(config) else ("fill_s", "fill_s")
    )
    return float(sum(config[f"timing.{part}"] for part in parts)) or float(
        config["timing.window_s"]
    )


def pieces(station: Station, seconds: float, decimation: int = 1) -> Iterator[Block]:
    samples = round(seconds * station.sample_rate_hz) // decimation * decimation
    length = (
        max(_CAVITY_SAMPLES_A_PIECE // station.get("cavity.count") // decimation, 1) * decimation
    )
    for done in range(0, samples, length):
        yield station.run(min(length, samples - done) / station.sample_rate_hz)


def check_fits(config: StationConfig, seconds: float, decimation: int, output: Path) -> None:
    rows = round(seconds * config["sample_rate_hz"]) // decimation
    if rows < 1:
        raise InputError(
            f"{seconds:g} s is less than one row of {decimation} samples. Run for longer."
        )
    needed = rows * (config.count * 48 + 12) * (3 if output.suffix.lower() == ".csv" else 1)
    if needed > (free := shutil.disk_usage(output.resolve().parent).free):
        raise InputError(
            f"{output} would take {needed / 1e9:.3g} GB, and the disk has {free / 1e9:.3g}. Use "
            "--decimate, or --skip."
        )


def summary(config: StationConfig, seed: int, seconds: float) -> dict[str, Any]:
    """How well the true field is held, after the warm-up."""
    station, squares, samples, peak_kw = Station(config, seed), np.zeros(2), 0, 0.0
    station.advance(config["check.warm_up_s"])
    for block in pieces(station, seconds):
        if (field := block.field[:, block.flat_top].mean(0)).size:
            squares += np.square(rms_errors(field, derived.setpoint(config))) * field.size
            samples += field.size
        peak_kw = max(peak_kw, 1e-3 * float(abs(block.forward).max()) ** 2)
    amplitude, phase = np.sqrt(squares / samples).tolist() if samples else (math.nan, math.nan)
    return {
        "amplitude error": amplitude,
        "phase error": phase,
        "peak forward kW": peak_kw,
        "first fault": station.first_fault,
    }


def simulate(
    station: Station,
    seed: int,
    seconds: float,
    decimation: int,
    output: Path,
    on_progress: Callable[[float], None],
) -> tuple[Columns, Verdict]:
    """Returns a few thousand points of the first cavity to plot, and whether the run locked."""
    verdict = Verdict(station._config, seconds)
    rate_hz, start = station.sample_rate_hz, station.sample
    stride, kept, rows = math.ceil(seconds * rate_hz / decimation / _PLOTTED_POINTS), [], 0
    opened = (
        _csv(output) if output.suffix.lower() == ".csv" else _hdf5(output, station._config, seed)
    )
    with opened as write:
        for block in pieces(station, seconds, decimation):
            columns = {
                "time_s": (
                    block.first_sample + np.arange(0, len(block), decimation) + (decimation - 1) / 2
                )
                / rate_hz
            }
            columns["beam_gate"] = averaged(block.beam_gate.astype(np.float32), decimation)
            columns |= {name: averaged(getattr(block, name), decimation).T for name in UNITS}
            if block.has_monitors:
                columns["pickup"] = averaged(block.pickup, decimation)
                columns["reference"] = averaged(block.reference, decimation)
            write(columns)
            verdict.add(block)
            kept.append(
                {
                    name: rows_of.reshape(len(rows_of), -1)[-rows % stride :: stride, 0].copy()
                    for name, rows_of in columns.items()
                }
            )
            rows += len(columns["time_s"])
            on_progress((station.sample - start) / rate_hz / seconds)
    return {name: np.concatenate([piece[name] for piece in kept]) for name in kept[0]}, verdict


@contextlib.contextmanager
def _hdf5(path: Path, config: StationConfig, seed: int) -> Iterator[Callable[[Columns], None]]:
    import h5py

    def write(columns: Columns) -> None:
        for name, rows in columns.items():
            if name not in file:
                row = rows.shape[1:]
                file.create_dataset(
                    name,
                    (0, *row),
                    rows.dtype,
                    maxshape=(None, *row),
                    chunks=(max(8192 // config.count, 1), *row),
                )
                file[name].attrs["unit"] = (UNITS | {"time_s": "s"}).get(name, "")
            file[name].resize(len(file[name]) + len(rows), axis=0)
            file[name][-len(rows) :] = rows

    with h5py.File(path, "w") as file:
        file.attrs.update(
            format=FORMAT,
            kind="llrf-emulator simulation",
            seed=seed,
            sample_rate_hz=config["sample_rate_hz"],
        )
        file["station"] = json.dumps(config.to_dict())
        yield write


@contextlib.contextmanager
def _csv(path: Path) -> Iterator[Callable[[Columns], None]]:
    def write(columns: Columns) -> None:
        flat = {name: columns[name] for name in ("time_s", "beam_gate")}
        for cavity in range(columns["field"].shape[1]):
            for name, unit in UNITS.items():
                values, label = columns[name][:, cavity], f"cav{cavity + 1}_{name}"
                parts = {
                    f"{label}_{part}_{_CSV_UNITS.get(unit)}": x
                    for part, x in (("i", values.real), ("q", values.imag))
                }
                flat |= parts if unit in _CSV_UNITS else {label: values}
        for name in [name for name in ("pickup", "reference") if name in columns]:
            flat |= {f"{name}_i": columns[name].real, f"{name}_q": columns[name].imag}
        header = ",".join(flat) if file.tell() == 0 else ""
        np.savetxt(
            file, np.column_stack(list(flat.values())), "%.12g", ",", header=header, comments=""
        )

    with path.open("w") as file:
        yield write
