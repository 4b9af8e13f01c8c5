"""A tight-binding model from Wannier90: its Bloch matrix, and its terms for a lattice."""

import dataclasses
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..base.arrays import Array, hermitian_part, is_traced, namespace, numeric
from ..base.errors import InputError
from ..io.source import PathLike
from ..io.wannier import read_hoppings
from ..manybody.expression import Expression
from ..manybody.terms import transfer


@dataclasses.dataclass(frozen=True, eq=False)
class Hoppings:
    """The one-body Hamiltonian of a crystal, in the unit of its file: eV for Wannier90.

    Attributes:
        vectors: the lattice vectors R, as integers: shape (count, 3).
        matrices: for each, <m, 0|H|n, R> with its weights applied: shape (count, orbitals,
            orbitals). That of -R is exactly its adjoint.
    """

    vectors: np.ndarray
    matrices: np.ndarray

    @property
    def orbitals(self) -> int:
        """The number of Wannier functions in a cell."""
        return self.matrices.shape[1]

    def bloch(self, k: Any) -> Array:
        """H(k), the sum of exp(i k . R) H(R).

        Args:
            k: shape (..., 3), in radians a cell: 2 pi times Wannier90's reduced coordinates. It
                may be traced.

        Returns:
            Hermitian matrices, of shape ``k.shape[:-1] + (orbitals, orbitals)``.

        Examples:
            >>> chain = qj.Hoppings(np.array([[-1, 0, 0], [1, 0, 0]]), -np.ones((2, 1, 1)))
            >>> chain.bloch([np.pi, 0, 0]).real
            array([[2.]])
        """
        k = numeric(k, "k")
        if k.shape[-1:] != (3,) or k.dtype.kind == "c":
            raise InputError(
                f"k must be real, with 3 components along its last axis, not {k.dtype} of shape "
                f"{k.shape}"
            )
        xp = namespace(k)
        phases = xp.exp(1j * (k @ self.vectors.T.astype(float)))
        return hermitian_part(xp.tensordot(phases, self.matrices, 1))

    def terms(self, cutoff: float = 0.0, *, sites: Iterable[Any] | None = None) -> Expression:
        """The sum of H_mn(R) c+_(0, m) c_(R, n), for a `Lattice` of dimension 3.

        It acts alike on both spins of a `Fermion`, and as it stands on a `SpinlessFermion`.

        Args:
            cutoff: elements of smaller magnitude are dropped, also within a cell. The energy of
                each orbital is always kept, since its zero is arbitrary.
            sites: for each Wannier function its index in the cell; by default 0, 1, 2, ... For
                spinors on `Fermion` sites, give pairs such as ``(0, "up")``.

        Returns:
            An expression whose translations add up to a Hermitian operator.

        Examples:
            >>> chain = qj.Hoppings(np.array([[-1, 0, 0], [1, 0, 0]]), -np.ones((2, 1, 1)))
            >>> chain.terms(0.1)
            -cdag((0, 0, 0, 0), s) c((-1, 0, 0, 0), s) - cdag((0, 0, 0, 0), s) c((1, 0, 0, 0), s)
        """
        if is_traced(cutoff):
            raise InputError("cutoff must be known while tracing: it sets the terms")
        cutoff = np.asarray(cutoff).item() if np.ndim(cutoff) == 0 else cutoff
        if not isinstance(cutoff, numbers.Real) or not float(cutoff) >= 0:
            raise InputError(f"cutoff must be a number that is 0 or more, not {cutoff!r}")
        places = _places(sites, self.orbitals)
        kept = (abs(self.matrices) >= cutoff) & (self.matrices != 0)
        kept[~self.vectors.any(axis=1)] |= np.eye(self.orbitals, dtype=bool)
        terms = []
        for k, m, n in np.argwhere(kept).tolist():
            (i, s), (j, t), cell = places[m], places[n], self.vectors[k].tolist()
            terms.append(self.matrices[k, m, n].item() * transfer((0, 0, 0, i), s, (*cell, j), t))
        return Expression({}, tuple(terms))

    def __repr__(self) -> str:
        kind = "complex" if self.matrices.dtype.kind == "c" else "real"
        return f"Hoppings({self.orbitals} orbitals, {len(self.vectors)} lattice vectors, {kind})"


def load_hoppings(path: PathLike) -> Hoppings:
    """Read a Wannier90 ``seed_hr.dat``, and the ``seed_wsvec.dat`` beside it if there is one.

    Args:
        path: the ``_hr.dat``. Either file may be gzipped.

    Returns:
        The hoppings, divided by their degeneracies and shared among their shifts. They are real
        if no imaginary part exceeds the last digit of the file.

    Raises:
        InputError: A file is cut, inconsistent or not Hermitian. The message names the line.

    Examples:
        >>> rows = [[-1, 0, 0, 1, 1, -2, 0], [1, 0, 0, 1, 1, -2, 0]]
        >>> np.savetxt("chain_hr.dat", rows, "%g", header="a chain\\n1\\n2\\n2 2", comments="")
        >>> qj.load_hoppings("chain_hr.dat").bloch([0, 0, 0]).real
        array([[-2.]])
    """
    return Hoppings(*read_hoppings(path))


def _places(sites: Any, count: int) -> list[tuple[Any, ...]]:
    """The index and the spin of each Wannier function."""
    listed = range(count) if sites is None else sites if isinstance(sites, Iterable) else ()
    places = [tuple(x) if isinstance(x, tuple | list) else (x, None) for x in listed]
    are_plain = all(len(x) == 2 and isinstance(x[0], numbers.Integral) for x in places)
    are_alike = are_plain and len({spin is None for _, spin in places}) == 1
    if not (are_alike and len(set(places)) == len(places) == count):
        raise InputError(
            f"sites must be {count} different indices, or as many pairs such as (0, 'up'), one "
            f"for each Wannier function, not {sites!r}"
        )
    return places
