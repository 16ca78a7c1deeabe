"""A scripted trainee, who has the trainee's PVs and nothing else. The test only lets time pass."""

import numpy as np
import pytest

from llrf_clients import EpicsClient
from llrf_emulator import InputError
from llrf_emulator.config.drill import drill_names, load_drill
from support import ROOT, cli, refused
from trainee import Trainee, solve


class PvTrainee(EpicsClient, Trainee):
    def __init__(self, service):
        super().__init__(service.prefix, 30)
        self.wait = service.advance


def marked(name):
    return pytest.param(
        name,
        marks=pytest.mark.llrf(
            name, command="drill", clock="lockstep", seed=1, arguments=["--stay"]
        ),
    )


@pytest.mark.parametrize("name", [marked(name) for name in drill_names()])
def test_a_scripted_trainee_passes(llrf_service, name):
    solve(name, pvs := PvTrainee(llrf_service))
    assert (pvs.get("DRILL:STATE"), pvs.get("DRILL:SCORE")) == ("passed", 100)
    assert "Debrief: passed" in llrf_service.log and "What was wrong:" in llrf_service.log


@pytest.mark.parametrize("name", drill_names())
def test_a_trainee_who_does_nothing_fails(name, tmp_path):
    # The same drill, with less time in which to do nothing.
    text = (ROOT / f"emulator/llrf_emulator/config/drills/{name}.toml").read_text()
    (tmp_path / "short.toml").write_text(text.replace("time_limit_s = ", "time_limit_s = 4 # "))
    result = cli(
        "drill", tmp_path / "short.toml", "--clock=free", "--ports=auto", "--no-web", "--seed=1"
    )
    assert result.returncode == 1 and "Debrief: failed, with a score of 0" in result.stdout


@pytest.mark.llrf("bring-up", command="drill", clock="lockstep", seed=1, arguments=["--stay"])
def test_hidden_values_and_the_truth_are_out_of_reach_until_the_debrief(llrf_service):
    client, trainee = llrf_service.client, PvTrainee(llrf_service)
    secrets = [error["value"] for error in load_drill("bring-up", 1)[1]["hidden"]]
    trainee.wait(0.1)
    for name in (
        "CAV1:DETUNING",
        "CAV1:Q_EXT",
        "AMP:GAIN",
        "CAV1:TRUE:DETUNING",
        "CAV1:TRUE:DETUNING_WF",
        "CAV1:TRUE:QL",
    ):
        assert np.isnan(trainee.get(name)).all() and trainee.get(f"{name}.SEVR") == 3
    for key in ("cavity.1.detuning_hz", "cavity.q_loaded", "true.voltage_mv"):
        with pytest.raises(InputError, match="hidden"):
            client.get(key)
    for name, message in [
        ("AMP:GAIN", "hidden"),
        ("CAV1:FAULT:QUENCH", "hidden"),
        ("CTRL:TUNER_LOOP", "not the trainee's"),
    ]:
        with pytest.raises(InputError, match=message):
            trainee.put(name, 1)
    with pytest.raises(InputError, match="unexpected keyword"):
        client._link.ask("status", is_instructor=True)
    with client.statuses() as statuses:
        status = statuses.receive(30)
    assert not any(key.startswith("true.") for key in (*status.readings, *status.waveforms))
    shown = repr((vars(status), client.describe()))
    assert not any(f"{value:.5f}"[:-1] in shown for value in secrets)
    trainee.put("DRILL:FINISH", 1)
    assert trainee.get("CAV1:DETUNING") == secrets[1] and trainee.get("DRILL:STATE") == "failed"


@pytest.mark.llrf("post-mortem", command="drill", clock="lockstep", seed=2, arguments=["--stay"])
def test_one_wrong_guess_at_a_post_mortem_ends_the_drill(llrf_service):
    client, fault = llrf_service.client, load_drill("post-mortem", 2)[1]["faults"][0]
    with pytest.raises(InputError, match="Wait for the trip"):
        client.answer("quench")
    client.advance(3.1)
    status = client.status()
    assert (
        client.post_mortem().first_fault == ""
        and [event["text"] for event in status.events][-1] == "Trip"
    )
    client.answer(min(set(fault["one_of"]) - {fault["name"]}))
    assert client.get("drill.state") == "failed"


def test_the_seed_decides_what_is_wrong():
    assert (
        load_drill("bring-up", 1)[1] == load_drill("Bring-Up", 1)[1] != load_drill("bring-up", 2)[1]
    )
    assert len({fault["name"] for fault in load_drill("post-mortem", 5)[1]["faults"]}) == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format = 2", "format = 2 is unknown"),
        ('[[goals]]\ntext = "x"', "needs just one of"),
        ('[[goals]]\ntext = "x"\nanswer_is = "voltage"', "Did you mean voltage_mv"),
        (
            '[[goals]]\ntext = "x"\nanswer_is = "voltage_mv"\n[[hidden]]\nkey = '
            '"sample_rate_hz"\nlow = 1\nhigh = 2',
            "cannot change",
        ),
    ],
)
def test_a_wrong_drill_is_refused(tmp_path, text, message):
    (tmp_path / "mine.toml").write_text(f'title = "t"\nbriefing = "b"\nstation = "xfel"\n{text}')
    assert message in refused("drill", tmp_path / "mine.toml")
