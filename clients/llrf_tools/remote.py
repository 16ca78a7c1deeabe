"""A running station's PVs as the terminal shows them."""

from typing import Any

import numpy as np

from llrf_clients.client import Client
from llrf_emulator.errors import InputError, shown
from llrf_emulator.wire.status import Status
from llrf_ioc.pvs import DEFAULT_PREFIX, Pv, PvTable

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


def find_pv(client: Client, name: str) -> Pv | None:
    if not (":" in name or name.isupper()):
        return None
    description = client.describe()
    table = PvTable(description["served"].get("prefix", DEFAULT_PREFIX), description["cavities"])
    if not (pv := table.named(name) or table.find(name)):
        raise InputError(
            f"There is no PV {shown(name)}.{table.hint(name.removeprefix(table.prefix))}"
        )
    if pv.is_held_by_ioc:
        raise InputError(f"{pv.name} is held by the IOC. Use a Channel Access or pvAccess client.")
    return pv


def shown_value(pv: Pv, status: Status) -> Any:
    value = pv.read(status)[0]
    return pv.choices[value] if pv.choices else value.tolist() if pv.kind == "waveform" else value


def overview(status: Status) -> list[tuple[str, Any]]:
    table, rows = PvTable(DEFAULT_PREFIX, 1), []
    for pv in filter(None, map(table.find, _WATCHED)):
        value = shown_value(pv, status)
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
    return rows
