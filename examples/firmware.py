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
    "ghdl": "ghdl",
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


def under_cocotb(build, simulator, source, bench, case, flags=()):
    runner, folder, log = get_runner(simulator), build / simulator, build / f"{simulator}.log"
    top = source.stem
    runner.build(
        sources=[source], hdl_toplevel=top, build_dir=folder, build_args=flags, log_file=log
    )
    (folder / "errors.json").unlink(missing_ok=True)
    # The simulator gets this path. Under pytest the runner exits on a failure, which is ours to
    # judge.
    sys.path.insert(0, str(HDL))
    try:
        environment = {"LLRF_CASE": json.dumps(case)}
        runner.test(bench, top, extra_env=environment, test_args=flags, log_file=log)
    except SystemExit:
        pass
    finally:
        sys.path.remove(str(HDL))
    if not (folder / "errors.json").exists():
        raise RuntimeError(log.read_text())
    return tuple(json.loads((folder / "errors.json").read_text()))


def under_icarus(build, phase_deg=0, overrides=None):
    case = {"phase_deg": phase_deg, "overrides": overrides}
    return under_cocotb(build, "icarus", HDL / "llrf_controller.v", "cocotb_bench", case)


def under_ghdl(build, phase_deg=0, overrides=None):
    case, source = {"phase_deg": phase_deg, "overrides": overrides}, HDL / "llrf_stream_pi.vhd"
    return under_cocotb(build, "ghdl", source, "stream_bench", case, ["--std=08"])


def verilate(folder, top, *others, flags=()):
    folder.mkdir(exist_ok=True)
    # Copied, since Verilator's makefile cannot take a path with a space in it.
    for source in (*(HDL / name for name in (top, *others)), *HDL.glob("*.h"), C / "llrf.h"):
        shutil.copy2(source, folder)
    module = Path(top).stem
    options = ["--cc", "--exe", "--build", "-j", 2, "--Mdir", ".", "--top-module", module, *flags]
    call("verilator", *options, top, *others, cwd=folder)
    return folder / f"V{module}"


def build_harness(build):
    return verilate(build / "verilator", "llrf_controller.v", "verilator_main.cpp")


def build_bridge(build):
    (folder := build / "bridge").mkdir(exist_ok=True)
    header = call(sys.executable, "-m", "llrf_clients.cli", "header", HDL / "station.toml")
    (folder / "llrf_pins.vh").write_text(header)
    others = "llrf_bridge.v", "llrf_controller.v", "bridge_main.cpp"
    # A simulated clock is slow, so far fewer of them make a time-out.
    return verilate(folder, "llrf_bridge_top.v", *others, flags=["-GRETRY_CLOCKS=6000"])


def under_verilator(build, phase_deg=0, overrides=None):
    program = build_harness(build)
    settings = {"controller.phase_deg": phase_deg} | (overrides or {})
    with RunningService(HDL / "station.toml", overrides=settings, clock="lockstep") as service:
        call(program, 1e-3, phase_deg, env=service.environment)
        return true_errors(service)


def behind_the_bridge(build):
    program = build_bridge(build)
    with RunningService(HDL / "station.toml", clock="lockstep") as service:
        call(program, service.facts["udp_port"], 20_000)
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
        "Verilog behind the UDP bridge": behind_the_bridge,
        "VHDL under GHDL and cocotb": under_ghdl,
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
