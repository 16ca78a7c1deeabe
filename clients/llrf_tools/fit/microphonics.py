"""Lines and noise from a record of detuning."""

import cmath
import math

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter
from scipy.optimize import minimize, minimize_scalar
from scipy.signal import periodogram

from llrf_emulator.config.tables import Table
from llrf_emulator.errors import InputError
from llrf_tools.fit import signals
from llrf_tools.fit.figures import Figure
from llrf_tools.fit.station_file import Settings

_LEAST_ROWS = 256
_MOST_LINES = 32
_HIGHEST_HZ = 5e3
# A line stands this far above the median of the spectrum around it. Noise does so once in 1e9.
_STANDS_OUT = 40
_AROUND_BINS = 61


def fit_microphonics(record: Table) -> tuple[Settings, list[str]]:
    """The `microphonics` settings that give the record's spectrum, and what they leave out."""
    if len(record.x) < _LEAST_ROWS:
        raise InputError(
            f"{record.name} has {len(record.x)} rows. A spectrum needs {_LEAST_ROWS} or more."
        )
    time_s = np.linspace(0, record.x[-1] - record.x[0], len(record.x))
    left = np.interp(time_s, record.x - record.x[0], record.y.real)
    left -= left.mean()
    if not left.any():
        raise InputError(f"{record.name}: the detuning does not vary.")
    lines: list[dict[str, Figure]] = []
    least_hz = 3e-3 * left.std()
    while len(lines) < _MOST_LINES and (line := _strongest_line(time_s, left, least_hz)):
        figures, wave = line
        lines.append(figures)
        left = left - wave
    settings = {"microphonics.lines": sorted(lines, key=lambda line: line["frequency_hz"].value)}
    noise, remarks = _noise(time_s[1], left)
    return settings | noise, remarks


def _strongest_line(
    time_s: NDArray, record: NDArray, least_hz: float
) -> tuple[dict[str, Figure], NDArray] | None:
    bins_hz, density = periodogram(record, 1 / time_s[1], "hann")
    floor = median_filter(density, _AROUND_BINS, mode="mirror")
    is_line = (
        (density > _STANDS_OUT * floor)
        & (bins_hz > 3 * bins_hz[1])
        & (bins_hz < _HIGHEST_HZ - 2 * bins_hz[1])
    )
    if not is_line.any():
        return None
    peak = int(np.argmax(density * is_line))
    tapered = record * np.hanning(len(record))

    def phasor(place: float) -> complex:
        return complex(
            4 * np.mean(tapered * np.exp(-1j * math.tau * (peak + place) * bins_hz[1] * time_s))
        )

    place = minimize_scalar(lambda x: -abs(phasor(x)), bounds=(-1, 1), options={"xatol": 1e-4}).x
    frequency_hz, found = float((peak + place) * bins_hz[1]), phasor(place)
    if abs(found) < least_hz:
        return None
    # The taper costs a factor of about 1.5 in each.
    sigma_hz = math.sqrt(1.5 * floor[peak] / math.log(2) * bins_hz[1])
    figures = {
        "frequency_hz": Figure(frequency_hz, 0.7 * bins_hz[1] * sigma_hz / abs(found)),
        "amplitude_hz": Figure(abs(found), sigma_hz),
        "phase_deg": Figure(
            math.degrees(cmath.phase(1j * found)), math.degrees(2.4 * sigma_hz / abs(found))
        ),
    }
    return figures, (found * np.exp(1j * math.tau * frequency_hz * time_s)).real


def _noise(step_s: float, record: NDArray) -> tuple[Settings, list[str]]:
    """Whittle's likelihood, for one band of noise above the measurement's white floor."""
    bins_hz, density = (each[1:-1] for each in periodogram(record, 1 / step_s, ("tukey", 0.1)))
    group = max(len(bins_hz) // 4000, 1)
    bins_hz, density = (signals.block_means(each, group) for each in (bins_hz, density))
    variance, spacing_hz, top_hz = (
        record.var(),
        bins_hz[1] - bins_hz[0],
        min(bins_hz[-1], _HIGHEST_HZ),
    )

    def spectrum(x: NDArray) -> NDArray:
        pole = math.exp(-math.tau * math.exp(x[2]) * step_s)
        turns = (np.cos(math.tau * step_s * (bins_hz + side * x[1] * top_hz)) for side in (1, -1))
        band = sum((1 - pole**2) / (1 + pole**2 - 2 * pole * turn) for turn in turns)
        return np.asarray(variance * step_s * (math.exp(2 * x[0]) * band + 2 * math.exp(2 * x[3])))

    def cost(x: NDArray) -> float:
        expected = spectrum(x)
        return group * float(np.sum(np.log(expected) + density / expected))

    peak = bins_hz[signals.smoothed(density, 15).argmax()] / top_hz
    bounds = [(-8, 2), (0, 1), (math.log(max(spacing_hz / 2, 1e-3)), math.log(top_hz)), (-10, 1)]
    starts = [[0, min(c, 1), math.log(top_hz * w), -2] for c in (0.01, peak) for w in (0.01, 0.1)]
    x = min(
        (minimize(cost, x0, bounds=bounds, method="L-BFGS-B") for x0 in starts), key=lambda r: r.fun
    ).x
    slopes = np.array(
        [np.log(spectrum(x + 1e-6 * unit) / spectrum(x)) / 1e-6 for unit in np.eye(4)]
    )
    sigmas = np.sqrt(
        np.diag(
            np.linalg.inv(
                group * slopes @ slopes.T
                + np.diag([1e-2, (top_hz / math.exp(x[2])) ** 2, 1e-2, 1e-2])
            )
        )
    )
    white = group * len(density) * (math.log(density.mean()) + 1)
    if white - cost(x) < 10:
        return {}, [
            f"Beside its lines, the detuning has only white noise of {math.sqrt(variance):.2g} Hz "
            "rms, which is taken to be the measurement's."
        ]
    rms_hz, bandwidth_hz = math.sqrt(variance) * math.exp(x[0]), math.exp(x[2])
    settings = {
        "microphonics.noise_rms_hz": Figure(rms_hz, rms_hz * sigmas[0]),
        "microphonics.noise_centre_hz": Figure(x[1] * top_hz, sigmas[1] * top_hz),
        "microphonics.noise_bandwidth_hz": Figure(bandwidth_hz, bandwidth_hz * sigmas[2]),
    }
    ratio = signals.smoothed(density / spectrum(x), max(100 // group, 5))
    if ratio.max() < 3:
        return settings, []
    return settings, [
        f"One band of noise does not describe the detuning: near {bins_hz[ratio.argmax()]:.3g} Hz "
        f"the record has {ratio.max():.2g} times its power. To replay the record itself, name it "
        "as microphonics.recording."
    ]
