"""The released import path of `llrf_tools.linac`."""

from llrf_tools.linac import *  # noqa: F403
