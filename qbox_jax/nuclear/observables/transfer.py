"""Spectroscopic factors for the transfer of one nucleon."""

import dataclasses

import jax
import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError
from ...base.report import Report, Table, cells
from ..levels import Levels
from ..orbits import NEUTRON, PROTON
from .reduced import Term, check_levels, multiplicities, reduced_elements
from .strings import Strings, single_particle_states
from .transitions import FAINT, doubts, level_columns


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SpectroscopicFactors(Report):
    """For each orbit of the transferred nucleon, by its name; shape (heavy, light).

    Attributes:
        C2S: |<heavy||a+||light>|^2 / (2 J_heavy + 1), with no centre-of-mass factor. Over all light
            levels it sums to the orbit's occupation in the heavy level.
        amplitudes: its square root, with the sign that the arbitrary signs of the states give.
    """

    C2S: dict[str, Array]
    amplitudes: dict[str, Array]
    light: Levels
    heavy: Levels

    def _table(self) -> Table:
        names = [name for name in self.light.orbits if name in self.C2S]
        values = np.array([self.C2S[name] for name in names])
        light, heavy, orbit = np.nonzero(~(values.T < FAINT))
        columns = level_columns(self.light.nucleus, self.light, light)
        columns |= level_columns(self.heavy.nucleus, self.heavy, heavy)
        columns["orbit"] = [names[k] for k in orbit]
        columns["C2S"] = cells(values[orbit, heavy, light], ".6f")
        title = f"Spectroscopic factors between {self.light.nucleus} and {self.heavy.nucleus}"
        return Table(title, columns, doubts(self.light, self.heavy))


def spectroscopic_factors(light: Levels, heavy: Levels) -> SpectroscopicFactors:
    """The overlaps of a nucleus with one that has a nucleon more. They are differentiable.

    Args:
        light, heavy: results of `levels`, for the mass numbers A and A + 1.

    Returns:
        `SpectroscopicFactors`, with ``C2S["n0d5/2"][heavy, light]`` for each orbit of that species.

    Examples:
        >>> sd = qj.nuclear.built_in("sdi-sd")
        >>> light, heavy = (qj.nuclear.levels(sd, name, 1) for name in ("16O", "17O"))
        >>> print(qj.nuclear.spectroscopic_factors(light, heavy).C2S["n0d5/2"].round(6))
        [[1.]]
    """
    check_levels(light, heavy)
    change = np.subtract(heavy._nucleus, light._nucleus).tolist()
    if sorted(change) != [0, 1]:
        advice = "; the lighter one comes first" if sorted(change) == [-1, 0] else ""
        raise InputError(f"{heavy.nucleus} is not {light.nucleus} plus one nucleon{advice}")
    which, orbits = change.index(1), light._sector.orbits
    # Among holes in the core, the lighter nucleus has one more.
    is_hole = light.core[which] < 0
    fewer, more = (heavy, light) if is_hole else (light, heavy)
    orbit, amplitudes = single_particle_states(orbits)[0], {}
    for place, one in enumerate(orbits):
        if one.two_tz != (PROTON, NEUTRON)[which]:
            continue

        def weights(strings: Strings, two_mu: int, place: int = place) -> np.ndarray:
            return 1.0 * (orbit[strings.created[:, 0]] == place)

        reduced = reduced_elements(more, [Term(1, 0, weights)], one.two_j, fewer)
        size = multiplicities(heavy)[:, None] ** 0.5
        amplitudes[one.name] = (reduced.T if is_hole else reduced) / size
    squares = {name: values**2 for name, values in amplitudes.items()}
    return SpectroscopicFactors(squares, amplitudes, light, heavy)
