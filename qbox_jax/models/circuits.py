"""Coupled transmons, as Duffing oscillators."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import Array, is_traced, namespace, numeric, on_device, whole_number
from ..errors import InputError
from .bonds import Bonds, checked_bonds
from .model import (
    Model,
    Numbers,
    Tables,
    Terms,
    assemble,
    parameter,
    require_memory,
    weighted_sum,
)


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
    """
    frequencies = numeric(frequencies, "frequencies")
    if frequencies.ndim != 1 or not frequencies.size:
        raise InputError(f"frequencies must list one for each mode, not shape {frequencies.shape}")
    modes = len(frequencies)
    frequencies = parameter(frequencies, modes, "frequencies", "mode")
    anharmonicities = parameter(anharmonicities, modes, "anharmonicities", "mode")
    if not isinstance(couplings, Mapping):
        raise InputError("couplings must be a dictionary {(i, j): g}")
    pairs, _ = checked_bonds(list(couplings), modes, "couplings")
    g = parameter(list(couplings.values()), len(pairs), "couplings", "pair")
    steps = ((1, -1), (-1, 1), (1, 1), (-1, -1))[: 4 if counter_rotating else 2]
    structure = _levels(levels, modes), pairs, steps, _qubits(qubits, modes)
    (n,) = _tables(*structure).occupations
    diagonal = weighted_sum(frequencies, n) + weighted_sum(anharmonicities, n * (n - 1) // 2)
    return assemble(_tables, structure, diagonal, namespace(g).repeat(g, len(steps)))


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


@functools.lru_cache(maxsize=4)
def _tables(levels: tuple[int, ...], pairs: Bonds, steps: Bonds, qubits: tuple[int, ...]) -> Tables:
    size, count = math.prod(levels), len(pairs) * len(steps)
    require_memory(size, size * (24 * count + 12 * len(levels)))
    n = np.indices(levels, np.int32).reshape(len(levels), size)
    rows = np.arange(size, dtype=np.int32)
    columns, factors = np.empty((count, size), np.int32), np.ones((count, size))
    for term, (pair, step) in enumerate(itertools.product(pairs, steps)):
        shift = 0
        for mode, change in zip(pair, step, strict=True):
            upper = n[mode] + (change > 0)
            factors[term] *= np.sqrt(upper) * (upper < levels[mode])
            shift += change * math.prod(levels[mode + 1 :])
        columns[term] = np.where(factors[term], rows + shift, rows)
    highest = np.isin(np.arange(len(levels)), qubits)
    computational = np.flatnonzero((n <= highest[:, None]).all(axis=0))
    return Tables((n,), (Terms(on_device(columns), on_device(factors)),), computational)
