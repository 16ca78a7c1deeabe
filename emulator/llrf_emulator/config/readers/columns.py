"""What every reader gives: a file's columns, which are loaded only when they are asked for."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto

from numpy.typing import NDArray

from llrf_emulator.config.readers import labels
from llrf_emulator.config.readers.notes import Notes
from llrf_emulator.errors import InputError, shown

MOST_ROWS = 2_000_000
_MOST_LISTED = 40


class Content(Enum):
    NUMBERS = auto()
    TIMESTAMPS = auto()  # dates or times of day, which load as seconds from the first row
    TEXT = auto()
    NOTHING = auto()


@dataclass(frozen=True)
class Column:
    """A column of text, a vector, or a column of a matrix."""

    number: int  # from 1
    label: str  # as the file has it, such as "Time (ms)", "log.t" or "data[2]". It may be empty.
    unit: str = ""  # as the label, a row of units or an attribute states it
    content: Content = Content.NUMBERS
    variable: str = ""  # the array that it is, or is a column of
    length: int | None = None  # if it is known before loading
    is_complex: bool = False

    @property
    def name(self) -> str:
        """The label without its unit."""
        return labels.split(self.label)[0]

    @property
    def words(self) -> set[str]:
        return labels.words(self.name)

    @property
    def reference(self) -> str | int:
        """What a user writes to choose this column."""
        return self.label if self.label and not self.label.isdigit() else self.number

    def __str__(self) -> str:
        return shown(self.label) if self.label else str(self.number)


@dataclass(frozen=True)
class Rows:
    """Loaded columns of one length."""

    # Real or complex. Epoch times are long doubles, since a double would lose their last digits.
    values: list[NDArray]
    places: Sequence[int] | NDArray  # of each row in the file, from 1


@dataclass(frozen=True)
class DataFile:
    """An open file. `notes` has the sample rate and units that its comments and settings state."""

    name: str
    columns: list[Column]
    notes: Notes
    load: Callable[[Sequence[Column]], Rows]
    is_ordered: bool = True  # Variables have no order that could say which is the time.

    @property
    def numeric(self) -> list[Column]:
        return [c for c in self.columns if c.content in (Content.NUMBERS, Content.TIMESTAMPS)]

    def find(self, wanted: str | int) -> Column:
        """The one column of that name, or of that number from 1."""
        found = self.find_all(wanted)
        if len(found) > 1:
            raise InputError(
                f"{self.name} has {len(found)} columns called {shown(wanted)}. Choose one by its "
                f"number or its whole name. {self.listing()}"
            )
        return found[0]

    def find_all(self, wanted: str | int) -> list[Column]:
        """As `find`, but the name of a matrix gives all its columns."""
        if isinstance(wanted, str):
            # MATLAB's data(:,2) and HDF5's /log/t are data[2] and log.t here.
            path = re.sub(r"\(:, *(\d+)\)$", r"[\1]", wanted.strip()).strip("/").replace("/", ".")
            spellings = {wanted.strip(), path}
            for fold in (str, str.casefold):
                for part in ("label", "name", "variable"):
                    names = {fold(spelling) for spelling in spellings} - {""}
                    if found := [c for c in self.columns if fold(getattr(c, part)) in names]:
                        return found
        if found := [c for c in self.columns if str(c.number) == str(wanted)]:
            return found
        raise InputError(f"{self.name} has no column {shown(wanted)}. {self.listing()}")

    def read(self, columns: Sequence[Column]) -> Rows:
        """Loads columns as the file has them, with no conversion of units.

        Raises:
            InputError: A cell is not a number, the lengths differ, or there are too many rows.
        """
        for column in columns:
            check_length(f"{self.name}: {column}", column.length or 0)
        if len({column.length for column in columns}) > 1:
            lengths = ", ".join(f"{column} has {column.length}" for column in columns)
            raise InputError(f"{self.name}: the columns need the same number of rows: {lengths}.")
        return self.load(columns)

    def listing(self) -> str:
        """A sentence that says what the file has."""
        columns = self.numeric
        parts = [_described(column) for column in columns[:_MOST_LISTED]]
        more = f", and {len(columns) - _MOST_LISTED} more" * (len(columns) > _MOST_LISTED)
        return f"Its columns of numbers are {', '.join(parts)}{more}."


def check_length(name: str, rows: int, is_exact: bool = True) -> None:
    if rows > MOST_ROWS:
        count = f"{rows:,} rows, which is more" if is_exact else "more rows"
        raise InputError(
            f"{name} has {count} than the limit of {MOST_ROWS:,}. Cut it or decimate it."
        )


def _described(column: Column) -> str:
    unit = f" in {column.unit}" if column.unit and column.name == column.label else ""
    return f"{column.number}{f' {column}' * bool(column.label)}{unit}"
