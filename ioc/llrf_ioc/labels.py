"""What operators call each PV, on the page and on the generated screens."""

import re

from llrf_emulator.config.declaration.procedures import MOST_MODES
from llrf_emulator.config.declaration.protection import INTERLOCKS
from llrf_ioc.pvs import Pv

# The PVs of a cavity are named here without their CAVn:.
MAIN_CONTROLS = (
    "RF:ENABLE",
    "CTRL:SOURCE",
    "CTRL:MODE",
    "CTRL:FEEDBACK",
    "CTRL:AMP",
    "CTRL:PHASE",
    "CTRL:KP",
    "DRIVE:AMP",
    "TUNER:TARGET",
    "BEAM:ENABLE",
    "BEAM:CURRENT",
    "BEAM:TRIG",
)
MAIN_READINGS = (
    "VOLTAGE",
    "PROBE:PHASE",
    "FWD:POWER",
    "FWD:PHASE",
    "REV:POWER",
    "MEAS:DETUNING",
    "CTRL:AMP_ERROR",
    "CTRL:PHASE_ERROR",
    "DECAY:QL",
    "CTRL:LOCKED",
)
CAVITY_COLUMNS = ("VOLTAGE", "PROBE:PHASE", "FWD:POWER", "REV:POWER", "MEAS:DETUNING", "DECAY:QL")
# The switches whose request the station can overrule, and the PVs that show the outcome.
STATES = {"RF:ENABLE": "RF:STATE", "BEAM:ENABLE": "BEAM:STATE", "AMP:ENABLE": "AMP:STATE"}
# From Okabe and Ito's colour-blind-safe palette, less the red and orange that alarms use.
COLOURS = {"probe": "#0072b2", "forward": "#009e73", "reverse": "#cc79a7", "truth": "#000000"}

_LABELS = {
    "rf.enable": "RF",
    "rf.state": "RF",
    "beam.enable": "Beam",
    "beam.state": "Beam",
    "beam.permit_holder": "Permit held by",
    "beam.trigger": "Beam pulse",
    "controller.amplitude_mv": "Amplitude",
    "controller.kp": "Gain kp",
    "controller.ki_per_s": "Gain ki",
    "controller.beam_feedforward": "Beam feed-forward",
    "controller.forget": "Learnt feed-forward",
    "tuner.target_steps": "Tuner",
    "tuner_steps": "Tuner position",
    "amplifier.am_pm_deg": "Amplifier AM/PM",
    "measurement.adc_bits": "ADC resolution",
    "cavity.q_ext": "External Q",
    "decay.q_loaded": "Loaded Q",
    "true.q_loaded": "True loaded Q",
    "temperature_k": "Wall temperature rise",
    "is_regulated": "Regulated",
    "error.amplitude_percent": "Amplitude error",
    "error.phase_deg": "Phase error",
    "true.error.amplitude_percent": "True amplitude error",
    "true.error.phase_deg": "True phase error",
    "true.faults": "Active faults",
    "fault.random_per_hour": "Random rate",
    "fault.clear": "All faults",
    "interlocks.field_mv": "Field limit",
    "interlocks.forward_kw": "Forward limit",
    "interlocks.reverse_kw": "Reverse limit",
    "interlocks.trip": "Manual trip",
    "interlocks.reset": "Interlocks",
    "drill.answer": "Answer",
    "drill.finish": "Give up",
    "post_mortem.count": "Trip on record",
    "time_s": "Simulated time",
    "amplifier.enable": "Amplifier",
    "amplifier.state": "Amplifier",
    "amplifier_calibration.start": "Amplifier calibration",
    "amplifier_calibration.ramp_percent": "Top of the ramp",
    "amplifier_calibration.apply": "Slope and drive limit",
    "amplifier_calibration.slope": "Measured slope",
    "amplifier_calibration.largest_drive_percent": "Measured largest drive",
    "amplifier_calibration.power_kw": "Largest power",
    "chirp.start": "Chirp",
    "mode_scan.start": "Mode scan",
    "characterisation.start": "Characterisation",
    "characterisation.pulse_s": "Self-excited pulse",
    "characterisation.apply_q": "Measured loaded Q",
    "characterisation.apply_scale": "Measured probe scale",
    "characterisation.q_loaded": "Loaded Q from the pulse",
    "characterisation.probe_scale": "Probe scale",
    "model.q_loaded": "Assumed loaded Q",
    "model.slope": "Assumed slope",
    "procedure.abort": "Running procedure",
    "stepper.is_moving": "Moving",
    "stepper.is_at_low_limit": "At the low limit",
    "stepper.is_at_high_limit": "At the high limit",
    "stepper.signed_steps": "Signed count",
    "stepper.total_steps": "Total count",
    "piezo_loop.enable": "Piezo controller",
    "piezo_loop.hz_per_v": "Piezo sensitivity",
    **{f"mode_scan.mode_{n}_hz": f"Mode {n}" for n in range(1, MOST_MODES + 1)},
    "ratio": "Real-time ratio",
    "load_percent": "Engine load",
    **{f"latched.{name}": text for name, (_, text) in INTERLOCKS.items()},
}
_UNIT_ENDING = re.compile(
    r"_(hz|s|deg|db|percent|ma|kw|w|mv|v|k|mbar|steps|sqrt_[jw])(_per_[a-z_]+)?$"
)
_SILENT_START = re.compile(r"^((controller|measurement|interlocks|fault)\.|is_)")
_WORDS = {"amp": "amplitude", "i": "I", "q": "Q", "rf": "RF", "ff": "feed-forward"}


def label(pv: Pv) -> str:
    """The words of the PV's key without its unit, unless operators say it another way."""
    key = pv.source.key
    if key in _LABELS:
        return _LABELS[key]
    words = re.split(r"[._]", _UNIT_ENDING.sub("", _SILENT_START.sub("", key)))
    text = " ".join(_WORDS.get(word, word) for word in words)
    return text[0].upper() + text[1:]


def verb(pv: Pv) -> str:
    """The text on the button of an action."""
    last = pv.name.rpartition(":")[2]
    verbs = {"TRIG": "Trigger", "FORGET": "Clear", "FINISH": "End the drill"}
    is_fault = pv.source.key.startswith("fault.") and last != "CLEAR"
    return "Inject" if is_fault else verbs.get(last, last.partition("_")[0].capitalize())


def section(name: str) -> str:
    """The heading for the settings whose keys start with this word."""
    return {"rf": "RF", "fault": "Faults"}.get(name, name.replace("_", " ").capitalize())
