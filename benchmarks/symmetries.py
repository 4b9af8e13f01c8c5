"""Ground states in a symmetry sector, against QuSpin with the same symmetries.

    python benchmarks/symmetries.py [ring] [momentum] [hubbard] [gradient] [square] [--no-peer]

Every time is that of a fresh process, from the lists of bonds to the energy, with the basis and
the tables or the matrix. Imports are not counted. Without names it runs all but `square`, which
takes minutes and has no peer. QuSpin gets the faster of its general and its one-dimensional basis,
none of its checks, a real matrix where there is one, and ARPACK at a tolerance of 1e-7.
"""

import argparse
import importlib.util
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from common import describe_machine, in_fresh_process, peak_gigabytes, print_table

import qbox_jax as qj
from qbox_jax import ops

U = 4.0


class Case(NamedTuple):
    """A Heisenberg or a half-filled Hubbard model. A map is a permutation and its sector."""

    title: str
    sites: int
    bonds: list[tuple[float, int, int]]
    maps: list[tuple[np.ndarray, int]]
    flip: int | None
    hubbard: bool = False
    memory: float | None = None


def ring(
    title: str, length: int, k: int, mirror: int | None, flip: int | None, **more: Any
) -> Case:
    sites = np.arange(length)
    maps = [((sites + 1) % length, k)] + ([] if mirror is None else [(sites[::-1], mirror)])
    return Case(
        title, length, [(1.0, i, (i + 1) % length) for i in range(length)], maps, flip, **more
    )


def square(side: int) -> Case:
    x, y = np.divmod(np.arange(side**2), side)

    def site(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return x % side * side + y % side

    steps = (1.0, 1, 0), (1.0, 0, 1), (0.5, 1, 1), (0.5, 1, -1)
    bonds = [(J, i, int(j)) for J, a, b in steps for i, j in enumerate(site(x + a, y + b))]
    maps = [(images, 0) for images in (site(x + 1, y), site(x, y + 1), site(-y, x), site(y, x))]
    return Case(f"J1-J2, {side} x {side}, whole group", side**2, bonds, maps, 0, memory=6e9)


CASES = {
    "ring": ring("Heisenberg ring of 28, k = 0, reflection, flip", 28, 0, 0, 0),
    "momentum": ring("Heisenberg ring of 28, k = 2 pi / 28, flip", 28, 1, None, 1),
    "hubbard": ring("Hubbard ring of 14, k = 0, reflection", 14, 0, 0, None, hubbard=True),
    "square": square(6),
}


def space_of(case: Case) -> qj.Space:
    symmetries = [qj.Symmetry(images, sector=sector) for images, sector in case.maps]
    symmetries += [] if case.flip is None else [qj.Symmetry(flip=True, sector=case.flip)]
    if case.hubbard:
        half = case.sites // 2
        return qj.Space([ops.Fermion()] * case.sites, particles=(half, half), symmetries=symmetries)
    return qj.Space([ops.Spin(1 / 2)] * case.sites, sz=0, symmetries=symmetries)


def energy(case: Case, couplings: Any) -> Any:
    bond = (lambda i, j: -ops.hop(i, j)) if case.hubbard else ops.dot
    H = sum(J * bond(i, j) for J, (_, i, j) in zip(couplings, case.bonds, strict=True))
    if case.hubbard:
        H += U * sum(ops.n(i, "up") * ops.n(i, "down") for i in range(case.sites))
    return qj.solve(space_of(case).operator(H), lowest=1, memory=case.memory).energies[0]


def ours(case: Case) -> tuple[float, float, float, int]:
    """Seconds, the energy, the peak of memory and the size."""
    _ = qj.Space, qj.solve, jax.devices()
    start = time.perf_counter()
    found = float(energy(case, [J for J, _, _ in case.bonds]))
    return time.perf_counter() - start, found, peak_gigabytes(), space_of(case).size


def gradient(case: Case) -> tuple[float, float, float]:
    """Seconds for the first gradient in all bonds, for another, and for the energy alone then."""
    _ = qj.Space, qj.solve, jax.devices()
    couplings, times = np.array([J for J, _, _ in case.bonds]), [time.perf_counter()]
    for scale in 1, 2:
        value, slopes = jax.value_and_grad(lambda J: energy(case, jnp.unstack(J)))(
            scale * couplings
        )
        assert abs(scale * couplings @ np.asarray(slopes) - value) < 1e-8  # H is linear in them
        times.append(time.perf_counter())
    energy(case, 3 * couplings)
    first, second, alone = np.diff([*times, time.perf_counter()])
    return first, second, alone


def quspin(case: Case, general: bool) -> tuple[float, float, float, int]:
    from quspin import basis as bases
    from quspin.operators import hamiltonian

    start, half = time.perf_counter(), case.sites // 2
    blocks: dict[str, Any] = {
        f"map{k}": (images, -sector % case.sites) for k, (images, sector) in enumerate(case.maps)
    }
    if case.flip is not None:
        blocks["flip"] = -1 - np.arange(case.sites), case.flip
    if not general:
        blocks = {"kblock": case.maps[0][1]}
        blocks |= {"pblock": 1 - 2 * case.maps[1][1]} if len(case.maps) > 1 else {}
        blocks |= {} if case.flip is None else {"zblock": 1 - 2 * case.flip}
    kind = "general" if general else "1d"

    def on_bonds(factor: float) -> list[list[Any]]:
        return [[factor * J, i, j] for J, i, j in case.bonds]

    if case.hubbard:
        basis = getattr(bases, f"spinful_fermion_basis_{kind}")(
            case.sites, Nf=(half, half), **blocks
        )
        terms = [[x, on_bonds(s)] for x, s in (("+-|", -1), ("-+|", 1), ("|+-", -1), ("|-+", 1))]
        terms.append(["n|n", [[U, i, i] for i in range(case.sites)]])
    else:
        basis = getattr(bases, f"spin_basis_{kind}")(case.sites, Nup=half, pauli=0, **blocks)
        terms = [["zz", on_bonds(1)], ["+-", on_bonds(0.5)], ["-+", on_bonds(0.5)]]
    dtype = np.complex128 if 2 * case.maps[0][1] % case.sites else np.float64
    checks = {"check_symm": False, "check_herm": False, "check_pcon": False}
    H = hamiltonian(terms, [], basis=basis, dtype=dtype, **checks)
    found = H.eigsh(k=1, which="SA", tol=1e-7)[0][0]
    return time.perf_counter() - start, float(found), peak_gigabytes(), basis.Ns


def rows(names: list[str], with_peer: bool) -> Iterator[list[str]]:
    for name in names:
        seconds, found, peak, size = in_fresh_process(ours, case := CASES[name])
        peer = ["", "", ""]
        if with_peer and name != "square":
            runs = [in_fresh_process(quspin, case, general) for general in (True, False)]
            theirs, other, their_peak, their_size = min(runs)
            assert their_size == size, (their_size, size)
            peer = [
                f"{theirs:.1f} s, {their_peak:.1f} GB",
                f"{theirs / seconds:.1f}x",
                f"{abs(found - other):.0e}",
            ]
        yield [case.title, f"{size:,}", f"{found:.12f}", f"{seconds:.2f} s, {peak:.1f} GB", *peer]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", help=f"of {', '.join([*CASES, 'gradient'])}")
    parser.add_argument("--no-peer", action="store_true", help="leave QuSpin out")
    options = parser.parse_args()
    names = options.names or ["ring", "momentum", "hubbard", "gradient"]
    describe_machine()
    with_peer = not options.no_peer and importlib.util.find_spec("quspin") is not None
    if cases := [name for name in names if name != "gradient"]:
        header = "sector", "states", "energy", "qbox-jax", "QuSpin", "ratio", "difference"
        print_table(header, rows(cases, with_peer))
    if "gradient" in names:
        cold = in_fresh_process(ours, case := CASES["ring"])[0]
        first, second, warm = in_fresh_process(gradient, case)
        pairs = ("cold", cold, first), ("new couplings", warm, second)
        print_table(
            [case.title, "energy", "with its gradient in all bonds", "ratio"],
            ([title, f"{a:.2f} s", f"{b:.2f} s", f"{b / a:.1f}"] for title, a, b in pairs),
        )


if __name__ == "__main__":
    main()
