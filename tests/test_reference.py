"""Every public function says what it takes and gives, and has an example that runs."""

import doctest
import inspect
import re

import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import qbox_jax as qj


def public(module):
    for name in module.__all__:
        member = getattr(module, name)
        if inspect.ismodule(member):
            yield from public(member)
        elif callable(member):
            yield f"{module.__name__}.{name}".removeprefix("qbox_jax."), member


PUBLIC = dict(public(qj))
FUNCTIONS = [name for name, member in PUBLIC.items() if not inspect.isclass(member)]
EXAMPLES = {
    test.name: test
    for name, member in PUBLIC.items()
    for test in doctest.DocTestFinder().find(member, name)
    if test.examples
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_has_args_returns_and_an_example(name):
    text, signature = inspect.getdoc(PUBLIC[name]), inspect.signature(PUBLIC[name])
    entries = re.findall(r"^    ([\w, *]+):", text.partition("Args:")[2], re.M)
    assert set(signature.parameters) <= set(re.findall(r"\w+", " ".join(entries)))
    assert "Returns:" in text or signature.return_annotation in (None, "None")
    assert "Examples:\n    >>> " in text
    assert name in EXAMPLES


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    EXAMPLES[name].globs = {"qj": qj, "np": np, "jax": jax, "jnp": jax.numpy}
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    assert runner.run(EXAMPLES[name]).failed == 0
    plt.close("all")
