"""Names are shown as the text they are."""

import io
import sys
from types import SimpleNamespace
from xml.etree import ElementTree

import matplotlib
import numpy as np
from matplotlib.figure import Figure

import qbox_jax as qj
from qbox_jax.effective.couplings import Coefficients, Couplings

PLAIN = ["_J", "J$_$", "$x$", r"\$5", "\\", "[/red]", "<b>&", "χ", "(constant)"]
SPELLED = {"\x1b[0m": r"\x1b[0m", "\udcff": r"\udcff"}


def drawn(ax):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg := io.BytesIO(), format="svg")
    return {element.text for element in ElementTree.fromstring(svg.getvalue()).iter()}


def test_legend_of_couplings():
    ax = Figure().subplots()
    ax.plot([0, 1], label="$own$")
    for names in PLAIN, [*SPELLED, "two\nlines"]:
        qj.plot.couplings([0, 1], [dict.fromkeys(names, 1.0)] * 2, ax=ax)
    assert drawn(ax) >= {*PLAIN, *SPELLED.values(), "two", "lines"}
    assert ax.get_legend().get_texts()[0].get_parse_math()


def test_labels_of_a_matrix():
    heff = SimpleNamespace(matrix=np.eye(len(PLAIN)), labels=PLAIN)
    assert drawn(qj.plot.matrix(heff, Figure().subplots())) >= {*PLAIN}


def test_printed_couplings(monkeypatch):
    names = [*PLAIN, *SPELLED, "two\nlines"]
    result = Couplings(Coefficients.fromkeys(names, 2.0), 7.0, 0.0, np.zeros((1, 1)))
    rows = [[name, "2"] for name in [*PLAIN, *SPELLED.values(), r"two\nlines"]]
    assert [line.split() for line in repr(result).split("\n")[2:]] == [*rows, ["(constant)", "7"]]
    assert "<td>&lt;b&gt;&amp;</td>" in result._repr_html_()
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(held := io.BytesIO(), "ascii"))
    print(result, flush=True)
    assert rb"\u03c7" in held.getvalue()
