"""A station's whole state at one sample."""

import functools
import hashlib
import pickle
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

from llrf_emulator.config.declaration import SETTINGS
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.errors import InputError


@dataclass(frozen=True, eq=False)
class Snapshot:
    """What `Station.snapshot` returns. It never changes, and can be restored any number of times.

    It can be pickled, but only the release that took it can load it again.

    Attributes:
        sample: The index of the sample from which a restored station goes on.
        model: The model that it was taken of, `"kernel"` or `"reference"`.
    """

    sample: int
    model: str
    config: StationConfig = field(repr=False)
    seed: int = field(repr=False)
    state: Any = field(repr=False)

    def check_fits(self, model: str, config: StationConfig) -> None:
        """Refuse a station that is built differently from the one that the snapshot is of.

        Args:
            model: The name of that station's model.
            config: That station's settings.

        Raises:
            InputError: The model differs, or a setting that cannot change while a station runs.
        """
        if model != self.model:
            raise InputError(
                f"The snapshot is of the {self.model} model, and this station has the {model} "
                f'model. Make the station with model="{self.model}".'
            )
        if differing := [key for key in config.differences(self.config) if not SETTINGS[key].live]:
            raise InputError(
                f"The snapshot is of another station: {', '.join(differing[:3])} differs. "
                "Restore it on a station that was made from the same file and overrides."
            )

    def __deepcopy__(self, _: Any) -> "Snapshot":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        # The contents stay bytes until the release is checked, since another may lack their types.
        return _unpickled, (_release(), pickle.dumps(vars(self)))


def _unpickled(release: str, contents: bytes) -> Snapshot:
    if release != _release():
        raise InputError(
            f"This snapshot belongs to llrf-emulator {release}, and this is {_release()}. Load it "
            "with that release. To keep a run across releases, use a station file or a recording."
        )
    return Snapshot(**pickle.loads(contents))


@functools.cache
def _release() -> str:
    """The version, and a hash that tells edited copies of one version apart."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return f"{version('llrf-emulator')} (build {digest.hexdigest()[:8]})"
