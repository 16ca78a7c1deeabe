"""A station from measured waveforms."""
