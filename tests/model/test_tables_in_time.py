"""The controller reads a user's table at every sample."""

import numpy as np
import pytest

from support import assert_same_bits, cw, in_pieces

TIMES_S = np.arange(2000) / 1e7
TONE = 100 * np.exp(2j * np.pi * 800e3 * TIMES_S)
FLIP = np.where(TIMES_S < 4.15e-6, 100, -100) + 0j


def table(folder, values):
    rows = np.c_[TIMES_S, values.real, values.imag]
    np.savetxt(folder / "table.csv", rows, delimiter=",", header="time_s,i,q", comments="")
    return str(folder / "table.csv")


@pytest.mark.parametrize("values", [TONE, FLIP])
@pytest.mark.parametrize(
    "loop",
    [
        {"controller.feedback": False},
        {"controller.kp": 0, "controller.ki_per_s": 0},
        {"controller.kp": 0, "controller.ki_per_s": 0, "loop.delay_s": 1.3e-6},
    ],
)
def test_the_forward_wave_is_the_feedforward_table(tmp_path, values, loop):
    overrides = loop | {"controller.feedforward_table": table(tmp_path, values)}
    whole, cut = cw(overrides).run(2e-4), cw(overrides)
    assert whole.forward[0] == pytest.approx(values, abs=1e-4)
    assert_same_bits(whole, in_pieces(lambda start, stop: cut.run((stop - start) / 1e7), 2000))


def test_the_feed_forward_makes_the_field_follow_a_fast_setpoint_table(tmp_path):
    shape = 1e-5 * (TONE - 100)
    overrides = {"controller.feedback": False, "controller.drive_limit_sqrt_w": 1e6}
    overrides |= {"controller.amplitude_sqrt_j": 1}
    station = cw(overrides | {"controller.setpoint_table": table(tmp_path, shape)})
    assert station.run(2e-4).field[0] == pytest.approx(shape, abs=2e-6)
