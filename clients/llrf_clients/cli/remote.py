"""`get`, `set`, `watch`, `health` and `displays`: the commands that talk to a running service."""

import contextlib
import json
import sys
import time
from pathlib import Path
from typing import Annotated, Any

import typer

from llrf_clients.cli import options
from llrf_clients.client import Client
from llrf_emulator.config import loader
from llrf_emulator.errors import InputError, LlrfError, shown
from llrf_emulator.wire.status import Status
from llrf_ioc.pvs import ANSWER_KEY, DEFAULT_PREFIX, FINISH_KEY, Pv, PvTable

Address = Annotated[
    str | None,
    typer.Option("--zmq", metavar="ADDRESS", help="By default LLRF_ZMQ, or tcp://127.0.0.1:7600."),
]
Timeout = Annotated[
    float,
    typer.Option(
        "--timeout", metavar="SECONDS", min=0.001, max=1e6, help="How long to wait for an answer."
    ),
]

_WATCHED = (
    "CAV1:VOLTAGE",
    "CAV1:PROBE:PHASE",
    "CTRL:AMP",
    "CTRL:PHASE",
    "CTRL:AMP_ERROR",
    "CTRL:PHASE_ERROR",
    "CAV1:FWD:POWER",
    "CAV1:REV:POWER",
    "CAV1:MEAS:DETUNING",
    "RF:ENABLE",
    "CTRL:SOURCE",
    "BEAM:CURRENT",
    "BEAM:TRIG_COUNT",
    "ILK:FIRST",
    "RT:RATIO",
    "LAST_ERROR",
)
_BARS = " ▁▂▃▄▅▆▇█"


def get(
    names: Annotated[
        list[str],
        typer.Argument(metavar="KEY|PV...", help="As cavity.detuning_hz or CAV1:VOLTAGE."),
    ],
    address: Address = None,
    timeout_s: Timeout = 5.0,
) -> None:
    """Print settings or readings of a running station, one on each line."""
    with Client(address, timeout_s) as client:
        for name in names:
            pv = _pv(client, name)
            value = _shown_value(pv, client.status()) if pv else client.get(name)
            print(value if isinstance(value, str) else json.dumps(value))


def set_(
    words: Annotated[
        list[str], typer.Argument(metavar="KEY|PV VALUE", help="Or KEY=VALUE, once or more.")
    ],
    address: Address = None,
    timeout_s: Timeout = 5.0,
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
            pv, value = _pv(client, name), loader.parse_value(text)
            if pv and not pv.is_writable:
                raise InputError(f"{name} is a readback, and cannot be set.")
            key = pv.key if pv else name
            if key == ANSWER_KEY:
                client.answer(text)
            elif key == FINISH_KEY:
                client.finish()
            else:
                print(
                    f"{key} = {text} from sample "
                    f"{client.set(key, pv.written(value) if pv else value)}"
                )


def watch(
    address: Address = None,
    count: Annotated[
        int, typer.Option(min=0, metavar="N", help="Stop after so many views. Zero is never.")
    ] = 0,
    timeout_s: Timeout = 5.0,
) -> None:
    """Show a running station live in the terminal."""
    from rich.console import Console
    from rich.live import Live

    console, views = Console(highlight=False), 0
    with (
        Client(address, timeout_s) as client,
        contextlib.suppress(KeyboardInterrupt),
        contextlib.ExitStack() as stack,
    ):
        first = _view(client.status())
        show: Any = (
            stack.enter_context(Live(first, console=console)).update
            if console.is_terminal
            else console.print
        )
        while True:
            show(_view(client.status()))
            if (views := views + 1) == count:
                return
            time.sleep(0.2 if console.is_terminal else 1)


def health(address: Address = None, timeout_s: Timeout = 5.0) -> None:
    """Exit 0 if the engine answers and the IOC's heartbeat reaches a monitor, or else 1."""
    from llrf_clients.heartbeat import await_heartbeat

    with Client(address, timeout_s) as client:
        served, status = client.describe()["served"], client.status()
        host = client.address.rpartition(":")[0].removeprefix("tcp://")
    if not served:
        raise LlrfError("The service is still starting.")
    await_heartbeat(f"{served['prefix']}HEARTBEAT", host, served["ca_port"], timeout_s)
    if status.readings["is_too_slow"]:
        print("Warning: the machine does not hold real time.", file=sys.stderr)
    print(f"Healthy: {status.readings['station']}, {status.readings['time_s']:.1f} s simulated")


def displays(
    folder: Annotated[Path, typer.Argument(help="Where to write the screens.")] = Path("displays"),
    address: Address = None,
    station: Annotated[
        str | None,
        typer.Option(metavar="PRESET|FILE", help="For this station, and not the running one."),
    ] = None,
    prefix: Annotated[str, typer.Option(help="With --station.")] = DEFAULT_PREFIX,
    force: options.Force = False,
) -> None:
    """Write Phoebus and PyDM screens for the running station."""
    from llrf_ioc.displays import write_displays

    if station:
        config = loader.load(station)
        name, cavities = config["name"], config.count
    else:
        with Client(address) as client:
            description = client.describe()
        name, cavities, prefix = (
            description["name"],
            description["cavities"],
            description["served"]["prefix"],
        )
    for path in write_displays(folder, name, PvTable(prefix, cavities), force):
        print(path)


def _pv(client: Client, name: str) -> Pv | None:
    if not (":" in name or name.isupper()):
        return None
    description = client.describe()
    table = PvTable(description["served"].get("prefix", DEFAULT_PREFIX), description["cavities"])
    if not (pv := table.named(name) or table.find(name)):
        raise InputError(
            f"There is no PV {shown(name)}.{table.hint(name.removeprefix(table.prefix))}"
        )
    return pv


def _shown_value(pv: Pv, status: Status) -> Any:
    value = pv.read(status)[0]
    return pv.choices[value] if pv.choices else value.tolist() if pv.kind == "waveform" else value


def _view(status: Status) -> Any:
    import numpy as np

    table, rows = PvTable(DEFAULT_PREFIX, 1), []
    for pv in filter(None, map(table.find, _WATCHED)):
        value = _shown_value(pv, status)
        rows.append(
            (
                pv.name,
                f"{value:.{pv.precision}f} {pv.source.unit}" if pv.kind == "number" else value,
            )
        )
    for pv in filter(None, (table.find(f"CAV1:{name}:AMP_WF") for name in ("PROBE", "FWD", "REV"))):
        amplitude = np.nan_to_num(pv.read(status)[0])
        heights = amplitude[np.linspace(0, len(amplitude) - 1, 50).astype(int)] / max(
            amplitude.max(), 1e-30
        )
        rows.append((pv.name, "".join(_BARS[round(8 * height)] for height in heights)))
    return options.table(
        f"{status.readings['station']} at {status.readings['time_s']:.1f} s", ("", ""), rows
    )
