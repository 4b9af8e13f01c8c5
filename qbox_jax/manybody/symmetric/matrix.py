"""A symmetry as a matrix on a space, which may have other symmetries and constraints."""

import numpy as np
import scipy.sparse

from ...base.errors import InputError
from ..space import Space
from .group import Group, group_of
from .orbits import strips
from .symmetry import Symmetry, checked_symmetries


def symmetry_matrix(space: Space, symmetry: Symmetry) -> scipy.sparse.csc_array:
    """It has one element in each column. The ``sector`` of the symmetry plays no part."""
    checked_symmetries([symmetry], space.sites, space.sz, space.particles)
    plain = Symmetry(symmetry.permutation, flip=symmetry.flip)
    own = group_of(space.sites, (plain,))
    element = own.place(plain)
    _require_same_sector(symmetry, own.elements[element], space._group)
    if space._allowed is not None:
        space._allowed.require_invariant(plain, own)
    found = []
    for part in strips(space.size, len(space._modes)):
        levels = space._levels(columns := np.arange(part.start, part.stop))
        signs = own.roots[own.phases(levels, np.full(len(levels), element))]
        if space._is_reduced:
            rows, amplitudes = space._orbits.locate(own.moved(levels, element))
            found.append((signs * space._orbits.amplitudes(columns) / amplitudes, rows))
        else:
            found.append((signs, space._rows(own.moved(levels, element))))
    arrays = *map(np.concatenate, zip(*found, strict=True)), np.arange(space.size + 1)
    return scipy.sparse.csc_array(arrays, shape=(space.size, space.size))


def _require_same_sector(symmetry: Symmetry, points: np.ndarray, group: Group) -> None:
    """For each generator h of the space's group, g h g^-1 must have the eigenvalue of h."""
    for other, generator in zip(group.symmetries, group.generators, strict=True):
        image = group.find(points[group.elements[generator]][np.argsort(points)])
        if image is None or group.turn(image) != group.turn(generator):
            raise InputError(
                f"{symmetry} does not commute with {other}, and leads out of its sector: a "
                "reflection, for example, has a value only at the momenta 0 and pi"
            )
