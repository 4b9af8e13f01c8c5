"""Symmetry sectors: a group, the orbits of states under it, and operators between such bases."""
