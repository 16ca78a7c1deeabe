"""`llrf-emu info`."""

import json
from typing import Any

from llrf_clients.cli import options
from llrf_emulator.wire.messages import finite
from llrf_tools.info import describe, describe_derived, describe_tables


def info(
    source: options.Source = "xfel",
    settings: options.Settings = None,
    ideal: options.Ideal = False,
    as_json: options.Json = False,
) -> None:
    """Print a station's parameters, its operating point, and its optimal detuning and coupling."""
    config = options.station(source, settings, ideal)
    sections = describe(config)
    tables, chosen = describe_tables(config), describe_derived(config)
    if as_json:
        values = {
            name: {key: finite(value) for key, _, value, _ in rows}
            for name, rows in sections.items()
        }
        values["derived"] = {key: {"value": value, "reason": why} for key, value, why in chosen}
        values["tables"] = {
            name: {key: value for key, _, value, _ in rows} for name, rows in tables.items()
        }
        print(json.dumps({"format": 1, "name": config["name"]} | values, indent=2))
        return
    print(f"{config['name']}: {config['description']}".rstrip(": "), end="\n\n")
    for name, rows in sections.items():
        options.print_table(
            name.replace("_", " ").capitalize(), ("", "", ""), [row[1:] for row in rows]
        )
    if chosen:
        print("Derived\n")
    for key, value, why in chosen:
        print(
            f"  {key} = {_setting(value)}\n      {why}",
            end="\n\n" if key == chosen[-1][0] else "\n",
        )
    for key, rows in tables.items():
        options.print_table(key, ("", "", ""), [(row[1], _shown(row[2]), row[3]) for row in rows])


def _setting(value: Any) -> str:
    """As a station file has it. Of a list for the cavities, only the first few."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {item:.4g}" for key, item in value.items() if item) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_setting, value[:5])) + ", ..." * (len(value) > 5) + "]"
    return f"{value:.6g}" if isinstance(value, float) else json.dumps(value)


def _shown(value: Any) -> Any:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        return ", ".join(item or "none" for item in value)
    return "{:.6g} to {:.6g}".format(*value) if isinstance(value, list) else value
