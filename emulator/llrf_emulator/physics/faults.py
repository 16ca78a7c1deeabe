"""The sizes and courses of faults, at a strength of one. The forms are phenomenological."""

import math

QUENCH_GROWTH_S, QUENCH_COOLING_S, LONGEST_QUENCH_S = 0.5e-3, 0.5, 4.0
QUENCH_GROWTH = 1000  # of the walls' loss, in that time
LEAST_QUENCH_GAMMA_PER_S = math.tau * 2e3
# The times in which a slow quench halves the loaded Q, and reaches the thermometers.
SLOW_HALVING_S, SLOW_SPREAD_S = 0.5, 1.0
ARC_GAMMA_PER_S, CAVITY_ARC_S, WAVEGUIDE_ARC_S, GLITCH_S = 1e6, 1e-3, 20e-3, 20e-6
# A quench or an arc is at least so many times faster than the cavity's own decay.
LEAST_SPEED_UP = 10
SAG_DECADES = 0.15  # of the amplitude
BURST_HZ, HELIUM_RISE_S = 40.0, 0.02
# In parts of the setpoint's energy: enough field for an arc, and little enough for cooling.
ENOUGH_ENERGY, SPENT_ENERGY = 0.01, 0.0025
