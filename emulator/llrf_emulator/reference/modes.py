"""A cavity's electrical modes, in √J. The beam drives the π mode alone.

    dA/dt = λ A + R √(2γ_ext) Fg + (α/2) Ib        λ = −γ_0 − R² γ_ext + i (Δω + offset)

R is a mode's weight at the coupler. A waveguide that returns the part ρ of the reverse wave scales
γ_ext in λ by (1 − ρ)/(1 + ρ). The inputs are held for a sample, so this step is exact:

    A[k+1] = e^{λT} A[k] + (e^{λT} − 1)/λ · inputs[k]
"""

from dataclasses import replace

import numpy as np

from llrf_emulator.config import derived
from llrf_emulator.config.setting import Values


class Modes:
    def __init__(self, values: Values) -> None:
        self._modes = derived.cavity(values).modes()
        self.amplitudes = [0j] * len(self._modes)  # the π mode comes first

    @property
    def field(self) -> complex:
        return self.amplitudes[0]

    def prepare(self, values: Values, detuning_rad_per_s: float, added_gamma_per_s: float) -> None:
        cavity = replace(derived.cavity(values), detuning_rad_per_s=detuning_rad_per_s)
        poles = np.array([cavity.pole_per_s(mode) for mode in self._modes]) - added_gamma_per_s
        exponents = poles / values["sample_rate_hz"]
        self._decays = np.exp(exponents).tolist()
        self._holds_s = (np.expm1(exponents) / poles).tolist()
        self._coupling = cavity.coupling_sqrt_per_s
        self._half_alpha = cavity.alpha_v_per_sqrt_j / 2

    def at_probe(self) -> complex:
        return sum(m.probe_weight * a for m, a in zip(self._modes, self.amplitudes, strict=True))

    def at_coupler(self) -> complex:
        weighted = (m.coupler_weight * a for m, a in zip(self._modes, self.amplitudes, strict=True))
        return sum(weighted)

    def step(
        self, forward: complex, beam_a: complex, follows_field: bool, added_a: complex
    ) -> None:
        before = self.field
        for n, mode in enumerate(self._modes):
            driven = self._holds_s[n] * mode.coupler_weight * self._coupling * forward
            self.amplitudes[n] = self._decays[n] * self.amplitudes[n] + driven
        self.amplitudes[0] += self._holds_s[0] * self._half_alpha * added_a
        loading = self._holds_s[0] * self._half_alpha * beam_a
        if follows_field:
            is_taking = loading.real < 0
            loading *= before / abs(before) if before else 0
            # Such a beam can empty the cavity, but cannot drive it through zero and out again.
            if is_taking and abs(loading) > max(abs(before), abs(self.field)):
                loading = -self.field
        self.amplitudes[0] += loading

    def flush(self, floor_sqrt_j: float) -> None:
        self.amplitudes = [a if abs(a) >= floor_sqrt_j else 0j for a in self.amplitudes]
