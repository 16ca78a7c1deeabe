"""Every setting of a station, declared once.

The station file, `Station.set`, the ZMQ commands, the PVs and the reference tables come from here.
"""

import re

from llrf_emulator.config import spellings
from llrf_emulator.config.declaration import (
    cavity,
    chain,
    controller,
    detuning,
    limits,
    procedures,
    protection,
    ring,
    site,
    station,
)
from llrf_emulator.config.setting import Setting
from llrf_emulator.errors import InputError, shown

_GROUPS = (station, cavity, detuning, limits, chain, controller, ring, protection, procedures, site)
SETTINGS: dict[str, Setting] = {
    setting.key: setting for group in _GROUPS for setting in group.SETTINGS
}

_WITH_CAVITY = re.compile(r"([a-z_]+)\.([0-9]{1,9})\.(.+)")


def find(key: object) -> tuple[Setting, int | None]:
    """The setting that a dotted key names, and its cavity counted from zero, if it names one."""
    if not isinstance(key, str):
        raise InputError(f"A key must be text such as 'cavity.detuning_hz', not {shown(key)}.")
    name, cavity_index = key, None
    if match := _WITH_CAVITY.fullmatch(key):
        name, cavity_index = f"{match[1]}.{match[3]}", int(match[2]) - 1
    setting = SETTINGS.get(name)
    if setting is None:
        raise InputError(f"Unknown key {shown(key)}.{spellings.hint(name, SETTINGS)}")
    if cavity_index is not None and not setting.per_cavity:
        raise InputError(f"{key}: this setting is common to all cavities. Write {name}.")
    return setting, cavity_index
