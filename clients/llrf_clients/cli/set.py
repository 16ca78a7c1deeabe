"""`llrf-emu set`."""

from typing import Annotated

import typer

from llrf_clients.cli import options
from llrf_clients.client import Client
from llrf_emulator.config import loader
from llrf_emulator.errors import InputError
from llrf_ioc.pvs import ANSWER_KEY, DRILL_COMMANDS
from llrf_tools import remote


def set_(
    words: Annotated[
        list[str],
        typer.Argument(
            metavar="KEY|PV VALUE",
            help="A key or PV and its new value, or one or more KEY=VALUE pairs.",
        ),
    ],
    address: options.Address = None,
    timeout_s: options.Timeout = 5.0,
) -> None:
    """Change settings of a running station."""
    is_pair = len(words) == 2 and "=" not in words[0]
    pairs = (
        [(words[0], words[1])]
        if is_pair
        else [options.split_assignment(word, "set") for word in words]
    )
    with Client(address, timeout_s) as client:
        for name, text in pairs:
            pv, value = remote.find_pv(client, name), loader.parse_value(text)
            if pv and not pv.is_writable:
                raise InputError(f"{name} is a readback, and cannot be set.")
            key = pv.key if pv else name
            if key == ANSWER_KEY:
                client.answer(text)
                print(client.get("drill.message"))
            elif key in DRILL_COMMANDS:
                if said := getattr(client, DRILL_COMMANDS[key])():
                    print(said)
            else:
                print(
                    f"{key} = {text} from sample "
                    f"{client.set(key, pv.written(value) if pv else value)}"
                )
