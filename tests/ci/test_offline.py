"""`simulate`, `sweep` and the linac."""

import csv
import signal
import subprocess

import h5py
import numpy as np
import psutil
import pytest
from distributed import LocalCluster

from llrf_clients import Client
from llrf_emulator import Station
from llrf_tools.linac import trigger
from support import LLRF_EMU, cli, is_gone, read_ready_file, refused, started, wait_until

SWEEP = [
    "sweep",
    "cesr",
    "--set=start=operating",
    "--set=check.warm_up_s=0.3",
    "--run=simulate",
    "--seconds=0.002",
    "--vary=controller.kp=20:320:3:log",
    "--vary=loop.delay_s=0.5e-6,1e-6,2e-6,4e-6",
]


def test_simulate_writes_the_stations_own_samples(tmp_path):
    block = Station.from_preset(
        "xfel", {"cavity.count": 2, "amplifier.saturation_kw": 600}, seed=3
    ).run(1e-3)
    flags = [
        "simulate",
        "xfel",
        "--set=cavity.count=2",
        "--set=amplifier.saturation_kw=600",
        "--seed=3",
        "--seconds=1e-3",
    ]
    assert (
        cli(*flags, cwd=tmp_path).returncode
        == cli(*flags, "-o", "é b.csv", "--decimate=4", cwd=tmp_path).returncode
        == 0
    )
    with h5py.File(tmp_path / "simulation.h5") as file:
        assert (
            np.array_equal(file["field"], block.field.T) and file["forward"].attrs["unit"] == "√W"
        )
    table = np.genfromtxt(tmp_path / "é b.csv", delimiter=",", names=True)
    assert table["cav2_field_q_sqrt_j"] == pytest.approx(block.field[1].imag.reshape(-1, 4).mean(1))
    assert {path.name for path in tmp_path.glob("*.png")} == {"simulation.png", "é b.png"}
    assert "--force" in refused(*flags, cwd=tmp_path)
    assert "GB" in refused("simulate", "--seconds=1e6", "-o", tmp_path / "long.h5")


@pytest.fixture(scope="module")
def local_table(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    assert cli(*SWEEP, "-o", folder).returncode == 0 and (folder / "results.png").exists()
    return (folder / "results.csv").read_text()


def points_done(folder):
    return (folder / "journal.jsonl").exists() and (folder / "journal.jsonl").read_text().count(
        "\n"
    ) - 1


@pytest.mark.xdist_group("sweep")
def test_a_sweep_maps_where_the_loop_is_stable(local_table):
    for row in csv.DictReader(local_table.splitlines()):
        delay_phase_rad = (
            float(row["controller.kp"]) * 2 * np.pi * 1200 * (float(row["loop.delay_s"]) + 1.3e-7)
        )
        if not 0.9 < delay_phase_rad < 1.7:
            assert row["passed"] == str(delay_phase_rad < 1)


@pytest.mark.xdist_group("sweep")
def test_a_sweep_resumes_after_a_kill(local_table, tmp_path):
    with started([*LLRF_EMU, *SWEEP, "-o", tmp_path, "--jobs=1"]) as process:
        wait_until(lambda: points_done(tmp_path) >= 2)
        workers = psutil.Process(process.pid).children()
    wait_until(lambda: all(map(is_gone, workers)))
    with (tmp_path / "journal.jsonl").open("a") as journal:
        journal.write('[11, {"pas')
    assert "Resuming" in cli(*SWEEP, "-o", tmp_path).stdout
    assert (tmp_path / "results.csv").read_text() == local_table
    assert "another sweep" in refused(*SWEEP, "--seed=1", "-o", tmp_path)


@pytest.mark.xdist_group("sweep")
def test_a_cluster_gives_the_same_table_though_a_worker_is_killed(local_table, tmp_path):
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
        ) as cluster,
        started(
            [*LLRF_EMU, *SWEEP, "-o", tmp_path, "--scheduler", cluster.scheduler_address]
        ) as process,
    ):
        wait_until(lambda: points_done(tmp_path) >= 1)
        psutil.Process(next(iter(cluster.workers.values())).pid).kill()
        assert points_done(tmp_path) < 12 and process.wait(200) == 0
    assert (tmp_path / "results.csv").read_text() == local_table


def test_random_checks_repeat_and_text_never_becomes_a_formula(tmp_path):
    flags = [
        "sweep",
        "cesr",
        "--random=2",
        "--vary=controller.kp=10:30",
        "--vary=name==1+1",
        "--set=check.warm_up_s=0.02",
    ]
    assert cli(*flags, "-o", tmp_path).returncode == 0
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    assert {row["name"] for row in rows} == {"'=1+1"} and len(
        {row["gain margin"] for row in rows}
    ) == 2
    assert "Resuming, with 2 of 2" in cli(*flags, "-o", tmp_path).stdout
    assert "The limit is" in refused(
        "sweep", "cesr", "--vary=controller.kp=1:2:1000", "--vary=beam.phase_deg=1:2:1000"
    )


@pytest.mark.llrf(arguments=["--on-the-second"], regulated=False)
def test_a_station_can_be_triggered_while_it_waits_for_its_first_second(llrf_service):
    (sample,) = trigger([llrf_service.zmq])
    assert sample >= 0.49 * llrf_service.client.get("sample_rate_hz")


def test_a_trip_in_one_station_of_a_linac_takes_the_beam_from_all(tmp_path):
    stations = "".join(
        f'[[stations]]\nprefix = "L{n}:"\nstation = "{name}"\nsettings = '
        f"{{ beam.current_ma = 4 }}\n"
        for n, name in enumerate(["xfel", "ess-dtl"])
    )
    (linac := tmp_path / "linac.toml").write_text(f"format = 1\n{stations}")
    ready = tmp_path / "ready.json"
    with started(
        [*LLRF_EMU, "linac", linac, "--ports=auto", "--ready-file", ready],
        stdout=subprocess.DEVNULL,
    ) as process:
        facts = read_ready_file(ready, process)["stations"]
        children = psutil.Process(process.pid).children(recursive=True)
        with Client(facts[0]["zmq"], 30) as first, Client(facts[1]["zmq"], 30) as second:
            statuses = [client.status() for client in (first, second)]
            result = cli("linac", linac, "--trigger", "--ready-file", ready)
            assert result.returncode == 0, result.stderr
            fired = [int(line.split()[-1]) for line in result.stdout.splitlines()]
            moments_s = [
                n / status.settings["sample_rate_hz"]
                + round(status.readings["epoch_wall_s"]) % 1000
                for n, status in zip(fired, statuses, strict=True)
            ]
            assert (moments_s[0] - moments_s[1] + 0.5) % 1 == pytest.approx(0.5, abs=2e-7)
            assert all(
                abs((status.readings["epoch_wall_s"] + 0.5) % 1 - 0.5) < 0.05 for status in statuses
            )

            def has_beam():
                return second.status().waveforms.get("beam_gate.waveform", np.zeros(1)).any()

            wait_until(has_beam)
            first.set("fault.quench", True)
            wait_until(lambda: not has_beam())
            assert first.get("is_tripped") and not second.get("is_tripped")
            first.advance(0.7)
            first.reset()
            wait_until(has_beam)
        process.send_signal(signal.SIGTERM)
        assert process.wait(30) == 0
    wait_until(lambda: all(map(is_gone, children)))
    linac.write_text(stations.replace("L1:", "L0:"))
    assert "the same prefix" in refused("linac", linac)


def test_the_commands_take_a_ring_with_a_mask(tmp_path):
    (tmp_path / "lo.csv").write_text("Frequency (Hz);L(f) (dBc/Hz)\n1;-60\n1000000;-155\n")
    station = ["ring", "--set", "measurement.lo_phase_noise=lo.csv"]
    assert cli("info", *station, cwd=tmp_path).returncode == 0
    result = cli("simulate", *station, "--seconds=2e-3", "-o", "ring.csv", cwd=tmp_path)
    assert "The setpoint was reached" in result.stdout, result.stdout + result.stderr
    table = np.genfromtxt(tmp_path / "ring.csv", delimiter=",", names=True)
    assert np.hypot(table["pickup_i"], table["pickup_q"]).mean() == pytest.approx(1, rel=1e-3)
