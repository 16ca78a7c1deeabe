"""`serve --autosave`."""

import json
import shutil

import numpy as np
import psutil
import pytest

from llrf_clients import RunningService
from llrf_emulator import InputError
from llrf_emulator.config import autosave, loader
from support import ROOT, cli, refused, wait_until

KEPT = ROOT / "tests/formats/autosave-1.json"
TWO = {"cavity.count": 2}


def serving(path, **overrides):
    flags = [f"--autosave={path}"]
    return RunningService("cesr", overrides=TWO | overrides, clock="lockstep", arguments=flags)


def saved(path):
    return {key: entry["value"] for key, entry in json.loads(path.read_text())["settings"].items()}


def test_what_users_set_comes_back_and_what_the_service_set_does_not(tmp_path):
    path = tmp_path / "saved.json"
    with serving(path) as service:
        client = service.client
        assert cli("set", "CTRL:PHASE", 12.5, env=service.environment).returncode == 0
        client.set("cavity.2.q_loaded", 2.5e5)
        client.set("controller.kp", 7, at_sample=100)
        client.set("beam.permit", False)
        client.trigger()
        client.advance(1e-3)
        expected = client.status().settings
        with pytest.raises(ZeroDivisionError), client.loop():
            raise ZeroDivisionError
        wait_until(lambda: client.get("loop.controller_lost"))
        client.set("beam.phase_deg", expected["beam.phase_deg"])
    with serving(path) as service:
        assert service.client.status().settings == expected and "Restored 4 settings" in service.log
    with serving(path, **{"controller.kp": 9}) as service:
        assert "controller.kp is not restored" in service.log
        assert [service.client.get(f"controller.{key}") for key in ("kp", "phase_deg")] == [9, 12.5]


def test_a_live_table_comes_back_row_for_row_and_acts(tmp_path):
    path, key = tmp_path / "saved.json", "controller.feedforward_table"
    time_s = np.linspace(0, 1.3e-3, 16_384)
    rows = np.c_[time_s, 200 + 50 * np.sin(9e3 * time_s), time_s / 3e-5]

    def first_pulse(table):
        flags, open_loop = [f"--autosave={path}"], {"controller.feedback": False}
        with RunningService(overrides=open_loop, clock="lockstep", arguments=flags) as service:
            if table is not None:
                service.client.set(key, table, at_sample=0)
            service.advance(3e-3)
            return service.client.status().waveforms["forward.waveform"]

    loaded = first_pulse(rows)
    assert np.array_equal(np.transpose([saved(path)[key][name] for name in "xiq"]), rows)
    assert np.array_equal(first_pulse(None), loaded)
    text = path.read_text()
    assert not np.allclose(first_pulse(""), loaded, rtol=0.1) and not saved(path)
    path.write_text(text.replace('"x": [0.0,', '"x": [NaN,'))
    with pytest.raises(InputError, match=key):
        autosave.restore(loader.load("xfel"), path)


def test_the_file_is_whole_at_every_moment_and_after_a_kill(tmp_path):
    path, seen = tmp_path / "saved.json", set()
    with serving(path) as service:
        wait_until(path.exists)
        phase_deg = 0
        while len(seen) < 6:
            service.client.set("controller.phase_deg", phase_deg := phase_deg + 2**-10)
            seen.add(saved(path).get("controller.phase_deg"))
        parent = psutil.Process(service.process.pid)
        for process in [*parent.children(), parent]:
            process.kill()
    config, _ = autosave.restore(loader.load("cesr", TWO), path)
    assert max(filter(None, seen)) <= config["controller.phase_deg"] <= phase_deg


def test_a_file_that_cannot_be_written_fails_the_health_check_until_it_can(tmp_path):
    (folder := tmp_path / "state").mkdir()
    with serving(folder / "saved.json") as service:
        wait_until((folder / "saved.json").exists)
        shutil.rmtree(folder)
        service.client.set("controller.kp", 7)
        wait_until(lambda: service.client.get("trouble"))
        result = cli("health", "--zmq", service.zmq, "--timeout=30")
        assert result.returncode == 1 and "cannot be saved" in result.stderr
        folder.mkdir()
        wait_until(lambda: not service.client.get("trouble"))
        assert saved(folder / "saved.json") == {"controller.kp": 7}


def test_a_file_of_format_1_still_opens_whole():
    config, _ = autosave.restore(loader.load("cesr", TWO), KEPT)
    assert config.get("cavity.detuning_hz") == [-100, 250] and config["controller.mode"] == "SELAP"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format": 1', '"format": 2', "format = 2"),
        ('"cesr"', '"xfel"', "holds the settings of 'xfel'"),
        ('"cavities": 2', '"cavities": 3', "cavity.count = 3"),
        ("SELAP", "PID", "controller.mode must be one of"),
        ("controller.mode", "sample_rate_hz", "not a live setting"),
        ("}}", "", "not an autosave file"),
    ],
)
def test_another_file_is_refused(tmp_path, old, new, message):
    (path := tmp_path / "saved.json").write_text(KEPT.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        autosave.restore(loader.load("cesr", TWO), path)


def test_a_station_file_is_not_overwritten(tmp_path):
    (path := tmp_path / "mine.toml").write_text('preset = "cesr"\n')
    assert "not an autosave file" in refused("serve", path, "--autosave", path)
    assert path.read_text() == 'preset = "cesr"\n'
