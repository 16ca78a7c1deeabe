"""What a fit says in words: the faults that it found, and what the data does not determine."""

from collections.abc import Iterator

import numpy as np

from llrf_tools.fit import signals
from llrf_tools.fit.calibration import Calibration
from llrf_tools.fit.cavity import CavityFit, Fault
from llrf_tools.fit.replay import span


def undetermined(cavity: Calibration) -> Iterator[str]:
    fit = cavity.fit
    if not fit.found.is_sign_known:
        taken = (
            "the emulator's" if fit.parameters.phase_sign > 0 else "the opposite of the emulator's"
        )
        yield (
            "The record does not show the sign of phase, which only Lorentz detuning can. It is "
            f"taken to be {taken}. If it is not, the detuning has the other sign: give "
            "--phase-sign."
        )
    if not cavity.coupled.is_determined:
        cause = (
            "Without a sound reverse channel the record does not show β"
            if cavity.coupled.sigma is None
            else "The reverse wave agrees with a cavity that has no wall losses, so β is only "
            "known to be large"
        )
        yield (
            f"{cause}. The station has no wall losses, unless you give --set cavity.beta or "
            "cavity.q_0."
        )
    elif cavity.coupled.sigma:
        yield (
            "A leak into the reverse channel looks like a change of β, so β is only as certain as "
            "the coupler's directivity allows. If you know it, give --set cavity.beta."
        )
    if not fit.has_decay:
        yield (
            "The record has no decay with the drive off, so the leak into the forward channel is "
            "unknown. The uncertainties allow for a directivity of 30 dB."
        )
    if all(signals.starts_filled(record.probe) for record in fit.records):
        yield (
            "The record starts with a field, and the mechanical modes are taken to be at rest "
            "under "
            "it. If it starts within a pulse, they and the static detuning are wrong."
        )
    if not (modes := cavity.modes()):
        yield "The record shows no Lorentz detuning, so the station has no mechanical modes."
    for name, words in (("frequency_hz", "the frequency"), ("q", "the Q")):
        if loose := [f"{m['frequency_hz'].value:.0f}" for m in modes if not m[name].is_determined]:
            which = f"mode{'s' * (len(loose) > 1)} at {', '.join(loose)} Hz"
            yield f"The record does not fix {words} of the mechanical {which}."


def faults(fit: CavityFit) -> Iterator[str]:
    yield from (_described(fit, fault) for fault in fit.faults)
    if not fit.faults and abs(fit.parameters.mix) > 0.5 and fit.sum:
        yield (
            f"The channels add up only to {100 * fit.sum.error:.2g} % rms, as if a stray signal "
            "got "
            "into the forward channel. The fit takes the forward wave partly from the reverse "
            "channel."
        )


def _described(fit: CavityFit, fault: Fault) -> str:
    record = fit.records[fault.record]
    reach = len(fault.rows) // 200
    rows = np.flatnonzero(fault.rows)
    runs = signals.runs(signals.widened(fault.rows, reach))
    inside = [rows[(rows >= start) & (rows < stop)] for start, stop in runs]
    where = " and ".join(span(*record.time_s[each[[0, -1]]]) for each in inside[:3])
    where = f"{where}{', and more,' * (len(runs) > 3)} in {record.name}"
    if fault.channel is None:
        error = f" by {100 * fit.sum.error:.2g} % rms" if fit.sum else ""
        return (
            f"The probe differs from forward plus reverse{error}, most {where}. The channels do "
            "not add up, and no single one is at fault. Check their cables, and that they are of "
            "the same cavity."
        )
    what = "clips" if fault.clips else "does not add up with the other two"
    return f"The {fault.channel} channel {what} {where}. Those {len(rows)} rows of it are left out."
