"""The linear model, against the emulator that it stands for."""

import json
import math

import control
import numpy as np
import pytest
from scipy import signal

from llrf_emulator import InputError, Station, design
from support import LLRF_EMU, ROOT, ideal, run

# Nothing moves unless it is pushed, and nothing stops what grows.
STILL = {f"measurement.{name}_noise_dbc_hz": -300 for name in ("probe", "forward", "reverse")} | {
    "measurement.adc_bits": 0, "microphonics.lines": [], "microphonics.noise_rms_hz": 0,
    "helium.drift_rms_mbar": 0, "controller.tuner_loop": False, "interlocks.forward_kw": 0,
    "interlocks.reverse_kw": 0, "interlocks.field_mv": 0, "interlocks.quench": False,
    "interlocks.controller": False, "timing.mode": "cw", "beam.mode": "cw", "start": "operating",
    "amplifier.droop_percent_per_ms": 0, "amplifier.ripple_percent": 0,
    "beam.charge_jitter_percent": 0, "beam.phase_jitter_deg": 0, "piezo.amplitude_v": 0,
}  # fmt: skip
ONE_MODE = {"frequency_hz": 280, "q": 20, "lorentz_hz_per_mv2": 1, "piezo_hz_per_v": 7}
STATIONS = {
    "passband and mechanical modes, and compression": (
        "lcls2",
        {"sample_rate_hz": 2e6, "cavity.passband_offsets_hz": [-800e3], "controller.phase_deg": 25},
        0.02,
    ),
    "heavy beam loading off resonance": ("cesr", {"amplifier.phase_deg": 15}, 5e-4),
    "a beam that follows the field": ("ess-rfq", {"thermal.resistance_k_per_kw": 0}, 1e-4),
    "three cavities that differ": (
        "xfel",
        {
            "sample_rate_hz": 1e6,
            "cavity.count": 3,
            "cavity.passband_offsets_hz": [],
            "cavity.mechanical_modes": [ONE_MODE | {"lorentz_hz_per_mv2": 0.15}],
            "cavity.mechanical_scale": [1, 1.1, 0.93],
            "cavity.detuning_hz": [90, 75, 100],
            "cavity.gamma_ext_hz": [140, 150, 130],
            "cavity.power_share": [1, 1.05, 0.97],
            "cavity.drive_phase_deg": [0, 4, -3],
            "measurement.probe_phase_deg": [2, 0, -5],
            "amplifier.saturation_kw": 900,
        },
        0.02,
    ),
}


def outputs_after_step(station, name, size, samples):
    """What the emulator gives, by the state space's names, after a step of one input."""
    drive = design.steady_drive(station)
    beam = design.operating_point(station).beam_a
    beam *= np.exp(1j * math.radians(station.get("controller.phase_deg")))
    if station.get("beam.follows_field"):
        beam = None
    # Several cavities start each at the setpoint, and take a while to find their balance.
    if (count := station.get("cavity.count")) > 1:
        station.step(np.full(400_000, drive), beam)
    piezo, phasor = None, size * (1j if name.endswith("_q") else 1)
    if name.startswith("drive"):
        drive += phasor
    elif name.startswith("beam"):
        beam += phasor
    elif name.endswith("piezo_v"):
        piezo = size
    else:
        station.set("cavity.detuning_hz", np.add(station.get("cavity.detuning_hz"), size).tolist())
    block = station.step(np.full(samples, drive), beam, piezo)
    found = {"vector_sum_i": block.vector_sum.real, "vector_sum_q": block.vector_sum.imag}
    for index in range(count):
        prefix = f"cav{index + 1}_" * (count > 1)
        found[f"{prefix}detuning_hz"] = block.detuning_hz[index]
        for wave in ("probe", "forward", "reverse", "field"):
            values = getattr(block, wave)[index]
            found |= {f"{prefix}{wave}_i": values.real, f"{prefix}{wave}_q": values.imag}
    return found


@pytest.mark.parametrize(
    ("case", "name"),
    [
        (case, name)
        for case, (preset, _, _) in STATIONS.items()
        for name in ("drive_i", "drive_q", "beam_i", "beam_q", "added_detuning_hz", "piezo_v")
        if not (name == "piezo_v" and preset in ("cesr", "ess-rfq"))
        and not (name.startswith("beam") and preset == "ess-rfq")
    ],
)
def test_every_step_response_is_the_emulators_within_a_percent(case, name):
    preset, overrides, seconds = STATIONS[case]
    station = Station.from_preset(preset, STILL | overrides)
    system, point = design.state_space(station), design.operating_point(station)
    width_hz = point.cavity.gamma_per_s / math.tau
    sizes = {"drive": abs(design.steady_drive(station)), "beam": abs(point.beam_a)}
    size = 2e-3 * (sizes | {"added": width_hz, "piezo": width_hz / 20})[name.split("_")[0]]
    time_s = np.arange(round(seconds * station.sample_rate_hz)) / station.sample_rate_hz
    up, down = (
        outputs_after_step(Station.from_preset(preset, STILL | overrides), name, step, len(time_s))
        for step in (size, -size)
    )
    # A setting reaches the model at its next slow update, and an amplifier's filter in a sample.
    time_s, kept = time_s[::10], slice(None, None, 10)
    steps = [size * each.endswith(name) for each in system.input_names]
    expected = signal.lsim(system, np.tile(steps, (len(time_s), 1)), time_s)[1]
    expected = dict(zip(system.output_names, expected.T, strict=True))
    assert expected.keys() == up.keys()
    for output, values in expected.items():
        pair = [each for each in expected if each[:-1] == output[:-1]]
        largest = max(np.abs(expected[each]).max() for each in pair)
        miss = np.abs((up[output] - down[output])[kept] / 2 - values)[3:].max()
        assert miss <= 0.01 * largest + 1e-6 * np.abs(up[output]).max(), output


def test_the_sampled_system_is_the_emulator_sample_by_sample():
    overrides = {"sample_rate_hz": 4e6, "cavity.passband_offsets_hz": [-800e3]}
    pushed, still = (Station.from_preset("lcls2", STILL | overrides) for _ in range(2))
    system = design.state_space(still, ["drive_i", "drive_q"], ["reverse_i", "reverse_q"], True)
    assert system.dt == 1 / 4e6
    push = np.random.default_rng(1).normal(0, 0.05, (2000, 2))
    drive = np.full(len(push), design.steady_drive(still))
    found = pushed.step(drive + push @ [1, 1j]).reverse[0] - still.step(drive).reverse[0]
    expected = signal.dlsim(system, push)[1] @ [1, 1j]
    assert np.abs(found - expected).max() < 0.01 * np.abs(expected).max()


def test_python_control_takes_it_and_finds_the_cavitys_own_pole_and_gain():
    station = ideal("cesr", {"cavity.detuning_hz": 700})
    system, cavity = design.state_space(station), design.operating_point(station).cavity
    assert isinstance(system, signal.StateSpace)
    assert {matrix.dtype for matrix in (system.A, system.B, system.C, system.D)} == {
        np.dtype(float)
    }
    names = {"inputs": system.input_names, "outputs": system.output_names}
    plant = control.ss(system.A, system.B, system.C, system.D, states=system.state_names, **names)
    pole = -cavity.gamma_per_s + 1j * math.tau * 700
    assert sorted(plant.poles(), key=np.imag) == pytest.approx([pole.conjugate(), pole])
    gain = plant[["probe_i", "probe_q"], "drive_i"].dcgain().ravel() @ [1, 1j]
    assert gain == pytest.approx(-math.sqrt(2 * cavity.gamma_ext_per_s) / pole)


def test_an_unknown_signal_is_refused_with_the_known_ones():
    with pytest.raises(InputError, match=r"no input 'drive'.*drive_i, drive_q"):
        design.state_space(ideal("cesr"), inputs=["drive"])


def bent(offset_hz, more=None):
    """A CW cavity with one mechanical mode and no feedback, that far from resonance."""
    return STILL | {
        "sample_rate_hz": 2e5, "cavity.passband_offsets_hz": [], "cavity.gamma_ext_hz": 100,
        "cavity.mechanical_modes": [ONE_MODE], "beam.enable": False,
        "controller.amplitude_mv": 16, "cavity.detuning_hz": 256 + offset_hz,
        "amplifier.kind": "linear", "amplifier.bandwidth_hz": 0, "controller.filter_hz": 0,
        "controller.mode": "PI", "controller.feedback": False,
    } | (more or {})  # fmt: skip


def growth(station, pole, run_for, kick_hz=1e-5):
    """The rate and frequency of the field's motion, as a small kick grows to e⁵ times its size."""
    station.set("cavity.detuning_hz", station.get("cavity.detuning_hz") + kick_hz)
    field = np.abs(run_for(5 / pole.real).field[0])
    stride, order = round(station.sample_rate_hz * 1e-3), 2 if pole.imag else 1
    motion = np.diff(field[len(field) // 2 :: stride])
    earlier = np.column_stack([motion[order - n - 1 : -n - 1] for n in range(order)])
    roots = np.roots([1, *-np.linalg.lstsq(earlier, motion[order:])[0]]).astype(complex)
    found = np.log(max(roots, key=abs)) * station.sample_rate_hz / stride
    return found.real, abs(found.imag) / math.tau


@pytest.mark.parametrize(("offset_hz", "kind"), [(-100, "oscillatory"), (25, "static")])
def test_the_poles_predict_a_ponderomotive_instability_that_the_emulator_shows(offset_hz, kind):
    station = Station.from_preset("lcls2", bent(offset_hz))
    pole = max(np.linalg.eigvals(design.state_space(station).A), key=np.real)
    found, drive = design.instability(station), design.steady_drive(station)
    assert found.kind == f"{kind} ponderomotive"
    assert not design.margins(station).is_stable
    expected = pytest.approx((pole.real, abs(pole.imag) / math.tau), rel=0.02)
    assert (found.growth_per_s, found.frequency_hz) == expected
    assert expected == growth(
        station, pole, lambda seconds: station.step(np.full(round(2e5 * seconds), drive))
    )


def test_weak_feedback_leaves_the_instability_and_strong_feedback_cures_it():
    weak = {"controller.feedback": True, "controller.kp": 0.5, "controller.ki_per_s": 0}
    station = Station.from_preset("lcls2", bent(-100, weak))
    found = design.instability(station)
    assert found.kind == "oscillatory ponderomotive"
    assert growth(station, design.poles(station)[0], station.run, 1e-3) == pytest.approx(
        (found.growth_per_s, found.frequency_hz), rel=0.03
    )
    station = Station.from_preset("lcls2", bent(-100, weak | {"controller.kp": 50}))
    assert design.instability(station) is None
    station.set("cavity.detuning_hz", 157)
    assert np.ptp(np.abs(station.run(1.0).field[0, -20_000:])) < 1e-5


def test_the_command_names_the_instability(tmp_path):
    settings = [
        "controller.feedback=false",
        "cavity.detuning_hz=235",
        "controller.tuner_loop=false",
    ]
    options = [word for setting in settings for word in ("--set", setting)]
    result = run([*LLRF_EMU, "design", "lcls2", *options, "--output", tmp_path, "--json"])
    found = json.loads(result.stdout)
    assert not found["is_stable"]
    assert found["instability"]["kind"] == "static ponderomotive"


@pytest.mark.parametrize("seed", range(12))
def test_beside_a_passband_mode_the_gain_margin_is_where_a_pole_crosses(seed):
    rng = np.random.default_rng(seed)
    overrides = {
        "sample_rate_hz": 10e6, "timing.mode": "cw", "controller.notch": bool(seed % 2),
        "cavity.gamma_ext_hz": 10 ** rng.uniform(1, 3), "loop.delay_s": rng.uniform(0.5e-6, 3e-6),
        "cavity.passband_offsets_hz": [-rng.uniform(300e3, 900e3), -rng.uniform(2e6, 3.5e6)],
    }  # fmt: skip
    nominal = ideal("xfel", overrides)
    limit = 10 ** (design.margins(nominal).gain_margin_db / 20)
    for factor, is_unstable in [(0.99 * limit, False), (1.01 * limit, True)]:
        gains = {key: factor * nominal.get(key) for key in ("controller.kp", "controller.ki_per_s")}
        assert (design.poles(ideal("xfel", overrides | gains))[0].real > 0) == is_unstable


def test_the_gymnasium_example_passes_its_check_and_a_policy_beats_doing_nothing():
    result = run(["python", "-W", "error", ROOT / "examples/gymnasium_env.py"])
    assert result.returncode == 0, result.stdout + result.stderr
    assert "check_env passed" in result.stdout
