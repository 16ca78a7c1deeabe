"""What runs when: the station's state, the loop over samples, and its short cuts."""
