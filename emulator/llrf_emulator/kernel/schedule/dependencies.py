"""Loads a costly part again only if a setting that it read has changed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from llrf_emulator.config.setting import Values
from llrf_emulator.config.station_config import is_same


@dataclass(frozen=True)
class Dependencies:
    """What a part was last loaded from. The reads are noted, so nobody has to list them."""

    settings: dict[str, Any]
    arguments: tuple[Any, ...]


def load(
    before: Dependencies | None, configure: Callable[..., None], values: Values, *arguments: Any
) -> Dependencies:
    """Call `configure(values, *arguments)`, unless it would read just what it read before."""
    is_known = before and before.arguments == arguments
    if before and is_known and all(is_same(values[k], old) for k, old in before.settings.items()):
        return before
    noting = _Noting(values)
    configure(noting, *arguments)
    return Dependencies(noting.read, arguments)


class _Noting:
    def __init__(self, values: Values) -> None:
        self._values = values
        self.read: dict[str, Any] = {}

    def __getitem__(self, key: str) -> Any:
        self.read[key] = value = self._values[key]
        return value
