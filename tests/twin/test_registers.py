"""What the registers, the trigger and the reset of the generated Verilog do, under Verilator."""

import numpy as np
import pytest
from scipy import signal, stats

from support import needs
from twin_bench import FLAGS, QUIET, Bench

pytestmark = [needs("verilator", "g++"), pytest.mark.xdist_group("twin"), pytest.mark.timeout(900)]


@pytest.fixture(scope="module")
def xfel():
    bench = Bench("xfel", QUIET)
    return bench, bench.words(bench.pulse())


def address(bench, name):
    return next(r["address"] for r in bench.twin.register_map["registers"] if r["name"] == name)


def test_xfel_follows_the_kernel_through_a_whole_pulse_with_no_register_written(xfel):
    bench, words = xfel
    ours, theirs = bench.play(words), bench.kernel(words)
    bench.assert_alike(ours, theirs)
    assert all((ours[flag] == theirs[flag]).all() for flag in FLAGS)
    assert np.abs(bench.signals(ours)["probe"]).max() > 0.6


def test_a_reset_of_one_clock_in_mid_pulse_gives_the_same_words_again(xfel):
    bench, words = xfel
    bus = bench.bus([(8000, "cavity.detuning_hz", 900), (8000, "fault.quench", True)])
    pins = bench.play(np.vstack([words[:9000], words[:9000]]), bus, resets=[8999])
    for name in (*bench.adc_pins, *FLAGS):
        assert (pins[name][:8000] == pins[name][9000:17000]).all(), name
    bench.assert_alike({k: v[9000:] for k, v in pins.items()}, bench.kernel(words[:9000]))


@pytest.mark.parametrize(
    "changes",
    [
        {"cavity.detuning_hz": "-0.3 kHz", "helium.offset_mbar": 2},
        {"cavity.q_loaded": 2e6, "cavity.gamma_0_hz": 30},
        {"beam.current_ma": 8, "beam.phase_deg": -30, "beam.phase_error_deg": 10},
        {"beam.delay_s": 100e-6, "beam.pulse_length_s": 200e-6},
        {"beam.permit": False},
        {"piezo.amplitude_v": -10},
        {"cavity.quench_limit_mv": 15},
        {"rf.enable": False},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_a_setting_acts_as_it_does_in_the_kernel(xfel, changes):
    bench, words = xfel
    # Ahead of the drive, so that it does not matter in which sample a write arrives.
    words = np.vstack([0 * words[:200], words[200:]])
    changes = [(0, key, value) for key, value in changes.items()]
    theirs = bench.kernel(words, changes)
    bench.assert_alike(bench.play(words, bench.bus(changes)), theirs)
    assert bench.errors(bench.kernel(words), theirs)["probe"] > 0.02


@pytest.mark.parametrize(
    "fault",
    [
        "quench",
        "cavity_arc",
        "waveguide_arc",
        "dead_channel",
        "amplifier_trip",
        "amplifier_sag",
        "beam_loss",
    ],
)
def test_a_fault_takes_the_course_that_it_has_in_the_kernel(xfel, fault):
    bench, words = xfel
    before = [(0, "fault.duration_s", 300e-6), (0, "fault.channel", "reverse")]
    clock, acts = 8000, 8000 + bench.twin.latency_samples + 1
    ours = bench.play(words, bench.bus([*before, (clock, f"fault.{fault}", True)]))
    theirs = bench.kernel(words, [*before, (acts, f"fault.{fault}", True)])
    bench.assert_alike(ours, theirs)
    assert max(bench.errors(bench.kernel(words), theirs).values()) > 0.01


def test_an_arc_waits_for_the_flat_top_and_clearing_ends_a_fault(xfel):
    bench, words = xfel
    changes = [(10, "fault.cavity_arc", True), (9000, "fault.clear", True)]
    pins = bench.play(words, bench.bus(changes))
    field, start = np.hypot(*bench.signals(pins)["probe"]), pins["flat_top"].argmax()
    assert field[start - 1] > 0.5 and field[start + 100] < 0.01
    assert field[8990] < 0.01 and field[11000] > 0.02


def test_a_rising_edge_of_the_trigger_fires_the_beam_one_loop_delay_later(xfel):
    bench, words = xfel
    changes = [(0, "beam.mode", "triggered"), (0, "beam.pulse_length_s", 100e-6)]
    ours = bench.play(words, bench.bus(changes), triggers=range(7500, 7520))
    theirs = bench.kernel(words, [*changes, (7500 + 18, "beam.trigger", True)])
    bench.assert_alike(ours, theirs)
    assert list(np.flatnonzero(ours["beam_trigger"])) == [7518]
    assert (ours["beam_gate"] == theirs["beam_gate"]).all()


def test_the_noise_is_white_independent_and_of_the_right_density(xfel):
    bench, _ = xfel
    levels = {"probe": -140, "forward": -125, "reverse": -110}
    changes = [(0, f"measurement.{name}_noise_dbc_hz", dbc) for name, dbc in levels.items()]
    pins = bench.play(np.zeros((1 << 16, 2), int), bench.bus([*changes, (0, "beam.enable", False)]))
    signals = {name: each[:, 100:] for name, each in bench.signals(pins).items()}
    for name, (i, q) in signals.items():
        options = {"nperseg": 16, "return_onesided": False, "detrend": False}
        density = signal.welch(i + 1j * q, bench.rate_hz, **options)[1]
        assert 10 * np.log10(density) == pytest.approx(levels[name], abs=0.3)
        assert 10 * np.log10(density.mean()) == pytest.approx(levels[name], abs=0.06)
        assert abs(stats.kurtosis(i)) < 0.1
    assert np.abs(np.corrcoef(np.vstack(list(signals.values()))) - np.eye(6)).max() < 0.02


def test_the_bus_reads_back_honours_strobes_and_refuses_other_addresses(xfel):
    bench, words = xfel
    described = bench.twin.register_map
    readable = [each for each in described["registers"] if "reset" in each]
    detuning = address(bench, "detuning")
    accesses = [(each["address"], 0, 0) for each in readable]
    accesses += [(detuning, 0x11223344, 0xF), (detuning, 0xAABBCCDD, 0x5), (detuning, 0, 0)]
    accesses += [(0x3FC, 0, 0), (0x3FC, 1, 0xF), (0, 1, 0xF)]
    pins = bench.play(words[:300], [(4 * n, *each) for n, each in enumerate(accesses)])
    read = pins["s_axi_rvalid"] == 1
    expected = [each["reset"] % 2**32 for each in readable]
    assert list(pins["s_axi_rdata"][read]) == [*expected, 0x11BB33DD, 0]
    assert list(pins["s_axi_rresp"][read][-2:]) == [0, 2] and expected[0] == described["id"]
    assert list(pins["s_axi_bresp"][pins["s_axi_bvalid"] == 1]) == [0, 0, 2, 2]
