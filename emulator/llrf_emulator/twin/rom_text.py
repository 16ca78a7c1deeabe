"""The Verilog of the read-only tables, which takes the place of instances in Amaranth's output.

Amaranth writes a statement for each row. That takes it, and each tool that reads the result, far
longer than the rest of the design does. These tables are filled from a few long constants.
"""

import re
from collections.abc import Iterator
from typing import Any

from amaranth import Instance

from llrf_emulator.twin.blocks.circuit import Net

_ROWS_PER_CONSTANT = 128
_ROWS_PER_LITERAL = 4
_PLACEHOLDER = re.compile(
    r"  llrf_table (\w+) \(\s*\.address\((.*?)\),\s*\.row\((.*?)\)\s*\);\n", re.DOTALL
)


def placeholder(address: Any, row: Any) -> Instance:
    return Instance("llrf_table", i_address=address, o_row=row)


def filled_in(verilog: str, reads: dict[str, Net]) -> str:
    """`reads` has the net of each placeholder, by the name of its instance."""
    contents: dict[tuple[int, ...], str] = {}
    half_used: dict[tuple[int, ...], str] = {}  # a block RAM has two ports

    def read(found: re.Match[str]) -> str:
        name, address, row = found.groups()
        net = reads[name]
        lines: list[str] = []
        if net.rows not in contents:
            contents[net.rows] = f"{net.name}_rows"
            lines += _constants(contents[net.rows], net)
        if not (table := half_used.pop(net.rows, "")):
            table = half_used[net.rows] = f"{net.name}_table"
            lines += _memory(table, contents[net.rows], net)
        value = f"{table}[{address}]"
        if net.is_register:
            lines += [
                f"reg [{net.width - 1}:0] {name};",
                f"always @(posedge clk) {name} <= {value};",
            ]
            value = name
        return "".join(f"  {line}\n" for line in (*lines, f"assign {row} = {value};"))

    return _PLACEHOLDER.sub(read, verilog)


def _constants(name: str, net: Net) -> Iterator[str]:
    for first, rows in _parts(net.rows, _ROWS_PER_CONSTANT):
        yield f"localparam [{len(rows) * net.width - 1}:0] {name}_{first} = {{"
        for start, group in reversed(_parts(rows, _ROWS_PER_LITERAL)):
            packed = sum(row << number * net.width for number, row in enumerate(group))
            yield f"  {len(group) * net.width}'h{packed:x}" + ("," if start else "};")


def _memory(name: str, constants: str, net: Net) -> Iterator[str]:
    yield f"reg [{net.width - 1}:0] {name} [0:{len(net.rows) - 1}];"
    # A block for each constant, since Yosys takes the square of a block's length to read it.
    for first, rows in _parts(net.rows, _ROWS_PER_CONSTANT):
        yield f"initial begin : {name}_fill_{first}"
        yield "  integer row;"
        yield f"  for (row = 0; row < {len(rows)}; row = row + 1)"
        yield f"    {name}[{first} + row] = {constants}_{first}[row * {net.width} +: {net.width}];"
        yield "end"


def _parts(rows: tuple[int, ...], length: int) -> list[tuple[int, tuple[int, ...]]]:
    return [(first, rows[first : first + length]) for first in range(0, len(rows), length)]
