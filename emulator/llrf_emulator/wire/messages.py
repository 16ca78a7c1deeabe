"""The control port's messages: a JSON object, and then the bytes of the arrays that it names."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from llrf_emulator.errors import InputError, shown

VERSION = 1
LARGEST_REQUEST_BYTES = 4 << 20  # room for a table of 65,536 points
# The commands that change the station. They may carry a deadline.
WRITES = (
    *("set", "trigger", "reset", "advance", "wait_for_pulses", "hold_open"),
    *("begin", "answer", "hint", "finish", "retry"),
    *("freeze", "snapshot", "restore", "rewind", "replay"),
)
_DTYPES = ("<c8", "<c16", "<f8", "<i8", "|u1")


def pack(values: Mapping[str, Any], arrays: Mapping[str, np.ndarray] | None = None) -> list[Any]:
    head = {"version": VERSION, **values}
    packed = {name: np.ascontiguousarray(array) for name, array in (arrays or {}).items()}
    if packed:
        head["arrays"] = [[name, array.dtype.str, array.shape] for name, array in packed.items()]
    return [
        json.dumps(head, default=_plain).encode(),
        *(a.reshape(-1).view(np.uint8) for a in packed.values()),
    ]


def unpack(parts: Sequence[Any]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        values = json.loads(bytes(parts[0]))
    except (ValueError, RecursionError, IndexError) as error:
        raise InputError(f"A message must be a JSON object: {error}.") from None
    if not isinstance(values, dict):
        raise InputError(f"A message must be a JSON object, not {shown(values)}.")
    if (version := values.pop("version", VERSION)) != VERSION:
        raise InputError(
            f"The message has version {shown(version)}. This release speaks {VERSION}."
        )
    try:
        described = zip(values.pop("arrays", ()), parts[1:], strict=True)
        return values, {
            name: np.frombuffer(part, _DTYPES[_DTYPES.index(dtype)]).reshape(shape)
            for (name, dtype, shape), part in described
        }
    except (ValueError, TypeError):
        raise InputError("The message's binary frames do not match its `arrays`.") from None


def finite(value: Any) -> Any:
    """JSON has no NaN or infinity, so they travel as null."""
    if isinstance(value, np.ndarray | np.generic):
        # Asking numpy takes longer than looking at a few values.
        if value.size > 8 and np.isfinite(value).all():
            return value.tolist()
        value = value.tolist()
    if isinstance(value, list):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise InputError(
        f"{shown(value)} cannot be sent. Give a number, text, true or false, or a list."
    )
