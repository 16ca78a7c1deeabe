"""`check` names the way in which a sound controller was broken."""

import math
import random
import subprocess
from pathlib import Path

import pytest

from llrf_emulator.config import derived, loader
from llrf_emulator.diagnosis import Cause
from llrf_tools.check.results import Outcome
from llrf_tools.check.session import Subject, run_check
from support import ROOT, needs

pytestmark = [needs("cc"), pytest.mark.filterwarnings("ignore::UserWarning")]

# Short times, and limits that a controller with no feed-forward can meet. At these repetition
# rates, mechanical modes would ring on from one pulse into the next.
STATIONS = {
    "cesr": {"timing.fill_s": 1e-3, "check.warm_up_s": 4e-3, "check.steady_s": 3e-3},
    "xfel": {
        "timing.repetition_rate_hz": 100,
        "check.warm_up_s": 0.012,
        "check.amplitude_rms_percent": 0.3,
        "check.phase_rms_deg": 0.3,
        "cavity.mechanical_modes": [],
    },
    "ess-medium-beta": {
        "timing.repetition_rate_hz": 150,
        "timing.fill_s": 500e-6,
        "timing.flat_top_s": 1e-3,
        "beam.pulse_length_s": 0.95e-3,
        "check.warm_up_s": 0.008,
        "check.amplitude_rms_percent": 0.4,
        "check.phase_rms_deg": 0.4,
        "check.recovery_percent": 2,
        "cavity.mechanical_modes": [],
        "cavity.detuning_hz": 0,
    },
}
SHARED = {"check.settling_s": 60e-6, "check.overshoot_percent": 60}


class Case:
    """A sound controller on a station. It has converter words if `uses_words`."""

    def __init__(self, preset, uses_words):
        self.preset, self.settings = preset, SHARED | STATIONS[preset]
        self.config = config = loader.load(preset, self.settings)
        rate_hz, gamma = config["sample_rate_hz"], math.tau * config["controller.model_gamma_hz"]
        self.setpoint, limit = (
            derived.setpoint_sqrt_j(config),
            config["controller.drive_limit_sqrt_w"],
        )
        self.needed = abs(derived.drive_for(config, derived.operating_point(config).forward_sqrt_w))
        self.lag_samples = derived.loop_lag_s(config) * rate_hz + 2
        crossover = 0.2 / self.lag_samples
        kp = crossover * rate_hz * derived.drive_per_rate(config)
        self.adc = {"signal": "probe", "bits": 18, "full_scale": 1.5 * self.setpoint}
        self.dac = {"bits": 18, "full_scale": 1.1 * limit}
        notches = [hz / rate_hz for hz in config["cavity.passband_offsets_hz"]]
        self.flags = {
            "WORDS": int(uses_words),
            "SETPOINT": self.setpoint,
            "KP": kp,
            "KI": kp * crossover / 5,
            "LIMIT": limit,
            "FILL": derived.samples(config, "timing.fill_s"),
            "DECAY": gamma / rate_hz,
            "LOW_PASS": 0.35,
            "NOTCHES": ",".join(map(str, notches)) or 0,
        } | dict.fromkeys(("CONJUGATES", "WINDS_UP", "PHASE_DEG", "LATENCY"), 0)

    def scale_gains(self, factor):
        self.flags["KP"] *= factor
        self.flags["KI"] *= factor

    def check(self, folder, seed):
        flags = self.flags | {
            "ADC_COUNT": self.adc["full_scale"] / 2**17,
            "DAC_COUNT": self.dac["full_scale"] / 2**17,
        }
        library = folder / f"{seed}.so"
        defined = [f"-D{name}={value}" for name, value in flags.items()]
        source, include = Path(__file__).with_name("breakable.c"), f"-I{ROOT / 'clients/c'}"
        command = ["cc", "-O2", "-ffast-math", "-c", "-fPIC", include, *defined, source]
        subprocess.run([*command, "-o", folder / "plugin.o"], check=True)
        subprocess.run(["cc", "-shared", folder / "plugin.o", "-lm", "-o", library], check=True)
        words = {"frontend.adc": [self.adc], "frontend.dac": [self.dac]} if flags["WORDS"] else {}
        outcome = Outcome("", seed)
        run_check(loader.load(self.preset, self.settings | words), Subject(str(library)), outcome)
        return outcome


def break_it(case, cause, chance):
    """Returns the figure that the finding must have, with its tolerance, or None."""
    flags, uses_words, between = case.flags, case.flags["WORDS"], chance.uniform
    match cause:
        case Cause.CONJUGATED if uses_words:
            chance.choice([case.adc, case.dac])["conjugate"] = True
        case Cause.CONJUGATED:
            flags["CONJUGATES"] = 1
        case Cause.LOOP_PHASE:
            phase_deg = chance.choice([-1, 1]) * between(55, 170)
            if uses_words:
                chance.choice([case.adc, case.dac])["phase_deg"] = phase_deg
            else:
                flags["PHASE_DEG"] = phase_deg
            return pytest.approx(phase_deg, abs=2)
        case Cause.WRONG_SIGN:
            case.scale_gains(-between(0.7, 1.3))
        case Cause.DELAY_OSCILLATION:
            case.scale_gains(between(10, 25))
        case Cause.PASSBAND_OSCILLATION:
            flags["NOTCHES"], flags["LOW_PASS"] = 0, between(0.8, 1)
            mode_hz, rate_hz = (
                case.config["cavity.passband_offsets_hz"][0],
                case.config["sample_rate_hz"],
            )
            # The mode nearest to π has the opposite sign, so whole turns of delay make it unstable.
            delay = derived.delay_samples(case.config) + 1
            flags["LATENCY"] = round(-delay % (rate_hz / abs(mode_hz)))
            return pytest.approx(mode_hz, rel=0.02)
        case Cause.LOW_GAIN:
            case.scale_gains(between(0.01, 0.1))
        case Cause.SETPOINT_SCALE:
            factor = chance.choice([between(0.5, 0.97), between(1.03, 1.3)])
            flags["SETPOINT"] *= factor
            return pytest.approx(factor, rel=0.005)
        case Cause.WINDUP:
            # Windup needs a drive that is limited for a while, as it is in a hasty fill.
            flags["WINDS_UP"], flags["FILL"] = 1, round(flags["FILL"] * between(0.01, 0.1))
        case Cause.ADC_CLIPPING:
            full_scale = case.setpoint * between(0.5, 0.98)
            case.adc["full_scale"] = full_scale
            if not uses_words:
                case.settings |= {"measurement.probe_full_scale_sqrt_j": full_scale}
            return pytest.approx(100 * case.setpoint / full_scale, rel=0.01)
        case Cause.DAC_CLIPPING if uses_words:
            case.dac["full_scale"] = case.needed * between(0.4, 0.65)
        case Cause.DAC_CLIPPING:
            flags["LIMIT"] = case.needed * between(0.4, 0.9)
            return pytest.approx(flags["LIMIT"], rel=0.01)
        case Cause.LATENCY:
            flags["LATENCY"] = round(case.lag_samples * between(4, 15))
            return pytest.approx(flags["LATENCY"] / case.config["sample_rate_hz"], rel=0.1)
        case Cause.NO_ANSWER:
            case.scale_gains(0)
    return None


# The others are faults of the station, and test_diagnosis.py has them.
PLANTED = [
    cause
    for cause in Cause
    if cause not in (Cause.SETPOINT_PHASE, Cause.AMPLIFIER_SATURATION, Cause.DETUNING)
]


def misses(folder, seed):
    """Each fault on each station, and those that were not named first with the right figure."""
    chance, count, missed = random.Random(seed), 0, []
    for preset in STATIONS:
        for cause in PLANTED:
            case = Case(preset, uses_words=chance.random() < 0.5)
            if (
                cause is Cause.PASSBAND_OSCILLATION
                and not case.config["cavity.passband_offsets_hz"]
            ):
                continue
            figure, count = break_it(case, cause, chance), count + 1
            diagnosis = case.check(folder, 100 * seed + count).diagnosis
            causes = diagnosis.causes if diagnosis else []
            # Latency is named together with the oscillation that it brings.
            allowed = [
                [cause],
                [Cause.LATENCY, Cause.DELAY_OSCILLATION] if cause == "latency" else 0,
            ]
            if causes not in allowed or figure not in (None, diagnosis.findings[0].value):
                missed.append(f"{preset}, {cause}, {figure}, {case.flags}:\n{diagnosis}")
    return count, missed


def test_nineteen_of_twenty_planted_faults_are_named(tmp_path):
    count, missed = misses(tmp_path, seed=1)
    assert count == 35 and len(missed) <= count // 20, "\n\n".join(missed)


@pytest.mark.parametrize("uses_words", [False, True])
@pytest.mark.parametrize("preset", STATIONS)
def test_the_sound_controller_passes_and_has_no_cause(tmp_path, preset, uses_words):
    outcome = Case(preset, uses_words).check(tmp_path, seed=0)
    assert outcome.has_passed and outcome.diagnosis is None, (outcome.results, outcome.diagnosis)
