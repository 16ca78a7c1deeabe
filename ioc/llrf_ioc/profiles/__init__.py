"""Profiles: a site's own PV names and conventions, served on top of the emulator's PVs."""
