"""The compiled kernel against the reference model, which has none of its short cuts."""

import itertools
import sys
import warnings

import h5py
import numpy as np
import pytest

from llrf_emulator import InputError, Station
from llrf_emulator.block import joined
from random_stations import Dice, draw_calls, draw_changes, draw_station, effect
from support import SINGLE_PRESETS, cli, run

SEEDS = [*range(49), 64]  # in the last, mechanical modes ring on while the station rests
SHORT_CUTS = {"foresight", "exact sums", "long segment", "idle", "rest", "coast", "ring down"}


def carry_out(station, kind, samples, inputs, cuts):
    """One call, in as many pieces as there are cuts."""
    blocks = []
    for start, stop in itertools.pairwise([0, *cuts, samples]):
        if kind == "step":
            blocks.append(station.step(**{name: x[start:stop] for name, x in inputs.items()}))
        else:
            blocks.append(getattr(station, kind)((stop - start) / station.sample_rate_hz))
    return None if kind == "advance" else joined(blocks)


def short_cuts(station, kind, samples):
    """Those that the kernel's state shows it to have taken at the end of a call."""
    state = station._machine.state
    step = state.grid.step_samples
    is_undriven = state.last.drive == 0 and state.last_beam_a == 0
    was_skipped = kind == "advance" and samples > 4 * step and is_undriven
    is_ringing = was_skipped and not state.is_idle
    taken = {
        "foresight": state.is_foreseen,
        "exact sums": state.digitiser.is_exact,
        "long segment": state.segment_end - state.run.segment_start > step,
        "idle": state.is_idle,
        "rest": was_skipped and state.is_idle and state.cavities[0].mechanics.group_count,
        "coast": is_ringing and not state.needs_grid,
        "ring down": is_ringing and state.needs_grid and step == 16,
    }
    return {name for name, is_taken in taken.items() if is_taken}


def compare(seed, folder):
    """The largest error of each signal over its peak, the tolerance, and the short cuts taken."""
    dice = Dice(seed)
    values, scale = draw_station(dice, folder)
    with warnings.catch_warnings(action="ignore"):
        kernel, reference = (
            Station.from_preset("lcls2", values, ideal=True, seed=seed, model=model)
            for model in ("kernel", "reference")
        )
    if dice.chance(0.15):
        kernel.add_effect(effect)
        reference.add_effect(effect)
    changes = draw_changes(dice, values, **scale)
    for sample, key, value in changes:
        kernel.set(key, value, at_sample=sample)
        reference.set(key, value, at_sample=sample)
    pairs, taken = [], set()
    for kind, samples, inputs in draw_calls(dice, **scale):
        cuts = sorted(dice.rng.integers(0, samples, 1 if kind == "advance" else 6))
        fast = carry_out(kernel, kind, samples, inputs, cuts)
        plain = carry_out(reference, kind, samples, inputs, [])
        taken |= short_cuts(kernel, kind, samples - cuts[-1])
        if fast:
            assert np.array_equal(fast.flags, plain.flags), f"The flags differ for seed {seed}"
            pairs.append((fast, plain))
    errors = {}
    for name in ("field", "probe", "vector_sum", "forward", "reverse", "detuning_hz"):
        peak = max(np.abs(getattr(plain, name)).max() for _, plain in pairs)
        error = max(np.abs(getattr(a, name) - getattr(b, name)).max() for a, b in pairs)
        errors[name] = error / (peak or 1)
    is_rough = values.get("measurement.adc_bits") or any(
        "mechanical_modes" in key for key in values
    )
    # A self-excited loop takes its first phase from the noise, which the kernel draws to 2e-5.
    modes = [values["controller.mode"], *(value for _, _, value in changes)]
    is_rough = is_rough or any(str(mode).startswith("SEL") for mode in modes)
    return errors, 1e-4 if is_rough else 1e-6, taken


@pytest.fixture(scope="module")
def comparisons(tmp_path_factory):
    return {seed: compare(seed, tmp_path_factory.mktemp("tables")) for seed in SEEDS}


def test_the_kernel_follows_the_reference_on_random_stations(comparisons):
    # The waves carry the probe's rounding times the loop's gain, and their own ADC's counts.
    allowed = {"field": 1, "detuning_hz": 1, "probe": 2, "vector_sum": 2}
    misses = {
        (seed, name): error
        for seed, (errors, tolerance, _) in comparisons.items()
        for name, error in errors.items()
        if not error <= tolerance * allowed.get(name, 10)
    }
    assert not misses
    assert set().union(*(taken for *_, taken in comparisons.values())) == SHORT_CUTS


@pytest.mark.parametrize("preset", [*SINGLE_PRESETS, "xfel-station"])
def test_the_kernel_follows_the_reference_on_each_preset(preset):
    overrides = {"start": "operating"} if preset in ("lcls2", "cesr") else {}
    if preset == "xfel-station":
        overrides["cavity.count"] = 3
    fast, plain = (
        Station.from_preset(preset, overrides, seed=4, model=model).run(3e-4)
        for model in ("kernel", "reference")
    )
    assert np.abs(fast.field - plain.field).max() < 1e-4 * np.abs(plain.field).max()


def test_the_reference_runs_without_numba():
    code = (
        "import sys; sys.modules['numba'] = None; from llrf_emulator import Station; "
        "print(len(Station.from_preset('xfel', model='reference').run(1e-5)))"
    )
    assert run([sys.executable, "-c", code]).stdout == "90\n"


def test_the_reference_says_what_it_lacks():
    station = Station.from_preset("xfel", model="reference")
    with pytest.raises(InputError, match="no loop port"):
        station.loop()
    with pytest.raises(InputError, match="no loop port"):
        station.plug_in("controller.py")
    with pytest.raises(InputError, match=r"fault\.quench: the reference model has no"):
        station.set("fault.quench", True, at_sample=100)
    schedule = [{"kind": "quench", "time_s": 1e-3}]
    for key, value in {"interlocks.field_mv": 30, "fault.schedule": schedule}.items():
        with pytest.raises(InputError, match="no interlocks or faults"):
            Station.from_preset("xfel", {key: value}, model="reference")
    Station.from_preset("xfel", {"interlocks.quench": False}, model="reference")
    with pytest.raises(InputError, match='"kernel" or "reference"'):
        Station.from_preset("xfel", model="plain")


def test_simulate_takes_the_reference_model(tmp_path):
    arguments = ["ess-rfq", "--seconds=1e-4", "--model=reference", "-o", tmp_path / "plain.h5"]
    result = cli("simulate", *arguments)
    assert result.returncode == 0, result.stderr
    with h5py.File(tmp_path / "plain.h5") as file:
        expected = Station.from_preset("ess-rfq", model="reference").run(1e-4).field
        assert np.array_equal(file["field"], expected.T)


@pytest.mark.parametrize(
    "overrides",
    [
        {},
        {"controller.mode": "SELA", "controller.output_phase_deg": 20},
        {"controller.mode": "PI", "controller.output_gain_db": 2},
        {"controller.drive_limit_sqrt_w": 50},
        {"controller.mode": "PI", "controller.drive_limit_sqrt_w": 50},
        {"controller.mode": "PI", "controller.kp": 10, "amplifier.gain_db": 20},
        {"measurement.probe_full_scale_sqrt_j": 5.4999},
    ],
    ids=["SELAP", "SELA", "PI", "limited SELAP", "limited PI", "overdriven", "clipped"],
)
def test_a_short_delay_is_foreseen_through_every_part_of_a_real_station(overrides):
    values = {"cavity.count": 3, "loop.delay_s": 1e-7, "start": "operating"}
    values |= {"amplifier.saturation_kw": 12, "measurement.adc_bits": 22}
    values |= {"cavity.drive_phase_deg": [0, 10, -5], "interlocks.forward_kw": 0}
    with warnings.catch_warnings(action="ignore"):
        kernel, reference = (
            Station.from_preset("lcls2", values | overrides, model=model)
            for model in ("kernel", "reference")
        )
    for station in (kernel, reference):
        station.set("controller.phase_deg", 0.02, at_sample=203)
    fast, plain = kernel.run(6e-5), reference.run(6e-5)
    assert kernel._machine.state.is_foreseen
    assert np.abs(fast.forward - plain.forward).max() < 2e-3 * np.abs(plain.forward).max()
