"""The generated Verilog under Verilator, against the kernel on the same words."""

import functools

import numpy as np
import pytest

from llrf_emulator.config import derived
from llrf_emulator.twin import Twin
from support import ROOT, needs, run
from twin_bench import FLAGS, QUIET, Bench, compiled

pytestmark = [needs("verilator", "g++"), pytest.mark.xdist_group("twin"), pytest.mark.timeout(900)]
# How long each runs, if not for a pulse. `xfel` is in test_registers.py, which compiles it anyway.
PRESETS = {"ess-rfq": None, "ess-dtl": None, "ess-medium-beta": None, "cesr": 12e-3, "lcls2": 20e-3}


@functools.cache
def bench_of(preset):
    # No fixed drive can fill lcls2, whose Lorentz detuning is 14 half-bandwidths.
    return Bench(preset, QUIET | {"start": "operating"} if preset == "lcls2" else QUIET)


def compare(bench, words):
    ours, theirs = bench.play(words), bench.kernel(words)
    bench.assert_alike(ours, theirs)
    for flag in FLAGS:
        assert (ours[flag] == theirs[flag]).all(), flag
    return bench.signals(theirs)


@pytest.mark.parametrize("preset", PRESETS)
def test_a_preset_follows_the_kernel_through_a_whole_pulse(preset):
    bench = bench_of(preset)
    signals = compare(bench, bench.words(bench.pulse(PRESETS[preset])))
    assert np.abs(signals["probe"]).max() > 0.4


def test_an_overflow_saturates_and_stays_flagged_until_it_is_cleared():
    bench = bench_of("ess-dtl")
    # A beam that gives energy to a cavity which can hardly lose it.
    changes = {"cavity.gamma_ext_hz": 600, "cavity.gamma_0_hz": 0, "cavity.detuning_hz": 0}
    changes |= {"beam.phase_deg": 180, "beam.current_ma": 120}
    bus = bench.bus([*((0, *each) for each in changes.items()), (8000, "fault.beam_loss", True)])
    flags = bench.twin.register_map["registers"][1]
    bus += [(15_000, flags["address"], 0, 0), (15_100, flags["address"], 0xFF, 0xF)]
    pins = bench.play(np.zeros((16_000, 2), int), bus)
    first = pins["overflow"].argmax()
    assert 2000 < first < 8000 and pins["overflow"][first:15_100].all() and not pins["overflow"][-1]
    assert pins["s_axi_rdata"][15_010] == 1 << flags["flags"]["modes"]
    assert (pins["probe_i"][first:8000] == 32767).all()


def test_the_reference_controller_locks_on_it_with_no_python_in_the_loop():
    hdl = ROOT / "clients/hdl"
    sources = [hdl / "twin_top.v", hdl / "llrf_controller.v"]
    program = compiled(
        Twin.from_file(hdl / "station.toml"), hdl / "twin_main.cpp", "twin_top", sources
    )
    result = run([program, 30])
    assert result.returncode == 0 and result.stdout.endswith(": locked\n"), result.stdout


def test_lcls2_at_its_adc_clock_follows_the_kernel_with_a_passband_mode_rung_up():
    bench = Bench(str(ROOT / "benchmarks/twin_station.toml"), QUIET | {"start": "operating"})
    assert bench.twin.multipliers <= 64
    drive = bench.pulse(2e-3)
    time_s = np.arange(len(drive)) / bench.rate_hz
    tone = 30 * np.exp(-2j * np.pi * 800e3 * time_s)
    signals = compare(bench, bench.words(drive + tone, 3 * np.sin(2 * np.pi * 400 * time_s)))
    # The mode's line, below the IF.
    line = signals["probe"][0] * np.exp(-2j * np.pi * (7 / 33 * bench.rate_hz - 800e3) * time_s)
    assert abs(2 * line[-10_000:].mean()) > 0.02


def random_station(seed):
    """A short pulse, with many parts on together. The seed's remainders go through the formats."""
    rng = np.random.default_rng(seed)
    uniform, choice = rng.uniform, lambda *options: options[rng.integers(len(options))]
    is_fast, formats = seed % 2, ["iq", "if", "interleaved"]
    rate_hz = uniform(60e6, 250e6) if is_fast else uniform(5e6, 30e6)
    gamma_hz = 10 ** uniform(3, 4.3)

    def converter(signal, number, per_clock):
        form, bits = formats[(seed + number) % 3], choice(16, 18)
        ratio = choice((7, 33), (1, 4), (3, 14), (4, 5)) if form == "if" else (0, 1)
        return {
            "signal": signal, "format": form, "if_m": ratio[0], "if_n": ratio[1], "bits": bits,
            "word_bits": choice(0, 24), "justify": choice("left", "right"),
            "coding": choice("signed", "offset"), "gain_db": uniform(-2, 1),
            "phase_deg": uniform(-180, 180), "delay_samples": choice(0, 3, 70),
            "conjugate": choice(False, True), "samples_per_clock": per_clock,
        }  # fmt: skip

    adcs = [
        converter(signal, number, choice(1, 1, 2))
        | {"rounding": choice("nearest", "floor"), "offset_counts": uniform(-20, 20)}
        for number, signal in enumerate(("probe", "forward", "reverse", "reference"))
    ]
    adcs[-1]["name"] = "phase_reference"
    modes = [
        {
            "frequency_hz": uniform(200, 4000),
            "q": uniform(2, 100),
            "lorentz_hz_per_mv2": uniform(0, 0.5),
            "piezo_hz_per_v": uniform(-3, 3),
        }
        for _ in range(choice(1, 3, 8))
    ]
    lines = [
        {
            "frequency_hz": uniform(20, 900),
            "amplitude_hz": uniform(0, 40),
            "phase_deg": uniform(0, 90),
        }
        for _ in range(rng.integers(4))
    ]
    # Enough power for the field and the beam, with a quarter to spare.
    saturation_kw = 2 * np.pi * gamma_hz * 11.2**2 / 2e3 * 8
    root_w = np.sqrt(1e3 * saturation_kw)
    station = {
        "sample_rate_hz": rate_hz, "start": choice("cold", "cold", "operating"),
        "loop.delay_s": uniform(90, 130) / rate_hz if is_fast else 1.5e-6 + 8 / rate_hz,
        "timing.fill_s": 150e-6, "timing.flat_top_s": 200e-6, "timing.decay_s": 350e-6,
        "timing.repetition_rate_hz": uniform(1700, 2000),
        "cavity.gamma_ext_hz": gamma_hz, "cavity.gamma_0_hz": gamma_hz * uniform(0, 0.3),
        "cavity.detuning_hz": gamma_hz * uniform(-0.5, 0.5), "cavity.quench_limit_mv": 0,
        "cavity.drive_phase_deg": uniform(-20, 20), "cavity.mechanical_modes": modes,
        "cavity.passband_offsets_hz": choice([], [uniform(-2e6, -0.5e6)]),
        "microphonics.lines": lines, "helium.offset_mbar": uniform(-1, 1),
        "piezo.bias_v": uniform(-10, 10), "piezo.amplitude_v": choice(0, 20),
        "piezo.frequency_hz": 3000, "piezo.start_s": uniform(-100e-6, 100e-6),
        "beam.current_ma": gamma_hz * uniform(0.01, 0.05), "beam.phase_deg": uniform(-40, 40),
        "beam.pulse_length_s": 120e-6, "beam.ramp_s": choice(0, 20e-6),
        "beam.pattern": choice([], [1, 0, 1.5]), "beam.slot_s": uniform(0.05e-6, 5e-6),
        "beam.follows_field": seed % 4 == 1,
        "amplifier.kind": ["klystron", "solid-state", "linear"][seed % 3],
        "amplifier.saturation_kw": saturation_kw, "amplifier.hardness": uniform(2, 10),
        "amplifier.gain_db": uniform(-1, 1), "amplifier.phase_deg": uniform(-10, 10),
        "amplifier.bandwidth_hz": choice(0, 1e6, 3e6),
        "amplifier.droop_percent_per_ms": choice(0, 1),
        "amplifier.ripple_percent": choice(0, 0.1), "controller.feedback": False,
        "controller.learning_gain": 0, "measurement.adc_bits": choice(0, 16, 18),
        "measurement.forward_full_scale_sqrt_w": 1.3 * root_w,
        "measurement.reverse_full_scale_sqrt_w": 2 * root_w,
        "measurement.directivity_db": uniform(20, 50),
        "frontend.adc": adcs,
        "frontend.dac": [converter("drive", 0, choice(1, 2, 3)), {"signal": "piezo"}],
    }  # fmt: skip
    for name in ("probe", "forward", "reverse"):
        station[f"measurement.{name}_gain_db"] = uniform(-1, 1)
        station[f"measurement.{name}_phase_deg"] = uniform(-30, 30)
    return station


def check_random_station(seed):
    bench, rng = Bench("ess-medium-beta", QUIET | random_station(seed)), np.random.default_rng(seed)
    drive = bench.pulse()
    steps = rng.normal(size=(len(drive) // 500 + 1, 2)) @ [1, 1j]
    size = 0.05 * abs(derived.operating_point(bench.config).forward_sqrt_w)
    drive += size * np.repeat(steps, 500)[: len(drive)]
    piezo_v = 10 * np.sin(2 * np.pi * 700 * np.arange(len(drive)) / bench.rate_hz)
    assert np.abs(compare(bench, bench.words(drive, piezo_v))["probe"]).max() > 0.2


@pytest.mark.parametrize("seed", range(3))
def test_a_random_station_follows_the_kernel_into_its_second_pulse(seed):
    check_random_station(seed)
