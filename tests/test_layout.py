"""Imports run one way, and the heavy ones happen only when needed."""

import ast
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import qbox_jax as qj

PACKAGE = Path(qj.__file__).parent
ORDER = """base io operators manybody ops foreign models molecule loading chain boxes solvers
spectrum effective clusters nuclear plot cli"""


@pytest.mark.parametrize("layer", ORDER.split())
def test_a_layer_imports_only_those_before_it(layer):
    files = list((PACKAGE / layer).rglob("*.py")) or [PACKAGE / f"{layer}.py"]
    imported = {
        node.module.split(".")[0]
        for file in files
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.ImportFrom)
        and node.module
        and node.level == len(file.relative_to(PACKAGE).parts)
    }
    assert imported <= set(ORDER.partition(layer)[0].split())


def test_the_numerics_import_no_matplotlib():
    code = "import sys, qbox_jax as qj; qj.solve, qj.nuclear; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_every_lower_bound_is_the_version_that_ci_tests():
    root = Path(__file__).parents[1]
    bounds = tomllib.loads((root / "pyproject.toml").read_text())["project"]["dependencies"]
    pins = (root / ".ci" / "oldest.txt").read_text().split()
    assert {bound.replace(">=", "==") for bound in bounds} <= set(pins)
