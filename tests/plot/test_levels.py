import itertools

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import qbox_jax as qj
from qbox_jax.nuclear import levels, pairing


def test_degenerate_labels_do_not_overlap():
    force = pairing("n0f7/2", core=(20, 20))
    columns = {r"$\broken$": levels(force, "44Ca", 8), "odd": levels(force, "43Ca", 6)}
    figure = Figure(figsize=(5, 2.5), layout="constrained")
    ax = qj.plot.level_scheme(columns, figure.subplots())
    FigureCanvasAgg(figure).draw()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert [ax.texts[k].get_text() for k in (0, 8)] == ["0$^+$", "7/2$^-$"]
    even, odd = ax.collections
    assert_allclose([line[0, 1] for line in even.get_segments()], [0] + [4] * 3 + [6] * 4)
    assert even.get_linestyle() != odd.get_linestyle()


def test_one_level_at_its_own_energy():
    found = levels(pairing("n0f7/2"), (0, 2), 1)
    ax = qj.plot.level_scheme(found, Figure().subplots(), absolute=True)
    assert_allclose(ax.collections[0].get_segments()[0][:, 1], -4)


@pytest.mark.parametrize("results", [[], [1.0], None])
def test_only_levels_are_drawn(results):
    with pytest.raises(qj.InputError, match="level scheme"):
        qj.plot.level_scheme(results)
