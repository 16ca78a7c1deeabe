"""The AXI4-Lite port of the registers. It takes one write and one read at a time."""

from typing import Any

from amaranth import Cat, Module, Signal

from llrf_emulator.twin.blocks.circuit import Net
from llrf_emulator.twin.blocks.registers import (
    ACTION_ADDRESS,
    ADDRESS_BITS,
    ID_ADDRESS,
    OVERFLOW_ADDRESS,
    Registers,
)

INPUTS = {
    "awaddr": ADDRESS_BITS, "awvalid": 1, "wdata": 32, "wstrb": 4, "wvalid": 1, "bready": 1,
    "araddr": ADDRESS_BITS, "arvalid": 1, "rready": 1,
}  # fmt: skip
OUTPUTS = {
    "awready": 1, "wready": 1, "bresp": 2, "bvalid": 1,
    "arready": 1, "rdata": 32, "rresp": 2, "rvalid": 1,
}  # fmt: skip
PREFIX = "s_axi_"
_SLAVE_ERROR = 2


def add_to(
    module: Module, registers: Registers, signals: dict[Net, Any], overflows: list[Net], map_id: int
) -> tuple[list[Any], Any]:
    """Returns the port's pins, and the latched overflow flags."""
    pins = {name: Signal(bits, name=PREFIX + name) for name, bits in (INPUTS | OUTPUTS).items()}
    sync, latched = module.d.sync, Signal(len(overflows), name="register_overflow")
    settings = {each.address: signals[each.net] for each in registers.settings}
    end = max(settings) + 4

    takes = pins["awvalid"] & pins["wvalid"] & ~pins["awready"] & ~pins["bvalid"]
    word, data, strobes = Signal(ADDRESS_BITS - 2), Signal(32), Signal(4)
    sync += [pins["awready"].eq(takes), word.eq(pins["awaddr"][2:]), data.eq(pins["wdata"])]
    sync += strobes.eq(pins["wstrb"])
    module.d.comb += pins["wready"].eq(pins["awready"])

    def is_written(address: int, byte: int) -> Any:
        return pins["awready"] & (word == address // 4) & strobes[byte]

    for address, signal in settings.items():
        for first in range(0, len(signal), 8):
            with module.If(is_written(address, first // 8)):
                sync += signal[first : first + 8].eq(data[first:])
    for bit, net in enumerate(registers.actions.values()):
        sync += signals[net].eq(is_written(ACTION_ADDRESS, bit // 8) & data[bit])
    cleared = is_written(OVERFLOW_ADDRESS, 0).replicate(len(latched)) & data[: len(latched)]
    sync += latched.eq(latched & ~cleared | Cat(signals[net] for net in overflows))
    with module.If(pins["awready"]):
        is_wrong = (word >= end // 4) | (word == ID_ADDRESS // 4)
        sync += [pins["bvalid"].eq(1), pins["bresp"].eq(is_wrong * _SLAVE_ERROR)]
    with module.Elif(pins["bready"]):
        sync += pins["bvalid"].eq(0)

    asked = Signal(ADDRESS_BITS - 2)
    sync += pins["arready"].eq(pins["arvalid"] & ~pins["arready"] & ~pins["rvalid"])
    sync += asked.eq(pins["araddr"][2:])
    with module.If(pins["arready"]):
        sync += [pins["rvalid"].eq(1), pins["rresp"].eq((asked >= end // 4) * _SLAVE_ERROR)]
        with module.Switch(asked):
            for address, value in {
                ID_ADDRESS: map_id,
                OVERFLOW_ADDRESS: latched,
                **settings,
            }.items():
                with module.Case(address // 4):
                    sync += pins["rdata"].eq(value)
            with module.Default():
                sync += pins["rdata"].eq(0)
    with module.Elif(pins["rready"]):
        sync += pins["rvalid"].eq(0)
    return list(pins.values()), latched
