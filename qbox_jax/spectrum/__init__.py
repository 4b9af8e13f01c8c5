"""Levels and states: the energy scan, the minimisers of g, `find_levels` and `solve`."""
