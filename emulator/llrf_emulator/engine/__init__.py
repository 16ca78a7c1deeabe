"""The process that runs the model: its clock, its ports, and what it makes of the samples."""
