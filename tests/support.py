"""What several test files need."""

import contextlib
import itertools
import json
import os
import shutil
import subprocess
import sys
import textwrap
import time
import urllib.error
import urllib.request
from pathlib import Path

import numpy as np
import psutil
import pytest

from llrf_emulator import Station
from llrf_emulator.block import SIGNALS, joined

ROOT = Path(__file__).parents[1]
SINGLE_PRESETS = ["ess-rfq", "ess-dtl", "ess-medium-beta", "xfel", "lcls2", "cesr"]
LLRF_EMU = [sys.executable, "-m", "llrf_clients.cli"]
# Light enough that a busy machine still holds real time.
LIGHT = {"sample_rate_hz": 1e6, "cavity.passband_offsets_hz": [], "start": "operating"}


def ideal(preset, overrides=None, seed=0):
    return Station.from_preset(preset, overrides, ideal=True, seed=seed)


def cw(overrides=None, seed=0):
    """A plain CW cavity without beam, of 1 kHz half-bandwidth."""
    plain = {"cavity.gamma_ext_hz": 1e3, "beam.current_ma": 0, "cavity.detuning_hz": 0}
    return ideal("lcls2", plain | (overrides or {}), seed)


def assert_same_bits(first, second):
    for name in SIGNALS:
        a, b = (np.ascontiguousarray(getattr(block, name)) for block in (first, second))
        assert a.shape == b.shape
        differing = np.argwhere(a.view(np.uint8) != b.view(np.uint8))
        assert not len(differing), f"{name} differs from sample {differing[0][-1] // a.itemsize}"


def in_pieces(advance, samples, seed=0, longest=300):
    """`advance(start, stop)` over random cuts, as one block."""
    rng, cuts = np.random.default_rng(seed), [0]
    while cuts[-1] < samples:
        cuts.append(min(samples, cuts[-1] + int(rng.integers(1, rng.choice([4, 20, longest])))))
    return joined([advance(start, stop) for start, stop in itertools.pairwise(cuts)])


def wait_until(condition, timeout_s=60):
    deadline_s = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline_s, "The condition never held"
        time.sleep(0.01)
    return result


def run(command, env=None, **options):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    arguments = [str(word) for word in command]
    return subprocess.run(
        arguments, capture_output=True, text=True, env=environment | (env or {}), **options
    )


def cli(*arguments, **options):
    return run([*LLRF_EMU, *arguments], **options)


def refused(*arguments, **options):
    """The message of a command that must be turned down as bad input."""
    result = cli(*arguments, **options)
    assert result.returncode == 2, result.stdout + result.stderr
    assert "Traceback" not in result.stderr
    return result.stderr


def needs(*programs):
    missing = [program for program in programs if not shutil.which(program)]
    return pytest.mark.skipif(bool(missing), reason=f"needs {missing}")


def read_ready_file(path, process):
    wait_until(lambda: path.exists() or process.poll() is not None, 200)
    assert path.exists(), f"It stopped with status {process.returncode}"
    return json.loads(path.read_text())


@contextlib.contextmanager
def started(command, env=None, **options):
    process = subprocess.Popen(
        list(map(str, command)), env=os.environ | (env or {}), text=True, **options
    )
    try:
        yield process
    finally:
        process.kill()
        process.communicate()


@contextlib.contextmanager
def python(code, env=None):
    """A child that has run as far as its first print."""
    with started(
        [sys.executable, "-u", "-c", textwrap.dedent(code)], env, stdout=subprocess.PIPE
    ) as process:
        assert process.stdout.readline(), "The child stopped early"
        yield process


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def can_make_namespaces():
    return bool(shutil.which("ip")) and run(["unshare", "-rnm", "true"]).returncode == 0


needs_namespaces = pytest.mark.skipif(
    not can_make_namespaces(), reason="needs ip and user namespaces"
)


DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def fetch(url, **headers):
    try:
        with DIRECT.open(urllib.request.Request(url, headers=headers), timeout=30) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
