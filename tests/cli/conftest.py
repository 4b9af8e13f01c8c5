import json

import jax
import numpy as np
import pytest
from click.testing import CliRunner
from jax.experimental.compilation_cache import compilation_cache

from qbox_jax.cli import main


@pytest.fixture(autouse=True)
def _isolated(tmp_path, tmp_path_factory, monkeypatch):
    """Work in an empty folder, and keep the command's cache from the user and from other tests."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path_factory.getbasetemp() / "jax"))
    names = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
    before = {name: getattr(jax.config, name) for name in names}
    yield
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


@pytest.fixture
def run():
    """Run a command line in this process and check its exit status. Words follow the line."""

    def run(line, *words, status=0):
        result = CliRunner().invoke(main, [*line.split(), *map(str, words)], catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture
def run_json(run):
    def run_json(*arguments, **options):
        return json.loads(run(*arguments, "--json", **options).stdout, parse_constant=pytest.fail)

    return run_json


@pytest.fixture
def H():
    """A random symmetric 20 x 20 matrix, also saved as H.npy."""
    matrix = np.random.default_rng(0).normal(size=(20, 20))
    matrix = matrix + matrix.T
    np.save("H.npy", matrix)
    return matrix
