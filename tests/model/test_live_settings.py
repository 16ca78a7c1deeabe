"""No setting may be accepted and then do nothing. These tests walk the whole declaration."""

import functools
import warnings

import numpy as np
import pytest

from llrf_emulator import Station
from llrf_emulator.block import SIGNALS
from llrf_emulator.config import loader
from llrf_emulator.config.declaration import SETTINGS, procedures
from llrf_emulator.config.setting import Kind
from llrf_emulator.config.station_config import Given
from llrf_emulator.config.tables import table_from_setting
from support import assert_same_bits

# A pulsed station with every part at work. A pulse comes every 1500 samples.
BUSY = {
    "cavity.count": 2,
    "cavity.length_m": 1.0,
    "cavity.alpha_mv_per_sqrt_j": 1.0,
    "cavity.gamma_ext_hz": 8e3,
    "cavity.gamma_0_hz": 2e3,
    "cavity.detuning_hz": 1e3,
    "cavity.cells": 9,
    "cavity.passband_offsets_hz": [-8e5],
    "cavity.mechanical_modes": [{"frequency_hz": 4e3, "q": 5, "piezo_hz_per_v": 50}],
    "timing.mode": "pulsed",
    "timing.repetition_rate_hz": 1e7 / 1500,
    "timing.fill_s": 30e-6,
    "timing.flat_top_s": 90e-6,
    "timing.decay_s": 10e-6,
    "beam.current_ma": 20,
    "beam.phase_deg": 10,
    "beam.pulse_length_s": 40e-6,
    "microphonics.noise_rms_hz": 500,
    "microphonics.noise_bandwidth_hz": 1e3,
    "helium.sensitivity_hz_per_mbar": 100,
    "helium.drift_rms_mbar": 3,
    "helium.drift_time_s": 2e-3,
    "piezo.amplitude_v": 20,
    "piezo.frequency_hz": 2e4,
    "tuner.hz_per_step": 30,
    "tuner.speed_steps_per_s": 1e5,
    "thermal.resistance_k_per_kw": 0.02,
    "thermal.time_constant_s": 2e-3,
    "amplifier.kind": "solid-state",
    "amplifier.saturation_kw": 400,
    "amplifier.ripple_percent": 1,
    "amplifier.ripple_frequency_hz": 1e4,
    "measurement.directivity_db": 25,
    "controller.amplitude_mv": 1.0,
    "controller.kp": 2,
    "controller.ki_per_s": 5e4,
    "controller.notch": True,
    "controller.learning_gain": 0.5,
    "controller.tuner_loop": True,
    "controller.tuner_time_s": 0.01,
    "controller.tuner_target_hz": -2e4,
}
# The value to try, where one that is 30 % larger, or else 1, would not do.
VALUES = {
    "timing.repetition_rate_hz": 7e3,
    "beam.delay_s": 1e-5,
    "beam.ramp_s": 1e-5,
    "beam.mode": "cw",
    "piezo.start_s": 1e-5,
    "microphonics.noise_centre_hz": 2e3,
    "tuner.speed_steps_per_s": 1e4,
    "thermal.water_k": 0.1,
    "amplifier.bandwidth_hz": 1e6,
    "measurement.adc_bits": 12,
    "controller.source": "PV",
    "controller.mode": "SELAP",
    "controller.filter_hz": 3e5,
    "controller.drive_limit_sqrt_w": 300,
    "controller.tuner_target_hz": 2e4,
    "controller.tuner_time_s": 100,
    "fault.delay_s": 1e-5,
    "fault.channel": "forward",
    "fault.random_per_hour": 1e7,
    "fault.random_kind": "amplifier_sag",
    "cavity.quench_limit_mv": 0.5,
    "interlocks.field_mv": 0.5,
    "interlocks.power_time_s": 5e-5,
    "interlocks.vacuum_mbar": 1e-10,
    "field_emission.onset_mv": 0.7,
    "waveguide.return_loss_db": 20,
    "ring.damping_time_s": 1e-4,
    "controller.one_turn_memory": 0.5,
} | {
    f"measurement.{channel}_{name}": value
    for channel in ("probe", "forward", "reverse")
    for name, value in {
        "noise_dbc_hz": -120,
        "noise_rms_sqrt_j": 1e-3,
        "drift_deg_per_s": 360,
    }.items()
}
_DRIFTING = {"fault.schedule": [{"kind": "drifting_channel", "time_s": 1e-5}]}
_DRIFTING |= {"fault.duration_s": 1e-4}
_ARCING = {"fault.schedule": [{"kind": "cavity_arc", "time_s": 4e-5}]}
_QUENCHING = {"fault.schedule": [{"kind": "quench", "time_s": 0}], "fault.strength": 100}
_LOST = {"controller.source": "External", "loop.controller_lost": True}
_RING = {"ring.synchrotron_frequency_hz": 2e4, "beam.phase_deg": 60, "ring.injection_s": 1e-5}
_RING |= {"ring.revolution_frequency_hz": 5e5, "ring.fill_pattern": [1, 1, 1, 0]}
_UNHELD = _RING | {"ring.kick_deg": 179, "beam.mode": "cw", "interlocks.beam_loss": True}
_EMITTING = {"field_emission.onset_mv": 0.7}
_BANDED = {"multipacting.bands": [{"low_mv": 0.3, "high_mv": 0.6, "loss_kw": 5}]}
_BANDED |= {"interlocks.vacuum_mbar": 1.1e-9}
# What else a setting needs before it can show.
NEEDS = {
    **{key: _RING for key in SETTINGS if key.startswith("ring.")},
    **{key: _RING | {"controller.one_turn_gain": 1} for key in SETTINGS if ".one_turn" in key},
    **dict.fromkeys(("field_emission.onset_w", "field_emission.steepness"), _EMITTING),
    **{key: _BANDED for key in SETTINGS if key.startswith("multipacting.")},
    "ring.kick_mode": _RING | {"ring.kick_deg": 5},
    "interlocks.beam_loss": _UNHELD,
    "interlocks.bypass_beam": _UNHELD,
    "interlocks.bypass_vacuum": _BANDED,
    "waveguide.return_phase_deg": {"waveguide.return_loss_db": 20},
    "controller.track_reference": {
        "measurement.reference_drift_part": 1,
        "measurement.probe_drift_deg_per_s": 360,
    },
    "drive.amplitude_sqrt_w": {"controller.source": "PV"},
    "drive.phase_deg": {"controller.source": "PV", "drive.amplitude_sqrt_w": 100},
    "cavity.power_share": {"cavity.1.power_share": 2},
    "fault.delay_s": _DRIFTING,
    "fault.duration_s": _DRIFTING,
    "fault.strength": _DRIFTING,
    "fault.channel": _DRIFTING,
    "fault.random_per_hour": {"fault.random_kind": "amplifier_trip"},
    "fault.random_kind": {"fault.random_kind": "amplifier_trip", "fault.random_per_hour": 1e7},
    "interlocks.arc": _ARCING,
    "interlocks.quench": _QUENCHING,
    "interlocks.power_time_s": {"interlocks.forward_kw": 1},
    "interlocks.controller": _LOST,
    "interlocks.bypass_arc": _ARCING | {"interlocks.arc": True},
    "interlocks.bypass_quench": _QUENCHING | {"interlocks.quench": True},
    "interlocks.bypass_field": {"interlocks.field_mv": 0.5},
    "interlocks.bypass_forward": {"interlocks.forward_kw": 1},
    "interlocks.bypass_reverse": {"interlocks.reverse_kw": 1},
    "interlocks.bypass_controller": _LOST | {"interlocks.controller": True},
    "loop.controller_lost": {"controller.source": "External", "interlocks.controller": True},
}
UNLIKE_AT_THE_START = {
    "piezo.bias_v": "The mechanics start at rest under the bias, and ring after a change.",
    "tuner.target_steps": "The motor starts at its target, and travels to a new one.",
    "thermal.water_k": "The walls start at the water's temperature, and follow a change slowly.",
}
NOT_IN_THE_MODEL = {
    "loop.watchdog_s": "The service's clock reads it.",
    "field_emission.msv_per_h_per_w": "It scales a reading, and no sample.",
}
KEYS = [
    key
    for key, setting in SETTINGS.items()
    if setting.live
    and setting.kind is not Kind.ACTION
    and key not in {*NOT_IN_THE_MODEL, *procedures.KEYS}
]
LEFT_OUT_OF_THE_REFERENCE = ("fault.", "interlocks.", "cavity.quench", "loop.controller_lost")
# The busy station is no ring. The random stations hold these to the reference.
LEFT_OUT_OF_THE_REFERENCE += ("ring.", "controller.one_turn")


def busy(key):
    with warnings.catch_warnings(action="ignore"):
        return loader.load_preset("lcls2", BUSY | NEEDS.get(key, {}), ideal=True)


def other_value(config, key):
    if SETTINGS[key].kind is Kind.TABLE:
        return table_from_setting(key, [[0, 0.2], [1.2e-4, 0.9]], None)
    now = np.ravel(config.get(key))[-1].item()
    if key in VALUES:
        return VALUES[key]
    if SETTINGS[key].kind is Kind.SWITCH:
        return not now
    return 1.3 * now or 1


def difference(first, second):
    """The largest of any signal, as a part of its peak."""
    pairs = [(getattr(first, name) + 0.0, getattr(second, name) + 0.0) for name in SIGNALS]
    return max(np.abs(a - b).max() / (np.abs(a).max() or 1) for a, b in pairs)


@pytest.mark.parametrize("key", KEYS)
def test_a_live_setting_acts_as_it_does_when_given_at_the_start(key):
    config = busy(key)
    value = other_value(config, key)
    live = Station(config)
    live.set(key, value)
    changed = live.run(3e-3)
    assert difference(changed, Station(config).run(3e-3)) > 1e-6
    from_the_start = Station(config.changed(Given.of(key, value))).run(3e-3)
    if key in UNLIKE_AT_THE_START:
        assert difference(changed, from_the_start) > 1e-6
    else:
        assert_same_bits(changed, from_the_start)


@functools.cache
def in_mid_run(model):
    station = Station(busy(""), model=model)
    station.advance(1.48e-4)
    return station, station.snapshot()


@pytest.mark.parametrize("key", [k for k in KEYS if not k.startswith(LEFT_OUT_OF_THE_REFERENCE)])
def test_a_change_in_mid_run_acts_as_in_the_reference_which_keeps_no_copy_of_a_setting(key):
    blocks = []
    for model in ("kernel", "reference"):
        station, kept = in_mid_run(model)
        station.restore(kept)
        station.set(key, other_value(kept.config, key))
        blocks.append(station.run(4e-5))
    assert difference(*blocks) < (1e-2 if key == "measurement.adc_bits" else 1e-5)
