"""What a data sheet calls each quantity, so that an unknown key gets the right hint."""

import re
from collections.abc import Mapping

from llrf_emulator.config.setting import Setting
from llrf_emulator.errors import suggestion

# In lower case, with only letters and digits.
_SPELLINGS = {
    "cavity.count": "n ncav ncavities cavities numcavities numberofcavities",
    "cavity.frequency_hz": "f f0 frf freq frequency rffrequency resonantfrequency "
    "resonancefrequency",
    "cavity.q_0": "q0 qo qu qunloaded unloadedq intrinsicq qintrinsic qualityfactor",
    "cavity.q_loaded": "q ql qload loadedq loadedqualityfactor",
    "cavity.q_ext": "qe qex qexternal externalq qfpc qin",
    "cavity.beta": "β coupling couplingfactor couplingbeta couplingcoefficient",
    "cavity.gamma_ext_hz": "γ γext gamma f12 fhalf halfbandwidth halfbw",
    "cavity.r_over_q_ohm": "rq roq roverq rshq rsq raq rupq ruponq rbyq rshoverq",
    "cavity.length_m": "l leff lacc lactive effectivelength activelength cavitylength",
    "cavity.lorentz_hz_per_mv_per_m2": "k kl klfd lfd lorentz lorentzcoefficient lorentzforce "
    "lorentzdetuning lorentzforcedetuning lfdcoefficient",
    "cavity.detuning_hz": "df δf deltaf detune predetuning predetune",
    "cavity.cells": "ncell ncells numcells numberofcells",
    "controller.gradient_mv_per_m": "e eacc ea e0t acceleratinggradient acceleratingfield",
    "controller.amplitude_mv": "v v0 vc vcav vacc vrf vgap voltage cavityvoltage gapvoltage "
    "acceleratingvoltage setpoint amplitude",
    "beam.current_ma": "i i0 ib ib0 ibeam beamcurrent",
    "beam.phase_deg": "φ φs phi phis phib synchronousphase syncphase beamphase",
    "amplifier.saturation_kw": "p psat pmax power maxpower peakpower rfpower saturatedpower",
    "helium.sensitivity_hz_per_mbar": "dfdp pressuresensitivity",
    "timing.repetition_rate_hz": "prf frep reprate repetitionrate pulserate",
    "timing.flat_top_s": "flattop pulselength pulsewidth rfpulselength",
    "timing.fill_s": "tfill filltime fillingtime",
    "loop.delay_s": "latency loopdelay groupdelay",
    "sample_rate_hz": "fs samplingrate samplingfrequency clock",
}
_KEYS = {word: key for key, words in _SPELLINGS.items() for word in words.split()}
# Quantities that have no key of their own.
_ADVICE = {
    "rs rsh rshunt shuntimpedance": "Give cavity.r_over_q_ohm, the shunt impedance over Q_0.",
    "bw bandwidth fullbandwidth fwhm": "Give cavity.q_loaded, the frequency over the full "
    "bandwidth.",
    "g geometryfactor": "Give cavity.q_0, the geometry factor over the surface resistance.",
}
_UNIT_ENDING = re.compile(
    r"_(?:[kmg]?hz|[mun]?s|[km]?v|[km]?w|[mu]?a|[mc]?m|[km]?ohms?|deg|rad|db)(?:_per_.*)?$"
)


def hint(name: str, settings: Mapping[str, Setting]) -> str:
    """A sentence that offers the key that `name` probably means, or nothing."""
    section, _, last = name[:200].lower().rpartition(".")
    stem = _UNIT_ENDING.sub("", last)
    alike = [key for key in settings if key.rpartition(".")[2] == last] + [
        key for key in settings if _letters(_stem(key)) == _letters(stem)
    ]
    spelt = [_KEYS[word] for word in (_letters(last), _letters(stem)) if word in _KEYS]
    in_section = [key for key in alike + spelt if key.startswith(f"{section}.")]
    for words, advice in _ADVICE.items():
        if _letters(stem) in words.split() and section in ("", "cavity"):
            return f" {advice}"
    if not (found := in_section + spelt + alike):
        return suggestion(name, settings)
    key, unit = found[0], settings[found[0]].unit
    has_other_unit = unit and stem != last and not key.endswith(last.removeprefix(stem))
    aside = f' It is in {unit}, unless its value has a unit, as in "1.3 GHz".'
    return f" Did you mean {key}?{aside if has_other_unit else ''}"


def _stem(key: str) -> str:
    return _UNIT_ENDING.sub("", key.rpartition(".")[2])


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text)
