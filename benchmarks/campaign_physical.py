"""The questions that the campaign asks of a physical system, and their right answers."""

import functools
import itertools
import warnings
from typing import Any, NamedTuple

import campaign_systems as systems
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from campaign_systems import System
from jax.experimental import sparse

import qbox_jax as qj

ACCURACY, EPS = 1e-4, np.finfo(float).eps
FIXED = "lowest", "coupled", "H_eff", "lowest H_eff"
"""Questions with a fixed number of levels, which jit allows."""
WINDOWS = "up to", "down to", "between", "from a gap", "in a gap"
_MOST_LEVELS, _ENTRIES_A_ROW = 60, 10


class Case(NamedTuple):
    seed: int
    family: str
    question: str
    form: str  # "stored", "matrix-free" or "space"
    solver: str
    jit: bool
    is_complex: bool
    large: bool
    start: str  # "none", "good" or "misleading"


class IllPosed(Exception):
    """The input does not decide the answer, or the oracle does not know it."""


class Question(NamedTuple):
    """The arguments of a call, the right values, and the numbers of their levels."""

    arguments: dict[str, Any]
    right: np.ndarray
    numbers: np.ndarray


def case_of(seed: int) -> Case:
    rng = np.random.default_rng([seed, 3])
    family = rng.choice([*systems.FAMILIES], p=np.array([3, 3, 3, 2, 1, 1, 2, 1, 1, 1]) / 18)
    many_body = systems.FAMILIES[family] in systems.MANY_BODY
    jit, large, is_complex = rng.uniform(size=3) < (0.25, 0.4, 0.25)
    form = rng.choice(["stored", "matrix-free", "space" if many_body else "stored"])
    question = rng.choice(FIXED[:1] * 2 + FIXED + (() if jit else WINDOWS))
    if family in ("majorana", "ising", "pairing") and question in FIXED:
        question = "lowest"  # their states are not known
    solver = rng.choice(["auto", "davidson", "lanczos", "shift_invert"], p=[0.7, 0.1, 0.1, 0.1])
    start = rng.choice(["none", "good", "misleading"], p=[0.5, 0.2, 0.3])
    if solver not in ("auto", "davidson"):
        start = "none"  # the others ignore it
    if jit:  # each combination is a program to compile
        form = "space" if many_body else "stored"
        is_complex &= question == "lowest" and solver == "auto" and not large
    flags = map(bool, (jit, is_complex and form != "space", large))
    return Case(seed, *map(str, (family, question, form, solver)), *flags, str(start))


def multiplets(levels: np.ndarray, resolution: float = 1e-11) -> np.ndarray:
    """The number of the first level of each, and then the number of levels."""
    apart = np.diff(levels) > resolution * abs(levels).max()
    return np.r_[0, 1 + np.flatnonzero(apart), len(levels)]


def allowed_errors(levels: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """1e-4 of the distance to the next multiplet, the width of its own, and rounding."""
    firsts, padded = multiplets(levels), np.r_[-np.inf, levels, np.inf]
    own = np.searchsorted(firsts, numbers, "right")
    first, last = firsts[own - 1] + 1, firsts[own]
    gaps = np.minimum(padded[first] - padded[first - 1], padded[last + 1] - padded[last])
    return ACCURACY * gaps + padded[last] - padded[first] + 64 * EPS * abs(levels).max()


def window(question: str, levels: np.ndarray, rng: np.random.Generator) -> Question:
    """Its finite ends lie in gaps."""
    firsts, size = multiplets(levels, 1e-8), len(levels)
    padded, more = np.r_[-np.inf, levels, np.inf], rng.integers(1, 6)
    inner, arguments = firsts[1:-1], {}
    widest = inner[np.argmax(levels[inner] - levels[inner - 1])]
    if question == "in a gap":
        ends = np.interp([0.1, 0.9], [0, 1], levels[widest - 1 : widest + 1])
        return Question({"window": tuple(ends)}, levels[:0], np.arange(0))
    if question == "from a gap":
        choices = [(widest, size)]
        arguments["lowest"] = int(min(more, size - widest))
    elif question == "up to":
        choices = [(0, last) for last in firsts[1 : more + 1]]
    elif question == "down to":
        choices = [(first, size) for first in firsts[-2 : -2 - more : -1]]
    else:
        inside = np.argmin(abs(levels)) if rng.integers(2) else rng.integers(size)
        below, above = firsts[firsts <= inside], firsts[firsts > inside]
        choices = list(zip(below[::-1][: 1 + more // 2], above, strict=False))
    choices = [ends for ends in choices if arguments or ends[1] - ends[0] <= _MOST_LEVELS]
    if not choices:
        raise IllPosed
    numbers = np.arange(*choices[-1])[: arguments.get("lowest")]
    ends = tuple(padded[k : k + 2].mean() for k in choices[-1])
    return Question({"window": ends, **arguments}, levels[numbers], numbers)


def coupled(system: System, count: int, rng: np.random.Generator) -> Question:
    """The lowest levels that two rows see: of each multiplet, as many as its rank in them."""
    assert system.states is not None
    levels, numbers = system.levels, []
    rows = rng.choice(len(levels), 2, replace=False)
    if rng.integers(2):  # where the second level lives
        rows = np.argsort(-abs(system.states(np.array([1]))[:, 0]))[:2]
    firsts = multiplets(levels, 1e-9)
    for first, last in itertools.pairwise(firsts):
        if system.generic:
            rank, doubtful = 1, last - first > 1
        else:
            sizes = scipy.linalg.svdvals(system.states(np.arange(first, last))[rows])
            rank, doubtful = (sizes > 1e-6).sum(), ((sizes > 1e-12) & (sizes <= 1e-6)).any()
        if doubtful:
            raise IllPosed
        numbers = [*numbers, *range(first, first + rank)][:count]
        if len(numbers) == count:
            break
    return Question({"model_space": rows, "lowest": count}, levels[numbers], np.array(numbers))


def effective(system: System, lowest: bool, rng: np.random.Generator) -> Question:
    """H_eff of two levels: in the rows where they peak, or else in vectors that lie near them."""
    H, levels = system.matrix, system.levels
    first = 0 if lowest else rng.choice([0, rng.integers(8), rng.integers(len(levels) - 1)])
    numbers = first + np.arange(2)
    states = eigenstates(system, numbers)
    space = abs(states).argmax(axis=0)
    amplitudes = states[space]
    alone = np.isin(first + np.arange(3), multiplets(levels, 1e-9)).all()
    if not (alone and scipy.linalg.svdvals(amplitudes)[-1] ** 2 > 0.55):
        others = rng.normal(size=states.shape)
        for level in levels[numbers]:  # which takes out their whole multiplets
            others = H @ others - level * others
        if (length := np.linalg.norm(others, axis=0)).min() < 1e-6:
            raise IllPosed
        space = np.linalg.qr(states @ [[0.8, 0.6], [-0.6, 0.8]] + 0.4 * others / length)[0]
        amplitudes = space.conj().T @ states
    unitary = scipy.linalg.polar(amplitudes)[0]
    arguments = {"model_space": space, "states": "lowest" if lowest else "overlap"}
    return Question(arguments, unitary * levels[numbers] @ unitary.conj().T, numbers)


def eigenstates(system: System, numbers: np.ndarray) -> np.ndarray:
    """Orthonormal, and real if H is."""
    assert system.states is not None
    states = system.states(numbers)
    if system.matrix.dtype.kind == "c" or states.dtype.kind != "c":
        return states
    return np.linalg.qr((states * np.exp(0.7j)).real)[0]


def first_guess(
    kind: str, system: System, first: int, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Nearly the right states; or exact ones that skip the first, and so have no residual."""
    size = len(system.levels)
    if system.states is None:  # the rows of least energy, or any
        rows = (
            np.argsort(system.matrix.diagonal().real) if kind == "good" else rng.permutation(size)
        )
        return 1.0 * (np.arange(size)[:, None] == rows[:count])
    first = min(first + (kind == "misleading") * rng.integers(1, 4), size - count)
    noise = (kind == "good") * 1e-3 * rng.normal(size=(size, count)) / size**0.5
    return eigenstates(system, first + np.arange(count)) + noise


def pose(case: Case) -> tuple[System, Question]:
    rng = np.random.default_rng([case.seed, 4])
    system = systems.FAMILIES[case.family](rng, case.large)
    if case.is_complex:
        system = system.in_gauge(np.exp(2j * np.pi * rng.uniform(size=len(system.levels))))
    count = 4 if case.jit else int(rng.choice([1, 2, 4, 10]))
    if case.question == "lowest":
        question = Question({"lowest": count}, system.levels[:count], np.arange(count))
    elif case.question == "coupled":
        question = coupled(system, min(count, 4), rng)
        if case.jit and len(question.right) < count:
            raise IllPosed  # the levels that do not exist are NaN
    elif case.question in FIXED:
        question = effective(system, case.question == "lowest H_eff", rng)
    else:
        question = window(case.question, system.levels, rng)
    if case.start != "none" and len(numbers := question.numbers):
        question.arguments["start"] = first_guess(case.start, system, numbers[0], len(numbers), rng)
    return system, question


def ask(H: Any, **arguments: Any) -> tuple[Any, Any]:
    """The values, and whether they are said to have converged."""
    if "states" in arguments:
        heff = qj.effective_hamiltonian(H, **arguments)
        return heff.matrix, heff.converged
    spectrum = qj.solve(H, **arguments)
    return spectrum.energies, spectrum.converged.all()


compiled = jax.jit(ask, static_argnames=("lowest", "states", "solver"))


def answer(case: Case, system: System, arguments: dict[str, Any]) -> tuple[Any, Any]:
    H, call = system.matrix, functools.partial(compiled if case.jit else ask, solver=case.solver)
    if case.form == "space":
        assert system.terms is not None
        H = system.terms[0].operator(system.terms[1])
    elif case.form == "matrix-free":
        call = functools.partial(call, diagonal=H.diagonal().real if case.seed % 3 else None)
        H = scipy.sparse.linalg.aslinearoperator(H)
    elif case.jit:  # on a pattern of fixed length, so that it compiles once
        H = H.tocoo()
        padding = 0, _ENTRIES_A_ROW * H.shape[0] - H.nnz
        indices = np.pad(np.stack(H.coords, axis=1).astype(np.int32), (padding, (0, 0)))
        H = sparse.BCOO((jnp.asarray(np.pad(H.data, padding)), jnp.asarray(indices)), shape=H.shape)
    return call(H, **arguments)


def judge(case: Case) -> tuple[str, str]:
    """ "right", "flagged", "WRONG" or "ill-posed", and the figures."""
    try:
        system, (arguments, right, numbers) = pose(case)
    except IllPosed:
        return "ill-posed", ""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            values, converged = map(np.asarray, answer(case, system, arguments))
    except qj.InputError as error:
        return "flagged", str(error)[:80]
    except Exception as error:
        return "WRONG", repr(error)[:200]
    figures = f"got {values}, right {right}"
    if not converged or qj.ConvergenceWarning in [w.category for w in caught]:
        return "flagged", figures
    allowed = allowed_errors(system.levels, numbers)
    allowed = allowed.max() if right.ndim == 2 else allowed
    is_right = values.shape == right.shape and (abs(values - right) <= allowed).all()
    return ("right" if is_right else "WRONG"), figures
