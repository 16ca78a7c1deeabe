"""Asks the running simulator which of a design's signals are input ports. cocotb cannot say."""

import ctypes
from typing import Any

# From the VPI of IEEE 1364.
_NAME, _DIRECTION, _PORT = 2, 20, 44
_INPUT, _OUTPUT, _INOUT = 1, 2, 3


def input_ports(design: Any, names: list[str]) -> set[str] | None:
    """Those of the names that are input ports of the design.

    None if the design has no ports at all, as a test bench has, or the simulator does not tell.
    """
    try:
        vpi = _vpi()
    except (AttributeError, OSError):
        return None
    directions = {}
    # Icarus Verilog and the commercial simulators list a module's ports.
    scope = vpi.vpi_handle_by_name(design._path.encode(), None)
    if scope and _lists_ports() and (ports := vpi.vpi_iterate(_PORT, scope)):
        while port := vpi.vpi_scan(ports):
            directions[vpi.vpi_get_str(_NAME, port).decode()] = vpi.vpi_get(_DIRECTION, port)
    # GHDL and Verilator give the direction of the signal itself.
    elif not _lists_ports():
        for name in names:
            if signal := vpi.vpi_handle_by_name(f"{design._path}.{name}".encode(), None):
                directions[name] = vpi.vpi_get(_DIRECTION, signal)
    if not {_INPUT, _OUTPUT, _INOUT} & set(directions.values()):
        return None
    return {name for name in names if directions.get(name) in (_INPUT, _INOUT)}


def _lists_ports() -> bool:
    import cocotb

    return not cocotb.SIM_NAME.lower().startswith(("ghdl", "verilator"))


def _vpi() -> Any:
    pointer, number, text = ctypes.c_void_p, ctypes.c_int, ctypes.c_char_p
    vpi = ctypes.CDLL(None)
    if not hasattr(vpi, "vpi_get"):
        vpi = ctypes.CDLL("libghdlvpi.so")
    for name, result, *arguments in (
        ("vpi_handle_by_name", pointer, text, pointer),
        ("vpi_iterate", pointer, number, pointer),
        ("vpi_scan", pointer, pointer),
        ("vpi_get", number, number, pointer),
        ("vpi_get_str", text, number, pointer),
    ):
        getattr(vpi, name).restype, getattr(vpi, name).argtypes = result, arguments
    return vpi
