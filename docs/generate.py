"""Writes settings.md and pvs.md from the declaration."""

import math
from pathlib import Path

from llrf_emulator.config import drill
from llrf_emulator.config.declaration import SETTINGS
from llrf_emulator.config.setting import Kind
from llrf_ioc.pvs import DECLARED
from llrf_tools import linac

MADE = "<!-- `make reference` writes this from the declaration. -->"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(
        "| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines
    )


def default(setting):
    if setting.form:
        return f"gives `{setting.form.key}`"
    if setting.default is None:
        return "required"
    if callable(setting.default):
        return "derived"
    value = setting.default
    return (
        ""
        if value in ("", ())
        else f"{value:g}"
        if isinstance(value, float)
        else str(value).replace("True", "true").replace("False", "false")
    )


def takes(setting):
    if setting.choices:
        return ", ".join(setting.choices)
    low, high = setting.limits
    span = f"{low:g} to {high:g} {setting.unit}".strip() if math.isfinite(low) else ""
    if setting.is_list:
        return f"up to {setting.most_items} of {span or 'the keys below'}"
    return span if setting.kind in (Kind.NUMBER, Kind.INTEGER) else str(setting.kind)


def rows(settings, above=""):
    for setting in settings:
        marks = "L" * setting.live + "C" * setting.per_cavity + "I" * setting.imperfection
        yield [
            f"`{above}{setting.key}`",
            takes(setting),
            default(setting),
            marks,
            setting.description,
        ]
        yield from rows(setting.fields, f"{above}{setting.key}[].")


def settings_page():
    sections = {}
    for setting in SETTINGS.values():
        sections.setdefault(
            setting.key.partition(".")[0] if "." in setting.key else "The station", []
        ).append(setting)
    sections |= {"Drill files": drill.FIELDS, "Linac files": linac.FIELDS}
    notes = {
        "Drill files": "A table `[settings]` overrides the station's.\n\n",
        "Linac files": "For each `[[stations]]`. Its `settings` override the station's.\n\n",
    }
    parts = [
        f"## {name}\n\n{notes.get(name, '')}"
        + table(["Key", "Takes", "Default", "", ""], rows(each))
        for name, each in sections.items()
    ]
    legend = (
        "L: it can change while the station runs. C: each cavity has its own. I: `--ideal` puts "
        "it back\n"
        "to its default. An action happens once when 1 is written. "
        "[Station files](station-files.md) has the rules."
    )
    return "\n\n".join([MADE, "# Settings", legend, *parts]) + "\n"


def pvs_page():
    def listed(is_writable):
        return [
            [
                f"`{'CAVn:' * pv.source.per_cavity}{pv.name}`",
                f"`{pv.key.replace('.1.', '.')}`",
                pv.source.unit,
                pv.source.description,
            ]
            for pv in DECLARED.values()
            if pv.is_writable == is_writable
        ]

    intro = (
        "Each follows the prefix, which is `SIM:LLRF:` by default. Scalars of a pulsed station "
        "are flat-top\n"
        "means. Each has the read-only fields NAME, DESC, EGU, PREC, RTYP, SEVR, DRVL, DRVH, "
        "LOPR and HOPR.\n"
        "Voltage and powers are in MINOR alarm above 90 % of their interlock's limit, and MAJOR "
        "above it."
    )
    header = ["PV", "Key", "Unit", ""]
    parts = [
        "## Readings",
        table(header, listed(False)),
        "## Settings",
        table(header, listed(True)),
    ]
    return "\n\n".join([MADE, "# PVs", intro, *parts]) + "\n"


PAGES = {"reference/settings.md": settings_page, "reference/pvs.md": pvs_page}

if __name__ == "__main__":
    for name, page in PAGES.items():
        (Path(__file__).parent / name).write_text(page(), "utf-8")
