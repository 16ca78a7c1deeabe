"""Values in Channel Access's DBR types, converted as EPICS base converts them."""

import math
import struct
from typing import Any

import numpy as np

from llrf_ioc.ca.protocol import LARGEST_PAYLOAD_BYTES, Eca, RequestError
from llrf_ioc.records import Properties, Sample

STRING, SHORT, FLOAT, ENUM, CHAR, LONG, DOUBLE = range(7)
PUT_ACKT, PUT_ACKS, STSACK_STRING, CLASS_NAME = range(35, 39)
NATIVE = {
    "number": DOUBLE,
    "waveform": DOUBLE,
    "enum": ENUM,
    "text": STRING,
    "short": SHORT,
    "byte": CHAR,
    "bytes": CHAR,
}

# A type below 35 is one of seven elements in one of five forms.
_PLAIN, _STATUS, _TIME, _GRAPHIC, _CONTROL = range(5)
_ELEMENTS: list[np.dtype] = [np.dtype(x) for x in ("S40", ">i2", ">f4", ">u2", "u1", ">i4", ">f8")]
# The bytes that align the value, for each element.
_PADDING = {
    _STATUS: (0, 0, 0, 0, 1, 0, 4),
    _TIME: (0, 2, 0, 2, 3, 0, 4),
    _GRAPHIC: (0, 0, 0, 0, 1, 0, 0),
    _CONTROL: (0, 0, 0, 0, 1, 0, 0),
}
_EPICS_EPOCH_S = 631_152_000
_LARGEST_FLOAT = float(np.finfo(np.float32).max)
_SMALLEST_FLOAT = float(np.finfo(np.float32).tiny)
_MOST_STATES, _STATE_BYTES = 16, 26


def check_readable(data_type: int, count: int) -> None:
    if data_type > CLASS_NAME or data_type in (PUT_ACKT, PUT_ACKS):
        raise RequestError(Eca.BADTYPE, f"There is no type {data_type} to read.")
    if count * _ELEMENTS[_split(data_type)[1]].itemsize > LARGEST_PAYLOAD_BYTES:
        raise RequestError(Eca.TOLARGE, f"{count} elements are too many for one message.")


def encode(
    sample: Sample, properties: Properties, data_type: int, count: int
) -> tuple[Eca, int, bytes]:
    """The status, count and payload of a read. A count of zero asks for what there is."""
    form, element = _split(data_type)
    head = _head(sample, properties, form, element)
    if data_type == STSACK_STRING:
        head += struct.pack("!HH", 1, 0)
    values = np.atleast_1d(sample.value)
    count = count or len(values)
    size = len(head) + count * _ELEMENTS[element].itemsize
    try:
        body = _converted(values[:count], properties, element)
    except ValueError:
        return Eca.GETFAIL, count, bytes(size)
    return Eca.NORMAL, count, (head + body).ljust(size, b"\0")


def decode(payload: bytes, data_type: int, count: int) -> Any:
    """The elements of a put: an array of numbers, or a list of texts."""
    if data_type > DOUBLE:
        raise RequestError(Eca.BADTYPE, f"There is no type {data_type} to write.")
    element = _ELEMENTS[data_type]
    # A single string is sent without its unused bytes.
    whole = payload.ljust(element.itemsize, b"\0") if data_type == STRING else payload
    if len(whole) < count * element.itemsize:
        raise RequestError(Eca.BADCOUNT, f"The message is too short for {count} elements.")
    values = np.frombuffer(whole, element, count)
    return [text_of(item) for item in values] if data_type == STRING else values


def text_of(data: bytes) -> str:
    return data.partition(b"\0")[0].decode("utf-8", "replace")


def _split(data_type: int) -> tuple[int, int]:
    if data_type >= STSACK_STRING:
        return _STATUS if data_type == STSACK_STRING else _PLAIN, STRING
    return divmod(data_type, len(_ELEMENTS))


def _head(sample: Sample, properties: Properties, form: int, element: int) -> bytes:
    if form == _PLAIN:
        return b""
    head = struct.pack("!HH", sample.status, sample.severity)
    if form == _TIME:
        seconds, fraction = divmod(max(sample.time_s - _EPICS_EPOCH_S, 0), 1)
        head += struct.pack("!II", int(seconds), int(1e9 * fraction))
    elif form >= _GRAPHIC and element == ENUM:
        states = [choice.encode()[: _STATE_BYTES - 1] for choice in properties.choices]
        labels = np.array(states[:_MOST_STATES], f"S{_STATE_BYTES}").tobytes()
        head += struct.pack("!H416s", min(len(states), _MOST_STATES), labels)
    elif form >= _GRAPHIC and element != STRING:
        if element in (FLOAT, DOUBLE):
            head += struct.pack("!hxx", properties.precision)
        head += struct.pack("!8s", properties.unit.encode()[:7])
        limits = np.array([*properties.display[::-1], *properties.alarm_limits])
        if form == _CONTROL:
            limits = np.r_[limits, properties.control[::-1]]
        head += _numbers(limits if element in (FLOAT, DOUBLE) else np.nan_to_num(limits), element)
    return head + bytes(_PADDING[form][element])


def _converted(values: np.ndarray, properties: Properties, element: int) -> bytes:
    if element == STRING:
        texts = (_as_text(value, properties).encode()[:39] for value in values.tolist())
        return b"".join(text.ljust(40, b"\0") for text in texts)
    if properties.kind == "text":
        values = np.array([float(text or 0) for text in values.tolist()])
    return _numbers(values, element)


def _numbers(values: np.ndarray, element: int) -> bytes:
    if element == FLOAT:
        limited = np.sign(values) * np.clip(np.abs(values), _SMALLEST_FLOAT, _LARGEST_FLOAT)
        values = np.where(np.isfinite(values), limited, values)
    elif element != DOUBLE:
        # A C cast on x86, which gives the lowest integer for what does not fit.
        values = np.where(np.abs(values.astype(float)) < 2**31, values, -(2.0**31)).astype(np.int32)
    return values.astype(_ELEMENTS[element]).tobytes()


def _as_text(value: Any, properties: Properties) -> str:
    if properties.kind == "enum":
        return properties.choices[value]
    return _decimal(value, properties.precision) if isinstance(value, float) else str(value)


def _decimal(value: float, precision: int) -> str:
    size = abs(value)
    if precision > 8 or size > 1e16:
        return f"{value:{min(precision, 17) + 7}.{min(precision, 17)}e}"
    if size > 1e7 or math.isnan(value):
        return f"{value:.{min(precision, 3)}f}"
    # Base rounds a half upwards, where printf rounds it to even.
    scale = 10**precision
    digits = int(size) * scale + (int(size % 1 * scale * 10) + 5) // 10
    fraction = f".{digits % scale:0{precision}d}" if precision else ""
    return f"{'-' * (value < 0)}{digits // scale}{fraction}"
