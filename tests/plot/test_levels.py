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


def test_arrows_are_as_wide_as_their_strengths():
    found = levels(qj.nuclear.built_in("sdi-sd"), "18O", 3)
    strengths = qj.nuclear.transitions(found, "E2")
    ax = qj.plot.level_scheme(found, Figure().subplots(), transitions=strengths)
    ends = [[y for _, y in arrow._posA_posB] for arrow in ax.patches]
    pairs = [(i, f) for i in range(3) for f in range(i) if strengths.B[f, i] > 0]
    assert_allclose(ends, [found.excitations[list(pair)] for pair in pairs])
    widths = [arrow.get_arrowstyle().tail_width for arrow in ax.patches]
    B = [strengths.B[f, i] for i, f in pairs]
    assert_allclose(widths, [max(widths) * x / max(B) for x in B])
    assert "W.u." in ax.get_legend().texts[0].get_text()
    with pytest.raises(qj.InputError, match="not drawn"):
        qj.plot.level_scheme(levels(pairing("n0f7/2"), (0, 2), 1), transitions=strengths)


def test_columns_that_a_transition_joins_share_their_zero():
    force = pairing("n0p1/2,n1s1/2", energies=[0, 3])
    columns = [levels(force, (0, 1), 1, parity=parity) for parity in (1, -1)]
    strengths = qj.nuclear.transitions(columns[0], "E1", columns[1])
    ax = qj.plot.level_scheme(columns, Figure().subplots(), transitions=[strengths])
    assert_allclose([lines.get_segments()[0][0, 1] for lines in ax.collections], [3, 0])
    assert len(ax.patches) == 1
