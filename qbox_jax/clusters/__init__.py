"""Linked-cluster expansions: the couplings and the quasiparticles of infinite lattices."""
