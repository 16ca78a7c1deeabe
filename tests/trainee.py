"""How an expert works each built-in drill, with nothing but what a trainee can read and set."""

import math

import numpy as np


class Trainee:
    """A subclass gives `get`, `put` and `wait`, with PV names, and may override the rest."""

    def set(self, wait_s=0.0, **values):
        for name, value in values.items():
            self.put(name.replace("__", ":"), value)
        self.wait(wait_s)

    def tune(self, hz_per_step, goal_hz=0, wait_s=0.2):
        steps = round((goal_hz - self.get("CAV1:MEAS:DETUNING")) / hz_per_step)
        self.set(
            wait_s + abs(steps) / self.get("CAV1:TUNER:SPEED"),
            CAV1__TUNER__TARGET=self.get("CAV1:TUNER:TARGET") + steps,
        )

    def detuning_with_beam_hz(self):
        return self.get("CAV1:MEAS:DETUNING_WF")[self.get("BEAM:GATE_WF") == 1]

    def voltage_with_beam_mv(self):
        return 2.9 * self.get("CAV1:PROBE:AMP_WF")[self.get("BEAM:GATE_WF") == 1]

    def post_mortem(self):
        """The time in s, the probe in any unit, and the reverse power in kW."""
        time_s, probe, reverse = (
            self.get(name) for name in ("PM:TIME_WF", "CAV1:PM:PROBE:AMP_WF", "CAV1:PM:REV:AMP_WF")
        )
        return time_s, probe, 1e-3 * reverse**2


def bring_up(t):
    t.wait(0.1)
    t.set(0.7, ILK__RESET=1, CTRL__SOURCE="PV", DRIVE__AMP=10, RF__ENABLE=1)
    t.set(0.7, CTRL__OUT_GAIN=20 * math.log10(10 / t.get("CAV1:FWD:AMP")), CTRL__SOURCE="Internal")
    t.tune(1.4, wait_s=0.7)
    t.set(0.05, RF__ENABLE=0)
    t.set(0.2, DRILL__ANSWER=f"{t.get('CAV1:DECAY:QL'):.4g}", CTRL__MODE="SELA", RF__ENABLE=1)
    for voltage_mv in (8, 13, 16):
        t.set(0.15, CTRL__AMP=voltage_mv)
        t.tune(1.4)
    t.tune(1.4, wait_s=0.4)
    t.set(2.6, CTRL__MODE="SELAP")


def post_mortem(t):
    for _ in range(3):
        while not t.get("ILK:TRIPPED"):
            t.wait(1)
        t.wait(0.7)
        time_s, probe, reverse_kw = t.post_mortem()
        has_emptied, emits = probe[-1] < 0.2 * probe[0], reverse_kw[time_s > 1e-3].mean() > 0.1
        cause = "quench" if has_emptied else "probe glitch" if emits else "waveguide arc"
        t.set(1.5, DRILL__ANSWER=cause, ILK__RESET=1)


def flatten_pulse(t):
    def slope_hz():
        flat = t.detuning_with_beam_hz()
        return flat[-30:].mean() - flat[:30].mean()

    t.wait(0.3)
    without_hz = slope_hz()
    t.set(0.3, CAV1__PIEZO__AMP=15)
    t.set(0.3, CAV1__PIEZO__AMP=15 * without_hz / (without_hz - slope_hz()))
    t.tune(1.4)
    t.tune(1.4, wait_s=0.8)
    t.set(0.3, CTRL__FEEDBACK=0, CTRL__BEAM_FF=1)
    for _ in range(6):
        start, end = t.voltage_with_beam_mv()[[0, -1]] / t.get("CTRL:AMP") - 1
        t.set(
            0.2,
            CTRL__OUT_GAIN=t.get("CTRL:OUT_GAIN") - 9 * start,
            CTRL__BEAM_FF=t.get("CTRL:BEAM_FF") - 2 * (end - start),
        )
    t.wait(0.8)
    t.set(0.9, CTRL__FEEDBACK=1)


def beam_phase(t):
    def forward():
        return t.get("CAV1:FWD:AMP") * np.exp(1j * math.radians(t.get("CAV1:FWD:PHASE")))

    t.wait(1.05)
    loaded = forward()
    t.set(1, BEAM__ENABLE=0)
    error_deg = -np.angle(loaded - forward(), deg=True)
    t.set(1.5, DRILL__ANSWER=f"{error_deg:.1f}", BEAM__PHASE=-error_deg, BEAM__ENABLE=1)


def rfq_warm_up(t):
    t.set(0.2, CTRL__AMP=4.96, BEAM__ENABLE=1)
    while t.get("DRILL:STATE") == "running" and t.get("SIM:TIME") < 100:
        t.tune(10, 6800, 0.5)


def conditioning(t):
    t.wait(0.2)
    t.set(2, CTRL__AMP=0.601)
    while t.get("DRILL:GOALS_MET") < 2 and t.get("SIM:TIME") < 100:
        has_room = t.get("CAV1:VACUUM") < 1e-7
        t.set(2.5, **{"CTRL__AMP": t.get("CTRL:AMP") + 0.001} if has_room else {})
    for voltage_mv in (1.5, 2.2):
        t.set(0.4, CTRL__AMP=voltage_mv)
    t.set(6, CTRL__AMP=2.85)


def robinson(t):
    t.wait(0.2)
    for current_ma in (100, 200, 300):
        # The beam's reactive loading needs 6.4 Hz for each mA, on the side that damps it.
        t.tune(2, -6.4 * current_ma)
        t.set(1.2, BEAM__CURRENT=current_ma)
    t.wait(2.5)


def solve(name, trainee):
    globals()[name.replace("-", "_")](trainee)
