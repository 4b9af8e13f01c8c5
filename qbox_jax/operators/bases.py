"""What the rows of an operator or a state mean, and whether two objects mean the same by them.

Equal sizes do not show that: Qiskit numbers its qubits from the other end, and the sectors of
opposite S_z are equally large. A plain array says nothing of its rows, and fits everything.
"""

import dataclasses
import hashlib
import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np

from ..base.errors import InputError
from .objects import classes_of


@dataclasses.dataclass(frozen=True)
class RowBasis:
    """Either a whole tensor product, with ``dims``, or some other basis, with a ``key``.

    Attributes:
        text: how a message names it.
        dims: of the factors, from the most significant digit of a row.
        kinds: the kind of site of each factor. A "Level" is only known to count from its level 0.
        from_right: whether factor 0 is the least significant, as in Qiskit.
        key: equal for equal bases.
        flat: a single factor that may only wrap an array, as in ``Qobj(matrix)``.
        space: the `Space` on which an expression acts, if there is one.
    """

    text: str = dataclasses.field(compare=False)
    size: int
    dims: tuple[int, ...] = ()
    kinds: tuple[str, ...] = ()
    from_right: bool = False
    key: Hashable = None
    flat: bool = False
    space: Any = None

    def fits(self, other: "RowBasis") -> bool:
        if any(a.flat and len(b.dims) != 1 for a, b in ((self, other), (other, self))):
            return True
        if (self.dims, self.from_right, self.key) != (other.dims, other.from_right, other.key):
            return False
        # Level 0 of a Spin is its lowest m, and in the other packages its highest.
        return all(
            a == b or ("Level" in (a, b) and "Spin" not in (a, b))
            for a, b in zip(self.kinds, other.kinds, strict=True)
        )


def require_basis(basis: RowBasis | None, given: Any, name: str) -> None:
    """Refuse an operator, a result or states whose rows are not those of H, which has ``basis``.

    Other sizes are left to the caller, for whom they may be an operator on the model space.
    """
    if isinstance(given, np.ndarray) and given.dtype == object:
        given = given.ravel().tolist()
    listed, owner = isinstance(given, list | tuple), "H"
    for part in given if listed else [given]:
        if (own := basis_of(part, basis.size if basis else 0)) is None:
            continue
        if basis is None:
            basis, owner = own, "its first state"
        if own.size == basis.size and not own.fits(basis):
            raise InputError(
                f"{name} is in the basis of {own.text}, but {owner} is in that of {basis.text}. "
                "Their rows need not be the same states: make both in one basis, or give a plain "
                "array in the order of H"
            )


def basis_of(given: Any, size: int = 0) -> RowBasis | None:
    """None if it does not tell. ``size`` is that of H, which OpenFermion's operators take on."""
    if isinstance(given, int | float | complex | str | list | np.generic | np.ndarray):
        return None
    for kind in classes_of(given):
        if kind in _READERS:
            return _READERS[kind](given, size)
    return getattr(given, "_row_basis", None)


def openfermion_qubits(given: Any, size: int) -> int:
    """Those that it names, or all those of an H of this size."""
    if hasattr(given, "n_qubits"):
        return int(given.n_qubits)
    named = max((index + 1 for term in given.terms for index, _ in term), default=1)
    return max(int(named), size.bit_length() - 1)


def _product(text: str, dims: Iterable[int], from_right: bool = False) -> RowBasis:
    dims = tuple(int(count) for count in dims if count != 1)
    kinds, several = ("Level",) * len(dims), len(dims) > 1
    return RowBasis(text, math.prod(dims), dims, kinds, from_right and several, flat=not several)


def _of_space(space: Any) -> RowBasis:
    sites = [site for site in space.sites if site.dimension > 1]
    dims, kinds = tuple(x.dimension for x in sites), tuple(type(x).__name__ for x in sites)
    # The two spins of a Fermion are not neighbouring digits of a row.
    if space.size == math.prod(dims) and "Fermion" not in kinds:
        return RowBasis(repr(space), space.size, dims, kinds, space=space)
    return RowBasis(repr(space), space.size, key=space, space=space)


def _of_nucleus(sector: Any, size: int) -> RowBasis:
    protons, neutrons = sector.nucleons
    text = (
        f"{protons} protons and {neutrons} neutrons in {len(sector.orbits)} orbits, with parity "
        f"{sector.parity:+d}, 2M = {sector.two_m} and {len(sector.limits)} limits"
    )
    return RowBasis(text, size, key=sector)


def _of_qobj(given: Any, _size: int) -> RowBasis | None:
    if not (given.isoper or given.isket):
        return None  # its conversion refuses it
    dims, size = given.dims[0], given.shape[0]
    text = f"QuTiP's dims {dims}"
    # A space with a limit on its excitations is smaller than its dims say.
    return _product(text, dims) if math.prod(dims) == size else RowBasis(text, size, key=(*dims,))


def _of_qiskit(dims: Iterable[int]) -> RowBasis:
    dims = list(dims)
    return _product(f"Qiskit's dims {dims} (qubit 0 is the lowest bit)", dims[::-1], True)


def _of_openfermion(given: Any, size: int) -> RowBasis:
    count = openfermion_qubits(given, size)
    return _product(f"OpenFermion's {count} qubits (qubit 0 is the highest bit)", [2] * count)


def _of_scqubits(given: Any, _size: int) -> RowBasis:
    dims = [part.truncated_dim for part in given.subsystem_list]
    return _product(f"scqubits' subsystems of {dims} levels", dims)


def _of_quspin(given: Any, _size: int) -> RowBasis | None:
    if (basis := given.basis) is None:
        return None
    text = f"QuSpin's {type(basis).__name__} of {basis.N} sites"
    text += "".join(f", {name}={q}" for name, q in _quspin_blocks(basis).items())
    if hasattr(basis, "states") and basis.Ns:
        text += f", from the state {basis.states[0]} down"
    if type(basis).__name__.startswith("spin_") and basis.Ns == basis.sps**basis.N:
        return _product(text, [basis.sps] * basis.N)
    return RowBasis(text, int(basis.Ns), key=_quspin_key(basis))


def _quspin_blocks(basis: Any) -> dict[str, Any]:
    blocks = {name: q for name, q in basis.blocks.items() if "block" in name and q is not None}
    if "kblock" in blocks and hasattr(basis, "L"):
        blocks["kblock"] %= basis.L // basis.blocks.get("a", 1)
    return blocks


def _quspin_key(basis: Any) -> Hashable:
    """The states and the symmetries. Sectors of different momenta may list the same states."""
    if hasattr(basis, "_basis_left"):
        return _quspin_key(basis._basis_left), _quspin_key(basis._basis_right)
    states = np.asarray(getattr(basis, "states", basis.Ns))
    states = states.astype(np.uint64) if states.dtype.kind in "iu" else states
    symmetries: Iterable[Any]
    if hasattr(basis, "_maps"):  # a general basis, whose blocks have any names
        symmetries = zip(map(tuple, basis._maps.tolist()), basis._qs.tolist(), strict=False)
    elif hasattr(basis, "_qs"):  # a user's basis, whose maps are functions
        symmetries = enumerate(np.ravel(basis._qs).tolist())
    else:
        symmetries = _quspin_blocks(basis).items()
    particles = type(basis).__name__.partition("_basis")[0]
    return particles, basis.N, hashlib.sha256(states.tobytes()).digest(), *sorted(symmetries)


_READERS: dict[str, Callable[[Any, int], RowBasis | None]] = {
    "qbox_jax.SpaceOperator": lambda x, _: _of_space(x.space),
    "qbox_jax.MolecularHamiltonian": lambda x, _: _of_space(x.space),
    "qbox_jax.ShellHamiltonian": lambda x, _: _of_nucleus(x._sector, x.size),
    "qbox_jax.Levels": lambda x, _: _of_nucleus(x._sector, len(x.states)),
    "qbox_jax.BlockChain": lambda x, _: x._run and x._run.problem.basis,
    "qutip.Qobj": _of_qobj,
    "quspin.hamiltonian": _of_quspin,
    "scqubits.HilbertSpace": _of_scqubits,
    "openfermion.QubitOperator": _of_openfermion,
    "openfermion.FermionOperator": _of_openfermion,
    "openfermion.PolynomialTensor": _of_openfermion,
    "qiskit.QuantumState": lambda x, _: _of_qiskit(x.dims()),
    "qiskit.BaseOperator": lambda x, _: _of_qiskit(x.input_dims()),
    "qiskit.SparseObservable": lambda x, _: _of_qiskit([2] * x.num_qubits),
}
