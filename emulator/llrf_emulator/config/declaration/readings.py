"""Everything that a running station reports, declared once.

Scalars of a pulse are flat-top means.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Literal

from llrf_emulator.config.declaration.chain import CHANNELS
from llrf_emulator.config.declaration.procedures import MOST_MODES, PROCEDURE_STATES, PROCEDURES
from llrf_emulator.config.declaration.protection import INTERLOCKS

Part = Literal["", "amp", "phase", "i", "q", "mv", "kw"]


@dataclass(frozen=True)
class Reading:
    key: str  # starts with `true.` if no real station could measure it, and a drill then hides it
    pv: str  # after the prefix, and after CAVn: if it is per cavity
    description: str
    unit: str = ""
    kind: Literal["number", "waveform", "switch", "text"] = "number"
    precision: int = 3
    per_cavity: bool = False
    part: Part = ""  # of the complex waveform that the key names
    alarm: int = 0  # the severity of a switch that is on, or of text that is not empty
    severities: tuple[tuple[str, int], ...] = ()  # of the texts that are alarms, if not all are
    states: tuple[str, ...] = ()  # every value of a text, if there are only a few
    limit_key: str = ""  # the setting above which it is in alarm


_each = partial(Reading, per_cavity=True)
_count = partial(Reading, precision=0)
_PARTS: dict[Part, str] = {"amp": "amplitude", "phase": "phase", "i": "I", "q": "Q"}


# fmt: off
def _of_signal(key: str, pv: str, name: str, unit: str, per_cavity: bool) -> Iterator[Reading]:
    for part, word in _PARTS.items():
        shared = partial(Reading, unit="deg" if part == "phase" else unit, per_cavity=per_cavity,
                         precision=4)
        yield shared(f"{key}.{part}", f"{pv}:{part.upper()}", f"The {word} of the {name}.")
        yield shared(f"{key}.waveform", f"{pv}:{part.upper()}_WF",
                     f"The {word} of the {name}, as a waveform.", kind="waveform", part=part)


def _in_mv_and_kw(key: str, pv: str, when: str) -> Iterator[Reading]:
    yield _each(key.format("probe"), f"{pv}VOLTAGE_WF", f"The measured voltage{when}.", "MV",
                "waveform", part="mv")
    for name in ("forward", "reverse"):
        yield _each(key.format(name), f"{pv}{CHANNELS[name][0]}:POWER_WF",
                    f"The measured {name} power{when}.", "kW", "waveform", part="kw")


def _of_procedures() -> Iterator[Reading]:
    for name, (pv, words) in PROCEDURES.items():
        yield Reading(f"{name}.state", f"{pv}:STATE", f"The state of the {words}: `Not run`, "
                      "`Running`, `Done`, `Failed` or `Aborted`.", kind="text",
                      severities=(("Failed", 1),), states=PROCEDURE_STATES)
        yield _count(f"{name}.progress_percent", f"{pv}:PROGRESS", f"How far the {words} has "
                     "come.", "%")
        yield Reading(f"{name}.message", f"{pv}:MESSAGE", f"The result of the {words}, or why it "
                      "has none. `.VAL$` holds the full text.", kind="text")
        yield _count(f"{name}.ended_s", f"{pv}:ENDED", f"When the {words} last ended, in wall time "
                     "since the Unix epoch.", "s")
    yield from (
        Reading("amplifier_calibration.slope", "AMPCAL:SLOPE", "The measured forward wave for "
                "each √W of a small drive.", precision=4),
        Reading("amplifier_calibration.largest_drive_percent", "AMPCAL:LARGEST_DRIVE", "The drive "
                "at which the forward wave stopped rising, or else the ramp's top.", "%",
                precision=1),
        Reading("amplifier_calibration.power_kw", "AMPCAL:POWER", "The largest forward power on "
                "the ramp, for all cavities together.", "kW"),
        _each("chirp.detuning_hz", "CHIRP:DETUNING", "The detuning that the last chirp found.",
              "Hz", precision=1),
        *(_each(f"mode_scan.mode_{n}_hz", f"MODES:OFFSET_{n}", f"The offset of passband mode {n} "
                "from the π mode, counted from the nearest that the scan found.", "Hz", precision=0)
          for n in range(1, MOST_MODES + 1)),
        _each("characterisation.q_loaded", "CHAR:QL", "The loaded Q from the decay of the "
              "self-excited pulse.", precision=0),
        _each("characterisation.probe_scale", "CHAR:SCALE", "The field that the emitted energy "
              "implies, over the probe's reading.", precision=4),
        _each("characterisation.full_scale_mv", "CHAR:FULL_SCALE", "The probe's full scale, as "
              "the emitted energy implies it.", "MV"),
        _each("probe_full_scale_mv", "PROBE:FULL_SCALE", "The probe's full scale, with the "
              "corrections that have been applied.", "MV"),
        Reading("model.q_loaded", "MODEL:QL", "The loaded Q that the controller assumes.",
                precision=0),
        Reading("model.slope", "MODEL:SLOPE", "The amplifier's slope that the controller assumes.",
                precision=4),
        Reading("model.largest_drive_percent", "MODEL:LARGEST_DRIVE", "The largest drive that "
                "the controller gives the amplifier.", "%", precision=1),
        Reading("amplifier.state", "AMP:STATE", "The state of the amplifier: `On`, `Off` or "
                "`Fault`.", kind="text", severities=(("Fault", 2),), states=("On", "Off", "Fault")),
        _each("stepper.is_moving", "STEPPER:MOVING", "The tuner is on its way.", kind="switch"),
        _each("stepper.is_done", "STEPPER:DONE", "The tuner's last move is over.", kind="switch"),
        *(_each(f"stepper.is_at_{end}_limit", f"STEPPER:{end.upper()}_LIMIT", f"The tuner is on "
                f"its {end} limit switch.", kind="switch", alarm=1) for end in ("low", "high")),
        _each("stepper.signed_steps", "STEPPER:SIGNED", "The sum of the steps of all relative "
              "moves, with their signs.", "steps", precision=0),
        _each("stepper.total_steps", "STEPPER:TOTAL", "The number of steps in all relative moves.",
              "steps", precision=0),
        _each("piezo_loop.integrator_v", "PIEZO_LOOP:INTEGRATOR", "The voltage that the piezo's "
              "feedback adds.", "V"),
    )


READINGS = (
    *(reading for name, (pv, _, unit) in CHANNELS.items()
      for reading in _of_signal(name, pv, f"measured {name} signal", unit, True)),
    _each("voltage_mv", "VOLTAGE", "The measured voltage.", "MV", precision=4,
          limit_key="interlocks.field_mv"),
    _each("forward.power_kw", "FWD:POWER", "The measured forward power.", "kW",
          limit_key="interlocks.forward_kw"),
    _each("reverse.power_kw", "REV:POWER", "The measured reverse power.", "kW",
          limit_key="interlocks.reverse_kw"),
    *_in_mv_and_kw("{}.waveform", "", ", as a waveform"),
    _each("detuning_hz", "MEAS:DETUNING", "The detuning, calculated from the measured signals.",
          "Hz", precision=1),
    _each("detuning_peak_hz", "MEAS:DETUNING_PEAK", "The size of the measured detuning that 98 % "
          "of the flat-top stays within.", "Hz", precision=1),
    _each("detuning.waveform", "MEAS:DETUNING_WF", "The measured detuning, as a waveform.", "Hz",
          "waveform"),
    _each("decay.q_loaded", "DECAY:QL", "The loaded Q, measured from the last decay.", precision=0),
    _each("decay.detuning_hz", "DECAY:DETUNING", "The detuning, measured from the last decay.",
          "Hz", precision=1),
    _each("tuner_steps", "TUNER:POSITION", "The position of the tuner's motor.", "steps",
          precision=0),
    _each("temperature_k", "THERMAL:RISE", "The wall temperature, relative to the temperature at "
          "which the cavity was tuned.", "K"),
    _each("heat_load_w", "HEAT_LOAD", "The power that the walls, field emission and multipacting "
          "take, smoothed over 0.2 s. It is 0 on a station with neither of those two.", "W"),
    _each("radiation_msv_per_h", "RADIATION", "The radiation from field emission, smoothed over "
          "0.2 s.", "mSv/h"),
    _each("vacuum_mbar", "VACUUM", "The pressure in the coupler.", "mbar", precision=10,
          limit_key="interlocks.vacuum_mbar"),
    Reading("ring.phase_deg", "RING:PHASE", "The mean phase of a ring's bunches.", "deg"),
    Reading("ring.oscillation_deg", "RING:OSCILLATION", "The amplitude of the largest synchrotron "
            "oscillation of any bunch. It decays in 0.2 s.", "deg"),
    _each("true.conditioned_percent", "TRUE:CONDITIONED", "How far the least conditioned "
          "multipacting band has come.", "%", precision=1),
    Reading("true.voltage_mv", "TRUE:VOLTAGE", "The true voltage.", "MV", precision=4,
          per_cavity=True),
    Reading("true.phase_deg", "TRUE:PHASE", "The true phase.", "deg", precision=4, per_cavity=True),
    Reading("true.detuning_hz", "TRUE:DETUNING", "The true total detuning.", "Hz", precision=1,
          per_cavity=True),
    Reading("true.detuning_peak_hz", "TRUE:DETUNING_PEAK", "The peak of the true detuning on the "
            "flat-top.", "Hz", precision=1, per_cavity=True),
    Reading("true.detuning.waveform", "TRUE:DETUNING_WF", "The true detuning over time.", "Hz",
          "waveform", per_cavity=True),
    Reading("true.q_loaded", "TRUE:QL", "The true Q_L.", precision=0, per_cavity=True),

    *_of_signal("vector_sum", "VSUM", "vector sum", "√J", False),
    Reading("time.waveform", "TIME_WF", "The time axis of the waveforms.", "s", "waveform", 6),
    Reading("beam_gate.waveform", "BEAM:GATE_WF", "The fraction of each waveform point that has "
            "beam.", kind="waveform"),
    _count("trigger_count", "BEAM:TRIG_COUNT", "The number of beam triggers so far."),
    _count("trigger_sample", "BEAM:TRIG_SAMPLE", "The sample index of the last beam trigger."),
    _count("pulse.id", "PULSE:ID", "The number of the pulse, or of the CW window, that the "
           "waveforms and means belong to."),
    _count("pulse.skipped", "PULSE:SKIPPED", "The number of pulses that did not reach the PVs."),
    _count("pulse_count", "TIMING:PULSE_COUNT", "The number of RF pulses so far."),
    Reading("is_regulated", "CTRL:LOCKED", "The vector sum is within 0.5 % and 0.5° rms of the "
            "setpoint.", kind="switch"),
    Reading("error.amplitude_percent", "CTRL:AMP_ERROR", "The rms amplitude error of the vector "
            "sum, including measurement noise.", "%", precision=4),
    Reading("error.phase_deg", "CTRL:PHASE_ERROR", "The rms phase error of the vector sum.", "deg",
            precision=4),
    Reading("true.error.amplitude_percent", "TRUE:AMP_ERROR", "The rms amplitude error of the "
            "true field, averaged over the cavities.", "%", precision=4),
    Reading("true.error.phase_deg", "TRUE:PHASE_ERROR", "The rms phase error of the true field.",
            "deg", precision=4),
    Reading("true.faults", "TRUE:FAULTS", "The faults that are active now.", kind="text"),

    Reading("rf.state", "RF:STATE", "The actual state of the RF: `On`, `Off` or `Tripped`.",
            kind="text", severities=(("Tripped", 2),), states=("On", "Off", "Tripped")),
    Reading("beam.state", "BEAM:STATE", "The actual state of the beam: `On`, `Off`, `Tripped` or "
            "`No permit`.", kind="text", severities=(("Tripped", 2), ("No permit", 1)),
            states=("On", "Off", "Tripped", "No permit")),
    Reading("beam.permit_holder", "BEAM:PERMIT_HOLDER", "Who withholds the beam permit. It is "
            "empty while the permit is given.", kind="text", alarm=1),
    Reading("is_tripped", "ILK:TRIPPED", "An interlock has cut RF and beam.", kind="switch",
            alarm=2),
    Reading("first_fault", "ILK:FIRST", "The interlock that tripped first.", kind="text", alarm=2),
    Reading("is_bypassed", "ILK:BYPASSED", "An interlock is bypassed.", kind="switch", alarm=1),
    *(Reading(f"latched.{name}", f"ILK:{pv}", f"The interlock `{label}` is latched.", kind="switch",
              alarm=2) for name, (pv, label) in INTERLOCKS.items()),
    _count("trip_count", "ILK:COUNT", "The number of trips so far."),
    _count("trip_sample", "ILK:SAMPLE", "The first sample without RF after the last trip."),
    *(_each(f"post_mortem.{name}", f"PM:{pv}:{part.upper()}_WF", f"The {_PARTS[part]} of the {name}"
            " signal around the last trip.", unit if part == "amp" else "deg", "waveform",
            part=part)
      for name, (pv, _, unit) in CHANNELS.items() for part in list(_PARTS)[:2]),
    *_in_mv_and_kw("post_mortem.{}", "PM:", " around the last trip"),
    Reading("post_mortem.time", "PM:TIME_WF", "The time axis of the post-mortem, relative to the "
            "trip.", "s", "waveform", 6),
    _count("post_mortem.count", "PM:COUNT", "The number of the trip that the post-mortem shows."),

    *_of_procedures(),

    _count("heartbeat", "HEARTBEAT", "Ticks each second of wall time."),
    Reading("time_s", "SIM:TIME", "Simulated time.", "s"),
    Reading("is_frozen", "SIM:FROZEN", "The instructor has stopped simulated time.", kind="switch"),
    Reading("is_replay", "SIM:REPLAY", "The station is replaying a drill.", kind="switch"),
    _count("jump_count", "SIM:JUMP_COUNT", "How often simulated time has jumped to a snapshot or "
           "to a drill's start."),
    Reading("station", "SIM:STATION", "The word EMULATOR, and the station's name.", kind="text"),
    Reading("controller", "LOOP:CONTROLLER", "The port to which the external controller is "
            "attached.", kind="text"),
    Reading("ratio", "RT:RATIO", "The ratio of simulated time to wall time, over the last two "
            "seconds."),
    Reading("load_percent", "RT:LOAD", "The engine's CPU load over the last two seconds.", "%",
            precision=0),
    Reading("is_too_slow", "RT:TOO_SLOW", "This machine is too slow to keep real time.",
            kind="switch", alarm=2),
    _count("late_count", "RT:LATE_COUNT", "The number of drive blocks that arrived too late."),
    _count("dropped_count", "RT:DROP_COUNT", "The number of blocks that the controller was too "
           "slow to receive."),
    _count("slip_count", "RT:SLIP_COUNT", "How often simulated time fell behind the wall clock "
           "and did not catch up."),
    Reading("trouble", "SIM:TROUBLE", "What is wrong with the recording, the page or autosave. "
            "`.VAL$` has it whole.", kind="text", alarm=2),
    Reading("last_error", "LAST_ERROR", "Why the last request was refused. `.VAL$` holds the "
            "full text.", kind="text"),
    _count("error_count", "ERROR_COUNT", "The number of requests refused so far."),
    Reading("drill.state", "DRILL:STATE", "The state of the drill: `waiting`, `running`, "
            "`passed` or `failed`.", kind="text"),
    Reading("drill.message", "DRILL:MESSAGE", "The drill's last word to the trainee, such as "
            "whether an answer was right. `.VAL$` holds the full text.", kind="text"),
    Reading("drill.time_left_s", "DRILL:TIME_LEFT", "The time that is left for the drill.", "s",
            precision=0),
    _count("drill.goals_met", "DRILL:GOALS_MET", "The number of the drill's goals that are met."),
    _count("drill.score", "DRILL:SCORE", "The drill's score out of 100, once it has ended."),
)
# fmt: on
