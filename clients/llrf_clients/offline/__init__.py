"""Work with no service: simulations, the paper's plots, and sweeps."""
