"""A Q slope: the walls' Q_0 falls with the square of the voltage. Run it with

llrf-emu simulate lcls2 --effect examples/q_slope.py
"""

import math

OMEGA_PER_S, LOW_FIELD_Q, HALVING_MV = 2 * math.pi * 1.3e9, 2.7e10, 14.0


def effect(cavity, memory):
    added_inverse_q = (cavity.voltage_mv / HALVING_MV) ** 2 / LOW_FIELD_Q
    cavity.wall_loss_w = OMEGA_PER_S * abs(cavity.field) ** 2 * added_inverse_q
