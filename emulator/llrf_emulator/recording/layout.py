"""What the writer and the reader of a recording agree on."""

import os
import platform

FORMAT = 1
# The version of the measurement's noise. In version 1 its counter ran at one count a sample.
NOISE = 2
UNITS = {"probe": "√J", "forward": "√W", "reverse": "√W", "field": "√J", "detuning_hz": "Hz"}
DTYPES = {"probe": "c8", "forward": "c8", "reverse": "c8", "field": "c16", "detuning_hz": "f8"}
# The places in the dataset `progress`, which is written last and so says what is whole.
END_SAMPLE, REPLAYABLE_END, IS_CLOSED = range(3)


def fingerprint() -> dict[str, str]:
    """Runs on builds with the same fingerprint give the same bits."""
    import hashlib
    from importlib.metadata import version
    from pathlib import Path

    import llvmlite.binding as llvm

    package = Path(__file__).parents[1]
    digest = hashlib.sha256((package / "model.py").read_bytes())
    for folder in ("kernel", "loop_port", "config", "physics"):
        for path in sorted((package / folder).rglob("*.py")):
            digest.update(path.read_bytes())
    features = hashlib.sha256(llvm.get_host_cpu_features().flatten().encode()).hexdigest()[:8]
    return {name: version(name) for name in ("llrf-emulator", "numba", "numpy")} | {
        "model": digest.hexdigest()[:16],
        "cpu": f"{platform.machine()} {llvm.get_host_cpu_name()} {features}",
        "target": " ".join(
            os.environ.get(f"NUMBA_CPU_{name}", "") for name in ("NAME", "FEATURES")
        ).strip(),
        "libc": " ".join(platform.libc_ver()),
    }
