"""The station's side of the loop with an outside controller, whichever transport carries it."""
