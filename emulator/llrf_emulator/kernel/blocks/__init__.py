"""Building blocks of the stages: signals, filters, tables, noise and the timing system."""
