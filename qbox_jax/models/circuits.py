"""Coupled transmons, as Duffing oscillators."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..base.arrays import Array, is_traced, numeric, whole_number
from ..base.errors import InputError
from ..manybody.space import Space
from ..ops import Boson, a, adag, n
from .bonds import checked_bonds
from .model import Model, Numbers, parameter


def transmons(
    frequencies: Numbers,
    anharmonicities: Numbers,
    couplings: Mapping[tuple[int, int], Array | float],
    levels: int | Sequence[int] = 3,
    *,
    qubits: Sequence[int] | None = None,
    counter_rotating: bool = True,
) -> Model:
    """H = sum_i (w_i n_i + alpha_i n_i (n_i - 1) / 2) + sum_(ij) g (a_i + a+_i) (a_j + a+_j).

    ``basis`` is in the order of a Kronecker product of the modes. ``model_space`` holds the
    computational states |0...00>, |0...01>, ... of the qubits, with the other modes empty.

    Args:
        frequencies: w, one for each mode.
        anharmonicities: alpha, negative for a transmon. One number, or one for each mode.
        couplings: ``{(i, j): g}``, with modes counted from 0, each pair once.
        levels: how many are kept. One number, or one for each mode.
        qubits: the modes that are not couplers, ascending. By default all.
        counter_rotating: whether to keep the terms a_i a_j and a+_i a+_j.

    Returns:
        A matrix-free H, in the unit of the frequencies.

    Examples:
        >>> couplings = {(0, 1): 0.06, (1, 2): 0.06}
        >>> H = qj.models.transmons([5.0, 6.4, 5.1], -0.25, couplings, qubits=[0, 2])
        >>> H.space.labels(H.model_space)
        ['000', '001', '100', '101']
    """
    frequencies = numeric(frequencies, "frequencies")
    if frequencies.ndim != 1 or not frequencies.size:
        raise InputError(f"frequencies must list one for each mode, not shape {frequencies.shape}")
    modes = len(frequencies)
    ws = parameter(frequencies, modes, "frequencies", "mode")
    alphas = parameter(anharmonicities, modes, "anharmonicities", "mode")
    if not isinstance(couplings, Mapping):
        raise InputError("couplings must be a dictionary {(i, j): g}")
    pairs, _ = checked_bonds(list(couplings), modes, "couplings")
    gs = parameter(list(couplings.values()), len(pairs), "couplings", "pair")
    space = Space([Boson(count) for count in _levels(levels, modes)])
    H = sum(ws[i] * n(i) + alphas[i] / 2 * (adag(i) * adag(i) * a(i) * a(i)) for i in range(modes))
    for (i, j), g in zip(pairs, gs, strict=True):
        exchange = adag(i) * a(j) + a(i) * adag(j)
        H += g * ((a(i) + adag(i)) * (a(j) + adag(j)) if counter_rotating else exchange)
    return Model(space.operator(H), _leakage, (modes, _qubits(qubits, modes)))


def _leakage(layout: tuple[int, tuple[int, ...]]) -> Any:
    """Zero in the computational states, and positive in all others."""
    modes, qubits = layout
    return sum(n(i) * (n(i) - 1) if i in qubits else n(i) for i in range(modes))


def _levels(given: Any, modes: int) -> tuple[int, ...]:
    counts = [given] * modes if is_traced(given) or not np.ndim(given) else given
    if len(counts) != modes:
        raise InputError(f"levels must be one number, or one for each mode ({modes})")
    return tuple(whole_number(count, "levels", 2) for count in counts)


def _qubits(given: Sequence[int] | None, modes: int) -> tuple[int, ...]:
    if given is None:
        return tuple(range(modes))
    if is_traced(given) or np.ndim(given) != 1:
        raise InputError("qubits must be a list of Python integers")
    qubits = tuple(whole_number(mode, "qubits") for mode in given)
    if any(a >= b for a, b in itertools.pairwise((*qubits, modes))):
        raise InputError(f"qubits must be ascending modes of 0 to {modes - 1}, not {given!r}")
    return qubits
