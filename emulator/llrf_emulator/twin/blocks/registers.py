"""The registers: what each one holds, and how that follows from the station's settings."""

from collections.abc import Callable
from dataclasses import dataclass

from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.errors import InputError
from llrf_emulator.twin.blocks.circuit import Circuit, Fixed, Net

# Byte addresses. The settings follow these three.
ID_ADDRESS, OVERFLOW_ADDRESS, ACTION_ADDRESS = 0, 4, 8
ADDRESS_BITS = 10
_MOST_COUNTS = (1 << 31) - 1


@dataclass(frozen=True)
class Register:
    name: str
    address: int
    description: str
    unit: str
    lsb: float
    keys: tuple[str, ...]  # the settings that may change it
    value: Callable[[StationConfig], float]
    net: Net

    def counts(self, config: StationConfig, key: str) -> int:
        value = self.value(config)
        counts, low, high = round(value / self.lsb), self.net.low, self.net.high
        if not low <= counts <= high:
            raise InputError(
                f"{key} needs {value:.4g} {self.unit} in the twin's register {self.name}, which "
                f"holds from {low * self.lsb:.4g} to {high * self.lsb:.4g}. Give a smaller value, "
                "or generate the twin from a station that is nearer to this one."
            )
        return counts


class Registers:
    def __init__(self, circuit: Circuit, config: StationConfig) -> None:
        self._circuit, self._config = circuit, config
        self.settings: list[Register] = []
        self.actions: dict[str, Net] = {}  # by key, in the order of their bits

    def add(
        self,
        name: str,
        description: str,
        keys: tuple[str, ...],
        value: Callable[[StationConfig], float],
        unit: str = "",
        lsb: float = 1.0,
        limit: float = 1.0,
        is_signed: bool = False,
    ) -> Fixed:
        """A setting with enough bits for `limit`, which reset loads from the station."""
        high = min((1 << round(limit / lsb).bit_length()) - 1, _MOST_COUNTS)
        made = self._circuit.wire(~high if is_signed else 0, high, lsb, None)
        address = ACTION_ADDRESS + 4 * (1 + len(self.settings))
        register = Register(name, address, description, unit, lsb, keys, value, made.taps[0])
        register.net.name = f"register_{name}"
        register.net.value = register.counts(self._config, keys[0])
        self.settings.append(register)
        return made

    def switch(
        self, name: str, description: str, keys: tuple[str, ...], value: Callable[..., bool]
    ) -> Fixed:
        return self.add(name, description, keys, value)

    def action(self, key: str) -> Fixed:
        """A bit that is set for one sample when it is written."""
        made = self._circuit.wire(0, 1, 1.0, 0)
        self.actions[key] = made.taps[0]
        return made
