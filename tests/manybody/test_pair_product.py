"""The two-body kernel against its JAX form, and JAX's transformations through both.

tests/nuclear and tests/molecule compare the operators with second quantisation.
"""

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qbox_jax as qj
from qbox_jax.base import kernel
from qbox_jax.manybody.pair_product import _in_jax, apply

compiled = pytest.mark.skipif(kernel.library() is None, reason="the kernel is not in use")


def scrambled(nucleus, orbits="0p1/2,0d5/2,1s1/2", **options):
    """Real tables with random elements, which are not symmetric."""
    H = qj.nuclear.hamiltonian(qj.nuclear.pairing(orbits, core=(0, 0)), nucleus, **options)
    values, parts = H.params
    return H.with_params((np.random.default_rng(0).normal(size=values.shape), parts))


def block(H, width, dtype=float):
    numbers = np.random.default_rng(1).normal(size=(2, H.size, width))
    return (numbers[0] + 1j * numbers[1] if np.dtype(dtype).kind == "c" else numbers[0]).astype(
        dtype
    )


@compiled
@pytest.mark.parametrize(
    ("nucleus", "options"),
    [((3, 7), {"limits": "0d5/2=3-6"}), ((1, 4), {"parity": -1}), ((0, 5), {})],
)
def test_the_kernel_equals_the_jax_form(nucleus, options):
    H = scrambled(nucleus, **options)
    x = block(H, 3, complex)
    assert_allclose(apply(H.params, x), jax.jit(_in_jax)(x, *H.params), atol=1e-12)


@compiled
@pytest.mark.kernel
@pytest.mark.parametrize("nucleus", [(4, 5), (1, 4), (5, 0), (0, 0), (10, 9)])
def test_any_width_type_thread_count_and_instruction_set(nucleus):
    H, best = scrambled(nucleus), kernel.library()
    x = block(H, 15)
    expected = np.column_stack([H @ column for column in x.T])
    assert_allclose(H @ x, expected, atol=1e-12)
    assert_allclose(apply(H.params, x * (1 - 2j)), expected * (1 - 2j), atol=1e-12)
    for dtype in np.float32, np.complex64:
        product = apply(H.params, x.astype(dtype))
        assert product.dtype == dtype
        assert_allclose(product, expected, atol=1e-4)
    arrays = x, *jax.tree.leaves(H)
    baseline = kernel.Library(best.path.with_name("kernel_baseline.so"))
    assert_allclose(baseline.call("two_body", x.shape, float, arrays), expected, atol=1e-12)
    usual, results = best.threads, []
    try:
        for threads in 1, 3, 7:
            best.set_threads(threads)
            results.append(H @ x)
    finally:
        best.set_threads(usual)
    assert_array_equal(results[1:], [results[0]] * 2)


@pytest.mark.kernel
@pytest.mark.parametrize("share", [0.01, 0.1])
def test_elements_that_are_zero_are_skipped_rightly(share):
    H = scrambled((3, 4))
    (values, parts), x = H.params, block(H, 2)
    few = np.sin(values) * (np.random.default_rng(2).uniform(size=values.shape) < share)
    assert_allclose(apply((few, parts), x), apply((values + few, parts), x) - H @ x, atol=1e-12)


@compiled
@pytest.mark.kernel
def test_faults_of_the_kernel_reach_python_and_xla():
    H = scrambled((2, 2))
    (values, parts), x = H.params, block(H, 1)
    assert_allclose(jax.jit(apply)(H.params, x), H @ x, atol=1e-13)
    for multiply in apply, jax.jit(apply):
        with pytest.raises(RuntimeError, match="the elements do not fit the tables"):
            jax.block_until_ready(multiply((values[:-1], parts), x))


@pytest.fixture(params=["kernel", "jax"])
def either(request):
    if request.param == "jax":
        with kernel.using(None):
            yield
    elif kernel.library() is None:
        pytest.skip("the kernel is not in use")
    else:
        yield


def test_transformations_follow_from_bilinearity(either):
    H = scrambled((0, 3))
    (values, parts), x = H.params, block(H, 2, complex)
    change, cotangent = np.cos(np.arange(len(values))), x[::-1] ** 2
    matrix, slope = (apply((v, parts), np.eye(H.size)) for v in (values, change))

    def product(values, x):
        return apply((values, parts), x)

    @jax.jit
    def transformed(values, x):
        return (
            jax.vmap(product, (None, 2))(values, jnp.stack([x, 2 * x], axis=2)),
            jax.vmap(product, (0, None))(jnp.stack([values, change]), x),
            jax.jvp(product, (values, x), (change, cotangent))[1],
            jax.vjp(product, values, x)[1](cotangent),
        )

    blocks, matrices, tangent, (by_values, by_block) = transformed(values, x)
    assert_allclose(blocks, [matrix @ x, 2 * matrix @ x], atol=1e-12)
    assert_allclose(matrices, [matrix @ x, slope @ x], atol=1e-12)
    assert_allclose(tangent, slope @ x + matrix @ cotangent, atol=1e-12)
    assert_allclose(by_block, matrix.T @ cotangent, atol=1e-12)
    assert_allclose(by_values @ change, (cotangent * (slope @ x)).sum().real, rtol=1e-12)
    assert_allclose(H.diagonal(), matrix.diagonal(), atol=1e-13)


@compiled
def test_only_one_cpu_calls_the_kernel():
    H = scrambled((2, 2))
    multiply, x = jax.jit(lambda H, x: H @ x), block(H, 2)
    assert "qbox_two_body" in multiply.lower(H, x).as_text()
    for_gpu = multiply.trace(H, x).lower(lowering_platforms=("cuda",)).as_text()
    exported = jax.export.export(multiply, platforms=["cpu"])(H, x).mlir_module()
    assert "custom_call" not in for_gpu + exported
