"""Opens a user's file of any format as named columns, with the units that the file states.

file = open_file("pulse.csv")
rows = file.read([file.find("Time"), file.find(3)])
"""

from os import PathLike
from pathlib import Path

from llrf_emulator.config.readers import arrays, spreadsheet, text
from llrf_emulator.config.readers.columns import MOST_ROWS, Column, Content, DataFile, Rows
from llrf_emulator.config.text_files import read_bytes
from llrf_emulator.errors import InputError

__all__ = ["MOST_ROWS", "Column", "Content", "DataFile", "Rows", "open_file"]

_LARGEST_PIPE_BYTES = 128 << 20


def open_file(path: str | PathLike[str], sheet: str | int | None = None) -> DataFile:
    """Finds what a file holds, without loading its columns. Its content tells its format.

    Args:
        path: Delimited text, a spreadsheet, or a MATLAB, HDF5 or numpy file.
        sheet: The name of a spreadsheet's sheet, or its number from 1.

    Returns:
        The file's columns, and what its comments and settings say about them.

    Raises:
        InputError: The file cannot be read, has no numbers, or is too large.
    """
    path = Path(path)
    try:
        is_regular = path.is_file()
    except OSError:
        is_regular = False
    if not is_regular:  # A pipe can be read only once. A missing file gets its message here.
        return text.open_text(str(path), read_bytes(path, _LARGEST_PIPE_BYTES))
    try:
        with path.open("rb") as file:
            start = file.read(1024)
        if spreadsheet.is_spreadsheet(path, start):
            return spreadsheet.open_sheet(path, sheet)
        if sheet is not None:
            raise InputError(f"{path} is not a spreadsheet, so it has no sheet. Remove `sheet`.")
        return arrays.open_arrays(path, start) or text.open_text_file(path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
