"""Writes the reference pages of the settings, the PVs and the commands."""

import inspect
import math
from pathlib import Path

import typer.main

from llrf_clients.cli.app import app
from llrf_emulator.config import drill
from llrf_emulator.config.declaration import SETTINGS
from llrf_emulator.config.setting import Kind
from llrf_ioc.pvs import DECLARED, HELD_BY_IOC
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
        "Drill files": "A drill's `[settings]` table overrides its station's settings.\n\n",
        "Linac files": "Each `[[stations]]` entry takes these keys, and a table of `settings`.\n\n",
    }
    parts = [
        f"## {name}\n\n{notes.get(name, '')}"
        + table(["Key", "Values", "Default", "Marks", "Meaning"], rows(each))
        for name, each in sections.items()
    ]
    legend = (
        "[Station files](station-files.md) says how to give these settings. A setting whose value "
        "is `action`\nhappens once, when you write 1 to it.\n\n"
    ) + table(
        ["Mark", "Meaning"],
        [
            ["L", "The setting is live: it can change while the station runs."],
            ["C", "Each cavity can have its own value."],
            ["I", "The setting is an imperfection, which `--ideal` puts back to its default."],
        ],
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
        "Each name follows the prefix, which is `SIM:LLRF:` by default. On a pulsed station, a "
        "scalar reading is\nthe mean over the flat-top. [EPICS behaviour](epics.md) gives the "
        "fields, alarms and time stamps."
    )
    header = ["PV", "Key", "Unit", "Meaning"]
    parts = [
        "## Readings",
        table(header, listed(False)),
        "## Settings",
        table(header, listed(True)),
        "## Pulses and tables",
        "These are for [software LLRF](../how-to/write-software-llrf.md), and only Channel Access "
        "and pvAccess reach them.",
        table(
            ["PV", "Unit", "Meaning"],
            [[f"`{n}`", pv.source.unit, pv.source.description] for n, pv in HELD_BY_IOC.items()],
        ),
    ]
    return "\n\n".join([MADE, "# PVs", intro, *parts]) + "\n"


def command_section(name, command):
    def row(parameter):
        words = ", ".join([*parameter.opts, *parameter.secondary_opts])
        if parameter.param_type_name == "option":
            words += f" {parameter.metavar or ''}"
        else:
            words = parameter.metavar or words.upper()
        default = parameter.default
        is_shown = not (default is None or isinstance(default, bool) or default == "")
        return [f"`{words.strip()}`", f"`{default}`" if is_shown else "", parameter.help or ""]

    listed = [row(each) for each in command.params if not getattr(each, "hidden", False)]
    parts = [f"## {name}", inspect.cleandoc(command.help)]
    if listed:
        parts.append(table(["Argument", "Default", "Meaning"], listed))
    return "\n\n".join(parts)


def commands_page():
    commands = typer.main.get_command(app).commands
    intro = "Run each as `llrf-emu COMMAND`. With `--help`, a command prints the same text."
    sections = [command_section(name, commands[name]) for name in sorted(commands)]
    return "\n\n".join([MADE, "# Commands", intro, *sections]) + "\n"


PAGES = {
    "reference/settings.md": settings_page,
    "reference/pvs.md": pvs_page,
    "reference/commands.md": commands_page,
}

if __name__ == "__main__":
    for name, page in PAGES.items():
        (Path(__file__).parent / name).write_text(page(), "utf-8")
