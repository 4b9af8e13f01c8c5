"""Check the levels of a levels.json that are too large for the tests.

    python benchmarks/reference_levels.py FOLDER [--above 30000]

FOLDER holds levels.json and the .snt files that it names. The exit status is 1 if any entry fails.
"""

import argparse
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from common import once, print_table

import qbox_jax as qj


def check(folder: Path, entry: dict[str, Any]) -> tuple[Any, ...]:
    interaction = qj.nuclear.load_interaction(folder / f"{entry['interaction']}.snt")
    sector = {name: entry[name] for name in ("parity", "two_m")}
    count = len(entry["energies"])
    seconds, found = once(lambda: qj.nuclear.levels(interaction, entry["nucleus"], count, **sector))
    error = abs(found.energies - entry["energies"]).max()
    same = found.dimension == entry["dimension"] and list(found.two_j) == entry["two_j"]
    right = same and error <= entry.get("tolerance", 1e-6)
    return entry["nucleus"], f"{found.dimension:,}", f"{seconds:.1f}", f"{error:.0e}", bool(right)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--above", type=int, default=30_000, help="leave out smaller dimensions")
    options, results = parser.parse_args(), []

    def rows() -> Iterator[tuple[Any, ...]]:
        for entry in json.loads((options.folder / "levels.json").read_text()):
            if entry["dimension"] > options.above:
                results.append(check(options.folder, entry))
                yield results[-1]

    print_table(["nucleus", "n", "s", "largest error, MeV", "n, energies and J agree"], rows())
    sys.exit(not all(row[-1] for row in results))


if __name__ == "__main__":
    main()
