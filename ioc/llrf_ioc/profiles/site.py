"""The names that a service's profiles add, checked against each other and against its own."""

from collections.abc import Sequence

from llrf_emulator.errors import InputError
from llrf_ioc.profiles.profile import SIMULATED, Profile
from llrf_ioc.pvs import PvTable


class SiteNames:
    def __init__(self, profiles: Sequence[Profile], table: PvTable, has_shared: bool) -> None:
        """Without `has_shared`, another service has the PVs that lie outside the prefixes."""
        self.profiles = profiles
        self._places: dict[str, tuple[int, str]] = {}
        for index, profile in enumerate(profiles):
            shared = profile.shared_names
            for name, whole in profile.whole_names.items():
                is_mark = name == "SIM:STATION"
                is_taken = bool(whole in self._places or table.named(whole))
                if is_taken and not is_mark and not (whole in shared and whole in self._places):
                    raise InputError(
                        f"The profile {profile.name} would serve {whole}, which is taken. Give it "
                        "a prefix of its own."
                    )
                if not is_taken and (has_shared or whole not in shared):
                    self._places[whole] = index, name
        self._records = {whole.partition(".")[0] for whole in self._places}

    def place(self, whole_name: str) -> tuple[int, str] | None:
        """The profile's index, and the PV's name in its file."""
        return self._places.get(whole_name)

    def has_record(self, name: str) -> bool:
        return name in self._records


def check_may_serve(profiles: Sequence[Profile], bind: str, has_consent: bool) -> None:
    real = [profile.prefix for profile in profiles if not profile.prefix.startswith(SIMULATED)]
    if real and not (bind.startswith("127.") or has_consent):
        raise InputError(
            f"On {bind}, clients of the real machine could reach the emulator under {real[0]}. "
            f"Add --site-names if that network has none, or start the prefix with {SIMULATED}."
        )
