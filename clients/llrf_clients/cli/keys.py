"""`llrf-emu keys`."""

from pathlib import Path
from typing import Annotated

import typer

from llrf_emulator.wire.access import write_keys


def keys(
    folder: Annotated[Path, typer.Argument(help="Where to put server.toml and client.toml.")],
) -> None:
    """Create the keys and tokens for a service that other machines can reach."""
    server, client = write_keys(folder)
    print(f"Serve with:     llrf-emu serve --bind ADDRESS --keys {server}")
    print(f"Clients need:   export LLRF_KEYS={client}")
