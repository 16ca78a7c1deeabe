"""Plausible data sheets, drawn at random: copper and superconducting, CW and pulsed."""

import math

import numpy as np


def draw_sheet(rng):
    """The dotted keys of a station that says nothing of how to tune it."""

    def between(low, high):
        return float(f"{math.exp(rng.uniform(math.log(low), math.log(high))):.4g}")

    is_copper, is_pulsed = rng.random(2) < 0.5
    frequency_hz, cells = between(80e6, 3e9), int(rng.integers(1, 10))
    if frequency_hz < 350e6:
        cells = 1
    length_m = min(cells * 1.5e8 / frequency_hz, 1.3 if cells > 1 else 0.4)
    r_over_q_ohm = cells * between(90, 250) if frequency_hz > 350e6 else between(150, 500)
    sheet = {"cavity.frequency_hz": frequency_hz, "cavity.r_over_q_ohm": r_over_q_ohm}
    sheet["cavity.length_m"] = length_m
    if is_copper:
        q_0, beta = between(0.6, 1.5) * 3e4 * math.sqrt(5e8 / frequency_hz), between(1, 4)
        q_loaded = q_0 / (1 + beta)
        gradient = (
            between(2, 20) * math.sqrt(frequency_hz / 1e9) if is_pulsed else between(0.7, 2.5)
        )
        sheet |= {"cavity.q_0": q_0, "cavity.beta": beta}
    else:
        q_0, q_loaded = between(2e9, 3e10), between(3e5, 5e6) if is_pulsed else between(2e5, 6e7)
        q_loaded = min(q_loaded, frequency_hz / (2 * (100 if is_pulsed else 10)))
        gradient = between(8, 28) if cells > 1 else between(4, 10)
        sheet |= {"cavity.q_0": q_0, "cavity.q_loaded": q_loaded}
        sheet["cavity.lorentz_hz_per_mv_per_m2"] = rng.choice([-1, 1]) * between(0.5, 3)
        if cells > 1 and rng.random() < 0.5:
            sheet |= {"cavity.cells": cells, "cavity.passband_offsets_hz": [-between(5e5, 4e6)]}
        if rng.random() < 0.4:
            mode = {"frequency_hz": between(50, 600), "q": between(10, 100)}
            sheet["cavity.mechanical_modes"] = [mode]
    sheet["controller.gradient_mv_per_m"] = gradient
    voltage_v, half_bandwidth_hz = 1e6 * gradient * length_m, frequency_hz / (2 * q_loaded)

    # The beam's own voltage is up to 1.2 times the cavity's.
    loading, phase_deg = rng.uniform(0, 1.2) * (rng.random() < 0.8), rng.uniform(-40, 70)
    current_a = min(loading * voltage_v / (r_over_q_ohm * q_loaded), 0.5)
    sheet |= {"beam.current_ma": 1e3 * current_a, "beam.phase_deg": phase_deg}
    sheet["loop.delay_s"] = between(0.3e-6, 3e-6)
    swing_hz = 0.0
    if is_pulsed:
        flat_top_s = between(1e-6, 2e-3) if is_copper else between(0.5e-3, 3e-3)
        sheet |= {"timing.mode": "pulsed", "timing.flat_top_s": flat_top_s}
        sheet["timing.repetition_rate_hz"] = between(5, 60)
        swing_hz = abs(sheet.get("cavity.lorentz_hz_per_mv_per_m2", 0)) * gradient**2
    if rng.random() < 0.85:
        # Sized as a designer would: for the beam and the pulse's detuning, and with a margin.
        along = 1 + current_a * r_over_q_ohm * q_loaded / voltage_v * np.cos(np.radians(phase_deg))
        power_w = voltage_v**2 / (4 * r_over_q_ohm * q_loaded * (1 - q_loaded / q_0))
        power_w *= along**2 + (swing_hz / half_bandwidth_hz) ** 2
        sheet["amplifier.saturation_kw"] = 1e-3 * power_w * between(1.25, 3)
        sheet["amplifier.kind"] = str(rng.choice(["klystron", "solid-state"]))
        sheet["amplifier.am_pm_deg"] = rng.uniform(0, 20)
    return sheet
