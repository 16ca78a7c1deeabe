"""The parts of the station as circuits, a file for each, with the names that the kernel has."""
