"""Keeps the autosave file up to date, from a thread, so that the loop never waits for a disk."""

import json
import threading
from pathlib import Path
from typing import Any

from llrf_emulator.config import autosave
from llrf_emulator.config.declaration import find
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.wire.whole_files import write_whole

_BETWEEN_SAVES_S = 0.1
_BETWEEN_RETRIES_S = 1.0


class Autosaver:
    def __init__(self, config: StationConfig, order: dict[str, Any]) -> None:
        self._path, self._checksums = Path(order["path"]), order["checksums"]
        self._config = config
        self._entries: dict[str, str] = {}
        # For each key that is yet to be saved, the settings as a user last left it.
        self._unsaved = dict.fromkeys(order["restored"], config)
        self._is_due, self._must_stop = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._keep_saving, daemon=True)
        self.trouble = ""

    def start(self) -> None:
        self._is_due.set()
        self._thread.start()

    def note_change(self, key: str, config: StationConfig, is_a_users: bool) -> None:
        before, self._config = self._config, config
        if is_a_users and config is not before:
            # One change may bring others: a handover to the PVs sets their drive.
            keys = [k for k in self._checksums if config.stored(k) is not before.stored(k)]
            self._unsaved.update(dict.fromkeys([*keys, find(key)[0].stored_key], config))
            self._is_due.set()

    def close(self) -> None:
        if self._thread.is_alive():
            self._must_stop.set()
            self._is_due.set()
            self._thread.join()

    def _keep_saving(self) -> None:
        while not self._must_stop.is_set():
            self._is_due.wait(_BETWEEN_RETRIES_S if self.trouble else None)
            self._is_due.clear()
            self._save()
            self._must_stop.wait(_BETWEEN_SAVES_S)
        if self._unsaved:
            self._save()

    def _save(self) -> None:
        for key in list(self._unsaved):
            value = autosave.plain_value(self._unsaved.pop(key), key)
            self._entries[key] = json.dumps({"value": value, "replaces": self._checksums[key]})
            if autosave.checksum(value) == self._checksums[key]:
                del self._entries[key]
        try:
            write_whole(self._path, autosave.text_of(self._config, self._entries), is_durable=True)
        except OSError as error:
            self.trouble = f"The settings cannot be saved to {self._path}: {error.strerror}."
        else:
            self.trouble = ""
