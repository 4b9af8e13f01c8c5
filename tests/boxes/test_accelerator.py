"""Chunks on an accelerator, which is mocked: the code is lowered for CUDA, or run on the CPU."""

import functools

import jax
import jax.extend
import numpy as np
import pytest
from matrices import random_hermitian
from numpy.testing import assert_allclose

import qbox_jax as qj
from qbox_jax.base import sizes
from qbox_jax.boxes import lanes

MILLION = jax.ShapeDtypeStruct((2**20,), float)
FRACTION = {"method": "continued_fraction"}
CALLS = {
    "qbox": qj.qbox,
    "derivatives by poles": functools.partial(qj.qbox_derivatives, method="poles"),
    "derivatives by fraction": functools.partial(qj.qbox_derivatives, **FRACTION),
    "appendix B": functools.partial(qj.qbox_derivatives, method="vertex", via="appendix"),
    "zbox": qj.zbox,
    "scan": qj.scan,
    "scan by fraction": functools.partial(qj.scan, **FRACTION),
    "spectral_function": functools.partial(qj.spectral_function, eta=0.1),
    "qbox_error": qj.qbox_error,
}


@pytest.fixture(scope="module")
def chains():
    """By d. They are made before any device is mocked."""
    depths = {2: 60, 4: 20, 8: 100}
    return {
        d: qj.tridiagonalize(random_hermitian(d * (k + 1)), range(d), k) for d, k in depths.items()
    }


def passes(jaxpr):
    """How often the innermost loop over chunks runs. Such a loop scans over integers."""
    most = 1
    for equation in jaxpr.eqns:
        inner = max(map(passes, jax.extend.core.jaxprs_in_params(equation.params)), default=1)
        if equation.primitive.name == "scan":
            length, last = equation.params["length"], equation.invars[-1].aval
            inner *= length if last.shape == (length,) and last.dtype.kind == "i" else 1
        most = max(most, inner)
    return most


def traced(call, chain):
    return jax.jit(lambda energies: call(chain, energies)).trace(MILLION)


@pytest.mark.parametrize("name", CALLS)
def test_a_million_energies_take_a_few_dozen_passes(chains, card, name):
    card(16e9)
    program = traced(CALLS[name], chains[8])
    assert 1 < passes(program.jaxpr.jaxpr) <= 64
    text = program.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
    assert "lapack_" not in text


@pytest.mark.parametrize("d", [2, 4])
def test_passes_follow_the_memory_of_the_device_in_use(chains, card, d):
    def count():
        alone = functools.partial(CALLS["derivatives by fraction"], fallback=False)
        return passes(traced(alone, chains[d]).jaxpr.jaxpr)

    card(2e9)
    small = count()
    with jax.default_device(jax.devices("cpu")[0]):
        assert count() >= 512
    card(8e9)
    assert small == 4 * count() <= 32


@pytest.mark.parametrize("name", ["derivatives by poles", "appendix B", "scan by fraction"])
def test_the_workspace_fits(chains, card, name):
    """By XLA's own count of temporary buffers, when it compiles those chunks for the CPU."""
    card(16e9)
    compiled = traced(CALLS[name], chains[8]).lower().compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8e9


@pytest.mark.slow
def test_known_energies_on_a_small_card(chains, card, monkeypatch):
    card(2e6)
    monkeypatch.delattr(lanes, "_call")
    monkeypatch.setattr(sizes, "HOST_TRIMMED_BYTES", 0)
    H, chain, E = random_hermitian(122), chains[2], np.linspace(-2, 2, 3001) + 0.1j
    poles, states = np.linalg.eigh(H[2:, 2:])
    vertices, factors = H[:2, 2:] @ states, 1 / (E[:, None] - poles)
    Q, Q1 = (np.einsum("iq,eq,jq->eij", vertices, f, vertices) for f in (factors, -(factors**2)))
    Q += H[:2, :2]
    for method in "poles", "continued_fraction":
        assert_allclose(qj.qbox(chain, E, method, fallback=False), Q, rtol=0, atol=1e-10)
    Z = np.linalg.solve(np.eye(2) - Q1, Q - E[:, None, None] * Q1)
    assert_allclose(qj.zbox(chain, E), Z, rtol=1e-9, atol=1e-9)
    short = chain.truncate(9)
    error = np.linalg.norm(qj.vertex_series(short, E).partial_sums[:, -1] - Q, 2, axis=(1, 2))
    assert (error <= qj.qbox_error(short, E)).all()
