"""`llrf-emu check`: an acceptance test of a controller, judged on the true field."""
