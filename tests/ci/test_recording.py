import json
import resource
import shutil
import sys
import textwrap

import h5py
import psutil
import pytest

from llrf_clients import EpicsClient, RunningService
from llrf_emulator import InputError, Station
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.recording.replay import replay
from support import LIGHT, ROOT, cli, needs_namespaces, refused, run, wait_until

KEPT = ROOT / "tests/formats"


@pytest.fixture
def path(tmp_path, request):
    request.node.add_marker(
        pytest.mark.llrf(arguments=[f"--record={tmp_path / 'run.h5'}", "--record-every=7"]),
        append=False,
    )
    return tmp_path / "run.h5"


def stop(service):
    service.process.terminate()
    assert service.process.wait(30) == 0


def writer_of(service):
    return next(
        child
        for child in psutil.Process(service.process.pid).children()
        if "writer" in child.cmdline()[-1]
    )


@pytest.mark.llrf(
    "lcls2",
    overrides=LIGHT | {"loop.watchdog_s": 3600, "fault.random_per_hour": 3600},
    seed=9,
    regulated=False,
)
def test_a_run_in_real_time_with_an_outside_controller_and_puts_replays_bit_for_bit(
    path, llrf_service
):
    pvs = EpicsClient(llrf_service.prefix, 30)
    with llrf_service.client.loop(rows=4, decimation=250, piezo=True) as loop:
        for number in range(300):
            error = 5.5 - loop.receive().vector_sum
            loop.send(loop.present_drive + 5 * error, piezo=0.01 * number)
            if number % 50 == 0:
                pvs.put("CAV1:DETUNING", 226 + number / 100)
                pvs.put("BEAM:TRIG", 1)
    pvs.put("CTRL:PHASE", 10)
    llrf_service.advance(0.1)
    stop(llrf_service)

    with h5py.File(path) as file:
        end, samples = file["progress"][0], file["waveforms/sample"][()]
        assert (
            len(file["triggers"]) == 6 and len(file["inputs/drive"]) > 100 and not len(file["gaps"])
        )
        assert (
            file["waveforms/probe"].attrs["unit"] == "√J"
            and json.loads(file["station"][()])["controller.kp"] > 0
        )
    result = cli("replay", "--whole", path)
    assert (
        result.returncode == 0
        and f"Replayed {end} samples. The {-(-end // 7)} that" in result.stdout
        and "bit for bit" in result.stdout
    )
    assert "the whole run" in result.stdout

    with h5py.File(path, "r+") as file:
        file["waveforms/field"][5000] *= 1 + 1e-15
    result = cli("replay", path)
    assert result.returncode == 1 and f"differs is {samples[5000]}, in field" in result.stdout
    with h5py.File(path, "r+") as file:
        file.attrs["fingerprint"] = json.dumps({"cpu": "another"})
    result = cli("replay", path)
    assert result.returncode == 0 and "another build or processor" in result.stdout


@pytest.mark.llrf("xfel", clock="free", regulated=False)
def test_a_stalled_writer_holds_nothing_up_and_its_gap_ends_the_replay(path, llrf_service):
    llrf_service.advance(0.5)
    writer = writer_of(llrf_service)
    writer.suspend()
    with llrf_service.client.samples(10_000):
        llrf_service.advance(7)
    wait_until(lambda: "has stalled" in llrf_service.client.get("trouble"))
    writer.resume()

    def has_gap():
        try:
            with h5py.File(path, locking=False) as file:
                return len(file["gaps"]) > 0
        except (OSError, KeyError):
            return False

    wait_until(has_gap)
    wait_until(lambda: "has a gap" in llrf_service.client.get("trouble"))
    health = cli("health", "--timeout=30")
    assert health.returncode == 1 and "has a gap" in health.stderr and not health.stdout
    assert "has stalled" in llrf_service.log and "has a gap" in llrf_service.log
    stop(llrf_service)
    found = replay(path)
    with h5py.File(path) as file:
        assert (
            found.end_sample == file["gaps"][0, 0] < file["gaps"][0, 1] <= found.recorded_end_sample
        )
    assert found.first_difference is None and found.compared_samples > 0
    assert found.is_closed and not found.is_whole and "have a gap" in found.coverage


@pytest.mark.llrf("lcls2", overrides=LIGHT)
def test_a_recording_is_readable_after_a_kill(path, llrf_service):
    wait_until(lambda: path.stat().st_size > 2e6)
    writer_of(llrf_service).kill()
    wait_until(lambda: "The station runs on" in llrf_service.client.get("last_error"))
    found = replay(path)
    assert found.first_difference is None and found.compared_samples > 10_000
    for flags, status in ([], 0), (["--whole"], 1):
        result = cli("replay", path, *flags)
        assert result.returncode == status and "was not closed" in result.stdout
        assert f"only the first {found.end_sample / 1e6:.6g} s" in result.stdout


@needs_namespaces
def test_a_full_disk_ends_the_recording_and_nothing_else(tmp_path):
    code = f"""
        from llrf_clients import RunningService
        from llrf_emulator.recording.replay import replay
        flags = ["--record={tmp_path}/run.h5", "--record-every=10"]
        with RunningService("cesr", arguments=[*flags, "--set=sample_rate_hz=1e6"]) as service:
            while "The station runs on" not in service.log:
                service.advance(0.2)
            assert "is full" in service.log and service.client.get("is_regulated")
        found = replay("{tmp_path}/run.h5")
        print(found.first_difference, found.compared_samples > 10_000, found.is_whole)
    """
    script = 'mount -t tmpfs -o size=8m none "$1" && shift && exec "$@"'
    result = run(
        [
            "unshare",
            "-rm",
            "sh",
            "-c",
            script,
            "sh",
            tmp_path,
            sys.executable,
            "-c",
            textwrap.dedent(code),
        ]
    )
    assert result.stdout.split() == ["None", "True", "False"], result.stderr


@pytest.mark.llrf("cesr", clock="lockstep")
def test_a_write_that_fails_ends_the_recording_with_its_reason(path, llrf_service):
    children = psutil.Process(llrf_service.process.pid).children()
    (writer,) = (child for child in children if child.cmdline()[-1].endswith("writer"))
    writer.rlimit(resource.RLIMIT_FSIZE, (1 << 20, 1 << 20))
    wait_until(lambda: llrf_service.advance(0.02) or "The station runs on" in llrf_service.log)
    assert "File too large" in llrf_service.log and "Traceback" not in llrf_service.log


def test_a_recording_is_never_overwritten_and_a_later_format_is_refused(tmp_path):
    path = shutil.copy(KEPT / "recording-1.h5", tmp_path)
    assert "exists" in refused("serve", "--record", path)
    with h5py.File(path, "r+") as file:
        file.attrs["format"] = 2
    assert "format = 2" in refused("replay", path)


@pytest.mark.parametrize("name", ["recording-1.h5", "recording-1-quench.h5"])
def test_released_recordings_replay_whole(name):
    found = replay(KEPT / name)
    assert found.first_difference is None and found.compared_samples > 100 and found.is_whole


def test_the_released_quench_trips_at_the_same_sample():
    with h5py.File(KEPT / "recording-1-quench.h5") as file:
        config = StationConfig.from_dict(json.loads(file["station"][()]))
        station, end = Station(config, int(file.attrs["seed"])), int(file["progress"][0])
        for sample, key, value in map(json.loads, file["changes"][()].tobytes().splitlines()):
            station.set(key, value, at_sample=sample)
    block = station.run(min(end / config["sample_rate_hz"], 2e-3))
    assert (station.first_fault, block.rf_permit.argmin()) == ("Quench CAV1", 11536)


def test_files_of_format_1_still_open_whole():
    station = Station.from_file(KEPT / "station-1.toml")
    assert station.get("cavity.q_loaded") == pytest.approx(3e6) and station.get(
        "cavity.detuning_hz"
    ) == [200, 150]
    station.advance(0.5)
    block = station.run(0.002)
    assert block.vector_sum[block.flat_top].mean() == pytest.approx(20 / 2.909, rel=1e-3)
    with RunningService(KEPT / "drill-1.toml", command="drill", clock="lockstep") as service:
        assert [goal["text"] for goal in service.client.status().drill["goals"]] == [
            "Give the detuning",
            "Name the fault",
        ]


Q_SLOPE = ROOT / "examples/q_slope.py"


def test_a_served_effect_acts_and_its_replay_asks_for_the_same_file(tmp_path):
    recorded, changed = tmp_path / "run.h5", tmp_path / "q_slope.py"
    arguments = [f"--record={recorded}", f"--effect={Q_SLOPE}"]
    with RunningService("lcls2", overrides=LIGHT, clock="lockstep", arguments=arguments) as service:
        service.advance(0.05)
        assert service.client.get("true.q_loaded")[0] < 0.999 * service.client.get(
            "cavity.q_loaded"
        )
        stop(service)
    assert f"--effect {Q_SLOPE}:effect" in refused("replay", recorded)
    changed.write_text(Q_SLOPE.read_text().replace("14.0", "15.0"))
    with pytest.raises(InputError, match="not the one that was recorded"):
        replay(recorded, effects=[changed])
    found = replay(recorded, effects=[Q_SLOPE])
    assert found.compared_samples > 100 and found.first_difference is None
