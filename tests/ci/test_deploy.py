"""The files in deploy/, and the wheel."""

import shlex
import sys
import zipfile

import pytest
import yaml

from support import ROOT, cli, needs, run

DEPLOY = ROOT / "deploy"


@needs("systemd-analyze")
def test_systemd_accepts_the_unit():
    result = run(
        [
            "systemd-analyze",
            "verify",
            "--man=no",
            f"{DEPLOY}/llrf-emu@.service:llrf-emu@xfel.service",
        ]
    )
    assert (result.returncode, result.stderr) == (0, "")


def test_kubernetes_accepts_the_manifests():
    result = run(["kubernetes-validate", "--strict", DEPLOY / "kubernetes/station.yaml"])
    assert result.returncode == 0 and result.stdout.count("passed") == 3, (
        result.stdout + result.stderr
    )


def test_the_command_lines_in_the_examples_parse():
    compose = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]["llrf"]["command"]
    pod = next(yaml.safe_load_all((DEPLOY / "kubernetes/station.yaml").read_text()))["spec"][
        "template"
    ]["spec"]
    gitlab = yaml.safe_load((DEPLOY / "ci/gitlab-ci.yml").read_text())["llrf"]["script"][-1]
    github = yaml.safe_load((DEPLOY / "ci/github-actions.yml").read_text())["jobs"]["test"][
        "steps"
    ][-2]["run"]
    assert compose == pod["containers"][0]["args"] and gitlab == github
    for words in (compose, shlex.split(gitlab)[1:]):
        usage = cli(words[0], "--help").stdout
        assert all(word in usage for word in words if word.startswith("--"))


def test_the_wheel_has_everything_that_is_not_python(tmp_path):
    assert (
        run(
            [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT
        ).returncode
        == 0
    )
    names = zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist()
    wanted = [
        path
        for folder in ("emulator", "ioc", "clients")
        for path in (ROOT / folder).rglob("*")
        if path.suffix in (".toml", ".css", ".h", ".v", ".c", ".cpp")
    ]
    assert len(wanted) > 20 and all(
        any(name.endswith(f"{path.parent.name}/{path.name}") for name in names) for path in wanted
    )
    assert {name.partition("/")[0] for name in names if "dist-info" not in name} == {
        "llrf_emulator",
        "llrf_ioc",
        "llrf_clients",
        "llrf_tools",
    }


@pytest.mark.parametrize(
    ("module", "arguments", "extra"),
    [
        ("p4p", ["serve", "--pva"], "pva"),
        (
            "distributed",
            ["sweep", "cesr", "--vary=controller.kp=1", "--scheduler=tcp://127.0.0.1:1"],
            "cluster",
        ),
    ],
)
def test_a_missing_extra_is_named_with_its_command(tmp_path, module, arguments, extra):
    code = f"import sys; sys.modules['{module}'] = None; from llrf_clients.cli import main; main()"
    result = run([sys.executable, "-c", code, *arguments], cwd=tmp_path)
    assert result.returncode == 2 and f'pip install ".[{extra}]"' in result.stderr
