"""TOML as people type it: values on the command line, and what to say of a file's mistakes."""

import re
import tomllib
from typing import Any

from llrf_emulator.config import units
from llrf_emulator.config.declaration import find
from llrf_emulator.errors import InputError

_LONGEST_MENDED_LINE = 2000
_ESCAPES = str.maketrans({"\b": r"\b", "\t": r"\t", "\n": r"\n", "\f": r"\f", "\r": r"\r"})
_QUOTED = r""""[^"]*"|'[^']*'"""
# A key inside braces, or else a value, which is the one group.
_ITEM = re.compile(rf"""[\w.-]+\s*=|({_QUOTED}|[^\s,\[\]{{}}][^,\[\]{{}}]*(?<!\s))""")
_COMMENT = re.compile(rf"({_QUOTED})|\s*#.*")
_SECTION = re.compile(r"\s*\[\[?\s*([\w.]+)\s*\]")
_ASSIGNMENT = re.compile(r"\s*([^\s=:\[{#][^=:]*?)\s*[=:]\s*(.*)")


def parse_value(text: str) -> Any:
    """A value as it is typed on the command line: TOML, in which text needs no quotes."""
    if (value := _parsed(text)) is not None:
        return value
    is_nested = text.lstrip().startswith(("[", "{")) and len(text) <= _LONGEST_MENDED_LINE
    if is_nested and (value := _parsed(_mended(text.strip()))) is not None:
        return value
    try:
        return float(text)  # TOML has no .5 or 5.
    except ValueError:
        return text.strip()


def parse_document(text: str, name: str) -> dict[str, Any]:
    """Reads a file's text.

    Raises:
        InputError: It is not TOML. The message says how to write the line, if that is plain.
    """
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        lines = text.rstrip().split("\n")
        place = re.search(r"at line (\d+)", str(error))
        number = min(int(place[1]), len(lines)) if place else len(lines)
        advice = _advice(lines[:number], is_repeated="overwrite" in str(error))
        reason = f"line {number}: {advice}" if advice else f"{error}."
        raise InputError(f"{name} is not valid TOML: {reason}") from None


def check_path(key: str, path: object) -> None:
    """Refuses a Windows path whose backslashes happened to be valid escapes, as in "data\\test"."""
    if isinstance(path, str) and (typed := path.translate(_ESCAPES)) != path:
        raise InputError(
            f"{key}: between double quotes, a backslash starts an escape. Write '{typed[:200]}'."
        )


def _advice(lines: list[str], is_repeated: bool) -> str:
    """How to write the last of these lines."""
    if len(lines[-1]) > _LONGEST_MENDED_LINE:
        return ""
    line = _COMMENT.sub(r"\1", lines[-1]).strip()
    above = next((f"{each[1]}." for each in map(_SECTION.match, reversed(lines)) if each), "")
    if not (assignment := _ASSIGNMENT.match(line)):
        # It may be one line of a longer list.
        mended = _ITEM.sub(_mended_item, line)
        owner = next(filter(None, map(_ASSIGNMENT.match, reversed(lines))), None)
        if owner and owner[2].startswith("[") and mended != line and _parsed(f"[{mended}]"):
            return f"in {above}{owner[1]}, write {mended}"
        return ""
    name, value = assignment.groups()
    if is_repeated:
        return f"{above}{name} is given twice. Keep one."
    if not re.fullmatch(r"""[A-Za-z0-9_.\-"']+""", name):
        try:
            find(above + name)
        except InputError as error:
            return str(error)
    if not value:
        return f"{above}{name} has no value. Give one, or remove the line."
    mended = f"{name} = {_mended(value)}"
    if _parsed(_mended(value)) is None or mended.split() == line.split():
        return ""
    return f"for {above}{name}, write {mended}"


def _parsed(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return None


def _mended(text: str) -> str:
    return _ITEM.sub(_mended_item, text) if text.startswith(("[", "{")) else _mended_value(text)


def _mended_item(item: re.Match[str]) -> str:
    return _mended_value(item[1]) if item[1] else item[0]


def _mended_value(text: str) -> str:
    """One value as TOML would have it."""
    bare = text.strip("\"'“”„‘’")
    if "\\" in bare:
        return f"'{bare}'"  # Between double quotes, a backslash would start an escape.
    if _parsed(text) is not None:
        return text
    if text.lower() in ("true", "yes", "on", "false", "no", "off"):
        return "true" if text.lower() in ("true", "yes", "on") else "false"
    try:
        number, unit = units.split(text) or (0.0, "text")
    except InputError:
        return f'"{bare}"'  # The setting then says what is wrong with it.
    return f'"{bare}"' if unit else f"{number:.15g}"
