"""A user's own effects, in both models."""

import copy
import pickle

import numpy as np
import pytest
from pytest import approx

from llrf_emulator import InputError, LlrfError, Station
from support import ROOT, assert_same_bits, in_pieces

TAU = 2 * np.pi
PLAIN = {"cavity.gamma_ext_hz": 2e4, "beam.current_ma": 0, "cavity.detuning_hz": 0}
PLAIN |= {"cavity.count": 2, "cavity.alpha_mv_per_sqrt_j": 1}
MODELS = ["kernel", "reference"]


def everything(cavity, memory):
    """The second cavity gets one of each result. The first sums the energy that enters it."""
    if cavity.index == 1:
        cavity.detuning_hz = 5e3
        cavity.wall_loss_w = 2 * TAU * 1e4 * cavity.voltage_mv**2
        cavity.forward_factor = 0.5j
        cavity.beam_a = -0.01 + 0.02j
    else:
        memory[0] += (abs(cavity.forward) ** 2 - abs(cavity.reverse) ** 2) * cavity.step_s
        cavity.detuning_hz = 1e-3 * memory[0] + cavity.time_s


def breaks(cavity, memory):
    cavity.wall_loss_w = -1.0 if cavity.time_s > 1e-5 else 0.0


def station_with(*effects, model="kernel"):
    station = Station.from_preset("lcls2", PLAIN, ideal=True, model=model)
    for effect in effects:
        station.add_effect(effect)
    return station


@pytest.mark.parametrize("model", MODELS)
def test_an_effect_adds_detuning_loss_a_factor_and_beam(model):
    block = station_with(everything, model=model).step(np.full(1600, 300.0))
    forward = 0.5j * 300 / np.sqrt(2)
    driven = np.sqrt(2 * TAU * 2e4) * forward + 0.5e6 * (-0.01 + 0.02j)
    assert block.field[1, -1] == approx(driven / (TAU * (3e4 - 5e3j)), rel=1e-5)
    assert block.forward[1, -1] == approx(forward, rel=1e-6)
    stored_j = abs(block.field[0, -1]) ** 2
    assert 1e3 * (block.detuning_hz[0, -1] - 1584e-7) == approx(stored_j, rel=0.02)


def test_both_models_agree_on_two_effects_in_any_cuts():
    whole, cut, plain = (
        station_with(everything, everything, model=model) for model in ("kernel", *MODELS)
    )
    drive = np.r_[np.zeros(100), np.full(300, 300.0), np.zeros(400)]
    block = whole.step(drive)
    assert_same_bits(block, in_pieces(lambda start, stop: cut.step(drive[start:stop]), 800))
    assert block.field == approx(plain.step(drive).field, abs=1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_a_snapshot_keeps_the_effects_and_their_memory(model):
    station = station_with(model=model)
    without = station.snapshot()
    station.add_effect(everything)
    station.step(np.full(203, 300.0))
    kept, twins = station.snapshot(), [copy.deepcopy(station), pickle.loads(pickle.dumps(station))]
    expected = station.step(np.ones(100))
    station.restore(without)
    assert not station.step(np.ones(100)).detuning_hz.any()
    station.restore(kept)
    for each in (station, *twins):
        assert_same_bits(each.step(np.ones(100)), expected)


def test_the_example_is_a_q_slope():
    station = Station.from_preset("lcls2", {"start": "operating", "beam.current_ma": 0}, ideal=True)
    station.add_effect(ROOT / "examples/q_slope.py")
    station.advance(0.01)
    block = pickle.loads(pickle.dumps(station)).run(1e-4)
    lost_w = np.mean(np.abs(block.forward) ** 2 - np.abs(block.reverse) ** 2)
    slope = (station.get("controller.amplitude_mv") / 14) ** 2 / 2.7e10
    assert lost_w == approx(TAU * 1.3e9 * 5.5**2 * slope, rel=0.01)


@pytest.mark.parametrize("model", MODELS)
def test_an_effect_that_gives_a_bad_result_stops_the_run(model):
    with pytest.raises(LlrfError, match="breaks failed at sample 112"):
        station_with(breaks, model=model).run(1e-4)


def test_an_effect_that_cannot_be_loaded_is_refused_and_leaves_no_trace(tmp_path):
    (tmp_path / "mine.py").write_text("def slope(cavity, memory):\n    cavity.detuning = 1\n")
    station = station_with()
    for source, message in {
        f"{tmp_path}/none.py": "does not exist",
        f"{tmp_path}/mine.py": "has no function 'effect'",
        f"{tmp_path}/mine.py:slope": r"(?s)cannot compile the effect.*detuning",
    }.items():
        with pytest.raises(InputError, match=message):
            station.add_effect(source)
    assert_same_bits(station.run(1e-4), station_with().run(1e-4))
