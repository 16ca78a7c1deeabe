"""A station as a Gymnasium environment: hold a cavity on resonance with its piezo.

The built-in controller regulates the field, and the agent works against the microphonics. Run this
file to check the environment, and to score a simple policy. It needs `pip install gymnasium`.
"""

import gymnasium
import numpy as np
from gymnasium.utils.env_checker import check_env

from llrf_emulator import Station, design

# The mechanics are slow, so a low sample rate without passband modes loses nothing.
QUICK = {"sample_rate_hz": 2e5, "cavity.passband_offsets_hz": [], "start": "operating"}


class ResonanceControl(gymnasium.Env):
    """Keep the detuning of a CW cavity near zero.

    The action is the piezo's voltage, as a part of `piezo_range_v`. The observation is the last
    action, and the last few detunings as the forward and probe signals show them, in
    half-bandwidths. The reward is minus the mean square of the true detuning, in that unit.
    A trip ends the episode, and costs as much as the largest detuning for the rest of it.
    """

    HISTORY, LARGEST_DETUNING = 8, 5.0

    def __init__(self, preset="lcls2", overrides=None, step_s=5e-4, steps=400, piezo_range_v=0.5):
        self.preset, self.overrides = preset, QUICK | (overrides or {})
        self.step_s, self.steps, self.piezo_range_v = step_s, steps, piezo_range_v
        self.action_space = gymnasium.spaces.Box(-1, 1, (1,))
        largest = np.float32([1] + [self.LARGEST_DETUNING] * self.HISTORY)
        self.observation_space = gymnasium.spaces.Box(-largest, largest)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        seed = int(self.np_random.integers(2**31))
        self.station = Station.from_preset(self.preset, self.overrides, seed=seed)
        self.point = design.operating_point(self.station)
        self.steps_left, self.history = self.steps, np.zeros(self.HISTORY)
        return self._observe(self.station.run(self.step_s), 0.0), {}

    def step(self, action):
        action = float(np.clip(action[0], -1, 1))
        self.station.set("piezo.bias_v", action * self.piezo_range_v)
        block = self.station.run(self.step_s)
        self.steps_left -= 1
        detuning = 2 * np.pi * block.detuning_hz[0] / self.point.cavity.gamma_per_s
        reward, fault = -float(np.mean(detuning**2)), self.station.first_fault
        if fault:
            reward -= self.LARGEST_DETUNING**2 * self.steps_left
        observation = self._observe(block, action)
        return observation, reward, bool(fault), self.steps_left <= 0, {"first_fault": fault}

    def _observe(self, block, action):
        # With the field held, the imaginary part of the cavity equation gives the detuning.
        cavity, probe = self.point.cavity, block.probe[0].mean()
        driven = cavity.coupling_sqrt_per_s * block.forward[0].mean() / probe if probe else 0j
        detuning = -(driven + self.point.beam_term / self.point.field_sqrt_j).imag
        self.history = np.r_[detuning / cavity.gamma_per_s, self.history[:-1]]
        space = self.observation_space
        return np.clip(np.float32([action, *self.history]), space.low, space.high)


def score(env, policy, seed=1):
    """The sum of one episode's rewards."""
    (observation, _), total, is_over = env.reset(seed=seed), 0.0, False
    while not is_over:
        observation, reward, terminated, truncated, _ = env.step(policy(observation))
        total, is_over = total + reward, terminated or truncated
    return total


def integrate(observation):
    """An integrator, slow enough to leave the mechanical modes alone."""
    return observation[:1] - 0.05 * observation[1]


gymnasium.register("ResonanceControl-v0", ResonanceControl)

if __name__ == "__main__":
    env = gymnasium.make("ResonanceControl-v0")
    check_env(env.unwrapped)
    print("check_env passed")
    idle, integrating = score(env, lambda _: np.float32([0])), score(env, integrate)
    print(f"Doing nothing scores {idle:.2f}, and an integrator {integrating:.2f}.")
    raise SystemExit(int(integrating <= idle))
