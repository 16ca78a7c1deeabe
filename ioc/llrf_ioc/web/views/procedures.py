"""The commissioning procedures with their results, and the amplifier, stepper and piezo."""

from llrf_emulator.config.declaration.procedures import PROCEDURES
from llrf_ioc.web.controls import control
from llrf_ioc.web.widgets import Screen, box, panel, text

# Each panel's controls and readings.
_PANELS = {
    "RF and amplifier": (
        "AMP:ENABLE AMP:RESET RF:ENABLE ILK:RESET PROCEDURE:DRIVE PROCEDURE:REPEAT PROCEDURE:ABORT",
        "VOLTAGE MEAS:DETUNING",
    ),
    "Amplifier calibration": (
        "AMPCAL:RAMP AMPCAL:START AMPCAL:APPLY",
        "AMPCAL:SLOPE MODEL:SLOPE AMPCAL:LARGEST_DRIVE AMPCAL:POWER",
    ),
    "Chirp": ("CHIRP:FROM CHIRP:TO CHIRP:START", "CHIRP:DETUNING"),
    "Mode scan": ("MODES:FROM MODES:TO MODES:START", "MODES:OFFSET_1 MODES:OFFSET_2"),
    "Cavity characterisation": (
        "CHAR:PULSE CHAR:START CHAR:APPLY_Q CHAR:APPLY_SCALE",
        "CHAR:QL MODEL:QL CHAR:SCALE",
    ),
    "Stepper": (
        "STEPPER:MOVE TUNER:SPEED STEPPER:ABORT CTRL:TUNER_LOOP",
        "TUNER:POSITION STEPPER:MOVING STEPPER:LOW_LIMIT STEPPER:HIGH_LIMIT",
    ),
    "Piezo": (
        "PIEZO_LOOP:ENABLE PIEZO_LOOP:MODE PIEZO_LOOP:BIAS PIEZO_LOOP:OFFSET PIEZO_LOOP:TARGET",
        "PIEZO_LOOP:INTEGRATOR PIEZO:BIAS",
    ),
}
_STEMS = {words: pv for pv, words in PROCEDURES.values()}


def build(screen: Screen) -> None:
    with box("view scrolls", "main"), box("columns"):
        for title, (controls, readings) in _PANELS.items():
            with panel(title):
                for name in controls.split():
                    control(screen, name)
                if stem := _STEMS.get(title.lower()):
                    _progress(screen, stem)
                with box("figures"):
                    for name in readings.split():
                        screen.figure(name)


def _progress(screen: Screen, stem: str) -> None:
    def read(name: str) -> str:
        return str(screen.pv(f"{stem}:{name}").read(screen.status)[0])

    def words() -> str:
        return f"{float(read('PROGRESS')):.0f} %" if read("STATE") == "Running" else read("MESSAGE")

    with box("", "p").props("role=status"):
        screen.readback(f"{stem}:STATE")
        screen.on_change(lambda: f" {words()}", text("").set_text)
