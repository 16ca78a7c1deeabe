"""Builds a station's settings from a preset, a file, `ideal` and overrides, in that order."""

import warnings
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from llrf_emulator.config import data_sheet, derived, masks, review
from llrf_emulator.config.consistency import cautions
from llrf_emulator.config.declaration import SETTINGS, find
from llrf_emulator.config.plausibility import implausible_size
from llrf_emulator.config.setting import Kind
from llrf_emulator.config.station_config import Draft, Given, Layers, StationConfig
from llrf_emulator.config.tables import table_from_setting
from llrf_emulator.config.text_files import decode, read_bytes
from llrf_emulator.config.toml_text import check_path, parse_document
from llrf_emulator.config.toml_text import parse_value as parse_value
from llrf_emulator.errors import InputError, shown, suggestion

_PRESETS = Path(__file__).with_name("presets")
_LARGEST_FILE_BYTES = 16 << 20
_LATEST_FORMAT = 2
_SECTIONS = {key.partition(".")[0] for key in SETTINGS if "." in key}

Overrides = Mapping[str, Any] | None


def preset_names() -> list[str]:
    return sorted(path.stem for path in _PRESETS.glob("*.toml"))


def load_preset(name: str, overrides: Overrides = None, ideal: bool = False) -> StationConfig:
    """It is not reviewed, since programs make many of these and often bring their own drive."""
    return _finish(*_file_layers(_preset_path(name)), overrides, ideal, is_reviewed=False)


def load_file(
    path: str | PathLike[str], overrides: Overrides = None, ideal: bool = False
) -> StationConfig:
    return _finish(*_file_layers(Path(path)), overrides, ideal)


def load(
    source: str, overrides: Overrides = None, ideal: bool = False, folder: Path = Path()
) -> StationConfig:
    """A preset or a file, as the command line names it. Overrides name tables from `folder`."""
    return _finish(*_source_layers(source), overrides, ideal, folder)


def load_adapted(
    source: str, settings: Mapping[str, Any], folder: Path, overrides: Overrides
) -> StationConfig:
    """A station with the settings of a file in `folder` over it, and overrides over those.

    It is not reviewed, since a drill starts from a station that is wrong on purpose.
    """
    layers, version = _source_layers(beside(folder, source))
    _add_layer(layers, settings, folder)
    return _finish(layers, version, overrides, ideal=False, is_reviewed=False)


def beside(folder: Path, source: str) -> str:
    """A preset or a station file, as another file in that folder names it."""
    return source if source.strip().lower() in preset_names() else str(folder.resolve() / source)


def with_tables_beside(folder: Path, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Overrides from a file in that folder, with its tables' paths made absolute."""
    settings = dict(_dotted(overrides, ""))
    for key, value in settings.items():
        file = value.get("file") if isinstance(value, Mapping) else value
        if find(key)[0].kind is Kind.TABLE and file and isinstance(file, str):
            path = str(folder.resolve() / file)
            settings[key] = {**value, "file": path} if isinstance(value, Mapping) else path
    return settings


def read_toml(path: Path) -> dict[str, Any]:
    return parse_document(decode(read_bytes(path, _LARGEST_FILE_BYTES), str(path)), str(path))


def check_format(document: dict[str, Any], path: Path, latest: int = 1) -> int:
    """Takes the version out of a file's keys. A file that gives none is of the first."""
    version = document.pop("format", 1)
    if version not in range(1, latest + 1) or isinstance(version, bool):
        known = " or ".join(map(str, range(1, latest + 1)))
        raise InputError(
            f"{path}: format = {shown(version)} is unknown. This release reads format = {known}; "
            "a higher one needs a later release."
        )
    return int(version)


def _preset_path(name: object) -> Path:
    names = preset_names()
    word = str(name).strip().lower()
    if word not in names:
        raise InputError(
            f"Unknown preset {shown(name)}.{suggestion(word, names)} "
            f"The presets are {', '.join(names)}."
        )
    return _PRESETS / f"{word}.toml"


def _source_layers(source: str) -> tuple[Layers, int]:
    path = Path(source)
    is_preset = source.strip().lower() in preset_names()
    is_file = not is_preset and (path.suffix or len(path.parts) > 1 or path.exists())
    return _file_layers(path if is_file else _preset_path(source))


def _file_layers(path: Path) -> tuple[Layers, int]:
    """What the file and its preset give, and the file's format."""
    document, layers = read_toml(path), Layers()
    version = check_format(document, path, _LATEST_FORMAT)
    try:
        if "preset" in document:
            layers, _ = _file_layers(_preset_path(document.pop("preset")))
        _add_layer(layers, {"name": path.stem} | document, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return layers, version


def _add_layer(layers: Layers, document: Mapping[str, Any], folder: Path) -> None:
    written = [_given(key, value, folder) for key, value in _dotted(document, "")]
    layer: dict[tuple[str, int | None], Given] = {}
    for given in data_sheet.with_one_coupling(written):
        if other := layer.get((given.setting.stored_key, given.cavity)):
            raise InputError(
                f"{other.key} and {given.key} give the same quantity. Keep one of them."
            )
        layer[given.setting.stored_key, given.cavity] = given
    if any(given.key == "amplifier.table" and given.values[0] for given in written):
        layers.pop("amplifier.kind", None)  # A measured curve replaces the curve beneath it.
    # A value for one cavity wins over that for all, whichever is written first.
    for given in sorted(layer.values(), key=lambda given: given.cavity is not None):
        earlier = [] if given.cavity is None else layers.get(given.setting.stored_key, [])
        layers[given.setting.stored_key] = [*earlier, given]


def _given(key: str, value: Any, folder: Path) -> Given:
    setting, _ = find(key)
    if setting.kind is Kind.ACTION:
        raise InputError(f"{key} is an action. Set it on a station that is running.")
    if setting.kind is Kind.TABLE:
        check_path(key, value.get("file") if isinstance(value, Mapping) else value)
        value = table_from_setting(key, value, folder)
    elif key in masks.KEYS.values() and not isinstance(value, list | tuple):
        check_path(key, value.get("file") if isinstance(value, Mapping) else value)
        value = masks.points(table_from_setting(key, value, folder))
    return Given.of(key, value, is_preset=folder == _PRESETS)


def _dotted(document: Mapping[str, Any], above: str) -> Iterator[tuple[str, Any]]:
    for name, value in document.items():
        key = f"{above}{name}"
        is_section = key in _SECTIONS or (above.count(".") == 1 and str(name).isdigit())
        if isinstance(value, Mapping) and (is_section or (value and not above)):
            if key in SETTINGS:
                yield key, value
            else:
                yield from _dotted(value, f"{key}.")
        else:
            yield key, value


def _finish(
    layers: Layers,
    version: int,
    overrides: Overrides,
    ideal: bool,
    folder: Path = Path(),
    is_reviewed: bool = True,
) -> StationConfig:
    if ideal:
        layers = _idealised(layers)
    _add_layer(layers, overrides or {}, folder)
    # The presets as shipped are known to work, and start sooner for it.
    is_reviewed &= not all(given.is_preset for each in layers.values() for given in each)
    layers = data_sheet.with_lorentz_modes(layers)
    # First, since such a slip often leads to an error that does not name it.
    if is_reviewed and (slip := implausible_size(layers)):
        warnings.warn(slip, stacklevel=4)
    config = review.completed(layers) if version >= 2 else StationConfig(layers)
    notes = cautions(config, [config.of_cavity(n) for n in range(config.count)])
    if is_reviewed:
        notes += review.findings(config, layers, is_completed=version >= 2)
    for note in notes:
        warnings.warn(note, stacklevel=4)
    return config


def _idealised(layers: Layers) -> Layers:
    kept = {key: given for key, given in layers.items() if not SETTINGS[key].imperfection}
    plain = Draft(kept)
    optimal_hz = [derived.optimal_detuning_hz(plain.of_cavity(n)) for n in range(plain.count)]
    return kept | {"cavity.detuning_hz": [Given.of("cavity.detuning_hz", optimal_hz, True)]}
