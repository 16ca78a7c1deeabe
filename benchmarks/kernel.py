"""The model in one process."""

import contextlib
import functools
import gc
import io
import tempfile
import time
import tracemalloc

import numba
import numpy as np
import psutil
from scipy import signal
from scipy.integrate import solve_ivp

from llrf_emulator import Station
from measure import BLOCK_SAMPLES, Row, against, bare_recurrence, side_by_side

TAU = 2 * np.pi
ADC_CLOCK_HZ = 1320e6 / 14
# A cavity with beam, loop delay, saturation, noise on three channels, and the PI controller.
CLOSED_LOOP = {"loop.delay_s": 1e-6, "amplifier.saturation_kw": 3.8} | {
    f"measurement.{name}_noise_dbc_hz": -155 for name in ("probe", "forward", "reverse")
}
# xfel's cavity held at a low field without end, so that every stage has work at every sample.
NEVER_IDLE = {
    "timing.mode": "cw", "beam.current_ma": 1, "piezo.amplitude_v": 0,
    "controller.amplitude_mv": 5, "cavity.detuning_hz": 22,
}  # fmt: skip


def runner(overrides, ideal=False, samples=BLOCK_SAMPLES, preset="lcls2"):
    station = Station.from_preset(preset, {"start": "operating"} | overrides, ideal)
    seconds = samples / station.sample_rate_hz

    def run():
        station.run(seconds)
        assert not station.first_fault

    return run


def running(work, overrides, ideal=False, **target):
    return against(work, runner(overrides, ideal), bare_recurrence, **target)


def closed_loops():
    yield Row(
        "The bare recurrence",
        BLOCK_SAMPLES / np.median(side_by_side(bare_recurrence, seconds=0.3)) / 1e6,
        "MS/s",
    )
    yield running(
        "Closed loop at 10 MS/s: delay, saturation, noise, PI", CLOSED_LOOP, True, at_most=6
    )
    yield running("Ideal lcls2 at 10 MS/s, one sample of delay", {}, True)
    yield running("lcls2 as shipped at 10 MS/s", {})
    yield running("lcls2 as shipped at 94.286 MS/s", {"sample_rate_hz": ADC_CLOCK_HZ}, at_most=4.5)


def vector_sums():
    # Each call has the same number of cavity-samples.
    total, runs = 2 * 64_000, {}
    for count in (8, 32, 320):
        overrides = NEVER_IDLE | {"cavity.count": count, "amplifier.saturation_kw": 312.5 * count}
        runs[count] = runner(overrides, samples=total // count, preset="xfel-station")
    for count in (8, 32):
        work = f"{count} cavities of xfel-station, a cavity-sample"
        yield against(work, runs[count], bare_recurrence, BLOCK_SAMPLES / total, at_most=3)
    yield against(
        "320 cavities over 32, a cavity-sample", runs[320], runs[32], unit="×", at_most=1.25
    )


def short_delays():
    """A saturating amplifier and one sample of delay, which is the dearest."""
    total = 64_000
    for count, ideal in ((8, True), (8, False), (4, False), (2, False)):
        overrides = NEVER_IDLE | {"cavity.count": count, "amplifier.saturation_kw": 312.5 * count}
        run = runner(overrides | {"loop.delay_s": 1e-7}, ideal, total // count, "xfel-station")
        work = f"{count} {'ideal ' * ideal}cavities, one sample of delay, a cavity-sample"
        yield against(work, run, bare_recurrence, BLOCK_SAMPLES / total, at_most=10)


def unwatched():
    """Between its pulses xfel rings down and then rests, which `advance` skips through."""
    for preset, overrides in (("xfel", {}), ("ess-medium-beta", {"sample_rate_hz": 7e6})):
        station = Station.from_preset(preset, overrides)
        period_s = 1 / station.get("timing.repetition_rate_hz")
        yield against(
            f"{preset} through advance, at {station.sample_rate_hz / 1e6:g} MS/s",
            functools.partial(station.advance, period_s),
            bare_recurrence,
            BLOCK_SAMPLES / (period_s * station.sample_rate_hz),
        )


def plant_alone():
    station, drive = Station.from_preset("lcls2", ideal=True), np.full(BLOCK_SAMPLES, 30 + 1j)
    yield against(
        "The paper's equation through step, all outputs",
        lambda: station.step(drive),
        lambda: signal.lfilter([0, 0.01 + 0j], [1, -0.999 - 0.001j], drive),
        unit="× lfilter",
        at_most=1,
    )
    empty, short = numba.njit(lambda: None), drive[:16].copy()

    def steps():
        for _ in range(2000):
            station.step(short)

    def empty_calls():
        for _ in range(2000):
            empty()

    yield against("A step of 16 samples", steps, empty_calls, unit="× an empty call", at_most=50)


def beside_llrflibs():
    with contextlib.redirect_stdout(io.StringIO()):
        from llrflibs import rf_control, rf_sim
    rate_hz, samples, gamma, drive = 10e6, 7800, TAU * 140, 343.0
    modes = Station.from_preset("xfel").get("cavity.mechanical_modes")
    overrides = {
        "cavity.mechanical_modes": modes,
        "cavity.passband_offsets_hz": [-800e3],
        "cavity.detuning_hz": 200,
    }

    def made():
        return Station.from_preset(
            "xfel", overrides | {"sample_rate_hz": rate_hz, "beam.enable": False}, True
        )

    frequency_hz, q, k = (
        np.array([mode[key] for mode in modes])
        for key in ("frequency_hz", "q", "lorentz_hz_per_mv2")
    )
    omega, weight = TAU * frequency_hz, np.sqrt(2) * np.sin(8 * np.pi / 18)

    def slope(_, y):
        x, v, push = y[2:7].real, y[7:].real, np.sqrt(2 * gamma) * drive
        poles = np.array([-gamma, -gamma * weight**2 - 1j * TAU * 800e3]) + 1j * (
            TAU * 200 + x.sum()
        )
        force = TAU * k * abs(2.9 * y[0]) ** 2
        return np.r_[
            poles * y[:2] + push * np.array([1, weight]), v, -omega / q * v - omega**2 * (x + force)
        ]

    time_s = np.arange(samples + 1) / rate_hz
    solved = solve_ivp(
        slope, (0, time_s[-1]), np.zeros(12, complex), "DOP853", time_s, rtol=1e-9, atol=1e-9
    ).y
    probe = solved[0] - weight * solved[1]

    # llrflibs has volts, a matched drive is half the field, and its passband gets no detuning.
    passband = {"freq_offs": [-800e3], "gain_rel": [-2], "half_bw": [gamma * weight**2]}
    _, *mechanics = rf_sim.cav_ss_mech({"f": frequency_hz, "Q": q, "K": TAU * k})
    _, *mechanics, _ = rf_control.ss_discrete(*mechanics, 1 / rate_hz, method="bilinear")
    _, *others = rf_sim.cav_ss_passband(passband)
    _, *others, _ = rf_control.ss_discrete(*others, 1 / rate_hz, method="zoh")
    mechanics, others = ([np.matrix(part) for part in parts] for parts in (mechanics, others))
    forward_v, theirs = 2.9e6 * drive / np.sqrt(2 * gamma), np.zeros(samples, complex)
    motion, ringing, field_v, detuning = (
        np.matrix(np.zeros((10, 1))),
        np.matrix([[0j]]),
        0j,
        TAU * 200,
    )
    began = time.perf_counter()
    for index in range(samples):
        _, other_v, _, ringing, _ = rf_sim.sim_ncav_step(*others, forward_v, ringing)
        theirs[index] = (field_v + other_v) / 2.9e6
        _, field_v, _, detuning, motion = rf_sim.sim_scav_step(
            gamma,
            detuning,
            TAU * 200,
            forward_v,
            0,
            field_v,
            1 / rate_hz,
            1e12,
            motion,
            *mechanics,
            mech_exe=True,
        )
        detuning = detuning[0, 0]
    their_rate = samples / (time.perf_counter() - began)

    station, block = made(), np.full(BLOCK_SAMPLES, drive / 10 + 0j)
    our_rate = BLOCK_SAMPLES / np.median(side_by_side(lambda: station.step(block))[0])
    note = f"{our_rate / 1e6:.0f} against {their_rate / 1e6:.3f} MS/s"
    yield Row(
        "Passband and mechanics at 10 MS/s",
        our_rate / their_rate,
        "× llrflibs' speed",
        at_least=2000,
        note=note,
    )
    ours, peak = made().step(np.full(samples, drive)).probe[0], abs(probe).max()
    yield Row(
        "  our error against an ODE solver", abs(ours - probe[:-1]).max() / peak, "of the peak"
    )
    yield Row("  llrflibs' error", abs(theirs - probe[:-1]).max() / peak, "of the peak")


def memory():
    station, sizes = Station.from_preset("lcls2"), []
    for calls in (50, 500):
        for _ in range(calls):
            station.run(BLOCK_SAMPLES / station.sample_rate_hz)
        sizes.append(psutil.Process().memory_info().rss / 1e6)
    yield Row(
        "Growth of memory over 33 million further samples", sizes[1] - sizes[0], "MB", at_most=1
    )


def ten_times_the_size():
    """Loading a station and running it for a moment. Linear growth is ten at most."""
    # Or a collection of all that numba left would be charged to whichever call set it off.
    gc.collect()
    gc.freeze()
    mode = {"frequency_hz": 300, "q": 10, "lorentz_hz_per_mv2": 0.001}
    with tempfile.TemporaryDirectory() as folder:

        def recording(rows):
            np.savetxt(f"{folder}/{rows}.csv", np.c_[np.arange(rows), np.ones(rows)], "%d", ",")
            return {"microphonics.recording": f"{folder}/{rows}.csv"}

        sizes = {
            "cavities": (32, lambda count: {"cavity.count": count}),
            "mechanical modes": (25, lambda count: {"cavity.mechanical_modes": [mode] * count}),
            "samples of delay": (10_000, lambda count: {"loop.delay_s": count / 10e6}),
            "rows of a table": (5000, recording),
        }
        for name, (usual, overrides_for) in sizes.items():
            calls = [
                lambda overrides=overrides: Station.from_preset("lcls2", overrides).run(3e-3)
                for overrides in (overrides_for(10 * usual), overrides_for(usual))
            ]
            large_s, usual_s = map(np.median, side_by_side(*calls, seconds=0.2))
            large_bytes, usual_bytes = map(peak_bytes, calls)
            note = f"and {large_bytes / usual_bytes:.1f} times the memory"
            yield Row(
                f"{10 * usual} {name} over {usual}",
                large_s / usual_s,
                "× the time",
                at_most=13,
                note=note,
            )


def peak_bytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


BENCHMARKS = [
    closed_loops,
    vector_sums,
    short_delays,
    unwatched,
    plant_alone,
    beside_llrflibs,
    memory,
    ten_times_the_size,
]
