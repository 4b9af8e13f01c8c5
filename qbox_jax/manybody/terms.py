"""Common terms on several sites: exchange, hopping, and the interaction within a shell."""

import itertools
from collections import Counter
from collections.abc import Iterable
from typing import Any

from ..base.arrays import is_traced, numeric
from ..base.errors import InputError
from .expression import SUMMED, Expression, Place, as_expression, elements
from .factors import Sm, Sp, Sz, c, cdag, n

_SPINS = ("up", "down")


def dot(i: Place, j: Place) -> Expression:
    """S_i . S_j, for sites that are a `Spin` or a `Fermion`.

    Args:
        i, j: the sites. If they are the same, this is the square of its spin.

    Returns:
        An expression, in units of hbar squared.

    Examples:
        >>> qj.ops.dot(0, 1)
        Sz(0) Sz(1) + 0.5 Sp(0) Sm(1) + 0.5 Sm(0) Sp(1)
    """
    return Sz(i) * Sz(j) + (Sp(i) * Sm(j) + Sm(i) * Sp(j)) / 2


def hop(i: Place, j: Place) -> Expression:
    """c+_i c_j + c+_j c_i, summed over the spins s if the sites have any. It has no minus sign.

    Args:
        i, j: two sites of one kind: `Fermion`, `SpinlessFermion` or `Boson`.

    Returns:
        A Hermitian expression. For a hopping with a phase, use `one_body`.

    Examples:
        >>> qj.ops.hop(0, 1)
        cdag(0, s) c(1, s) + cdag(1, s) c(0, s)
    """
    return _move(i, j) + _move(j, i)


def one_body(matrix: Any, sites: Iterable[Any]) -> Expression:
    """The sum of ``matrix[a, b]`` c+_a c_b: hoppings, a crystal field, or spin-orbit coupling.

    Args:
        matrix: it may be complex, sparse or traced. With a row for each site, it acts alike on both
            spins, or on spinless fermions or bosons. With two rows for each, they are its up and
            its down orbital, as in ``np.kron(orbital_part, spin_part)``.
        sites: different sites of one kind. For spin orbitals in any other order, give a pair such
            as ``(0, "up")`` for each row.

    Returns:
        An expression, with no terms for the elements that are known to be zero.

    Examples:
        >>> qj.ops.one_body([[2, 1j], [-1j, 0]], [0, 3])
        2 n(0) + 1j cdag(0, s) c(3, s) - 1j cdag(3, s) c(0, s)
    """
    matrix = matrix.toarray() if hasattr(matrix, "toarray") else matrix
    matrix, rows = numeric(matrix, "the matrix of one_body"), _listed(sites, "one_body")
    with_spin = [isinstance(x, tuple) and len(x) == 2 and x[1] in _SPINS for x in rows]
    if any(with_spin) != all(with_spin):
        raise InputError("the sites of one_body must all be pairs such as (0, 'up'), or none")
    orbitals = [tuple(x) if any(with_spin) else (x, None) for x in rows]
    _require_different(orbitals, "one_body")
    size = len(rows)
    if matrix.shape == (2 * size, 2 * size) and not any(with_spin):
        orbitals = list(itertools.product(rows, _SPINS))
    elif matrix.shape != (size, size):
        other = "" if any(with_spin) else f", or {2 * size} x {2 * size} for their spin orbitals"
        raise InputError(
            f"the matrix of one_body must be {size} x {size} for {size} sites{other}, but has "
            f"shape {matrix.shape}"
        )
    pairs = zip(itertools.product(orbitals, repeat=2), elements(matrix), strict=True)
    if not is_traced(matrix):
        pairs = itertools.compress(pairs, matrix.ravel())  # type: ignore[assignment]
    terms = (x * transfer(i, s, j, t) for ((i, s), (j, t)), x in pairs)
    return Expression({}, tuple(terms))


def kanamori(sites: Iterable[Place], U: Any, J: Any) -> Expression:
    """The rotationally invariant interaction in a shell, with spin flip and pair hopping.

    Two electrons repel by U in one orbital. In two orbitals they repel by U - 2J if their spins
    are opposite, and by U - 3J if they are parallel.

    Args:
        sites: the orbitals of the shell, each a `Fermion`.
        U, J: the repulsion and Hund's coupling. They may be traced.

    Returns:
        An expression, in the unit of U and J.

    Examples:
        >>> t2g = qj.Space([qj.ops.Fermion()] * 3, particles=2)
        >>> H = t2g.operator(qj.ops.kanamori(range(3), U=4.0, J=0.5))
        >>> print(qj.solve(H, lowest=15).energies[[0, 8, 9, 13, 14]].round(8))
        [2.5 2.5 3.5 3.5 5. ]
    """
    orbitals = _listed(sites, "kanamori")
    _require_different([(i, None) for i in orbitals], "kanamori")
    U, J = as_expression(U), as_expression(J)
    terms = [U * n(i, "up") * n(i, "down") for i in orbitals]
    for i, j in itertools.combinations(orbitals, 2):
        for s, t in itertools.product(_SPINS, repeat=2):
            terms.append((U - (3 if s == t else 2) * J) * n(i, s) * n(j, t))
        pair_hopping = cdag(i, "up") * cdag(i, "down") * c(j, "down") * c(j, "up")
        exchange = pair_hopping - Sp(i) * Sm(j)
        terms.append(J * (exchange + exchange.dag))
    return Expression({}, tuple(terms))


def transfer(i: Place, s: str | None, j: Place, t: str | None) -> Expression:
    """Takes a particle from spin t of site j to spin s of site i; without spins, any particle."""
    return cdag(i, s) * c(j, t) if s else _move(i, j)


def _move(i: Place, j: Place) -> Expression:
    """Takes any particle from j to i. The space will tell which kinds there are."""
    (((creates, destroys), _),) = (cdag(i) * c(j)).terms
    if creates.site == destroys.site:
        return n(i)
    return Expression(
        {((creates._replace(spin=SUMMED), destroys._replace(spin=SUMMED)), ()): 1 + 0j}
    )


def _listed(sites: Any, name: str) -> list[Any]:
    if is_traced(sites):
        raise InputError(f"the sites of {name} must be known while tracing: they set its terms")
    sites = sites.tolist() if hasattr(sites, "tolist") else sites
    if isinstance(sites, set | frozenset):
        raise InputError(f"the sites of {name} are a set, which has no order: give a list")
    if isinstance(sites, str) or not isinstance(sites, Iterable) or not (found := list(sites)):
        raise InputError(f"the sites of {name} must be a list such as [0, 1, 2], not {sites!r}")
    return [tuple(x) if isinstance(x, list) else x for x in found]


def _require_different(orbitals: list[Any], name: str) -> None:
    factors = Counter(word[0] for orbital in orbitals for word, _ in n(*orbital).terms)
    factor, count = factors.most_common(1)[0]
    if count > 1:
        raise InputError(f"the sites of {name} must differ, but site {factor.site} is repeated")
