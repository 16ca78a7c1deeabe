"""The hardware that a controller acts on: one file for each physical part."""
