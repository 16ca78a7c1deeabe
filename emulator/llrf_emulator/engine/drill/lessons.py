"""The debrief's plain words: what was wrong, how it showed, and what an expert would have done."""

from typing import Any

from llrf_emulator.config.declaration import find
from llrf_emulator.config.declaration.protection import INTERLOCKS
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.engine.drill.evidence import Evidence, Plot

_MOST_TRIP_LESSONS = 3

# fmt: off
_FAULTS = {
    "quench": (
        "The cavity quenched",
        "The field fell within a millisecond, far faster than its usual decay, and the stored "
        "energy did not come out as reverse power: it went into the walls.",
        "Wait for the walls to cool, reset, and come back at a lower field if it happens again."),
    "cavity_arc": (
        "The cavity arced",
        "The field vanished within microseconds, and the arc detector saw the light.",
        "Check the vacuum, reset, and bring the field back in steps."),
    "waveguide_arc": (
        "The waveguide arced",
        "The reverse wave jumped to the forward one, and both vanished when the RF was cut. The "
        "probe decayed at its usual rate, but that energy never reached the reverse channel.",
        "Note that reverse and probe disagree, have the waveguide and window checked, and reset."),
    "probe_glitch": (
        "The probe's signal glitched, and the cavity was sound",
        "The probe dipped for 20 µs and came back, which no real field can do. The cavity then "
        "gave out its whole energy as reverse power, at its usual rate.",
        "Reset at once, and have the probe's cable and connectors checked."),
    "dead_channel": (
        "A measurement channel died",
        "One signal dropped to noise while the other two went on as if it had not.",
        "Compare probe, forward and reverse before trusting one. Never close the loop on a dead "
        "probe."),
    "drifting_channel": (
        "The phase of a measurement channel drifted",
        "One phase moved steadily, and the measured detuning moved with it at constant power.",
        "Check the detuning against a decay, and calibrate the channel. Do not follow it with "
        "the tuner."),
    "microphonics_burst": (
        "A burst of vibration shook the cavity",
        "The detuning swung at 40 Hz, and the forward power swung with it.",
        "Leave the tuner alone, and lower the field until it passes if the amplifier saturates."),
    "helium_step": (
        "The helium pressure stepped",
        "The detuning jumped within 20 ms and stayed there, and the forward power rose.",
        "Follow it with the tuner, or lower the field until the pressure is back."),
    "stuck_tuner": (
        "The tuner stuck",
        "The tuner's position did not follow its target, and the detuning did not move.",
        "Set the target back to the position, so that the motor does not run away when it frees."),
    "slow_quench": (
        "A hot spot spread in the cavity's wall",
        "The forward power crept up over a second at a steady voltage and detuning, as the loaded "
        "Q fell.",
        "Lower the field as soon as the power climbs with no change of beam or detuning."),
    "amplifier_trip": (
        "The amplifier tripped",
        "The forward power went to zero, and the field decayed at its usual rate.",
        "Turn the RF off before the amplifier returns, since the loop asks for full drive."),
    "amplifier_sag": (
        "The amplifier's output sagged",
        "The field dipped until the loop made up for it, or stayed low with the drive limited.",
        "Lower the field or the beam current until the loop has room again."),
    "beam_loss": (
        "The beam did not arrive",
        "The beam's gate opened, but the forward power did not rise, and the reverse power did.",
        "Turn the beam off, since it is being lost somewhere upstream."),
    "beam_off_phase": (
        "The beam arrived off its phase",
        "The forward wave turned in phase while the beam was on, at an unchanged true detuning.",
        "Compare the forward wave with and without beam, and correct the beam's phase."),
}
_TRIPS = {
    "quench": (
        "The field went above the quench limit, or fell faster than the cavity's Q allows.",
        "Stay below the quench limit, and change the field gently."),
    "field": (
        "The voltage rose above the field limit.",
        "Keep the setpoint below the limit, and calibrate the drive before opening the loop."),
    "forward": (
        "The forward power rose above its limit, as it does when the loop fights a detuning.",
        "Tune the cavity before raising the field or locking the phase."),
    "reverse": (
        "The reverse power rose above its limit, as it does when the cavity is off resonance.",
        "Raise the field in steps, and follow the detuning with the tuner."),
    "beam": (
        "The beam left its bucket.",
        "Keep the voltage up and the loop closed while there is beam, and change phases slowly."),
    "vacuum": (
        "The pressure in the coupler rose above its limit.",
        "Raise the power slowly, and wait for the pressure to fall after each step."),
}
_ANY_TRIP = ("The interlock cut RF and beam.", "Use the RF switch to stop the station.")
# fmt: on


def taught(
    script: dict[str, Any], evidence: Evidence, config: StationConfig
) -> tuple[list[dict[str, str]], list[list[Plot]]]:
    """The lessons of a run, and the plots that go beside each."""
    alphas, rate_hz = config.stored("cavity.alpha_mv_per_sqrt_j"), config["sample_rate_hz"]

    def around(time_s: float, cavity: int) -> list[Plot]:
        return evidence.around_trip(round(time_s * rate_hz), rate_hz, cavity, alphas[cavity])

    found: list[tuple[tuple[str, str, str], list[Plot]]] = []
    for error in script["hidden"]:
        cavity = find(error["key"])[1] or 0
        found.append((_of_error(error), [evidence.plot(error["plot"], cavity, alphas[cavity])]))
    for lesson in script["lessons"]:
        texts = (lesson["what"], lesson["shows"], lesson["remedy"])
        found.append((texts, [evidence.plot(lesson["plot"], 0, alphas[0])]))
    for key, time_s in evidence.faults:
        setting, cavity = find(key)[0], find(key)[1] or 0
        name = setting.key.removeprefix("fault.")
        what, showed, remedy = _FAULTS.get(name, (f"A {name} began", setting.description, ""))
        place = f" (cavity {cavity + 1})" * (config.count > 1 and setting.per_cavity)
        found.append(
            ((f"At {time_s:.1f} s{place}: {what}.", showed, remedy), around(time_s, cavity))
        )
    for cause, time_s in evidence.own_trips[:_MOST_TRIP_LESSONS]:
        label, _, number = cause.partition(" CAV")
        name = next((name for name, (_, text) in INTERLOCKS.items() if text == label), "")
        what = f"At {time_s:.1f} s: Your own action tripped the interlock “{label}”."
        found.append(((what, *_TRIPS.get(name, _ANY_TRIP)), around(time_s, int(number or 1) - 1)))
    parts = ("what", "showed", "remedy")
    return [dict(zip(parts, texts, strict=True)) for texts, _ in found], [p for _, p in found]


def _of_error(error: dict[str, Any]) -> tuple[str, str, str]:
    setting = find(error["key"])[0]
    value, nominal = (f"{error[name]:.4g} {setting.unit}".strip() for name in ("value", "nominal"))
    what = f"{error['name'] or error['key']} was {value}, not {nominal}."
    return (
        what if error["name"] else f"{what} {setting.description}",
        error["shows"],
        error["remedy"],
    )
