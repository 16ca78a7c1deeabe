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
    "station": "xfel", "overrides": None, "ideal": False, "seed": 0,
    "clock": "realtime", "speed": None, "web": False, "arguments": (), "regulated": None,
}  # fmt: skip
_EPICS_VARIABLES = {"EPICS_CA_AUTO_ADDR_LIST": "NO", "EPICS_CA_NAME_SERVERS": ""}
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
    from llrf_clients.running import RunningService

    options = _options(request)
    regulated = options.pop("regulated")
    # A prefix of its own, or pyepics would hand out the dead channels of an earlier test.
    with RunningService(**options, prefix=f"T{secrets.token_hex(4).upper()}:") as service:
        request.node.stash[_SERVICE] = service
        before = {name: os.environ.get(name) for name in (*service.environment, *_EPICS_VARIABLES)}
        _forget_channel_access()
        os.environ.update(service.environment | _EPICS_VARIABLES)
        try:
            if regulated or (
                regulated is None and options["clock"] != "lockstep" and _can_regulate(service)
            ):
                service.wait_until_regulated()
            yield service
        finally:
            _forget_channel_access()
            for name, value in before.items():
                os.environ.pop(name) if value is None else os.environ.update({name: value})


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
        options |= dict(zip(_DEFAULTS, marker.args, strict=False)) | marker.kwargs
    beside_test = request.path.parent / options["station"]
    return options | {"station": beside_test} if beside_test.is_file() else options


def _can_regulate(service: "RunningService") -> bool:
    settings = service.client.status().settings
    is_closed = settings["controller.feedback"] and settings["controller.mode"] in ("PI", "SELAP")
    is_on = settings["rf.enable"] and settings["controller.amplitude_mv"] > 0
    return bool(is_closed and is_on and settings["controller.source"] == "Internal")


def _forget_channel_access() -> None:
    """libca reads its address list when a context is made, so each service needs a new context."""
    ca: Any = sys.modules.get("epics.ca")
    if ca is not None and ca.libca is not None:
        ca.clear_cache()
        ca.destroy_context()
        ca.initial_context = None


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
