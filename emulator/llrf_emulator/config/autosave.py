"""The autosave file: the settings that were changed while a station ran, over its own values.

Beside each is a checksum of the value that it replaced. If the station file or `--set` now gives
another, somebody has chosen that since, and it wins.
"""

import json
import warnings
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from llrf_emulator.config.declaration import SETTINGS
from llrf_emulator.config.setting import Kind
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.config.tables import table_from_setting
from llrf_emulator.errors import InputError, shown

FORMAT = 1
_KIND = "llrf-emulator autosave"
_WAY_OUT = "Name another file for --autosave, or remove this one to start without its settings."


def plain_value(config: StationConfig, key: str) -> Any:
    """A stored setting in the form that `StationConfig.from_dict` takes."""
    stored = config.stored(key)
    return stored.to_dict() if hasattr(stored, "to_dict") else config.get(key)


def checksum(value: Any) -> str:
    return f"{zlib.crc32(json.dumps(value).encode()):08x}"


def text_of(config: StationConfig, entries: Mapping[str, str]) -> str:
    """The file's text, with a line for each entry, which is given as JSON."""
    head = {"format": FORMAT, "kind": _KIND, "station": config["name"], "cavities": config.count}
    lines = ",".join(f"\n  {json.dumps(key)}: {entries[key]}" for key in sorted(entries))
    return f'{json.dumps(head)[:-1]}, "settings": {{{lines}\n}}}}\n'


def restore(config: StationConfig, path: Path) -> tuple[StationConfig, dict[str, Any]]:
    """Put a file's settings over a station's own.

    Returns:
        The station with those settings, and what the engine needs to go on saving them: the
        `path`, the `restored` keys, and the `checksums` of the station's own values.

    Raises:
        InputError: The file is not this station's autosave file, or holds a bad value.
    """
    own = config.to_dict()
    checksums = {key: checksum(value) for key, value in own.items() if SETTINGS[key].live}
    saved = {}
    for key, entry in (_read(path, config) if path.exists() else {}).items():
        if key not in checksums:
            raise InputError(f"{path}: {shown(key)} is not a live setting. {_WAY_OUT}")
        if entry.get("replaces", checksums[key]) == checksums[key]:
            saved[key] = entry["value"]
        elif checksum(entry["value"]) != checksums[key]:
            warnings.warn(
                f"{key} is not restored from {path}, where it is {shown(entry['value'])}: the "
                "station file or --set has changed it since.",
                stacklevel=2,
            )
    try:
        for key, value in saved.items():
            if SETTINGS[key].kind is Kind.TABLE:
                table_from_setting(key, value, None)  # since `from_dict` trusts its tables
        restored = StationConfig.from_dict(own | saved) if saved else config
    except InputError as error:
        raise InputError(f"{path}: {error} {_WAY_OUT}") from None
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{path} holds a damaged table. {_WAY_OUT}") from None
    return restored, {"path": str(path.resolve()), "restored": list(saved), "checksums": checksums}


def _read(path: Path, config: StationConfig) -> dict[str, dict[str, Any]]:
    not_ours = InputError(f"{path} is not an autosave file. {_WAY_OUT}")
    try:
        if not path.is_file():
            raise not_ours
        document = json.loads(path.read_bytes().strip() or text_of(config, {}))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError):
        raise not_ours from None
    if not isinstance(document, dict) or "format" not in document:
        raise not_ours
    if document["format"] != FORMAT:
        raise InputError(
            f"{path}: format = {shown(document['format'])} is unknown. This release reads "
            f"format = {FORMAT}; a higher one needs a later release."
        )
    entries = document.get("settings")
    if document.get("kind") != _KIND or not isinstance(entries, dict):
        raise not_ours
    if not all(isinstance(entry, dict) and "value" in entry for entry in entries.values()):
        raise not_ours
    name, cavities = document.get("station"), document.get("cavities")
    if (name, cavities) != (config["name"], config.count):
        raise InputError(
            f"{path} holds the settings of {shown(name)} with cavity.count = {shown(cavities)}, "
            f"and this is {shown(config['name'])} with {config.count}. {_WAY_OUT}"
        )
    return entries
