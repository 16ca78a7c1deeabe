"""What in a station the twin leaves out. A setting that is not known here counts as left out."""

import fnmatch
from typing import Any

from llrf_emulator.config.declaration import SETTINGS
from llrf_emulator.config.setting import Kind
from llrf_emulator.config.station_config import StationConfig

_MODELLED = """
    sample_rate_hz start rf.enable timing.* loop.delay_s frontend.adc frontend.dac beam.enable
    beam.permit beam.current_ma beam.phase_deg beam.phase_error_deg beam.convention
    beam.follows_field beam.mode beam.delay_s beam.pulse_length_s beam.ramp_s beam.pattern
    beam.slot_s cavity.count cavity.frequency_hz cavity.gamma_*_hz cavity.alpha_mv_per_sqrt_j
    cavity.length_m cavity.detuning_hz cavity.cells cavity.passband_offsets_hz cavity.power_share
    cavity.drive_phase_deg cavity.mechanical_* cavity.lorentz_* cavity.quench_limit_mv
    microphonics.lines microphonics.scale helium.sensitivity_hz_per_mbar helium.offset_mbar
    piezo.bias_v piezo.amplitude_v piezo.frequency_hz piezo.start_s piezo.cycles thermal.*
    tuner.hz_per_step tuner.target_steps tuner.travel_steps amplifier.kind amplifier.saturation_kw
    amplifier.hardness amplifier.am_pm_deg amplifier.table amplifier.gain_db amplifier.phase_deg
    amplifier.bandwidth_hz amplifier.droop_* amplifier.ripple_* amplifier.pushing_*
    measurement.*_full_scale_* measurement.*_noise_rms_* measurement.*_gain_db
    measurement.*_phase_deg measurement.*_leak_deg measurement.directivity_db measurement.adc_bits
    fault.duration_s fault.strength fault.channel
"""
# These describe the built-in controller, the service and the tools, and not the plant.
_NOT_OF_THE_PLANT = """
    name description controller.* check.* epics.* drive.* loop.* interlocks.post_mortem_s
    procedure.* amplifier_calibration.* chirp.* mode_scan.* characterisation.* stepper.*
"""
_MODELLED_FIELDS = {
    "cavity.mechanical_modes": "frequency_hz q lorentz_hz_per_mv2 piezo_hz_per_v",
    "microphonics.lines": "frequency_hz amplitude_hz phase_deg",
    "frontend.adc": "signal cavity name format if_m if_n bits word_bits justify coding full_scale "
    "gain_db phase_deg delay_samples conjugate rounding samples_per_clock offset_counts "
    "input_frequency_hz",
    "frontend.dac": "signal samples_per_clock name format if_m if_n bits word_bits justify coding "
    "full_scale gain_db phase_deg delay_samples conjugate",
}


def left_out(config: StationConfig) -> dict[str, Any]:
    """Each setting that the station uses and the twin ignores, with its value."""
    found = {key: config.get(key) for key in _ignored_keys(config)}
    for key in _MODELLED_FIELDS:
        for number, record in enumerate(config.get(key), start=1):
            for name, default in _ignored_fields(key).items():
                if record[name] != default:
                    found[f"{key}[{number}].{name}"] = record[name]
    return found


def overrides(config: StationConfig) -> dict[str, Any]:
    """The overrides that take out of the station what the twin leaves out."""
    found = {key: SETTINGS[key].default for key in _ignored_keys(config)}
    for key in _MODELLED_FIELDS:
        records = [record | _ignored_fields(key) for record in config.get(key)]
        if records != config.get(key):
            found[key] = records
    return found


def _ignored_keys(config: StationConfig) -> list[str]:
    known = (_MODELLED + _NOT_OF_THE_PLANT).split()
    return [
        key
        for key, setting in SETTINGS.items()
        if not (setting.form or setting.kind is Kind.ACTION or callable(setting.default))
        and not any(fnmatch.fnmatchcase(key, pattern) for pattern in known)
        and (config.get(key) or None) != (setting.default or None)
    ]


def _ignored_fields(key: str) -> dict[str, Any]:
    modelled = _MODELLED_FIELDS[key].split()
    return {each.key: each.default for each in SETTINGS[key].fields if each.key not in modelled}
