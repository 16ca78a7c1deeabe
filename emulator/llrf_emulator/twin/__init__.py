"""The plant as generated Verilog, for an FPGA that closes its loop at full speed.

`blocks` is fixed-point arithmetic that pipelines itself, and `plant` the station made of it.
`verilog` gives it pins, and `Twin` is what a user's program holds.
"""

from llrf_emulator.twin.twin import FILES, Twin

__all__ = ["FILES", "Twin"]
