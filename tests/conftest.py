import os
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace

import pytest

# Compiling takes most of the time here. `make optimised` and the notebooks do without these.
QUICK = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if version("jaxlib").startswith("0.10."):
    QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK)

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture
def data():
    """The folder of other people's matrices and interactions, beside the checkout."""
    if not DATA.is_dir():
        pytest.skip("the reference files in ../shared/data are absent")
    return DATA


@pytest.fixture
def card(monkeypatch):
    """Call it to make the default device an accelerator with so many bytes. The CPU computes."""
    import jax

    def insert(memory):
        device = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": memory})
        monkeypatch.setattr(jax, "local_devices", lambda backend=None: [device])
        jax.clear_caches()

    yield insert
    jax.clear_caches()
