"""The operators on one site, from which expressions are made.

The sites of a `Space` are counted from 0. Those of a `Lattice` are named (x, y, ..., index).
"""

from typing import Any

import numpy as np

from ..base.arrays import is_traced, numeric, one_of, whole_number
from ..base.errors import InputError
from .expression import Expression, Factor, Matrix, Place, elements


def _single(name: str, site: Place, spin: str | None = None, matrix: Any = None) -> Expression:
    if isinstance(site, tuple):
        site = _checked_name(site, name)
    elif type(site) is not int or site < 0:
        site = whole_number(site, f"the site of {name}")
    if spin is not None:
        one_of(spin, ("up", "down"), f"the spin of {name}")
    return Expression({((Factor(name, site, spin, matrix),), ()): 1 + 0j})


def _checked_name(site: tuple[Any, ...], name: str) -> tuple[int, ...]:
    whole = (hasattr(x, "__index__") and not (isinstance(x, bool) or np.ndim(x)) for x in site)
    if len(site) < 2 or is_traced(site) or not all(whole) or site[-1] < 0:
        raise InputError(
            f"the site of {name} must be an integer, or in a Lattice the integers (x, y, ..., "
            f"index) of its cell and its place in that cell, not {site!r}"
        )
    return tuple(map(int, site))


def Sx(i: Place) -> Expression:
    """The x component of the spin of a `Spin` or a `Fermion`: for spin 1/2, half a Pauli matrix.

    Args:
        i: the site.

    Returns:
        An expression, in units of hbar.

    Examples:
        >>> qj.ops.Sx(0) * qj.ops.Sx(1)
        Sx(0) Sx(1)
    """
    return _single("Sx", i)


def Sy(i: Place) -> Expression:
    """The y component of the spin of a `Spin` or a `Fermion`.

    Args:
        i: the site.

    Returns:
        An expression, in units of hbar.

    Examples:
        >>> 2 * qj.ops.Sy(0)
        2 Sy(0)
    """
    return _single("Sy", i)


def Sz(i: Place) -> Expression:
    """The z component of the spin of a `Spin` or a `Fermion`.

    Args:
        i: the site.

    Returns:
        An expression, in units of hbar.

    Examples:
        >>> sum(qj.ops.Sz(i) for i in range(3))
        Sz(0) + Sz(1) + Sz(2)
    """
    return _single("Sz", i)


def Sp(i: Place) -> Expression:
    """Sx + i Sy, which raises the spin of a `Spin` or a `Fermion`.

    Args:
        i: the site.

    Returns:
        An expression, in units of hbar.

    Examples:
        >>> qj.ops.Sp(0).dag
        Sm(0)
    """
    return _single("Sp", i)


def Sm(i: Place) -> Expression:
    """Sx - i Sy, which lowers the spin of a `Spin` or a `Fermion`.

    Args:
        i: the site.

    Returns:
        An expression, in units of hbar.

    Examples:
        >>> qj.ops.Sp(0) * qj.ops.Sm(1) / 2
        0.5 Sp(0) Sm(1)
    """
    return _single("Sm", i)


def c(i: Place, spin: str | None = None) -> Expression:
    """Annihilates a fermion. It anticommutes with those of all other sites.

    Args:
        i: the site.
        spin: ``"up"`` or ``"down"`` for a `Fermion`; none for a `SpinlessFermion`.

    Returns:
        An expression.

    Examples:
        >>> qj.ops.c(0, "up").dag
        cdag(0, up)
    """
    return _single("c", i, spin)


def cdag(i: Place, spin: str | None = None) -> Expression:
    """Creates a fermion.

    Args:
        i: the site.
        spin: ``"up"`` or ``"down"`` for a `Fermion`; none for a `SpinlessFermion`.

    Returns:
        An expression.

    Examples:
        >>> -qj.ops.cdag(0) * qj.ops.c(1)
        -cdag(0) c(1)
    """
    return _single("cdag", i, spin)


def a(i: Place) -> Expression:
    """Annihilates a quantum of a `Boson`.

    Args:
        i: the site.

    Returns:
        An expression.

    Examples:
        >>> qj.ops.a(0) + qj.ops.a(0).dag
        a(0) + adag(0)
    """
    return _single("a", i)


def adag(i: Place) -> Expression:
    """Creates a quantum of a `Boson`, and gives zero on its highest level.

    Args:
        i: the site.

    Returns:
        An expression.

    Examples:
        >>> qj.ops.adag(0) ** 2
        adag(0) adag(0)
    """
    return _single("adag", i)


def n(i: Place, spin: str | None = None) -> Expression:
    """The number of fermions or bosons on a site, or the number of the level of a `Level`.

    Args:
        i: the site.
        spin: for a `Fermion`, ``"up"`` or ``"down"``; by default both.

    Returns:
        An expression.

    Examples:
        >>> 4 * qj.ops.n(0, "up") * qj.ops.n(0, "down")
        4 n(0, up) n(0, down)
    """
    return _single("n", i, spin)


def local(i: Place, matrix: Any) -> Expression:
    """Any matrix on a site of any kind. It commutes with the `local` of every other site.

    Args:
        i: the site.
        matrix: shape (levels, levels), in the order of the site's levels. It may be traced.

    Returns:
        An expression.

    Examples:
        >>> space = qj.Space([qj.ops.Level(2)] * 2)
        >>> space.operator(qj.ops.local(0, np.diag([0.0, 5.0]))).diagonal()
        array([0., 0., 5., 5.])
    """
    matrix = numeric(matrix.toarray() if hasattr(matrix, "toarray") else matrix, "a local matrix")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"a local matrix must be square, but has shape {matrix.shape}")
    if not is_traced(matrix):
        return _single("local", i, None, Matrix.of(matrix))
    places = np.arange(matrix.size).reshape(matrix.shape)
    units = (_single("local", i, None, Matrix.of(places == k)) for k in range(matrix.size))
    return Expression({}, tuple(x * unit for x, unit in zip(elements(matrix), units, strict=True)))
