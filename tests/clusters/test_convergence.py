"""Which sequences settle."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import qbox_jax as qj
from qbox_jax.clusters.convergence import Convergence, warn_unless_settled
from qbox_jax.errors import ConvergenceWarning, InputError

N = np.arange(1, 10)


def summed(**steps):
    count = len(next(iter(steps.values())))
    return Convergence(tuple(range(1, count + 1)), {k: np.cumsum(x, 0) for k, x in steps.items()})


@pytest.mark.parametrize("steps", [0.5**N, (-0.7) ** N, 0.5**N * (N % 2), 1.0 * (N < 3), 0.0 * N])
@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_these_settle(steps, unit):
    series = summed(J=unit * (steps + 1e3 * (N == 1)))
    assert series.settled == {"J": True}
    assert series.change["J"] == pytest.approx(unit * abs(steps[-2:]).max(), rel=1e-9, abs=0)
    assert warn_unless_settled(series, None) == ()


@pytest.mark.parametrize(
    ("steps", "size"),
    [(1.1**N, 9), ((-1.1) ** N, 9), (1.0 - N % 2, 8), (1 / N, 8), (0.1**N + 1e-6 * N, 9)],
)
def test_these_do_not_and_the_warning_names_a_cluster(steps, size):
    series = summed(good=0.5**N, J=steps)
    assert series.settled == {"good": True, "J": False}
    with pytest.warns(ConvergenceWarning, match=f"J does not settle.* ring of {size} adds"):
        notes = warn_unless_settled(series, lambda _, n: {"star": 0.1, f"ring of {n}": [0, -2]})
    assert len(notes) == 1


@pytest.mark.parametrize("steps", [[1.0], [0, 1.0], [0, 0, 0, 1.0, 0.1]])
def test_too_few_sizes_neither_settle_nor_warn(steps):
    series = summed(J=steps)
    assert series.settled == {"J": False}
    assert warn_unless_settled(series, None) == ()
    assert "settled" in repr(series)


def test_rounding_beside_a_larger_value_is_no_change():
    assert summed(J=0.5**N, zero=1e-16 * N).settled["zero"]


def test_an_array_shows_its_worst_element_and_passes_through_jit():
    series = summed(gap=np.stack([0.1**N, 0.5**N], 1))
    assert "gap[1]" in repr(series)
    np.testing.assert_allclose(jax.jit(lambda x: x.change)(series)["gap"], [1e-8, 0.5**8])


def test_the_plot():
    series = summed(J=0.5**N * (N % 2), K=0.1**N)
    values, steps = Figure().subplots(2)
    qj.plot.sizes(series, ax=values)
    np.testing.assert_allclose(values.lines[1].get_xydata().T, [N, np.cumsum(0.1**N)])
    (line,) = qj.plot.sizes(series, "J", steps, change=True).lines
    np.testing.assert_allclose(line.get_xydata().T, [N[2::2], 0.5 ** N[2::2]])
    with pytest.raises(InputError, match="no value 'L', only J, K"):
        qj.plot.sizes(series, "L")
