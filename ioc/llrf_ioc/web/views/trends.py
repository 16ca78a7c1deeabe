"""Strip charts, the spectrum of the detuning, and the phasor diagram."""

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.errors import LlrfError
from llrf_ioc.labels import COLOURS
from llrf_ioc.web import panels
from llrf_ioc.web.phasors import phasor_diagram
from llrf_ioc.web.plot import Plot, trace
from llrf_ioc.web.widgets import Screen, box, columns, every, text

_FEWEST_POINTS = 16


def build(screen: Screen) -> None:
    with columns("1fr 1fr"):
        with box("stack"):
            for name in ("VOLTAGE", "FWD:POWER", "MEAS:DETUNING"):
                panels.strip_chart(screen, name)
        with box("stack"):
            _spectrum(screen)
            phasor_diagram(screen)


def _spectrum(screen: Screen) -> None:
    async def draw() -> None:
        try:
            _, arrays = await screen.room.operator.ask("detuning", cavity=screen.cavity)
        except LlrfError as error:
            note.set_text(str(error))
            return
        if not arrays:
            note.set_text("The drill hides the detuning.")
            return
        time_s, detuning_hz = arrays["time_s"], arrays["detuning_hz"]
        # The detuning cannot be measured without a field, so use what came after the last gap.
        start = np.flatnonzero(np.isnan(np.r_[np.nan, detuning_hz]))[-1]
        time_s, detuning_hz = time_s[start:], detuning_hz[start:]
        frequency_hz = amplitude_hz = np.empty(0)
        if len(time_s) < _FEWEST_POINTS:
            note.set_text("Spectrum of the detuning: waiting for a field to measure.")
        else:
            frequency_hz, amplitude_hz = amplitude_spectrum(time_s, detuning_hz)
            is_pulsed = screen.status.settings["timing.mode"] == "pulsed"
            note.set_text(
                f"Spectrum of the detuning{' from pulse to pulse' * is_pulsed}, over the last "
                f"{np.ptp(time_s):.1f} s: {detuning_hz.std():.2f} Hz rms"
            )
        traces = [(trace("Amplitude", COLOURS["probe"]), amplitude_hz)]
        plot.show(("Frequency (Hz)", frequency_hz), "Peak detuning (Hz)", traces)

    with box("strip tall"):
        note = text("Spectrum of the detuning", "title", "h2")
        plot = Plot("Spectrum", isLog=True)
    every(1, draw)


def amplitude_spectrum(time_s: NDArray, values: NDArray) -> tuple[NDArray, NDArray]:
    """The peak amplitude of a sine at each frequency, with a Hann window and without the mean."""
    even_s, step_s = np.linspace(time_s[0], time_s[-1], len(time_s), retstep=True)
    even, window = np.interp(even_s, time_s, values), np.hanning(len(time_s))
    amplitude = 2 * np.abs(np.fft.rfft((even - even.mean()) * window)) / window.sum()
    # The floor is for the logarithmic axis.
    return np.fft.rfftfreq(len(even), step_s)[1:], np.maximum(amplitude[1:], 1e-6)
