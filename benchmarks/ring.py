"""A ring's beam beside mbtrack2, for the growth rate and for speed.

Both get the cavity and the beam of the preset cesr, in 20 bunches. mbtrack2 tracks every bucket, so
it is told of 20 buckets, and of a cavity at 100 times their frequency.
"""

import time

import numpy as np
from scipy.constants import speed_of_light
from scipy.signal import windows

from llrf_emulator import Station
from measure import Row

TAU = 2 * np.pi
BUNCHES, TURN_HZ, SYNCHROTRON_HZ, TURNS = 20, 250e3, 10e3, 600
VOLTAGE_V, ALPHA_V, GAMMA_HZ, CURRENT_A, PHASE_RAD = 2.85e6, 0.5e6, 1.2e3, 0.5, np.radians(70)
KICK_RAD = 1e-4


def ours(detuning_hz, mode):
    """The phase of each bunch in each turn, and the time that it took."""
    overrides = {"start": "operating", "controller.feedback": False, "sample_rate_hz": 1e7}
    overrides |= {"ring.synchrotron_frequency_hz": SYNCHROTRON_HZ, "ring.kick_mode": mode}
    overrides |= {"ring.revolution_frequency_hz": TURN_HZ, "ring.fill_pattern": [1] * BUNCHES}
    overrides |= {"cavity.detuning_hz": detuning_hz, "ring.kick_deg": np.degrees(KICK_RAD)}
    overrides |= {"controller.drive_limit_sqrt_w": 1e6}
    times_s = []
    for _ in range(3):
        station = Station.from_preset("cesr", overrides, ideal=True)
        began = time.perf_counter()
        block = station.run(TURNS / TURN_HZ)
        times_s.append(time.perf_counter() - began)
    return np.angle(block.pickup[::2]), min(times_s)


def theirs(detuning_hz, mode):
    from mbtrack2 import Beam, CavityResonator, Electron, LongitudinalMap, Optics, Synchrotron

    rf_hz, energy_ev = 100 * BUNCHES * TURN_HZ, 5e9
    slip = (TAU * SYNCHROTRON_HZ) ** 2 * energy_ev / (TAU * rf_hz * TURN_HZ * VOLTAGE_V)
    optics = Optics(local_beta=np.ones(2), local_alpha=np.zeros(2), local_dispersion=np.zeros(4))
    ring = Synchrotron(
        BUNCHES, optics, Electron(), L=speed_of_light / TURN_HZ, E0=energy_ev,
        ac=slip / np.sin(PHASE_RAD), U0=VOLTAGE_V * np.cos(PHASE_RAD), tau=np.ones(3),
        tune=np.full(2, 0.3), emit=np.full(2, 1e-9), chro=[0, 0], sigma_0=1e-13, sigma_delta=1e-9,
    )  # fmt: skip
    q = (rf_hz + detuning_hz) / (2 * GAMMA_HZ)
    shunt_ohm = ALPHA_V**2 / (4 * TAU * GAMMA_HZ)
    cavity = CavityResonator(
        ring, 100, 1e3 * shunt_ohm, 1e3 * q, q, detuning_hz, Vc=VOLTAGE_V, theta=PHASE_RAD, n_bin=3
    )
    cavity.set_generator(CURRENT_A)
    beam = Beam(ring)
    # The fewest particles that it can bin.
    beam.init_beam(np.ones(BUNCHES, bool), CURRENT_A / BUNCHES, 2, track_alive=False)
    for bunch in beam:
        bunch["tau"], bunch["delta"] = np.array([-1e-13, 1e-13]), np.zeros(2)
    cavity.init_phasor(beam)
    for slot, bunch in enumerate(beam):
        bunch["tau"] -= KICK_RAD * np.cos(TAU * mode * slot / BUNCHES) / (TAU * rf_hz)
    drift, delays_s, began = LongitudinalMap(ring), [], time.perf_counter()
    for _ in range(TURNS):
        delays_s += [bunch["tau"].mean() for bunch in beam]
        cavity.track(beam)
        drift.track(beam)
    return -TAU * rf_hz * np.array(delays_s), time.perf_counter() - began


def growth_per_s(phases_rad, mode):
    """Of the upper sideband of the mode's line, from its size in the two halves of the run."""
    halves = phases_rad.reshape(2, -1)
    length, rate_hz = halves.shape[1], BUNCHES * TURN_HZ
    spectra = np.abs(np.fft.fft(halves * windows.blackmanharris(length), 16 * length))
    offsets_hz = np.fft.fftfreq(16 * length, 1 / rate_hz) - mode * TURN_HZ
    early, late = spectra[:, np.abs(offsets_hz / SYNCHROTRON_HZ - 1) < 0.6].max(1)
    return np.log(late / early) * rate_hz / length


def beside_mbtrack2():
    for name, detuning_hz, mode in (("Robinson", 3200, 0), ("Coupled-bunch", -225e3, -1)):
        (mine, my_s), (other, other_s) = ours(detuning_hz, mode), theirs(detuning_hz, mode)
        mine, other = growth_per_s(mine, mode), growth_per_s(other, mode)
        note = f"{mine:.1f} against {other:.1f} /s"
        yield Row(f"{name} growth rate", mine / other, "× mbtrack2's", 1.03, 0.97, note)
        yield Row("  speed, with 20 bunches", other_s / my_s, "× mbtrack2's")


BENCHMARKS = [beside_mbtrack2]
