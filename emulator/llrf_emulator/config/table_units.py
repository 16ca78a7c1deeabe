"""Finds the unit that a file states for a column, and converts the column from it."""

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.config import units
from llrf_emulator.config.readers import Column, Content, DataFile, times
from llrf_emulator.config.readers.notes import Remark
from llrf_emulator.config.table_kinds import TIME, Quantity
from llrf_emulator.errors import InputError, shown

_ANY_SUBJECT = {"all", "are", "is", "in", "the", "and", "both", "given", "data", "value", "values"}
_ANY_SUBJECT |= {"unit", "units", "power", "powers", "level", "levels", "amplitude", "amplitudes"}
_NO_DIMENSION = {"1", "a.u.", "au", "arb", "arb.", "arb. units", "pu", "p.u.", "norm", "normalized"}
_NO_DIMENSION |= {"normalised", "rel", "relative", "ratio", "factor", "lin", "linear"}
_POWER = {"p", "pin", "pout", "pfwd", "power", "pwr"}


def fits(unit: str, quantity: Quantity) -> bool:
    """Whether a unit is stated, and measures the quantity."""
    return bool(unit) and any(unit == to or units.is_convertible(unit, to) for to in quantity.units)


def stated_unit(file: DataFile, column: Column, quantity: Quantity, is_axis: bool) -> str:
    """The unit from the column's label, or else from the file's settings and comments.

    Returns:
        The unit as the file has it, or nothing if the file states none.

    Raises:
        InputError: The file says something that leaves the unit in doubt.
    """
    notes = file.notes
    if column.content is Content.TIMESTAMPS:
        return "s"
    if column.unit:
        return column.unit
    if notes.listed_units:
        for columns in (file.columns, file.numeric, file.numeric[1:]):
            if len(columns) == len(notes.listed_units) and column in columns:
                return notes.listed_units[columns.index(column)]
        raise InputError(
            f"The file lists the units {', '.join(notes.listed_units)}, which is not one for "
            "each column."
        )
    if is_axis and notes.axis_unit and (quantity.unit == "s" or not fits(notes.axis_unit, TIME)):
        return notes.axis_unit
    if notes.value_units and not (is_axis and quantity.unit == "s"):
        return _vertical_unit(file, column)
    if unit := _remarked_unit(file, column, quantity, is_axis):
        return unit
    if quantity.unit == "√W" and column.words & _POWER:
        raise InputError("Its name says that it is a power, but not whether in W, kW or dBm.")
    return ""


def converted(values: NDArray, unit: str, quantity: Quantity, is_signed: bool = False) -> NDArray:
    """The values in the quantity's own unit.

    Args:
        values: As the file has them.
        unit: Theirs, which may start with a factor, as "20 Hz" does. If empty, the quantity's.
        quantity: What they measure.
        is_signed: They are I or Q, which cannot be given as a power.

    Raises:
        InputError: The unit is unknown, or of another quantity.
    """
    if not unit or (unit.lower() in _NO_DIMENSION and "" in quantity.units):
        return values
    if not unit.startswith("1/") and (scaled := units.split(unit)):
        values, unit = values * scaled[0], scaled[1]
        if not unit:
            return values
    if unit.lower() == "db" and "" in quantity.units and not is_signed:
        with np.errstate(over="ignore"):
            return np.asarray(10 ** (values / 20))
    to = next((to for to in quantity.units if fits(unit, Quantity("", (to,)))), quantity.unit)
    is_signed = is_signed or np.iscomplexobj(values)
    if (
        is_signed
        and unit != to
        and units.convert(4.0, unit, to) != 4 * units.convert(1.0, unit, to)
    ):
        raise InputError(f"The unit {shown(unit)} is of a power, but I and Q are in √W.")
    return np.asarray(units.convert(values, unit, to))


def seconds(values: NDArray, unit: str, quantity: Quantity = TIME) -> tuple[NDArray, str]:
    """A column of times in s. Epoch times are counted from the first row.

    Returns:
        The times, and the unit that they were taken to be in if they are epoch times.
    """
    first = float(values[0])
    unit = unit or times.epoch_unit(first)
    first_s = converted(np.array([first]), unit, quantity)[0]
    if not times.EPOCH_FROM_S <= first_s < np.inf:
        return converted(values.astype(float, copy=False), unit, quantity), ""
    return converted(times.from_first_row(values), unit, quantity), unit or "s"


def _vertical_unit(file: DataFile, column: Column) -> str:
    stated = file.notes.value_units
    channels = [c for c in file.numeric if not c.words & TIME.words][-len(stated) :]
    if len(set(stated)) == 1:
        return stated[0]
    if len(channels) == len(stated) and column in channels:
        return stated[channels.index(column)]
    raise InputError(
        f"The file has the vertical units {', '.join(stated)}, and does not say whose each is."
    )


def _remarked_unit(file: DataFile, column: Column, quantity: Quantity, is_axis: bool) -> str:
    def is_about(remark: Remark, each: Column) -> bool:
        by_number = str(each.number) in remark.subject and remark.subject & {"column", "col"}
        return bool(by_number or remark.subject & (each.words - _ANY_SUBJECT))

    def is_about_this(remark: Remark) -> bool:
        return is_about(remark, column) or bool(remark.subject & (quantity.words - _ANY_SUBJECT))

    remarks = file.notes.remarks
    own = [remark for remark in remarks if is_about_this(remark)]
    own = [remark for remark in own if fits(remark.unit, quantity)] or own
    unclaimed = [r for r in remarks if not any(is_about(r, each) for each in file.columns)]
    loose = [remark for remark in unclaimed if fits(remark.unit, quantity)]
    general = [remark for remark in loose if remark.subject <= _ANY_SUBJECT]
    if not is_axis and quantity.unit != "deg":  # A bare "units: V" is about the values.
        general += [r for r in unclaimed if r.subject == {"units"} and not fits(r.unit, TIME)]
    if len({remark.unit for remark in own or general}) == 1:
        return (own or general)[0].unit
    if doubts := [r for r in own or general or loose if r.unit != quantity.unit]:
        raise InputError(
            f"The line {doubts[0].line} mentions {doubts[0].unit}, which may be its unit."
        )
    return ""
