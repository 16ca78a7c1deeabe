"""The fixtures `llrf_service` and `llrf_station`. Nothing heavy is imported until one is used."""

import os
import re
import secrets
import sys
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from llrf_clients.running import RunningService
    from llrf_emulator import Station

_DEFAULTS: dict[str, Any] = {
    "station": "xfel",
    "overrides": None,
    "ideal": False,
    "seed": 0,
    "clock": "realtime",
    "speed": None,
    "web": False,
    "arguments": (),
    "regulated": None,
    "command": "serve",
    "profile": (),
}
_CA_PORT = pytest.StashKey[int]()
_ADDRESSES = pytest.StashKey[str]()  # that libca's context was made with
_SERVICE = pytest.StashKey["RunningService"]()


def pytest_addoption(parser: pytest.Parser) -> None:
    text = "Where a failed test leaves the emulator's log and last waveforms."
    parser.addoption("--llrf-failures", default="llrf-failures", metavar="FOLDER", help=text)


def pytest_configure(config: pytest.Config) -> None:
    options = ", ".join(f"{name}={value!r}" for name, value in _DEFAULTS.items())
    config.addinivalue_line(
        "markers", f"llrf({options}): chooses what llrf_service and llrf_station run."
    )


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item: pytest.Item, call: Any) -> Generator[None, Any, Any]:
    report = yield
    if report.failed and call.when != "teardown" and (service := item.stash.get(_SERVICE, None)):
        report.sections.append(("llrf-emu", _leave_evidence(service, item)))
    return report


@pytest.fixture
def llrf_service(request: pytest.FixtureRequest) -> Iterator["RunningService"]:
    """A private emulator that plain `epics.caget(llrf_service.prefix + "CAV1:VOLTAGE")` reaches."""
    options = _options(request)
    regulated, stash = options.pop("regulated"), request.config.stash
    service, patch = _start(options, stash.get(_CA_PORT, 0)), pytest.MonkeyPatch()
    # These run after the report, so a service that never regulates leaves its waveforms too.
    request.addfinalizer(service.close)
    request.addfinalizer(patch.undo)
    request.node.stash[_SERVICE], stash[_CA_PORT] = service, service.ca_port
    ours = service.environment
    # The IOCs that the test already looks for stay in sight.
    addresses = f"{ours['EPICS_CA_ADDR_LIST']} {os.environ.get('EPICS_CA_ADDR_LIST', '')}".strip()
    for name, value in (ours | {"EPICS_CA_ADDR_LIST": addresses}).items():
        patch.setenv(name, value)
    # A site's names are the same in every test, so they need new channels too.
    if stash.get(_ADDRESSES, "") != addresses or service.facts["has_aliases"]:
        _renew_channel_access()
    if regulated or (
        regulated is None and options["clock"] != "lockstep" and _can_regulate(service)
    ):
        service.wait_until_regulated()
    yield service
    stash[_ADDRESSES] = addresses if _has_channel_access() else ""


@pytest.fixture
def llrf_station(request: pytest.FixtureRequest) -> "Station":
    """The same station in this process, with no clock and no socket."""
    from llrf_emulator import Station
    from llrf_emulator.config import loader

    options = _options(request)
    config = loader.load(os.fspath(options["station"]), options["overrides"], options["ideal"])
    return Station(config, options["seed"])


def _options(request: pytest.FixtureRequest) -> dict[str, Any]:
    options = dict(_DEFAULTS)
    for marker in reversed(list(request.node.iter_markers("llrf"))):
        if unknown := set(marker.kwargs) - set(_DEFAULTS):
            pytest.fail(
                f"The marker llrf has no option {min(unknown)}. It has {', '.join(_DEFAULTS)}.",
                False,
            )
        given = dict(zip(_DEFAULTS, marker.args, strict=False)) | marker.kwargs
        # Empty overrides have no other meaning than to drop those from further out.
        if options["overrides"] and given.get("overrides"):
            from llrf_emulator.config.overrides import merged

            given["overrides"] = merged(options["overrides"], given["overrides"])
        options |= given
    uses = [options["profile"]] if isinstance(options["profile"], str) else options["profile"]
    options["profile"] = [_profile_beside(request.path.parent, use) for use in uses]
    beside_test = request.path.parent / options["station"]
    return options | {"station": beside_test} if beside_test.is_file() else options


def _profile_beside(folder: Path, use: str) -> str:
    source, _, prefix = use.rpartition("=")
    return f"{folder / source}={prefix}" if (folder / source).is_file() else use


def _can_regulate(service: "RunningService") -> bool:
    settings = service.client.status().settings
    is_closed = settings["controller.feedback"] and settings["controller.mode"] in ("PI", "SELAP")
    is_on = settings["rf.enable"] and settings["controller.amplitude_mv"] > 0
    return bool(is_closed and is_on and settings["controller.source"] == "Internal")


def _start(options: dict[str, Any], last_ca_port: int) -> "RunningService":
    """On the last test's port if that is still free, so that libca can keep its context."""
    from llrf_clients.running import RunningService
    from llrf_emulator import InputError, LlrfError

    # A prefix of its own, or pyepics would hand out the dead channels of an earlier test.
    options = options | {"prefix": f"T{secrets.token_hex(4).upper()}:"}
    if last_ca_port:
        try:
            flags: Any = [f"--ca-port={last_ca_port}", *options["arguments"]]
            return RunningService(**options | {"arguments": flags})
        except InputError:
            raise
        except LlrfError:
            pass
    return RunningService(**options)


def _has_channel_access() -> bool:
    return getattr(sys.modules.get("epics.ca"), "libca", None) is not None


def _renew_channel_access() -> None:
    """libca reads its list of addresses only when a context is made."""
    if _has_channel_access():
        ca: Any = sys.modules["epics.ca"]
        # After clear_cache(), a PV that a test still holds would crash the process.
        ca.detach_context()
        ca.create_context()
        ca.initial_context = ca.current_context()


def _leave_evidence(service: "RunningService", item: pytest.Item) -> str:
    import numpy as np

    from llrf_emulator import LlrfError

    name = re.sub(r"[^\w.-]+", "_", item.nodeid)[-150:]
    folder = Path(item.config.rootpath, item.config.getoption("--llrf-failures"), name)
    text, waveforms = service.log, {}
    try:
        if service.process.poll() is None:
            status = service.client.status()
            text += "".join(
                f"{event['time_s']:12.6f} s  {event['text']}\n" for event in status.events
            )
            waveforms = status.waveforms
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "service.log").write_text(text)
        np.savez(folder / "waveforms.npz", **waveforms)  # type: ignore[arg-type]
    except (LlrfError, OSError) as error:
        return f"{text}\nThe waveforms could not be saved: {error}"
    return f"{text}\nThe log and the last waveforms are in {folder}"
