"""Chooses a table's columns from those of a file, by their names and units."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from llrf_emulator.config import table_units
from llrf_emulator.config.readers import Column, Content, DataFile, labels
from llrf_emulator.config.table_kinds import DRIVE, GAIN, PHASE, TIME, Quantity, TableKind
from llrf_emulator.errors import InputError

_FREQUENCY = {"frequency", "freq", "f", "frequenz"}
_OTHER_QUANTITIES = {"psd", "asd", "spectrum", "temperature", "temp", "pressure"} | labels.PHASE
_PARTS = labels.IN_PHASE | labels.QUADRATURE | labels.AMPLITUDE | labels.PHASE
_OF_ANY_PHASE = {"shift", "insertion", "am", "pm", "rf", "rel", "relative", "s21"}


@dataclass(frozen=True)
class Choice:
    axis: Column | None  # None if a rate gives the times
    values: list[Column]  # one, or two parts of a complex value

    @property
    def columns(self) -> list[Column]:
        return [self.axis, *self.values] if self.axis else self.values


def named(file: DataFile, kind: TableKind, wanted: Sequence[str | int], has_rate: bool) -> Choice:
    """The columns that the user asked for. The first is the axis, unless a rate replaces it."""
    columns = [file.find(each) for each in wanted]
    first = columns[0]
    starts_with_axis = is_axis(first, kind.axis) or is_index(first)
    if len(columns) == 1 or (
        not starts_with_axis and len(columns) == 2 and (has_rate or form_of(columns))
    ):
        return Choice(None, columns)
    return Choice(first, columns[1:])


def plain(file: DataFile, kind: TableKind, has_rate: bool, has_form: bool) -> Choice:
    """The columns that the file's header makes plain.

    Raises:
        InputError: The header leaves a doubt. The message has the line to write.
    """
    axis = _axis(file, kind, has_rate)
    others = [c for c in file.numeric if c is not axis and c.content is Content.NUMBERS]
    if axis and axis.length:
        others = [column for column in others if column.length == axis.length] or others
    others = [c for c in others if not is_index(c) and not is_axis(c, kind.axis)] or others
    if not others:
        raise unclear(file, kind, f"has no column for the {kind.value.name}", axis)
    if len(others) == 2 and (has_form or (form_of(others) and _are_parts(others, kind))):
        return Choice(axis, others)
    leads = [c for c in others if not _is_phase(c) and not c.words & labels.QUADRATURE] or others
    leads = _narrowed(
        leads,
        lambda column: bool(column.words & kind.value.words),
        lambda column: table_units.fits(column.unit, kind.value),
        lambda column: kind.axis is DRIVE and bool(column.words & GAIN.words),
        lambda column: (
            kind.is_complex and bool(column.words & (labels.IN_PHASE | labels.AMPLITUDE))
        ),
    )
    lead = leads[0]
    if len(leads) > 1 and kind.is_complex and len(others) == 2:
        raise InputError(
            f"{file.name} does not say what its last two columns are. Head them 'i, q' or "
            '\'amplitude, phase_deg\', or add form = "iq", "amplitude-degrees" or '
            f'"amplitude-radians". To use one alone, add {_line(axis, lead)}. {file.listing()}'
        )
    is_other = lead.words & _OTHER_QUANTITIES and not lead.words & kind.value.words
    if len(leads) > 1 or (is_other and not lead.unit):
        raise unclear(
            file, kind, f"does not make plain which column is the {kind.value.name}", axis, lead
        )
    return Choice(axis, [lead, *_partner(file, kind, axis, lead)] if kind.is_complex else [lead])


def form_of(pair: Sequence[Column]) -> str | None:
    """Whether two columns, in either order, are "iq" or "polar" by their names and units."""
    first, second = in_order(pair)
    if first.words & labels.IN_PHASE and second.words & labels.QUADRATURE:
        return "iq"
    return "polar" if _is_phase(second) and not _is_phase(first) else None


def in_order(pair: Sequence[Column]) -> list[Column]:
    """With Q or the phase last."""
    return sorted(pair, key=lambda c: _is_phase(c) or bool(c.words & labels.QUADRATURE))


def is_index(column: Column) -> bool:
    """Whether a column counts samples."""
    if column.unit:
        return column.unit.lower() in labels.INDEX
    return bool(column.words & labels.INDEX) and column.words <= labels.INDEX | {"number"}


def unclear(
    file: DataFile, kind: TableKind, fault: str, axis: Column | None, value: Column | None = None
) -> InputError:
    axis = axis or file.numeric[0]
    value = value or next((column for column in file.numeric if column is not axis), None)
    parts = ", or its I and Q, or its amplitude and phase" * kind.is_complex
    fix = f"Name the {kind.axis.name} and then the {kind.value.name}{parts}, as with"
    advice = f" {fix} {_line(axis, value)}." if value else ""
    return InputError(f"{file.name} {fault}. {file.listing()}{advice}")


def _line(axis: Column | None, value: Column) -> str:
    references = [column.reference for column in (axis, value) if column]
    return f"columns = {json.dumps(references, ensure_ascii=False)}"


def _axis(file: DataFile, kind: TableKind, has_rate: bool) -> Column | None:
    columns, first = file.numeric, file.numeric[0]
    found = _narrowed(
        [column for column in columns if is_axis(column, kind.axis)],
        lambda column: not is_index(column),
        lambda column: bool(column.words & kind.axis.words),
        lambda column: column.words <= kind.axis.words,
        lambda column: table_units.fits(column.unit, kind.axis),
    )
    if len(found) > 1 and len({column.label for column in found}) > 1:
        found = _narrowed(found, lambda column: column.content is Content.NUMBERS)
    if len(found) > 1:
        raise unclear(
            file, kind, f"has several columns that could be the {kind.axis.name}", found[0]
        )
    if found:
        return found[0]
    if kind.axis.is_time:
        if first.words & _FREQUENCY and len(columns) > 1:
            raise InputError(
                f"{file.name}: its axis {first} is a frequency, so it holds a spectrum. This table "
                f"needs the {kind.value.name} against time. {file.listing()}"
            )
        if index := next(filter(is_index, columns), None):
            return index if len(columns) > 1 else None
        is_value = first.words & (kind.value.words | _PARTS) or len(columns) == 1
        if is_value or (has_rate and first.words != {"x"}):
            return None
    if by_name := [column for column in columns if column.words in ({"x"}, {"x", "axis"})]:
        return by_name[0]
    if file.is_ordered and len(columns) <= 3 and not first.words & kind.value.words:
        return first
    if kind.axis.is_time and any(column.words & kind.value.words for column in columns):
        return None
    raise unclear(file, kind, f"does not make plain which column is the {kind.axis.name}", None)


def is_axis(column: Column, axis: Quantity) -> bool:
    if not axis.is_time:
        return bool(column.words & axis.words) and not _is_phase(column)
    if column.content is Content.TIMESTAMPS or table_units.fits(column.unit, TIME):
        return True
    # A "T (K)" is a temperature, whereas a "Time (K)" is refused for its unit.
    return bool(column.words & (axis.words - {"t"} if column.unit else axis.words))


def _is_phase(column: Column) -> bool:
    if column.unit:
        return table_units.fits(column.unit, PHASE) or column.name.lower() in labels.PHASE
    return bool(column.words & labels.PHASE)


def _are_parts(pair: Sequence[Column], kind: TableKind) -> bool:
    """Whether two columns are parts of one signal, and not of two."""
    first, second = in_order(pair)
    if not kind.is_complex and not first.words & (labels.IN_PHASE | labels.AMPLITUDE):
        return False
    return second.words <= first.words | kind.value.words | _PARTS | _OF_ANY_PHASE


def _partner(file: DataFile, kind: TableKind, axis: Column | None, lead: Column) -> list[Column]:
    """The Q of an I, or the phase of an amplitude, if the file has one."""
    columns = [c for c in file.columns if c not in (axis, lead) and c.content is not Content.TEXT]
    parts = [column for column in columns if form_of([lead, column]) and not _is_phase(lead)]
    own = _narrowed(
        [column for column in parts if _are_parts([lead, column], kind)],
        lambda column: form_of([lead, column]) == "iq",
        lambda column: column.words - _PARTS == lead.words - _PARTS,
    )
    if lead.is_complex or not parts:
        return []
    if len(own) != 1:
        raise unclear(file, kind, f"does not make plain which column goes with {lead}", axis, lead)
    return own


def _narrowed(columns: list[Column], *tests: Callable[[Column], bool]) -> list[Column]:
    """Those that pass each test in turn, leaving out a test that none passes."""
    for test in tests:
        if len(columns) > 1:
            columns = list(filter(test, columns)) or columns
    return columns
