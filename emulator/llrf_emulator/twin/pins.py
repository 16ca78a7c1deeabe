"""The names on the module's edge, and what the station must have for them."""

import re

from llrf_emulator.config import frontend
from llrf_emulator.config.declaration.chain import CHANNELS
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.errors import InputError, shown

STATUS_PINS = (
    "beam_gate", "beam_trigger", "rf_gate", "pulse_start", "rf_permit", "flat_top", "clipped",
    "overflow",
)  # fmt: skip
_OWN_PINS = ("clk", "rst", "trigger", *STATUS_PINS)
_USUAL = {
    "frontend.adc": [{"signal": name} for name in CHANNELS],
    "frontend.dac": [{"signal": "drive"}],
}


def with_pins(config: StationConfig) -> StationConfig:
    """The station, with 16-bit I and Q pins on any side for which it gives none."""
    if config.count != 1:
        raise InputError(
            f"The twin has one cavity, and cavity.count is {config.count}. Generate it from a "
            "station of one cavity, or use the bridge for a vector sum."
        )
    if missing := {key: entries for key, entries in _USUAL.items() if not config[key]}:
        config = StationConfig.from_dict(config.to_dict() | missing)
    if not any(entry["signal"] == "drive" for entry in config["frontend.dac"]):
        raise InputError('frontend.dac has no drive. Add an entry with signal = "drive".')
    taken = set(_OWN_PINS)
    for side, pins in frontend.pins(config).items():
        for name in (pin["name"] for pin in pins):
            if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
                raise InputError(
                    f"frontend.{side}: {shown(name)} cannot be the name of a pin in Verilog. Use "
                    "letters, digits and _, and do not start with a digit."
                )
            if name in taken or name.startswith("s_axi_"):
                raise InputError(
                    f"frontend.{side}: the twin has another pin that is called {name}. Give this "
                    "entry a name of its own."
                )
            taken.add(name)
    return config
