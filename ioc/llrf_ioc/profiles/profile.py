"""Reads a profile for one cavity and prefix, and refuses a mistake with its line."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from llrf_emulator.config import loader
from llrf_emulator.config.station_config import Given, StationConfig
from llrf_emulator.config.text_files import decode, read_bytes
from llrf_emulator.config.toml_text import parse_document
from llrf_emulator.errors import InputError, shown, suggestion
from llrf_ioc.profiles.entries import (
    Command,
    Entry,
    Following,
    Mapped,
    MistakeError,
    Stored,
    Taken,
    entry_of,
)
from llrf_ioc.pvs import Pv, PvTable

_SHIPPED = Path(__file__).parent
_KEYS = ("format", "description", "prefix", "settings", "pvs")
_NAME = re.compile(r"[A-Za-z0-9_:;+\-\[\]<>{}]{1,60}(\.[A-Z][A-Z0-9]{0,3})?")
_PART = re.compile(r"\$\((\w+)\)")
_MARK = "SIM:STATION"
SIMULATED = "SIM:"  # a prefix that starts so is not taken for a real machine's


@dataclass(frozen=True)
class Profile:
    name: str
    prefix: str
    entries: dict[str, Entry]  # by the name in the file
    whole_names: dict[str, str]  # of those that are served
    settings: tuple[Given, ...]

    @property
    def shared_names(self) -> set[str]:
        """The PVs outside the prefix, which neighbouring cavities have too."""
        return {whole for name, whole in self.whole_names.items() if _PART.search(name)}

    @property
    def telltale(self) -> str:
        """A PV that the real machine has too, by which to ask whether it is within reach."""
        return next(whole for name, whole in self.whole_names.items() if not _PART.search(name))

    @property
    def unplaced(self) -> list[str]:
        """The shared PVs that this prefix gives no name to."""
        return [name for name in self.entries if name not in self.whole_names]


def shipped_names() -> list[str]:
    return sorted(path.stem for path in _SHIPPED.glob("*.toml"))


def beside(folder: Path, use: str) -> str:
    """NAME=PREFIX as another file in that folder gives it."""
    source, prefix = _split(use)
    return use if source in shipped_names() else f"{folder.resolve() / source}={prefix}"


def load_profiles(uses: Sequence[str], cavities: int) -> tuple[Profile, ...]:
    """Each use is NAME=PREFIX or FILE=PREFIX. A profile's second use serves the second cavity.

    Raises:
        InputError: A use or a file is refused.
    """
    profiles: list[Profile] = []
    counts: Counter[Path] = Counter()
    for source, prefix in map(_split, uses):
        path = _SHIPPED / f"{source}.toml" if source in shipped_names() else Path(source)
        if not path.exists():
            names = shipped_names()
            raise InputError(
                f"There is no profile {shown(source)}.{suggestion(source, names)} Give a file, or "
                f"one of {', '.join(names)}."
            )
        counts[path.resolve()] += 1
        if (number := counts[path.resolve()]) > cavities:
            raise InputError(
                f"Each use of the profile {source} serves the next cavity, and the station has "
                f"only {cavities}."
            )
        profiles.append(_Reader(path, prefix, number, PvTable(SIMULATED, cavities)).profile())
    return tuple(profiles)


def with_settings(config: StationConfig, profiles: Sequence[Profile]) -> StationConfig:
    """The station as the profiles need it, but for what its user has set."""
    written = config.written_keys()
    for given in (given for profile in profiles for given in profile.settings):
        if given.setting.stored_key not in written:
            config = config.changed(given)
    return config


def _split(use: Any) -> tuple[str, str]:
    source, _, prefix = use.rpartition("=") if isinstance(use, str) else ("", "", "")
    if not (source and prefix):
        raise InputError(
            f"A profile is given as NAME=PREFIX, such as lcls2=ACCL:L1B:0230:, not {shown(use)}."
        )
    if not _NAME.fullmatch(prefix) or "." in prefix:
        raise InputError(
            f"A profile's prefix must be letters, digits or _:;+-[]<>{{}}, not {shown(prefix)}."
        )
    return source, prefix


class _Reader:
    def __init__(self, path: Path, prefix: str, cavity_number: int, table: PvTable) -> None:
        self._path, self._prefix, self._number, self._table = path, prefix, cavity_number, table
        text = decode(read_bytes(path, 1 << 20), str(path))
        self._lines, self._document = text.split("\n"), parse_document(text, str(path))
        self._entries: dict[str, Entry] = {}

    def profile(self) -> Profile:
        document = self._document
        if "format" not in document:
            raise InputError(f"{self._path}, line 1: a profile must start with format = 1.")
        loader.check_format(document, self._path)
        for key, value in document.items():
            if key not in _KEYS:
                raise self._error(key, f"a profile has no such key.{suggestion(key, _KEYS)}")
            if not isinstance(value, dict if key in ("settings", "pvs") else str):
                raise self._error(key, f"it cannot be {shown(value)}.")
        if not document.get("pvs"):
            raise InputError(f"{self._path} has no PVs. List them under [pvs].")
        try:
            for name, given in document["pvs"].items():
                self._entries[name] = entry_of(given, self._find)
            for name in self._entries:
                self._check_references(self._entries[name])
        except MistakeError as mistake:
            raise self._error(name, str(mistake), mistake.word) from None
        self._entries.setdefault(_MARK, Mapped(pv=_MARK))
        if self._entries[_MARK] != Mapped(pv=_MARK):
            raise self._error(_MARK, "it tells clients that this is an emulator, so leave it out.")
        names = dict(self._whole_names())
        return Profile(self._path.stem, self._prefix, self._entries, names, self._settings())

    def _find(self, name: Any) -> Pv:
        """A cavity's PV without its CAVn: is that of the cavity which the profile serves."""
        if pv := self._table.find(name) or self._table.find(f"CAV{self._number}:{name}"):
            return pv
        hint = self._table.hint(name) or self._table.hint(f"CAV1:{name}")
        raise MistakeError(name, f"the emulator has no PV {shown(name)}.{hint}")

    def _check_references(self, entry: Entry) -> None:
        numbers = [limit for limit in (entry.minimum, entry.maximum) if isinstance(limit, str)]
        if isinstance(entry, Command):
            numbers += [each.name for each in entry.writes.values() if isinstance(each, Taken)]
            numbers += [*entry.copies, *entry.copies.values()]
        if isinstance(entry, Following):
            numbers.append(entry.pv)
            if isinstance(self._entries.get(entry.pv), Following):
                raise MistakeError(entry.pv, f"{entry.pv} follows a PV itself. Follow that one.")
        for name in numbers:
            if not self._is_number(name):
                raise MistakeError(name, f"{shown(name)} is not a number PV of this profile.")
        for name in entry.copies if isinstance(entry, Command) else ():
            if not isinstance(self._entries[name], Stored):
                raise MistakeError(name, f"{name} has no value of its own to copy to.")
        if not numbers and float(entry.minimum) > float(entry.maximum):
            raise MistakeError("minimum", "minimum is above maximum.")

    def _is_number(self, name: Any) -> bool:
        match self._entries.get(name) if isinstance(name, str) else None:
            case Following() | Stored(value=float()):
                return True
            case Mapped(pv=pv, time_format=""):
                return self._find(pv).kind == "number"
        return False

    def _whole_names(self) -> Iterator[tuple[str, str]]:
        pieces = _PART.split(self._document.get("prefix", ""))
        parts = pieces[1::2]
        matched = re.fullmatch("(.+)".join(map(re.escape, pieces[::2])), self._prefix)
        values = dict(zip(parts, matched.groups(), strict=True)) if matched else {}
        for name in self._entries:
            used = _PART.findall(name)
            if unknown := set(used) - set(parts):
                raise self._error(name, f"the profile's prefix has no part $({min(unknown)}).")
            if used and not matched:
                continue
            whole = _PART.sub(lambda part: values[part[1]], name) if used else self._prefix + name
            if not _NAME.fullmatch(whole) or whole.endswith((".VAL", ".PROC")):
                raise self._error(
                    name,
                    f"{shown(whole)} is not a valid name. It has at most 60 letters, digits or "
                    "_:;+-[]<>{}, and may end in a field other than .VAL and .PROC, which every "
                    "PV has.",
                )
            yield name, whole

    def _settings(self) -> tuple[Given, ...]:
        found = []
        for key, value in loader.with_tables_beside(
            self._path.parent, self._document.get("settings", {})
        ).items():
            try:
                found.append(given := Given.of(key, value))
                if not given.setting.live or given.setting.kind in ("action", "table"):
                    raise InputError("a profile takes only live numbers, switches and choices.")
            except InputError as error:
                raise self._error("settings", str(error), key.rpartition(".")[2]) from None
        return tuple(found)

    def _error(self, name: str, reason: str, word: str = "") -> InputError:
        """TOML's reader keeps no positions, so the line is found by its text."""
        start = re.compile(rf"""\s*\[*\s*(pvs\s*\.\s*)?["']?{re.escape(name)}["']?\s*[=.\]]""")
        first = next((n for n, line in enumerate(self._lines) if start.match(line)), 0)
        has_word = re.compile(rf"[^#]*(?<!\w){re.escape(word)}(?!\w)", re.IGNORECASE)
        later = (n for n in range(first, len(self._lines)) if has_word.match(self._lines[n]))
        number = next(later, first) if word else first
        return InputError(f"{self._path}, line {number + 1}: {name}: {reason}")
