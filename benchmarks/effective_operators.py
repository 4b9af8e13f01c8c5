"""How much of a transition the effective operator of a reduced space recovers.

    python benchmarks/effective_operators.py FOLDER

FOLDER holds usdb.snt and kb3g.snt. Each transition joins the lowest levels of two values of 2J.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

from common import print_table

import qbox_jax as qj

SD, PF = ("usdb.snt", "0d5/2,1s1/2"), ("kb3g.snt", "0f7/2,1p3/2")
CASES = [
    (SD, "E2", ("18O", 4), ("18O", 0)),
    (SD, "E2", ("20O", 4), ("20O", 0)),
    (SD, "E2", ("20Ne", 4), ("20Ne", 0)),
    (SD, "E2", ("22Ne", 4), ("22Ne", 0)),
    (SD, "E2", ("24Mg", 4), ("24Mg", 0)),
    (PF, "E2", ("44Ti", 4), ("44Ti", 0)),
    (SD, "GT", ("20O", 0), ("20F", 2)),
    (SD, "GT", ("21Na", 3), ("21Ne", 3)),
]


def rows(folder: Path) -> Iterator[list[str]]:
    for (file, keep), kind, *ends in CASES:
        whole = qj.nuclear.load_interaction(folder / file)
        reduction = qj.nuclear.reduce(whole, keep, mass=int(ends[0][0][:2]))
        full, small = (
            [qj.nuclear.levels(one, name, 1, two_j=two_j) for name, two_j in ends]
            for one in (whole, reduction.interaction)
        )
        strengths = [
            f"{qj.nuclear.transitions(initial, operator, final).B[0, 0]:#.3g}".rstrip(".")
            for (initial, final), operator in [
                (full, kind),
                (small, reduction.operator(kind)),
                (small, kind),
            ]
        ]
        (implied,) = reduction.effective_charges(kind, *small).values()
        names = " to ".join(f"{name} {two_j / 2:g}" for name, two_j in ends)
        yield [f"{kind}, {names}", keep, *strengths, str(implied.round(2))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    header = ["transition", "kept", "full", "effective", "bare", "implied charges or quenching"]
    print_table(header, rows(parser.parse_args().folder))


if __name__ == "__main__":
    main()
