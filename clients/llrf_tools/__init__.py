"""The work of the `llrf-emu` commands."""
