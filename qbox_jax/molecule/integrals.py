"""Integrals and electrons, from the forms in which they are given to one checked form."""

from typing import Any

import numpy as np

from ..base.arrays import Array, epsilon, floating, is_traced, magnitude, numeric, warn
from ..base.errors import InputError, InputWarning
from ..io.fcidump_header import MOST_ORBITALS
from ..manybody.charges import checked_particles, checked_sz

_SYMMETRY = 1e-8
"""How closely integrals must be Hermitian, relative to the largest."""
_NOISE = 1e-13
"""Smaller integrals, relative to the largest, are the rounding of those that a symmetry forbids.
They are set to zero, so that the kernel can skip them."""


def checked_one_body(given: Any) -> Array:
    """A Hermitian matrix."""
    one_body = _numbers(given, "one_body")
    if one_body.ndim == 3 and len(one_body) == 2:
        raise InputError(
            "one_body has a matrix for each spin, but unrestricted integrals are not supported: "
            "use RHF or ROHF orbitals"
        )
    if one_body.ndim != 2 or one_body.shape[0] != one_body.shape[1] or not one_body.size:
        raise InputError(f"one_body must be a square matrix, but has shape {one_body.shape}")
    if len(one_body) > MOST_ORBITALS:
        raise InputError(f"there are {len(one_body)} orbitals; the limit is {MOST_ORBITALS}")
    return _hermitian(one_body, (1, 0), "one_body")


def checked_two_body(given: Any, size: int) -> Array:
    """Of shape (m, m, m, m), with the fourfold symmetry of a Hermitian H."""
    given = _unpacked(_numbers(given, "two_body"), size)
    # Exchanging the two electrons is an identity, whatever the numbers.
    two_body = _hermitian((given + given.transpose(2, 3, 0, 1)) / 2, (1, 0, 3, 2), "two_body")
    if not is_traced(given) and _in_physicists_order(given):
        warn(
            "two_body has the symmetry of physicists' <pq|rs>, but is taken as chemists' "
            "(pq|rs): if it is the former, pass two_body.transpose(0, 2, 1, 3)",
            InputWarning,
        )
    return two_body


def checked_constant(given: Any) -> Array:
    constant = _numbers(given, "constant")
    if constant.ndim:
        raise InputError(f"constant must be one number, but has shape {constant.shape}")
    if constant.dtype.kind == "c":
        raise InputError("constant is complex, but must be real")
    return constant.astype(floating(float))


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


def _numbers(given: Any, name: str) -> Array:
    """Real, unless there is an imaginary part beyond rounding: a real H costs a quarter."""
    array = numeric(given, name)
    if array.dtype.kind not in "fc":
        return array.astype(floating(float))
    if array.dtype.kind == "f" or is_traced(array):
        return array
    largest = np.abs(array).max(initial=0)
    return array if (np.abs(array.imag) > _NOISE * largest).any() else array.real


def _packed_index(size: int) -> np.ndarray:
    """The place of each element of a symmetric matrix in its lower triangle, stored by rows."""
    larger, smaller = (f.outer(*[np.arange(size)] * 2) for f in (np.maximum, np.minimum))
    return larger * (larger + 1) // 2 + smaller


def _unpacked(two_body: Array, size: int) -> Array:
    count, pairs = size * (size + 1) // 2, _packed_index(size)
    if two_body.shape in ((size,) * 4, (size**2,) * 2, (size**4,)):
        return two_body.reshape((size,) * 4)
    if two_body.dtype.kind == "c":
        raise InputError(
            f"a complex two_body must have shape {(size,) * 4}, not {two_body.shape}: only the "
            "integrals of real orbitals can be packed"
        )
    if two_body.shape == (count * (count + 1) // 2,):
        two_body = two_body[_packed_index(count)]
    if two_body.shape in ((count, count), (count**2,)):
        return two_body.reshape(count, count)[pairs][..., pairs]
    raise InputError(
        f"for {size} orbitals two_body must have shape {(size,) * 4}, or be packed as "
        f"{(count, count)} or {(count * (count + 1) // 2,)}, but it has shape {two_body.shape}"
    )


def _in_physicists_order(two_body: Array) -> bool:
    if two_body.dtype.kind == "c":
        return bool(_defect(two_body, (1, 0, 3, 2)) and not _defect(two_body, (2, 3, 0, 1)))
    if _defect(two_body, (2, 1, 0, 3)) or not _defect(two_body, (1, 0, 2, 3)):
        return False
    # A contact interaction over plane waves has this symmetry too, with each (pq|pq) 0 or (pp|qq).
    direct, crossed = (np.abs(np.einsum(x, two_body)) for x in ("ppqq->pq", "pqpq->pq"))
    return bool(np.minimum(crossed, abs(crossed - direct)).max() > _SYMMETRY * direct.max())


def _defect(array: Array, axes: tuple[int, ...]) -> tuple[int, ...] | None:
    """Where the array differs most from the conjugate of this transpose, if beyond rounding."""
    difference = np.abs(array - array.transpose(axes).conj())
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
    array = ((array + array.transpose(axes).conj()) / 2).astype(floating(array.dtype))
    return array if is_traced(array) else array * (magnitude(array) > _NOISE * np.abs(array).max())
