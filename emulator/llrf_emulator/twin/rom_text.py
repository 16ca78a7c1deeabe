"""The Verilog of the read-only tables, which takes the place of instances in Amaranth's output.

Amaranth writes a statement for each row. That takes it, and each tool that reads the result, far
longer than the rest of the design does. These tables are filled from a few long constants.
"""

import re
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
    tables: dict[tuple[int, ...], str] = {}

    def read(found: re.Match[str]) -> str:
        name, address, row = found.groups()
        net, text = reads[name], ""
        if net.rows not in tables:
            tables[net.rows] = f"{net.name}_table"
            text = _declared(tables[net.rows], net)
        value = f"{tables[net.rows]}[{address}]"
        if net.is_register:
            text += f"  reg [{net.width - 1}:0] {name};\n"
            text += f"  always @(posedge clk) {name} <= {value};\n"
            value = name
        return f"{text}  assign {row} = {value};\n"

    return _PLACEHOLDER.sub(read, verilog)


def _declared(name: str, net: Net) -> str:
    width = net.width
    lines = [f"reg [{width - 1}:0] {name} [0:{len(net.rows) - 1}];"]
    for first in range(0, len(net.rows), _ROWS_PER_CONSTANT):
        rows = net.rows[first : first + _ROWS_PER_CONSTANT]
        literals = []
        for start in range(0, len(rows), _ROWS_PER_LITERAL):
            group = rows[start : start + _ROWS_PER_LITERAL]
            packed = sum(row << number * width for number, row in enumerate(group))
            literals.insert(0, f"    {len(group) * width}'h{packed:x}")
        lines.append(f"localparam [{len(rows) * width - 1}:0] {name}_{first} = {{")
        lines += [",\n  ".join(literals) + "};"]
        # A block for each constant, since Yosys takes the square of a block's length to read it.
        lines += [
            f"initial begin : {name}_fill_{first}",
            "  integer row;",
            f"  for (row = 0; row < {len(rows)}; row = row + 1)",
            f"    {name}[{first} + row] = {name}_{first}[row * {width} +: {width}];",
            "end",
        ]
    return "".join(f"  {line}\n" for line in lines)
