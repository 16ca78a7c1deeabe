"""The station file that a fit writes, with a comment on each value."""

import re
import tempfile
import textwrap
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from llrf_clients.running import toml_value
from llrf_emulator.config import loader
from llrf_emulator.config.declaration import find
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.errors import InputError
from llrf_tools.fit.figures import Figure

# By dotted key. A value is plain, a Figure, or lists and tables of these.
Settings = dict[str, Any]


def as_text(settings: Settings, remarks: Sequence[str] = ()) -> str:
    lines = [
        f"# {line}"
        for remark in remarks
        for line in textwrap.wrap("".join(c if c.isprintable() else " " for c in remark), 98)
    ]
    sections: dict[str, list[str]] = {"": ["format = 1"]}
    for key, value in settings.items():
        section, _, name = key.partition(".") if "." in key else ("", "", key)
        first, *rest = _lines(value, "")
        sections.setdefault(section, []).extend([f"{name} = {first}", *rest])
    for section, entries in sections.items():
        lines += ["", f"[{section}]"] * bool(section) + entries
    return "\n".join(lines) + "\n"


def as_config(settings: Settings) -> StationConfig:
    """Through the file's own text, so that what is checked is what is written."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        path = Path(folder, "fitted.toml")
        path.write_text(as_text(settings), "utf-8", errors="replace")
        try:
            return loader.load_file(path)
        except InputError as error:
            raise InputError(str(error).removeprefix(f"{path}: ")) from None


def _lines(value: Any, end: str) -> Iterator[str]:
    if isinstance(value, list) and _has_figures(value):
        yield "["
        yield from (f"    {line}" for item in value for line in _lines(item, ","))
        yield f"]{end}"
    elif isinstance(value, Mapping) and _has_figures(value):
        entries = ", ".join(f"{key} = {_plain(item)}" for key, item in value.items())
        comments = (f"{key} {item.uncertainty}" for key, item in value.items() if item.uncertainty)
        yield f"{{ {entries} }}{end} # {', '.join(comments)}"
    else:
        comment = value.uncertainty if isinstance(value, Figure) else ""
        text = f"{_plain(value)}{end}" + f" # {comment}" * bool(comment)
        # Only numbers can be broken across lines.
        is_long = len(text) > 500 and re.fullmatch(
            r'(\{"rate_hz" = \S+ "y" = )?[-+\d.e, \[\]]+\}?', text
        )
        yield from (
            textwrap.wrap(text, 96, subsequent_indent="    ", break_on_hyphens=False)
            if is_long
            else [text]
        )


def _has_figures(value: Any) -> bool:
    items = value.values() if isinstance(value, Mapping) else value
    return isinstance(value, Figure) or (
        isinstance(value, Mapping | list) and any(map(_has_figures, items))
    )


def _plain(value: Any) -> str:
    if not isinstance(value, Figure):
        return toml_value(value)
    is_precise = value.sigma is not None and 0 < value.sigma < 1e-5 * abs(value.value)
    return f"{value.value:.{12 if is_precise else 7}g}"


def stored_key(key: str) -> str:
    return key if key == "preset" else find(key)[0].stored_key


def overridden(found: Settings, given: Settings) -> Settings:
    """What was found, less what the user gave in any form, and then what the user gave."""
    replaced = {stored_key(key) for key in given if find(key)[1] is None}
    return {key: value for key, value in found.items() if stored_key(key) not in replaced} | given
