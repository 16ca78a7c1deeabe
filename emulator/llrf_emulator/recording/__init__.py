"""A run's inputs in an HDF5 file, and the same run again from them. `docs/ci.md` has the layout."""
