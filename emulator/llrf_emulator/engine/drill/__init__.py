"""A drill as it runs: its goals, what costs points, and the debrief."""
