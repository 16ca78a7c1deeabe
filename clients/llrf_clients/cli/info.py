"""`llrf-emu info`."""

import json

from llrf_clients.cli import options
from llrf_emulator.wire.messages import finite
from llrf_tools.info import describe


def info(
    source: options.Source = "xfel",
    settings: options.Settings = None,
    ideal: options.Ideal = False,
    as_json: options.Json = False,
) -> None:
    """Print a station's parameters, its operating point, and its optimal detuning and coupling."""
    config = options.station(source, settings, ideal)
    sections = describe(config)
    if as_json:
        values = {
            name: {key: finite(value) for key, _, value, _ in rows}
            for name, rows in sections.items()
        }
        print(json.dumps({"format": 1, "name": config["name"]} | values, indent=2))
        return
    print(f"{config['name']}: {config['description']}".rstrip(": "), end="\n\n")
    for name, rows in sections.items():
        options.print_table(
            name.replace("_", " ").capitalize(), ("", "", ""), [row[1:] for row in rows]
        )
