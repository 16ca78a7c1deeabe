"""A station from measurements: waveforms, a record of detuning, or a network analyser's sweep."""

from llrf_tools.fit.figures import Figure
from llrf_tools.fit.fitting import fit_station
from llrf_tools.fit.records import Channels
from llrf_tools.fit.result import Fit

__all__ = ["Channels", "Figure", "Fit", "fit_station"]
