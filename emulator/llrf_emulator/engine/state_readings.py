"""The readings that come from the model's state and need no record of samples."""

import math
from typing import Any

import numpy as np

from llrf_emulator.config.declaration.protection import INTERLOCKS
from llrf_emulator.kernel.control import interlocks
from llrf_emulator.kernel.schedule.machine import Machine


def state_readings(machine: Machine) -> dict[str, Any]:
    state = machine.state
    guards, clock = state.interlocks, state.timing
    cavities = [state.cavities[index] for index in range(state.cavity_count)]
    gammas = [
        c.modes.gamma_0_per_s
        + c.modes.gamma_ext_per_s
        + c.modes.fault_gamma_per_s
        + c.modes.added_gamma_per_s
        for c in cavities
    ]
    latched = interlocks.names(guards.latched)
    return (
        {f"latched.{name}": name in latched for name in INTERLOCKS}
        | {
            "rf.state": "Tripped" if latched else "On" if machine.config["rf.enable"] else "Off",
            "beam.state": "Tripped" if latched else _untripped_beam(machine),
            "is_tripped": bool(latched),
            "first_fault": machine.first_fault(),
            "is_bypassed": guards.bypassed != 0,
            "trip_count": guards.trip_count,
            "trip_sample": guards.trip_sample,
            "trigger_count": clock.trigger_count,
            "trigger_sample": clock.trigger_sample,
            "pulse_count": clock.pulse_count,
            "tuner_steps": [round(cavity.drift.tuner.motor_steps) for cavity in cavities],
            "temperature_k": [cavity.drift.temperature_k for cavity in cavities],
            "true.q_loaded": math.pi
            * np.array(machine.config.stored("cavity.frequency_hz"))
            / gammas,
            "true.faults": ", ".join(machine.active_faults()),
        }
        | _of_limits(machine)
        | _of_ring(machine)
    )


def _of_limits(machine: Machine) -> dict[str, Any]:
    config, cavities = machine.config, machine.state.extras.cavities
    each = [cavities[index].limits for index in range(config.count)]
    emission_w = np.array([one.mean_emission_w for one in each])
    walls_w = 2 * math.tau * np.array(config.stored("cavity.gamma_0_hz"))
    walls_w *= [one.mean_energy_j for one in each]
    left = [max((one.bands[n].activity for n in range(one.band_count)), default=0) for one in each]
    return {
        "heat_load_w": walls_w + emission_w + [one.mean_multipacting_w for one in each],
        "radiation_msv_per_h": emission_w * config.stored("field_emission.msv_per_h_per_w"),
        "vacuum_mbar": [one.base_mbar + one.rise_mbar for one in each],
        "true.conditioned_percent": 100 * (1 - np.array(left, float)),
    }


def _of_ring(machine: Machine) -> dict[str, Any]:
    ring = machine.state.extras.ring
    if not ring.is_circulating:
        return {"ring.phase_deg": 0.0, "ring.oscillation_deg": 0.0}
    pickup = sum(ring.bunches[n].current * ring.bunches[n].phasor for n in range(ring.slots))
    omega_per_s = math.tau * machine.config["ring.synchrotron_frequency_hz"]
    return {
        "ring.phase_deg": float(np.angle(pickup, deg=True)),
        "ring.oscillation_deg": math.degrees(ring.peak_rad_per_s / omega_per_s),
    }


def _untripped_beam(machine: Machine) -> str:
    if not machine.config["beam.enable"]:
        return "Off"
    return "On" if machine.config["beam.permit"] else "No permit"
