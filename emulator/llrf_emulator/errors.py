"""The exceptions that the product raises on purpose. Their text is meant for the user."""

import difflib
import errno
import os
from collections.abc import Iterable


class LlrfError(Exception):
    """A run failed, or a service could not be started or reached."""


class InputError(LlrfError, ValueError):
    """A file, flag, value or frame was refused, and nothing was changed."""


def shown(value: object) -> str:
    """A user's value as it appears in a message: quoted, and cut if it is long."""
    text = repr(value)
    return text if len(text) <= 80 else text[:77] + "..."


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or nothing if none is near."""
    nearest = difflib.get_close_matches(word[:80].lower(), list(known), n=1, cutoff=0.55)
    return f" Did you mean {nearest[0]}?" if nearest else ""


def port_error(use: str, host: str, port: int, number: int | None) -> LlrfError:
    fix = {
        errno.EADDRINUSE: " Stop what has it, or add --ports auto.",
        errno.EADDRNOTAVAIL: " Give --bind an address of this machine.",
    }.get(number or 0, "")
    return LlrfError(f"Cannot open {host}:{port} for {use}: {os.strerror(number or 0)}.{fix}")


def missing_extra(package: str, extra: str) -> InputError:
    return InputError(
        f'This needs {package}. In the emulator\'s checkout, run: pip install ".[{extra}]"'
    )
