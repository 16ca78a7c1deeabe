"""Places and routes the twin of a station for an ECP5-85, and prints its Fmax and resources."""

import argparse
import json
import subprocess
import sys
from pathlib import Path

from llrf_emulator.twin import Twin

HERE = Path(__file__).resolve().parent
TARGET_MHZ, MOST_MULTIPLIERS, MOST_LUTS = 125, 64, 12_000


def call(tool: str, *arguments: object, folder: Path) -> None:
    program, log = Path(sys.executable).with_name(f"yowasp-{tool}"), folder / f"{tool}.log"
    if not program.exists():
        sys.exit(f'{program.name} is missing. Run: pip install ".[place]"')
    print(f"Running {tool}. Its log is {log}", flush=True)
    with log.open("w") as output:
        command = [str(word) for word in (program, *arguments)]
        if subprocess.run(command, cwd=folder, stdout=output, stderr=output).returncode:
            sys.exit(f"{tool} failed. See its log.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("station", nargs="?", type=Path, default=HERE / "twin_station.toml")
    parser.add_argument("--speed", choices=("6", "7", "8"), default="8", help="The speed grade.")
    parser.add_argument("--seed", type=int, default=1, help="The seed of the placement.")
    parser.add_argument("--output", type=Path, default=HERE.parent / "build/twin")
    options = parser.parse_args()

    twin, folder = Twin.from_file(options.station), options.output
    twin.write(folder)
    # Without the script's last steps, which spend minutes on naming cells.
    script = (
        "read_verilog llrf_twin.v; synth_ecp5 -top llrf_twin -run :check; "
        "stat; blackbox =A:whitebox; write_json netlist.json"
    )
    call("yosys", "-p", script, folder=folder)
    call(
        "nextpnr-ecp5", "--85k", "--package", "CABGA756", "--speed", options.speed,
        "--json", "netlist.json", "--report", "placed.json", "--seed", options.seed,
        "--freq", TARGET_MHZ, "--timing-allow-fail", "--lpf-allow-unconstrained", folder=folder,
    )  # fmt: skip

    placed = json.loads((folder / "placed.json").read_text())
    used = {name: each["used"] for name, each in placed["utilization"].items()}
    fmax_mhz = min(clock["achieved"] for clock in placed["fmax"].values())
    clock_mhz = twin.register_map["sample_rate_hz"] / 1e6
    print(f"{options.station.name} on an LFE5U-85F of speed grade {options.speed}")
    print(f"Fmax         {fmax_mhz:6.1f} MHz (target {TARGET_MHZ}; its clock is {clock_mhz:.1f})")
    print(f"Multipliers  {used['MULT18X18D']:6} (target {MOST_MULTIPLIERS})")
    print(f"LUTs         {used['TRELLIS_COMB']:6} (target {MOST_LUTS}), with those of carry chains")
    print(f"Flip-flops   {used['TRELLIS_FF']:6}")
    print(f"Block RAMs   {used['DP16KD']:6}")
    print(f"Latency      {twin.latency_samples:6} samples")
    if fmax_mhz < clock_mhz:
        sys.exit("It does not reach its own clock.")


if __name__ == "__main__":
    main()
