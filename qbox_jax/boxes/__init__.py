"""The Q box, the Z box and the Green function of a chain, at many energies at once."""
