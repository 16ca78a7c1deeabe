"""Loads a table's columns, checks them, and converts them to the table's units."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.config import table_columns, table_units
from llrf_emulator.config.readers import Column, DataFile, Rows
from llrf_emulator.config.setting import Setting
from llrf_emulator.config.table_columns import Choice
from llrf_emulator.config.table_kinds import DRIVE, GAIN, PHASE, Quantity, TableKind
from llrf_emulator.errors import InputError, shown

FORMS = ("iq", "amplitude-degrees", "amplitude-radians")
_LARGEST_VALUE = 1e9
_RATE = Setting("rate_hz", "", unit="Hz", limits=(1e-9, 1e12))


@dataclass(frozen=True)
class Options:
    columns: Sequence[str | int] | None = None
    units: Sequence[str] | None = None
    rate_hz: float | None = None
    form: str | None = None

    def checked(self) -> "Options":
        for name, items, types in (
            ("columns", self.columns, (str, int)),
            ("units", self.units, (str,)),
        ):
            is_list = isinstance(items, list | tuple) and 1 <= len(items) <= 3
            if items is not None and not (is_list and all(type(x) in types for x in items)):
                example = '["Time", 3]' if name == "columns" else '["ms", "kHz"]'
                raise InputError(
                    f"{name} must be a list of one to three, such as {example}, not {shown(items)}."
                )
        form = None if self.form is None else str(self.form).lower()
        if form not in (None, *FORMS):
            raise InputError(f"form must be one of {', '.join(FORMS)}, not {shown(self.form)}.")
        rate_hz = None if self.rate_hz is None else _RATE.validate(self.rate_hz, "rate_hz")
        return replace(self, form=form, rate_hz=rate_hz)


class Reading:
    def __init__(self, file: DataFile, kind: TableKind, options: Options, choice: Choice) -> None:
        self._file, self._kind, self._options, self._choice = file, kind, options, choice
        self.sources: list[tuple[str, str]] = []
        columns, units = choice.columns, options.units
        if units and len(units) != len(columns):
            raise InputError(
                f"units needs one entry for each column that is read from {file.name}: "
                f"{', '.join(map(str, columns))}."
            )
        if len(set(columns)) < len(columns):
            raise InputError(f"columns names one column of {file.name} twice.")
        self._given_units = dict(zip(columns, units or (), strict=False))
        counts_samples = choice.axis is None or self._counts_samples(choice.axis)
        self._rate_hz = self._needed_rate_hz() if counts_samples else None
        self._rows: Rows = file.read(columns)
        self._loaded = dict(zip(columns, self._rows.values, strict=True))
        if len(self._rows.places) < 2:
            raise InputError(f"{file.name} has one row of numbers. It needs two or more.")
        self._form = self._form_of_values()

    def axis(self) -> NDArray:
        column, rate_hz = self._choice.axis, self._rate_hz
        if column and self._loaded[column].imag.any():
            raise InputError(f"{self._file.name}: the {self._kind.axis.name} cannot be complex.")
        if rate_hz:
            counts = self._loaded[column].real if column else np.arange(len(self._rows.places))
            x = (self._file.notes.start_s + counts / rate_hz).astype(float)
            self.sources.append((f"a rate of {rate_hz:g} Hz", "s"))
        else:
            assert column
            x = self._converted(column, self._kind.axis, is_axis=True)
        if (falling := np.flatnonzero(x[1:] <= x[:-1])).size:
            raise InputError(
                f"{self._at(falling[0] + 1)}: the first column must rise from row to row, since it "
                f"is the {self._kind.axis.name}, but {x[falling[0] + 1]:g} follows "
                f"{x[falling[0]]:g}."
            )
        given_hz, found_hz = self._options.rate_hz, (len(x) - 1) / (x[-1] - x[0])
        if given_hz and not rate_hz and abs(given_hz / found_hz - 1) > 0.01:
            raise InputError(
                f"{self._file.name}: rate_hz is {given_hz:g}, but the times in column {column} "
                f"give {found_hz:g} Hz. Remove rate_hz, or leave the times out of columns."
            )
        return x

    def values(self, x: NDArray) -> NDArray:
        kind, columns = self._kind, self._choice.values
        first, *rest = table_columns.in_order(columns)
        is_gain = (
            kind.axis is DRIVE
            and first.words & GAIN.words
            and not table_units.fits(self._given_units.get(first) or first.unit, kind.value)
        )
        quantity = GAIN if is_gain else kind.value
        y = self._converted(first, quantity).astype(complex)
        if self._form == "iq":
            # A unit that is stated for I alone holds for Q as well.
            y.imag = self._converted(rest[0], quantity, usual_unit=self._unit(first, quantity))
        elif self._form:
            if (negative := np.flatnonzero(y.real < 0)).size:
                raise InputError(
                    f"{self._at(negative[0])}: the amplitude {y[negative[0]].real:g} is negative. "
                    "If it is a level in dB or dBm, say so in the header or in units."
                )
            usual_unit = "rad" if self._form == "amplitude-radians" else "deg"
            y *= np.exp(1j * np.radians(self._converted(rest[0], PHASE, usual_unit=usual_unit)))
        return y * x if is_gain else y

    def _form_of_values(self) -> str | None:
        columns, form = self._choice.values, self._options.form
        if len(columns) == 1:
            return None
        if any(self._loaded[column].imag.any() for column in columns):
            raise InputError(f"{self._file.name}: only a single column of values may be complex.")
        with_units = [replace(c, unit=self._given_units.get(c) or c.unit) for c in columns]
        if form := form or table_columns.form_of(with_units):
            return form
        raise InputError(
            f"{self._file.name} does not say what the columns {columns[0]} and {columns[1]} are. "
            f'Add form = "iq". The forms are {", ".join(FORMS)}.'
        )

    def _counts_samples(self, axis: Column) -> bool:
        unit = self._given_units.get(axis) or axis.unit
        return self._kind.axis.is_time and table_columns.is_index(replace(axis, unit=unit))

    def _needed_rate_hz(self) -> float:
        file, kind = self._file, self._kind
        if not kind.axis.is_time:
            raise table_columns.unclear(
                file, kind, f"needs a column for the {kind.axis.name}", None
            )
        try:
            if rate_hz := self._options.rate_hz or file.notes.rate_hz:
                return rate_hz
            cause = "It states no sample rate."
        except InputError as error:
            cause = str(error)
        raise InputError(
            f"{file.name}: no column of times was found or named. {cause} Add the rate, as with "
            f"rate_hz = 1000, or name the time first in columns. {file.listing()}"
        )

    def _unit(self, column: Column, quantity: Quantity, is_axis: bool = False) -> str:
        given = self._given_units.get(column)
        return given or table_units.stated_unit(self._file, column, quantity, is_axis)

    def _converted(
        self, column: Column, quantity: Quantity, is_axis: bool = False, usual_unit: str = ""
    ) -> NDArray:
        raw = self._loaded.pop(column)
        raw = raw.real if is_axis or self._form else raw
        self._check_size(column, raw, np.finfo(float).max)
        try:
            unit = self._unit(column, quantity, is_axis) or usual_unit
            if is_axis and quantity.is_time:
                values, epoch_unit = table_units.seconds(raw, unit, quantity)
                unit = f"epoch {epoch_unit}" if epoch_unit else unit
            else:
                raw = raw.astype(complex if np.iscomplexobj(raw) else float, copy=False)
                values = table_units.converted(
                    raw, unit, quantity, self._form == "iq" and not is_axis
                )
        except InputError as error:
            raise InputError(
                f"{self._file.name}, column {column}, which is taken for the {quantity.name}: "
                f"{error} {self._units_advice(column, quantity)} {self._file.listing()}"
            ) from None
        self._check_size(column, values, _LARGEST_VALUE)
        self.sources.append((column.label or f"column {column.number}", unit or quantity.unit))
        return values

    def _units_advice(self, column: Column, quantity: Quantity) -> str:
        units = [(quantity.unit or "1") if each is column else "" for each in self._choice.columns]
        line = json.dumps(units, ensure_ascii=False)
        return f"If the column is the right one, state its unit, as with units = {line}."

    def _check_size(self, column: Column, values: NDArray, largest: float) -> None:
        if (bad := np.flatnonzero(~(np.abs(values) <= largest))).size:
            raise InputError(
                f"{self._at(bad[0])}: {values[bad[0]]} in column {column.number} is not a finite "
                f"number within ±{_LARGEST_VALUE:g}."
            )

    def _at(self, index: int) -> str:
        return f"{self._file.name}, row {self._rows.places[index]}"
