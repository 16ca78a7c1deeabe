"""What a station is: the declaration of its settings and signals, presets, and users' files."""
