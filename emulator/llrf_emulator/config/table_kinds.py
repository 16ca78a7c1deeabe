"""What each table holds: its quantities, their units, and the names that files give them."""

from collections.abc import Set
from dataclasses import dataclass

from llrf_emulator.config import masks
from llrf_emulator.config.readers import labels


@dataclass(frozen=True)
class Quantity:
    name: str  # as messages say it
    units: tuple[str, ...]  # the unit that it is stored in, or several if it may be any of them
    words: Set[str] = frozenset()  # that name its column

    @property
    def unit(self) -> str:
        return self.units[0]

    @property
    def is_time(self) -> bool:
        return self.unit == "s"


@dataclass(frozen=True)
class TableKind:
    axis: Quantity
    value: Quantity
    is_complex: bool = True


TIME = Quantity("time", ("s",), labels.TIME)
DRIVE = Quantity("drive", ("√W",), labels.DRIVE)
PHASE = Quantity("phase", ("deg",), labels.PHASE)
GAIN = Quantity("gain", ("",), {"gain", "s21"})

KINDS = {
    "microphonics.recording": TableKind(
        TIME, Quantity("detuning", ("Hz",), labels.DETUNING), is_complex=False
    ),
    "piezo.table": TableKind(
        TIME, Quantity("voltage", ("V",), {"piezo", "pzt", "pz"}), is_complex=False
    ),
    "controller.setpoint_table": TableKind(
        TIME, Quantity("factor", ("",), {"setpoint", "sp", "factor"})
    ),
    "controller.feedforward_table": TableKind(
        TIME, Quantity("drive", ("√W",), {"feedforward", "ff", "drive", "forward", "fwd"})
    ),
    "amplifier.table": TableKind(DRIVE, Quantity("output", ("√W",), labels.OUTPUT)),
} | dict.fromkeys(
    masks.KEYS.values(),
    TableKind(
        Quantity("offset", ("Hz",), {"offset", "frequency", "freq", "f"}),
        Quantity("level", ("dBc/Hz",), {"level", "dbc", "noise", "ssb", "l"}),
        is_complex=False,
    ),
)
# For a table that is read without a key.
ANY = TableKind(
    Quantity("time or drive", ("s", "√W"), labels.TIME | labels.DRIVE),
    Quantity("value", ("", "Hz", "V", "√W", "√J")),
)
