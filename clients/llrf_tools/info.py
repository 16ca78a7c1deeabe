"""The figures that `llrf-emu info` gives of a station."""

import cmath
import math
from typing import Any

from llrf_emulator.config import derived, frontend
from llrf_emulator.config.consistency import unused_tables
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.config.table_kinds import DRIVE, KINDS
from llrf_emulator.config.tables import Table

_Rows = list[tuple[str, str, Any, str]]  # the key in JSON, the label, the value, the unit


def describe(config: StationConfig) -> dict[str, _Rows]:
    point = derived.operating_point(config)
    cavity, tau = point.cavity, math.tau
    sections: dict[str, _Rows] = {
        "energy_notation": [
            ("gamma_0_hz", "γ_0/2π", cavity.gamma_0_per_s / tau, "Hz"),
            ("gamma_ext_hz", "γ_ext/2π", cavity.gamma_ext_per_s / tau, "Hz"),
            ("gamma_hz", "γ/2π, the half-bandwidth", cavity.gamma_per_s / tau, "Hz"),
            ("alpha_mv_per_sqrt_j", "α", 1e-6 * cavity.alpha_v_per_sqrt_j, "MV/√J"),
        ],
        "circuit_notation": [
            ("frequency_hz", "Frequency", cavity.frequency_hz, "Hz"),
            ("q_0", "Q_0", cavity.q_0, ""),
            ("q_ext", "Q_ext", cavity.q_ext, ""),
            ("q_loaded", "Q_L", cavity.q_loaded, ""),
            ("beta", "β", cavity.beta, ""),
            ("r_over_q_ohm", "r/Q, linac", cavity.r_over_q_ohm, "Ω"),
            ("r_over_q_circuit_ohm", "r/Q, circuit", cavity.r_over_q_ohm / 2, "Ω"),
            ("loaded_resistance_ohm", "R_L", cavity.loaded_resistance_ohm, "Ω"),
        ],
        "operating_point": [
            ("field_sqrt_j", "Field A0", point.field_sqrt_j, "√J"),
            ("voltage_mv", "Voltage", 1e-6 * point.voltage_v, "MV"),
            ("energy_gain_mev", "Energy gain", 1e-6 * point.energy_gain_ev, "MeV"),
            ("beam_current_ma", "Beam current", 1e3 * abs(point.beam_a), "mA"),
            (
                "detuning_hz",
                "Detuning, with the Lorentz force",
                cavity.detuning_rad_per_s / tau,
                "Hz",
            ),
            ("forward_kw", "Forward power", 1e-3 * abs(point.forward_sqrt_w) ** 2, "kW"),
            (
                "forward_phase_deg",
                "Forward phase",
                math.degrees(cmath.phase(point.forward_sqrt_w)) + 0.0,  # never −0
                "deg",
            ),
            ("reverse_kw", "Reverse power", 1e-3 * abs(point.reverse_sqrt_w) ** 2, "kW"),
            ("normalised_drive", "|fg0|", abs(point.normalised_drive), ""),
            ("normalised_beam", "|ib0|", abs(point.normalised_beam), ""),
        ],
        "optimum": [
            ("detuning_hz", "Detuning Δω*/2π", point.optimal_detuning_rad_per_s / tau, "Hz"),
            ("gamma_ext_hz", "Coupling γ_ext*/2π", point.optimal_gamma_ext_per_s / tau, "Hz"),
            ("forward_kw", "Forward power there", 1e-3 * point.least_forward_power_w, "kW"),
        ],
        "loop": [
            (
                "cavities",
                "Cavities",
                config.count,
                "the figures above are of their mean" * (config.count > 1),
            ),
            ("sample_rate_hz", "Sample rate", config["sample_rate_hz"], "Hz"),
            ("delay_samples", "Loop delay", derived.delay_samples(config), "samples"),
            ("kp", "kp", config["controller.kp"], ""),
            ("ki_per_s", "ki", config["controller.ki_per_s"], "1/s"),
        ],
    }
    if converters := frontend.converters(config, "adc") + frontend.converters(config, "dac"):
        sections["front_end"] = [
            *(
                (pin, f"{pin}, {each.word_bits} bits", each.full_scale, "at full scale")
                for each in converters
                for pin in each.pins
            ),
            (
                "dac_filter_delay_samples",
                "Delay of the DAC's filter",
                frontend.dac_filter_delay_clocks(config),
                "samples",
            ),
        ]
    return sections


def describe_derived(config: StationConfig) -> list[tuple[str, Any, str]]:
    """The key, the value and the reason of each setting that was chosen on loading."""
    return [(key, config.get(key), reason) for key, reason in sorted(config.reasons().items())]


def describe_tables(config: StationConfig) -> dict[str, _Rows]:
    """For each table that the station has, how it was read and whether it has an effect."""
    unused = unused_tables(config, [config.of_cavity(n) for n in range(config.count)])
    sections: dict[str, _Rows] = {}
    for key, kind in KINDS.items():
        # A mask that was read from a table is kept as a list of points.
        if not isinstance(table := config[key], Table):
            continue
        values = abs(table.y) if kind.is_complex else table.y.real
        name = kind.value.name + "'s amplitude" * kind.is_complex
        sections[key] = [
            ("file", "From", table.name, ""),
            ("rows", "Rows", len(table.x), ""),
            ("span", f"Span of the {kind.axis.name}", table.x[[0, -1]].tolist(), kind.axis.unit),
            ("range", f"Range of the {name}", [values.min(), values.max()], kind.value.unit),
            ("columns", "Columns", [column for column, _ in table.sources], ""),
            ("units", "Their units", [unit for _, unit in table.sources], ""),
            (
                "in_use",
                "In use",
                key not in unused,
                f"since {unused[key]}" if key in unused else "",
            ),
        ]
        if kind.axis is DRIVE:
            gain, phase_rad = cmath.polar(table.removed_gain)
            sections[key] += [
                ("removed_gain_db", "Small-signal gain, taken out", 20 * math.log10(gain), "dB"),
                ("removed_phase_deg", "Its phase, taken out", math.degrees(phase_rad), "deg"),
            ]
    return sections
