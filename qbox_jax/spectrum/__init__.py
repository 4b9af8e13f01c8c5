"""Levels and states: the energy scan, the minimisers of g, and the solver."""
