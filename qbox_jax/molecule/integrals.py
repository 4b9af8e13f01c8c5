"""Integrals and electrons, from the forms in which they are given to one checked form."""

from typing import Any

import numpy as np

from ..base.arrays import Array, epsilon, floating, is_traced, magnitude, numeric, warn
from ..base.errors import InputError, InputWarning
from ..io import source
from ..io.fcidump import MOST_ORBITALS, Integrals, packed_index, read_fcidump
from ..io.text import read_text
from ..manybody.charges import checked_particles, checked_sz

_SYMMETRY = 1e-8
"""How closely integrals must be Hermitian, relative to the largest."""
_NOISE = 1e-13
"""Smaller integrals, relative to the largest, are the rounding of those that a symmetry forbids.
They are set to zero, so that the kernel can skip them."""


def load_integrals(path: source.PathLike) -> Integrals:
    """Read a FCIDUMP file, to change its integrals or to differentiate with respect to them.

    Args:
        path: the file, which may be gzipped.

    Returns:
        The arguments of `hamiltonian`, in hartree.

    Raises:
        InputError: the file is damaged, or is unrestricted, complex or relativistic.

    Examples:
        >>> with open("FCIDUMP", "w") as file:
        ...     _ = file.write("&FCI NORB=1, NELEC=2 /\\n0.8 1 1 1 1\\n-2 1 1 0 0\\n0 0 0 0 0\\n")
        >>> integrals = qj.molecule.load_integrals("FCIDUMP")
        >>> integrals.one_body, integrals.particles
        (array([[-2.]]), (1, 1))
    """
    notes: list[str] = []
    text = read_text(path)
    with source.about(path):
        integrals = read_fcidump(text, notes)
    source.warn(path, notes)
    return integrals


def checked_integrals(one_body: Any, two_body: Any, constant: Any) -> tuple[Array, Array, Array]:
    """Of shapes (m, m), (m, m, m, m) and (), with the symmetries of a Hermitian H."""
    one_body, constant = _real(one_body, "one_body"), _real(constant, "constant")
    if one_body.ndim == 3 and len(one_body) == 2:
        raise InputError(
            "one_body has a matrix for each spin, but unrestricted integrals are not supported: "
            "use RHF or ROHF orbitals"
        )
    if one_body.ndim != 2 or one_body.shape[0] != one_body.shape[1] or not one_body.size:
        raise InputError(f"one_body must be a square matrix, but has shape {one_body.shape}")
    if len(one_body) > MOST_ORBITALS:
        raise InputError(f"there are {len(one_body)} orbitals; the limit is {MOST_ORBITALS}")
    if constant.ndim:
        raise InputError(f"constant must be one number, but has shape {constant.shape}")
    two_body = _unpacked(_real(two_body, "two_body"), len(one_body))
    # Exchanging the two electrons is an identity, whatever the numbers.
    two_body = (two_body + two_body.transpose(2, 3, 0, 1)) / 2
    one_body = _hermitian(one_body, (1, 0), "one_body")
    two_body = _hermitian(two_body, (1, 0, 3, 2), "two_body")
    if not is_traced(two_body):
        chemists, physicists = (_defect(two_body, x) for x in ((1, 0, 2, 3), (2, 1, 0, 3)))
        if physicists is None and chemists is not None:
            warn(
                "two_body has the symmetry of physicists' <pq|rs>, but is taken as chemists' "
                "(pq|rs): if it is the former, pass two_body.transpose(0, 2, 1, 3)",
                InputWarning,
            )
    one_body, two_body, constant = (
        x.astype(floating(float)) for x in (one_body, two_body, constant)
    )
    return one_body, two_body, constant


def electrons(particles: Any, sz: Any, orbitals: int) -> tuple[int, int]:
    """(up, down). A total with no ``sz`` has the least S_z, which holds every spin."""
    given = checked_particles(particles)
    if isinstance(given, tuple):
        total, excess = sum(given), given[0] - given[1]
    else:
        total, excess = given, given % 2
    twice = excess if sz is None else 2 * checked_sz(sz)
    if isinstance(given, tuple) and twice != excess:
        raise InputError(f"particles={given} have S_z = {excess / 2:g}, not {twice / 2:g}")
    if (total + twice) % 2 or abs(twice) > total:
        raise InputError(f"{total} electrons cannot have S_z = {twice / 2:g}")
    up = int(total + twice) // 2
    if max(up, total - up) > orbitals:
        raise InputError(
            f"{up} up and {total - up} down electrons do not fit in {orbitals} orbitals"
        )
    return up, total - up


def _real(given: Any, name: str) -> Array:
    array = numeric(given, name)
    if array.dtype.kind == "c":
        if is_traced(array) or array.imag.any():
            raise InputError(f"{name} is complex, but only real integrals are supported")
        array = array.real
    return array if array.dtype.kind == "f" else array.astype(floating(float))


def _unpacked(two_body: Array, size: int) -> Array:
    count, pairs = size * (size + 1) // 2, packed_index(size)
    if two_body.shape in ((size,) * 4, (size**2,) * 2, (size**4,)):
        return two_body.reshape((size,) * 4)
    if two_body.shape == (count * (count + 1) // 2,):
        two_body = two_body[packed_index(count)]
    if two_body.shape in ((count, count), (count**2,)):
        return two_body.reshape(count, count)[pairs][..., pairs]
    raise InputError(
        f"for {size} orbitals two_body must have shape {(size,) * 4}, or be packed as "
        f"{(count, count)} or {(count * (count + 1) // 2,)}, but it has shape {two_body.shape}"
    )


def _defect(array: Array, axes: tuple[int, ...]) -> tuple[int, ...] | None:
    """Where the array differs most from this transpose of it, if by more than rounding."""
    difference = np.abs(array - array.transpose(axes))
    if difference.max() <= max(_SYMMETRY, 100 * epsilon(array.dtype)) * np.abs(array).max():
        return None
    return tuple(map(int, np.unravel_index(difference.argmax(), array.shape)))


def _hermitian(array: Array, axes: tuple[int, ...], name: str) -> Array:
    if not is_traced(array) and (place := _defect(array, axes)):
        mirror = tuple(place[axis] for axis in axes)
        raise InputError(
            f"H is not Hermitian: {name}{list(place)} = {array[place]:.12g} but "
            f"{name}{list(mirror)} = {array[mirror]:.12g}"
        )
    array = (array + array.transpose(axes)) / 2
    return array if is_traced(array) else array * (magnitude(array) > _NOISE * np.abs(array).max())
