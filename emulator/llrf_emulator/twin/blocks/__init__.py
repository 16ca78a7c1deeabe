"""Fixed-point arithmetic that pipelines itself, and the tables, counters and filters made of it."""
