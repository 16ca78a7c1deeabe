"""Fuzzes the frame and table parsers. It is run by hand: `make fuzz`."""

import contextlib
import sys
import tempfile
from pathlib import Path

import atheris

from llrf_emulator import InputError, Station
from llrf_emulator.config import table_columns, tables, text_files
from llrf_emulator.config.readers import cells, layout, notes, text
from llrf_emulator.loop_port.port import LoopPort
from llrf_emulator.wire import messages, stream
from llrf_emulator.wire.frames import AttachRequest, Header, Terms

# Function by function and not on import, since numba cannot compile instrumented code.
for module in (cells, layout, notes, text, table_columns, tables, text_files, messages, stream):
    for function in vars(module).values():
        if getattr(function, "__module__", "") == module.__name__ and hasattr(function, "__code__"):
            atheris.instrument_func(function)
for function in (
    Header.unpack.__func__,
    AttachRequest.unpack.__func__,
    Terms.unpack.__func__,
    LoopPort.handle,
    LoopPort._accept,
    LoopPort.grant,
):
    atheris.instrument_func(function)

FOLDER = tempfile.TemporaryDirectory()
STATION = Station.from_file(Path(__file__).parents[1] / "clients/hdl/station.toml")
PORT = LoopPort(STATION._machine, 1 << 14)


def table(data):
    path = Path(FOLDER.name, "table.csv")
    path.write_bytes(data)
    tables.read_table(path)


def drive(data):
    """Through the compiled parser, with a right start so that the fuzzer gets past it."""
    if len(data) > 2:
        PORT.attach(
            PORT.grant(AttachRequest(rows=2, words=data[0] & 1, piezo=data[0] == 2), False, 1472)
        )
        start = Header(3, 0, 1, 0, PORT.exchange.known_end).pack()
        PORT.handle(start[: data[1] % 33] + data[2:], STATION.sample + 100)


def one_input(data):
    readers = (
        table,
        drive,
        AttachRequest.unpack,
        Terms.unpack,
        stream.unpack_samples,
        stream.unpack_triggers,
    )
    for read in (*readers, lambda data: messages.unpack(data.split(b"\0"))):
        with contextlib.suppress(InputError):
            read(data)


atheris.Setup(sys.argv, one_input)
atheris.Fuzz()
