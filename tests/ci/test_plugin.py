"""The pytest plugin, as a project with no conftest meets it."""

import os
import sys

import numpy as np
import pytest

from support import run

TESTS = """
import epics, pytest
from llrf_clients import AsyncClient

@pytest.mark.parametrize("again", range(2))
def test_plain(llrf_service, again):
    assert epics.caget(llrf_service.prefix + "CAV1:VOLTAGE") == pytest.approx(23.49, rel=5e-3)

@pytest.mark.asyncio
async def test_asyncio(llrf_service):
    assert epics.caput(llrf_service.prefix + "CTRL:PHASE", 2, wait=True) == 1
    async with AsyncClient(timeout_s=30) as client:
        assert await client.get("controller.phase_deg") == 2

@pytest.mark.llrf("cesr", clock="lockstep", seed=2, ideal=True)
def test_lockstep(llrf_service, llrf_station):
    assert epics.caget(llrf_service.prefix + "SIM:TIME") == 0
    llrf_service.advance(0.05)
    assert epics.caget(llrf_service.prefix + "CAV1:VOLTAGE") == pytest.approx(2.85)
    assert llrf_station.get("name") == "cesr"
"""


def pytest_in(folder, text, *flags):
    (folder / "test_mine.py").write_text(text)
    plain = [f"--unset={name}" for name in os.environ if name.startswith(("EPICS", "PYTEST"))]
    return run(
        ["env", *plain, sys.executable, "-m", "pytest", "-q", "--strict-markers", *flags],
        cwd=folder,
    )


@pytest.mark.parametrize("flags", [[], ["-n2"]])
def test_it_works_in_an_empty_folder(tmp_path, flags):
    result = pytest_in(tmp_path, TESTS, *flags)
    assert "4 passed" in result.stdout, result.stdout


KEPT_PVS = """
import gc, epics, pytest
kept = []

@pytest.mark.parametrize("phase_deg", [1, 2])
def test_it(phase_deg, request):
    aliases = [{"name": "SITE:PHASE", "pv": "CTRL:PHASE"}]
    overrides = {"controller.phase_deg": phase_deg, "epics.aliases": aliases}
    request.applymarker(pytest.mark.llrf(clock="lockstep", overrides=overrides))
    service = request.getfixturevalue("llrf_service")
    assert epics.caget("SITE:PHASE", timeout=30) == phase_deg
    for pv in kept:
        pv.disconnect()
    kept[:] = [epics.PV(service.prefix + name) for name in ("CTRL:AMP", "CTRL:KP", "CTRL:KI")]
    assert all(pv.wait_for_connection(30) and pv.get() is not None for pv in kept)
    gc.collect()
"""


def test_a_sites_names_reach_each_new_service_and_pvs_may_outlive_their_test(tmp_path):
    result = pytest_in(tmp_path, KEPT_PVS)
    assert result.returncode == 0 and "2 passed" in result.stdout, result.stdout + result.stderr


def test_a_failed_test_leaves_the_log_and_the_waveforms(tmp_path):
    result = pytest_in(
        tmp_path,
        "def test_it(llrf_service):\n    llrf_service.client.set('rf.enable', True)\n    "
        "assert False",
    )
    (folder,) = (tmp_path / "llrf-failures").iterdir()
    assert (
        "rf.enable = True" in (folder / "service.log").read_text() and str(folder) in result.stdout
    )
    assert abs(np.load(folder / "waveforms.npz")["probe.waveform"]).max() == pytest.approx(
        8.1, rel=0.01
    )


def test_a_station_that_never_regulates_is_an_error_with_its_evidence(tmp_path):
    marker = "@pytest.mark.llrf(clock='lockstep', regulated=True, overrides={'rf.enable': False})"
    result = pytest_in(tmp_path, f"import pytest\n{marker}\ndef test_it(llrf_service): pass")
    assert "1 error" in result.stdout and "The field is not regulated" in result.stdout
    assert len(list(tmp_path.glob("llrf-failures/*/waveforms.npz"))) == 1


def test_it_is_free_to_import():
    code = "import sys, llrf_clients.pytest_plugin\n"
    code += "print({'numpy', 'zmq', 'epics', 'numba'} & set(sys.modules))"
    assert run([sys.executable, "-c", code]).stdout.strip() == "set()"
