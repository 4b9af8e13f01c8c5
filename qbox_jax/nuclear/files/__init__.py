"""The files of the shell model: interactions, their orbits, and lists of levels."""

from .interactions import load_interaction, write_interaction
from .level_list import Excitation, Level, load_levels

__all__ = ["Excitation", "Level", "load_interaction", "load_levels", "write_interaction"]
