"""Seeded random stations with many parts on together, and random things to do to them."""

import numpy as np

RATES_HZ = [0.7e6, 3.3e6, 5e6, 10e6, 10e6, 10e6, 20e6, 1320e6 / 14]
SAMPLES = 3000


class Dice:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def __call__(self, low, high):
        return float(self.rng.uniform(low, high))

    def chance(self, probability):
        return bool(self.rng.random() < probability)

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def each(self, count, low, high):
        return [self(low, high) for _ in range(count)]


def draw_station(dice, folder):
    """Overrides for an ideal `lcls2`, with times scaled so that much happens in a short run."""
    rate_hz, count = dice.pick(RATES_HZ), dice.pick([1, 1, 2, 3])
    gamma_hz = rate_hz * 10 ** dice(-3.7, -2.7)
    # The drive and the beam that matter to this cavity at its setpoint of 1 √J.
    scale = {
        "rate_hz": rate_hz,
        "count": count,
        "gamma_hz": gamma_hz,
        "drive": np.sqrt(count * np.pi * gamma_hz),
        "beam_ma": 1e3 * 2 * np.pi * gamma_hz / 0.5e6,
    }
    values = {
        "sample_rate_hz": rate_hz,
        "start": dice.pick(["cold", "operating"]),
        "cavity.count": count,
        "cavity.alpha_mv_per_sqrt_j": 1.0,
        "cavity.gamma_ext_hz": [gamma_hz * x for x in dice.each(count, 0.8, 1)],
        "cavity.gamma_0_hz": gamma_hz * dice(0, 0.2),
        "cavity.detuning_hz": [gamma_hz * x for x in dice.each(count, -0.7, 0.7)],
        "cavity.drive_phase_deg": dice.each(count, -10, 10),
        "cavity.power_share": dice.each(count, 0.8, 1.2),
        "controller.amplitude_mv": 1.0,
        "controller.phase_deg": dice(-180, 180),
        "controller.mode": dice.pick(["PI", "PI", "PI", "SEL", "SELA", "SELAP"]),
        "controller.feedback": dice.chance(0.85),
        "controller.kp": dice(0.5, 3),
        "controller.ki_per_s": gamma_hz * dice(0, 6),
        "controller.drive_limit_sqrt_w": scale["drive"] * dice.pick([2, 4, 30]),
        "loop.delay_s": dice.pick([1, 3, 7, 8, 10, 21]) / rate_hz,
        "timing.fill_s": dice(150, 500) / rate_hz,
    }
    parts = [_timing, _beam, _detuning, _amplifier, _measurement, _controller, _extras]
    # One in five has few parts, since some of the kernel's short cuts are for such stations alone.
    for part in [_timing, dice.pick(parts)] if dice.chance(0.2) else parts:
        values |= part(dice, folder, **scale)
    if "ring.synchrotron_frequency_hz" in values:
        values = {key: value for key, value in values.items() if key != "beam.pattern"}
    return values, scale


def _table(folder, name, header, *columns):
    path = folder / f"{name}.csv"
    np.savetxt(path, np.transpose(columns), delimiter=",", header=header, comments="")
    return str(path)


def _timing(dice, folder, rate_hz, **_):
    values = {"timing.repetition_rate_hz": rate_hz / dice(1100, 1900)}
    if dice.chance(0.5):
        values |= {"timing.mode": "pulsed", "timing.flat_top_s": dice(150, 400) / rate_hz}
        values |= {"timing.decay_s": 100 / rate_hz}
    return values


def _beam(dice, folder, rate_hz, beam_ma, **_):
    values = {
        "beam.current_ma": beam_ma * dice.pick([0, 0.2, 0.5]),
        "beam.phase_deg": dice(-40, 40),
        "beam.mode": dice.pick(["cw", "pulsed", "pulsed", "triggered"]),
        "beam.follows_field": dice.chance(0.3),
        "beam.pulse_length_s": dice(50, 140) / rate_hz,
        "beam.delay_s": dice.pick([0, 9]) / rate_hz,
        "beam.ramp_s": dice.pick([0, 0, 37]) / rate_hz,
        "beam.phase_error_deg": dice(-5, 5),
    }
    if dice.chance(0.3):
        values |= {"beam.pattern": [1, 0, 0.5], "beam.slot_s": dice(0.4, 12) / rate_hz}
        values |= {"beam.charge_jitter_percent": dice(0, 5), "beam.phase_jitter_deg": dice(0, 3)}
    return values


def _detuning(dice, folder, rate_hz, count, gamma_hz, **_):
    values = {}
    if dice.chance(0.3):
        offsets_hz = [-rate_hz * x for x in (0.08, 0.17, 0.29)][: dice.pick([1, 1, 2, 3])]
        values |= {"cavity.cells": 9, "cavity.passband_offsets_hz": offsets_hz}
        values |= {"controller.notch": dice.chance(0.5), "controller.notch_width_hz": rate_hz / 50}
    if dice.chance(0.35):
        modes = dice.pick([1, 3, 10])
        values["cavity.mechanical_modes"] = [
            {
                "frequency_hz": dice(500, 5000),
                "q": dice(2, 50),
                "lorentz_hz_per_mv2": gamma_hz * dice(0, 0.4) / modes,
                "piezo_hz_per_v": gamma_hz * dice(-0.01, 0.01) / modes,
                "vibration_rms_hz": gamma_hz * dice(0, 0.02),
            }
            for _ in range(modes)
        ]
        values |= {"piezo.bias_v": dice(-9, 9), "piezo.amplitude_v": dice.pick([0, 20])}
        values |= {"piezo.frequency_hz": dice(2e4, 9e4), "piezo.start_s": dice(-2e-5, 2e-5)}
        if dice.chance(0.3):
            times_s = np.array([-50, 100, 400]) / rate_hz
            values["piezo.table"] = _table(folder, "piezo", "time_s,piezo_v", times_s, [0, 30, 0])
    if dice.chance(0.25):
        line = {"frequency_hz": dice(50, 900), "amplitude_hz": gamma_hz / 5, "phase_deg": 40}
        values |= {"microphonics.lines": [line], "microphonics.scale": dice.each(count, 0, 2)}
        values |= {"microphonics.noise_rms_hz": gamma_hz / 9, "microphonics.noise_centre_hz": 900}
    if dice.chance(0.15):
        values["microphonics.recording"] = _table(
            folder, "shake", "time_s,detuning_hz", [0, 1e-4, 3e-4], [0, gamma_hz / 4, 0]
        )
    if dice.chance(0.2):
        values |= {"helium.sensitivity_hz_per_mbar": gamma_hz / 20, "helium.offset_mbar": 2}
        values |= {"helium.drift_rms_mbar": dice.pick([0, 3]), "helium.drift_time_s": 1e-3}
    if dice.chance(0.25):
        values |= {"tuner.hz_per_step": gamma_hz / 300, "tuner.speed_steps_per_s": 1e5}
        values |= {"tuner.backlash_steps": 3, "controller.tuner_loop": dice.chance(0.6)}
        values |= {"controller.tuner_time_s": 0.01, "tuner.target_steps": 7}
    if dice.chance(0.2):
        values |= {"thermal.resistance_k_per_kw": 0.05, "thermal.time_constant_s": 1e-3}
        values |= {"thermal.water_k": gamma_hz * 1e-5}
    return values


def _amplifier(dice, folder, rate_hz, drive, **_):
    values = {"amplifier.gain_db": dice(-1, 1), "amplifier.phase_deg": dice(-10, 10)}
    kind = dice.pick(["linear", "linear", "linear", "solid-state", "klystron"])
    if kind != "linear":
        values |= {"amplifier.kind": kind, "amplifier.saturation_kw": (3 * drive) ** 2 / 1e3}
        values |= {"amplifier.am_pm_deg": dice(-15, 15), "amplifier.hardness": dice(3, 8)}
        values |= {"controller.invert_amplifier": dice.chance(0.5)}
    if dice.chance(0.3):
        values["amplifier.bandwidth_hz"] = rate_hz * dice(0.02, 0.3)
    if dice.chance(0.2):
        values |= {"amplifier.ripple_percent": 1, "amplifier.ripple_frequency_hz": 2e4}
        values |= {"amplifier.droop_percent_per_ms": 8, "amplifier.pushing_deg_per_percent": 3}
    return values


def _measurement(dice, folder, count, drive, **_):
    values = {"measurement.directivity_db": dice.pick([200, 30])}
    is_noisy = dice.chance(0.5)
    for name, unit, size in (("probe", "j", 1), ("forward", "w", drive), ("reverse", "w", drive)):
        key = f"measurement.{name}"
        values[f"{key}_gain_db"] = dice.each(count, -0.5, 0.5)
        values[f"{key}_phase_deg"] = dice.each(count, -8, 8)
        values[f"{key}_drift_deg_per_s"] = dice.pick([0, 300])
        values[f"{key}_noise_rms_sqrt_{unit}"] = size * 1e-3 * is_noisy
        values[f"{key}_full_scale_sqrt_{unit}"] = size * dice.pick([2, 5])
    values |= {f"measurement.{name}_leak_deg": dice(-180, 180) for name in ("forward", "reverse")}
    return values | {"measurement.adc_bits": dice.pick([0, 0, 0, 16])}


def _controller(dice, folder, rate_hz, drive, **_):
    values = {"controller.output_gain_db": dice.pick([0, 0.4])}
    values["controller.output_phase_deg"] = dice.pick([0, -6])
    values["controller.filter_hz"] = rate_hz * dice.pick([0, 0, 0, 0.05])
    values["controller.learning_gain"] = dice.pick([0, 0.5])
    times_s = np.arange(0, 900, dice.pick([1, 13])) / rate_hz
    wiggle = 1 + 0.02 * dice.rng.normal(size=(2, len(times_s)))
    if dice.chance(0.15):
        i, q = drive * wiggle[0], drive * (wiggle[1] - 1)
        values["controller.feedforward_table"] = _table(folder, "ff", "time_s,i,q", times_s, i, q)
    if dice.chance(0.15):
        i, q = np.minimum(times_s * rate_hz / 400, 1), (wiggle[1] - 1) / 50
        values["controller.setpoint_table"] = _table(folder, "sp", "time_s,i,q", times_s, i, q)
    return values


def _extras(dice, folder, rate_hz, count, gamma_hz, drive, **_):
    values, wall_kw = {}, 2e-3 * 2 * np.pi * gamma_hz
    if dice.chance(0.25):
        values |= {"waveguide.return_loss_db": dice.each(count, 10, 30)}
        values |= {"waveguide.return_phase_deg": dice.each(count, -180, 180)}
    if dice.chance(0.25):
        values |= {"ring.synchrotron_frequency_hz": rate_hz * dice(3e-4, 1e-3)}
        values |= {"beam.phase_deg": dice.pick([-1, 1]) * dice(50, 80), "beam.follows_field": False}
        values |= {"ring.damping_time_s": dice.pick([0, 900]) / rate_hz, "ring.kick_deg": 5}
        values |= {"ring.injection_s": 30 / rate_hz, "interlocks.beam_loss": False}
        if dice.chance(0.6):
            values["ring.revolution_frequency_hz"] = rate_hz / dice(40, 90)
            values["ring.fill_pattern"] = [*dice.each(dice.pick([2, 30, 150]), 0.5, 1), 0]
            values |= {"ring.kick_mode": 1, "controller.one_turn_gain": dice.pick([0, 2])}
    for key in ("probe", "forward", "reverse", "reference", "lo", "amplifier"):
        if dice.chance(0.1):
            key = (
                "amplifier.phase_noise" if key == "amplifier" else f"measurement.{key}_phase_noise"
            )
            points = [(rate_hz / 3000, -40), (rate_hz / 10, -75)]
            values[key] = [
                {"offset_hz": f, "dbc_hz": x - 10 * np.log10(rate_hz)} for f, x in points
            ]
    values["measurement.reference_drift_part"] = dice.pick([0, 0, 0, 0.8])
    values["controller.track_reference"] = dice.chance(0.5)
    if dice.chance(0.15):
        values |= {"field_emission.onset_mv": 0.85, "field_emission.onset_w": wall_kw}
    if dice.chance(0.15):
        band = {"low_mv": 0.4, "high_mv": 0.6, "loss_kw": wall_kw / 50, "dose_j": 0.1}
        values["multipacting.bands"] = [band]
    if dice.chance(0.15):
        mode = {"frequency_hz": dice(900, 5000), "q": 9, "lorentz_hz_per_mv2": gamma_hz / 9}
        mode |= {"piezo_hz_per_v": gamma_hz / 90, "vibration_rms_hz": gamma_hz / 50}
        values |= {"module.mechanical_modes": [mode], "module.cavities": 2}
        values |= {"module.coupling": dice.each(count, -1, 1)}
    return values


def effect(cavity, memory):
    """A user's effect that gives each of its results."""
    memory[0] += 0.1 * (cavity.voltage_mv - memory[0])
    cavity.detuning_hz = 50 * memory[0] + 1e-3 * cavity.reverse.real
    cavity.wall_loss_w = 0.01 * abs(cavity.forward) ** 2 * cavity.voltage_mv**2
    cavity.forward_factor = 1 + 0.02j * memory[0]
    cavity.beam_a = -1e-4 * cavity.field


def draw_changes(dice, values, rate_hz, count, gamma_hz, drive, beam_ma):
    """Each is a sample, a key and a value."""
    choices = {
        "beam.trigger": True,
        "beam.current_ma": beam_ma * dice(0, 0.5),
        "beam.permit": False,
        "cavity.1.detuning_hz": gamma_hz * dice(-1, 1),
        "cavity.1.power_share": dice(0.7, 1.3),
        "cavity.gamma_ext_hz": gamma_hz * dice(0.7, 1.2),
        "controller.amplitude_mv": dice(0.7, 1.1),
        "controller.phase_deg": values["controller.phase_deg"] + dice(-20, 20),
        "controller.mode": dice.pick(["PI", "SELA", "SELAP"]),
        "controller.feedback": not values["controller.feedback"],
        "controller.filter_hz": rate_hz * dice.pick([0, 0.1]),
        "controller.source": dice.pick(["PV", "External"]),
        "controller.forget": True,
        "amplifier.gain_db": dice(-2, 2),
        "amplifier.bandwidth_hz": rate_hz * dice.pick([0, 0.1]),
        "measurement.probe_noise_rms_sqrt_j": dice.pick([0, 1e-3]),
        "measurement.probe_phase_deg": dice(-9, 9),
        "timing.repetition_rate_hz": rate_hz / dice(1100, 1900),
        "tuner.target_steps": int(dice(-90, 90)),
        "thermal.water_k": gamma_hz * 2e-5,
    }
    if "ring.kick_deg" in values:
        choices["ring.kick_deg"] = dice(-9, 9)
    keys = dice.rng.choice(list(choices), 4, replace=False)
    changes = [(int(dice(1, SAMPLES)), str(key), choices[key]) for key in keys]
    if "controller.source" in keys:
        changes.append((int(dice(1, SAMPLES)), "controller.source", "Internal"))
    if dice.chance(0.4):
        off, on = dice.pick([0, int(dice(1, 900))]), int(dice(1500, 2500))
        changes += [(off, key, False) for key in ("rf.enable", "beam.enable")]
        changes += [(on, key, True) for key in ("rf.enable", "beam.enable")]
    return changes


def draw_calls(dice, drive, beam_ma, **_):
    """Each is "run", "advance" or "step", a number of samples, and the inputs of a step."""
    calls, done = [], 0
    while done < SAMPLES:
        kind = dice.pick(["run"] * 5 + ["advance"] * 3 + ["step"])
        samples = int(dice(1, 200 if kind == "step" else dice.pick([30, 400, 900])))
        inputs = {"drive": dice.rng.normal(size=(samples, 2)) @ [drive, 1j * drive]}
        if dice.chance(0.5):
            inputs["beam"] = -1e-3 * beam_ma * dice.rng.integers(0, 2, samples)
            inputs["piezo"] = dice.rng.normal(size=samples)
        calls.append((kind, samples, inputs))
        done += samples
    return [*calls, ("run", 100, {})]
