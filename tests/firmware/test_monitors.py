"""A ring's pick-up and the phase reference, as an outside controller gets them."""

import numpy as np
import pytest
from pytest import approx

from llrf_emulator import InputError
from support import ideal

RING = {"start": "operating", "ring.synchrotron_frequency_hz": 1e4, "loop.delay_s": 1e-6}
RING |= {"cavity.detuning_hz": 3200, "ring.kick_deg": 0.5}
DRIFTING = {"measurement.reference_drift_part": 1, "measurement.probe_drift_deg_per_s": 300}


def swing_deg(station, gain):
    """With the drive turned by the beam's phase."""
    phases_deg = [0.5]
    with station.loop(monitors=True) as loop:
        for _ in range(1000):
            phases_deg.append(loop.receive().beam_phase_deg.mean())
            loop.send(loop.present_drive * np.exp(1j * gain * np.radians(phases_deg[-1])))
    return np.ptp(phases_deg[-150:]) / 2


def test_a_controller_damps_an_unstable_beam_from_its_pick_up():
    assert swing_deg(ideal("cesr", RING), 0) > 1.5
    assert swing_deg(ideal("cesr", RING), 2) < 0.25


@pytest.mark.llrf("cesr", ideal=True, overrides=RING | DRIFTING, clock="lockstep", regulated=False)
def test_every_port_carries_the_pick_up_and_the_reference(llrf_service):
    for port in ("zmq", "udp", "shm"):
        with llrf_service.client.loop(monitors=True, port=port) as loop:
            for _ in range(60):
                measured = loop.receive()
                loop.send(loop.present_drive)
        time_s = (measured.first_sample + 5) / 1e7
        assert np.angle(measured.reference, deg=True) == approx(300 * time_s, abs=0.02)
        assert np.abs(measured.pickup) == approx(1) and measured.beam_phase_deg.all()


def test_adcs_sample_the_pick_up_and_the_reference():
    adcs = [{"signal": name, "format": "iq", "bits": 18} for name in ("pickup", "reference")]
    front = {"frontend.adc": adcs, "frontend.dac": [{"signal": "drive", "format": "iq"}]}
    station = ideal("cesr", RING | DRIFTING | front)
    station.advance(1e-3)
    with station.loop(words=True) as loop:
        words = loop.receive().adc / (0.8 * 2**17)
        true = station.recent(1e-6)
    assert words[:, 0] + 1j * words[:, 1] == approx(true.pickup, abs=1e-5)
    assert words[:, 2] + 1j * words[:, 3] == approx(true.reference, abs=1e-5)
    assert np.angle(true.reference[0], deg=True) == approx(0.3, abs=0.02)


def test_a_loop_without_monitors_says_how_to_get_them():
    with ideal("cesr", RING).loop() as loop, pytest.raises(InputError, match="monitors=True"):
        loop.receive().pickup  # noqa: B018
