"""Builds and runs the HDL and C controllers, and fails unless each one locks the field."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

from cocotb_tools.runner import get_runner

from llrf_clients import RunningService

ROOT = Path(__file__).resolve().parents[1]
HDL, C = ROOT / "clients/hdl", ROOT / "clients/c"
DEBIAN_PACKAGES = {
    "iverilog": "iverilog",
    "verilator": "verilator",
    "g++": "g++",
    "cc": "gcc",
    "make": "make",
}
C_FLAGS = ["-std=c99", "-O2", "-Wall", "-Wextra", "-Werror", "-pedantic"]
LOCKED_PERCENT = LOCKED_DEG = 0.1


def call(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    if result.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{result.stdout}{result.stderr}")
    return result.stdout


def true_errors(service):
    return tuple(
        service.client.get(f"true.error.{key}") for key in ("amplitude_percent", "phase_deg")
    )


def under_icarus(build, phase_deg=0, overrides=None):
    runner, folder, top = get_runner("icarus"), build / "icarus", "llrf_controller"
    runner.build(
        sources=[HDL / f"{top}.v"],
        hdl_toplevel=top,
        build_dir=folder,
        log_file=build / "icarus.log",
    )
    (folder / "errors.json").unlink(missing_ok=True)
    # The simulator gets this path. Under pytest the runner exits on a failure, which is ours to
    # judge.
    sys.path.insert(0, str(HDL))
    case = {"LLRF_CASE": json.dumps({"phase_deg": phase_deg, "overrides": overrides})}
    try:
        runner.test("cocotb_bench", top, extra_env=case, log_file=build / "icarus.log")
    except SystemExit:
        pass
    finally:
        sys.path.remove(str(HDL))
    if not (folder / "errors.json").exists():
        raise RuntimeError((build / "icarus.log").read_text())
    return tuple(json.loads((folder / "errors.json").read_text()))


def under_verilator(build, phase_deg=0, overrides=None):
    program = build / "verilator/Vllrf_controller"
    # Copied, since Verilator's makefile cannot take a path with a space in it.
    sources = [
        HDL / "llrf_controller.v",
        HDL / "verilator_main.cpp",
        HDL / "llrf_verilator.h",
        C / "llrf.h",
    ]
    program.parent.mkdir(exist_ok=True)
    for source in sources:
        shutil.copy2(source, program.parent)
    names = [source.name for source in sources[:2]]
    call(
        "verilator", "--cc", "--exe", "--build", "-j", 2, "--Mdir", ".", *names, cwd=program.parent
    )
    settings = {"controller.phase_deg": phase_deg} | (overrides or {})
    with RunningService(HDL / "station.toml", overrides=settings, clock="lockstep") as service:
        call(program, 1e-3, phase_deg, env=service.environment)
        return true_errors(service)


def build_c_program(build):
    call("cc", *C_FLAGS, C / "main.c", C / "pi_controller.c", "-o", build / "pi_controller")
    return build / "pi_controller"


def build_c_plugin(build):
    call(
        "cc", *C_FLAGS, "-shared", "-fPIC", C / "pi_controller.c", "-o", build / "pi_controller.so"
    )
    return build / "pi_controller.so"


def c_over_shared_memory(build):
    with RunningService(C / "station.toml", clock="lockstep") as service:
        service.client.set("cavity.detuning_hz", -3000)
        call(build_c_program(build), 0.05, env=service.environment)
        return true_errors(service)


def c_as_a_plugin(build):
    flags = [f"--plugin={build_c_plugin(build)}"]
    with RunningService(C / "station.toml", clock="lockstep", arguments=flags) as service:
        service.client.set("cavity.detuning_hz", -3000)
        service.advance(0.05)
        return true_errors(service)


def is_locked(errors):
    return errors[0] < LOCKED_PERCENT and errors[1] < LOCKED_DEG


def main():
    if missing := [package for tool, package in DEBIAN_PACKAGES.items() if not shutil.which(tool)]:
        sys.exit(
            f"Tools are missing. On Debian or Ubuntu: sudo apt-get install {' '.join(missing)}"
        )
    build = ROOT / "build/firmware"
    build.mkdir(parents=True, exist_ok=True)
    examples = {
        "Verilog under Icarus and cocotb": under_icarus,
        "Verilog under Verilator": under_verilator,
        "C over shared memory": c_over_shared_memory,
        "C as a plugin": c_as_a_plugin,
    }
    have_locked = []
    for name, example in examples.items():
        errors = example(build)
        have_locked.append(is_locked(errors))
        verdict = "locked" if have_locked[-1] else "NOT LOCKED"
        print(
            f"{name:32} {errors[0]:8.4f} % {errors[1]:8.4f}° rms of true field: {verdict}",
            flush=True,
        )
    sys.exit(not all(have_locked))


if __name__ == "__main__":
    main()
