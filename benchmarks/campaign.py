"""A seeded search for wrong values that are not flagged.

    python benchmarks/campaign.py [COUNT [FIRST]] [--only {synthetic,physical}] [--processes N]

Each seed is one problem of `campaign_problems`, one question and one way to ask it. For every ten
there is also a large physical system, from `campaign_physical`, with seeds of its own. A result is
*flagged* if it says that it has not converged, is NaN, or raises an `InputError`. Any other must be
right: a level to 1e-4 of the distance to the next, and a coupling or a derivative to 1e-4 of
itself. Beside that, each may err by as much as rounding the input changes it. The package's own
tolerance plays no part.
"""

import argparse
import collections
import functools
import multiprocessing
import os
import sys
import time
import warnings
from typing import Any, NamedTuple

import campaign_physical as physical
import campaign_problems as problems
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from campaign_physical import ACCURACY, EPS
from common import print_table
from jax.experimental import sparse

import qbox_jax as qj

LOWEST, LARGE, ENTRIES = 3, 1_280, 24_000
"""The levels asked for; the rows of a large H, which is beyond the dense solver's; its entries."""
QUESTIONS = ("levels", "coupled levels", "coupling", "slope", "curvature", "coupling's slope")


class Case(NamedTuple):
    seed: int
    family: str
    question: str
    form: str  # "small", "padded", "large" or "matrix-free"
    solver: str
    jit: bool
    is_complex: bool


def case_of(seed: int) -> Case:
    rng = np.random.default_rng([seed, 0])
    family = rng.choice([*problems.FAMILIES, "grid"])
    form = rng.choice(["small", "padded", "large", "matrix-free"], p=[0.87, 0.03, 0.08, 0.02])
    question, jit, is_complex = rng.choice(QUESTIONS), rng.uniform() < 0.4, rng.uniform() < 0.3
    solver = "auto"
    if family == "grid":
        question, is_complex = rng.choice(["levels", "coupled levels", "window"]), False
        form, jit = (
            ("small" if form == "small" else "large"),
            jit and form == "small" and question != "window",
        )
    elif form == "padded" and question in ("levels", "slope", "curvature"):
        question = "coupled levels"
    if form != "small":
        jit = jit and question in QUESTIONS[:3] and not is_complex
        question = "slope" if question == "curvature" else question
        if form == "large" and not jit and rng.uniform() < 0.4:
            solver = rng.choice(["davidson", "lanczos", "shift_invert"])
    if form == "matrix-free":
        question, jit = (question if question in QUESTIONS[:3] else "coupling"), False
    return Case(seed, *map(str, (family, question, form, solver)), bool(jit), bool(is_complex))


def ask(question: str, solver: str, H: Any, rows: Any, **more: Any) -> tuple[Any, Any]:
    """The numbers that a question wants, and whether they are said to have converged."""
    if question.startswith("coupling"):
        result = qj.effective_hamiltonian(H, rows, solver=solver, **more)
        return result.matrix[0, 1][None], result.converged
    space = rows if question == "coupled levels" else None
    result = qj.solve(H, space, lowest=LOWEST, solver=solver, **more)
    return result.energies, result.converged.all()


def along(question: str, solver: str, H: Any, change: Any) -> tuple[Any, Any]:
    """The same for H + t change at t = 0, with the derivative that the question wants."""

    def at(t: Any) -> tuple[Any, Any]:
        if isinstance(H, sparse.BCOO):
            moved = sparse.BCOO((H.data + t * change, H.indices), shape=H.shape)
            return ask(question, solver, moved, [0, 1])
        return ask(question, solver, H + t * change, [0, 1])

    def scalar(t: Any) -> tuple[Any, Any]:
        values, converged = at(t)
        return values[0].real, converged

    if question in QUESTIONS[:3]:
        return at(0.0)
    slope = jax.grad(scalar, has_aux=True)
    if question == "curvature":
        _, value, converged = jax.jvp(slope, (0.0,), (1.0,), has_aux=True)
        return value[None], converged
    value, converged = slope(0.0)
    return value[None], converged


compiled = jax.jit(along, static_argnums=(0, 1))


def as_bcoo(H: Any, change: Any) -> tuple[sparse.BCOO, Any]:
    """On a pattern of fixed length, so that it compiles once."""
    rows, columns = (abs(H) + abs(change)).nonzero()
    padding = (0, ENTRIES - len(rows))
    indices = np.pad(np.stack([rows, columns], axis=1), (padding, (0, 0)))
    data, moved = (jnp.asarray(np.pad(x[rows, columns], padding)) for x in (H, change))
    return sparse.BCOO((data, jnp.asarray(indices)), shape=H.shape), moved


def answer(case: Case, H: Any, change: Any) -> tuple[Any, Any]:
    if case.form == "matrix-free":
        operator = scipy.sparse.linalg.aslinearoperator(H)
        return ask(case.question, case.solver, operator, [0, 1], diagonal=H.diagonal())
    if not case.jit and case.question in QUESTIONS[:3]:
        return ask(case.question, case.solver, H, [0, 1])
    if case.form != "small":
        H, change = as_bcoo(H, change)
    return (compiled if case.jit else along)(case.question, case.solver, H, change)


def expected(case: Case, core: problems.Core) -> tuple[np.ndarray, np.ndarray, float] | None:
    """The right values, the error allowed, and the range of the levels that matter.

    None if the question has no answer that the input decides.
    """
    exact = problems.Exact(core)
    levels, order = exact.levels, {"slope": 1, "coupling's slope": 1, "curvature": 2}
    if case.question.startswith("coupling"):
        volumes = exact.volumes()
        best, second = sorted(volumes, key=volumes.__getitem__, reverse=True)[:2]
        if volumes[second] > 0.9 * volumes[best] or volumes[best] < 0.05:
            return None
        # The default states are those that no single exchange improves. There may be two such sets.
        for other in volumes.keys() - {best}:
            if all(volumes[x] <= volumes[other] for x in volumes if {*x} & {*other}):
                return None
        functions, top = [problems.coupling(best)], levels[max(best)]
    else:
        numbers = (
            exact.coupled(case.family) if case.question == "coupled levels" else range(len(levels))
        )
        numbers = numbers[: LOWEST + 1]
        functions = [
            lambda levels, _, k=k: levels[k]
            for k in numbers[: 1 if case.question in order else LOWEST]
        ]
        top = levels[numbers[-1]]
        if case.question in order and levels[1] - levels[0] < (
            1e-12 if case.form == "small" else 1e-9
        ) * abs(levels[0]):
            return None  # one level of a multiplet has no derivative
    right = np.array([exact.value(f, order.get(case.question, 0)) for f in functions])
    if case.question in order:
        right = right.real
    scale = abs(right)
    if case.question.endswith("levels"):
        gaps = np.diff(np.r_[-np.inf, levels[list(numbers)]])
        scale = np.minimum(gaps[:-1], gaps[1:])
    return right, ACCURACY * scale + 8 * EPS * abs(right), max(top - levels[0], 1e-3 * abs(top))


def rounding_effect(case: Case, core: problems.Core, right: np.ndarray) -> np.ndarray:
    """How much the right values move if each element of H changes by a few roundings."""
    effects = []
    for draw in range(3):
        noise = np.random.default_rng([case.seed, 2, draw]).normal(size=core.matrix.shape)
        other = core._replace(matrix=core.matrix * (1 + 16 * EPS * (noise + noise.T)))
        moved = None if case.family == "symmetric" else expected(case, other)
        effects.append(0 * abs(right) if moved is None else abs(moved[0] - right))
    return np.max(effects, axis=0)


def judge(case: Case) -> tuple[str, str]:
    """ "right", "flagged", "WRONG" or "ill-posed", and the figures."""
    rng = np.random.default_rng([case.seed, 1])
    if case.family == "grid":
        H, levels = problems.grid(rng, 200 if case.form == "small" else 2 * LARGE)
        first = rng.integers(5, 30) if case.question == "window" else 0
        right, gaps = levels[first : first + LOWEST], np.diff(levels, prepend=-np.inf)
        allowed = (
            ACCURACY * np.minimum(gaps[:-1], gaps[1:])[first : first + LOWEST]
            + 64 * EPS * abs(H.diagonal(1)).max()
        )
        middles = (
            levels[first - 1 :][: LOWEST + 1] + gaps[first:][: LOWEST + 1] / 2 if first else None
        )
        rows = [abs(int(np.argmin(H.diagonal())) - 5)]

        def call() -> tuple[Any, Any]:
            if middles is not None:
                result = qj.solve(H, window=(middles[0], middles[-1]), solver=case.solver)
                return result.energies, result.converged.all()
            function = functools.partial(ask, case.question, case.solver)
            return (
                compiled_grid(case.question, H.toarray(), np.array(rows))
                if case.jit
                else function(H, rows)
            )

    else:
        core = problems.core(case.family, rng, case.is_complex)
        if (oracle := expected(case, core)) is None:
            return "ill-posed", ""
        right, allowed, span = oracle
        if case.question in ("slope", "curvature"):  # an error that moves no level by a rounding
            allowed = allowed + EPS * abs(core.change[0, 0])
        H, change = core.matrix, core.change
        if case.form == "padded":
            H, change = problems.padded(core, LARGE)
        elif case.form != "small":
            if np.diff(problems.Exact(core).levels[:6]).min() < 1e-9 * span:
                return (
                    "ill-posed",
                    "",
                )  # beside the partner's elements, those levels are one cluster
            H, change = problems.with_partner(core, LARGE, 4 * span)
            # Adding the partner rounds the diagonal.
            allowed = allowed + 8 * EPS * H[0, 0].real * case.question.endswith("levels")
        call = functools.partial(answer, case, H, change)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            values, converged = map(np.asarray, call())
    except qj.InputError as error:
        return "flagged", str(error)[:80]
    except Exception as error:
        return "WRONG", repr(error)[:200]
    figures = f"got {values}, right {right}"
    if (
        not converged
        or np.isnan(values).any()
        or qj.ConvergenceWarning in [w.category for w in caught]
    ):
        return "flagged", figures
    if values.shape != right.shape:
        return "WRONG", figures
    if case.family != "grid" and (abs(values - right) > allowed).any():
        allowed = allowed + rounding_effect(case, core, right)
    return ("right" if (abs(values - right) <= allowed).all() else "WRONG"), figures


@functools.partial(jax.jit, static_argnums=0)
def compiled_grid(question: str, H: Any, rows: Any) -> tuple[Any, Any]:
    return ask(question, "auto", H, rows)


def run(case: Case | physical.Case) -> tuple[Case | physical.Case, str, str, float]:
    start = time.perf_counter()
    verdict = judge(case) if isinstance(case, Case) else physical.judge(case)
    return case, *verdict, time.perf_counter() - start


def groups(case: Case | physical.Case) -> list[str]:
    """The rows of the table in which a case counts."""
    way = "jit" if case.jit else "eager"
    if isinstance(case, Case):
        kinds, large = [f"synthetic: {case.family}"], case.form != "small"
    else:
        kinds, large = [f"physical: {case.family}"], True
        kinds += [f"physical, {way}", f"physical, {case.form}", f"physical, start {case.start}"]
        kinds += ["physical, over 4,096 rows"] * case.large
    solver = "auto" if case.solver == "auto" else "named solver"
    return ["all", f"large, {solver}, {way}" if large else "small", *kinds]


def cases(count: int, first: int, only: str | None) -> list[Case | physical.Case]:
    """With ``only``, the count and the first seed are those of that kind."""
    if only is not None:
        return [
            *map(physical.case_of if only == "physical" else case_of, range(first, first + count))
        ]
    tenth = (first + count) // 10 - first // 10
    return cases(tenth, first // 10, "physical") + cases(count, first, "synthetic")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    # A few seeds in a hundred are ill-posed, so the default poses over 10,000 problems.
    parser.add_argument("count", type=int, nargs="?", default=10_500)
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument("--only", choices=["synthetic", "physical"])
    parser.add_argument("--processes", type=int)
    options = parser.parse_args()
    tallies: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    # A process keeps every program that it has compiled, so it is replaced now and then.
    with multiprocessing.get_context("spawn").Pool(options.processes, maxtasksperchild=500) as pool:
        chosen = cases(options.count, options.first, options.only)
        for case, verdict, figures, seconds in pool.imap_unordered(run, chosen):
            if verdict in ("WRONG", "flagged"):
                print(verdict, *case, f"{seconds:.1f} s", *figures.split(), flush=True)
            for group in groups(case):
                tallies[group][verdict] += 1
    rows = []
    for group, tally in sorted(tallies.items()):
        posed = tally.total() - tally["ill-posed"]
        share = f"{tally['flagged'] / max(posed, 1):.1%}"
        rows.append([group, posed, tally["WRONG"], tally["flagged"], share])
    print_table(["", "problems", "wrong and not flagged", "flagged", "share flagged"], rows)
    sys.exit(tallies["all"]["WRONG"] > 0)


if __name__ == "__main__":
    main()
