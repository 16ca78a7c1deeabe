"""Everything that touches numba's internals: vectors, structs and the compile cache."""
