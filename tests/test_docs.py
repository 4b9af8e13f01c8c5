"""The README, the manual and the notebooks say what the package does."""

import ast
import json
import re
import shlex
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

import qbox_jax as qj
from qbox_jax.cli import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language)]
    marks = {"README.md": pytest.mark.optimised}
    cases = [pytest.param(page, id=page.name, marks=marks.get(page.name, ())) for page in pages]
    return pytest.mark.parametrize("page", cases)


@pages_with("python")
@pytest.mark.filterwarnings("ignore::qbox_jax.IntruderWarning")
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    names = {}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), names)
    plt.close("all")
    assert names["qj"] is qj


@pages_with("py")
def test_examples_that_need_a_file_or_a_cluster_parse(page):
    assert all(ast.parse(code).body for code in blocks(page, "py"))


def test_every_command_line_parses():
    text = "".join(code for page in PAGES for code in blocks(page, "sh"))
    helps = [command.help for command in main.commands.values()]
    assert all("Example" in text for text in helps)
    lines = re.findall(r"^\s*qbox-jax (.*)", "\n".join([text, *helps]), re.M)
    assert len(lines) > len(helps)
    for line in lines:
        name, *words = shlex.split(line, comments=True)
        main.commands[name].make_context(name, words)


def test_the_api_page_has_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text()
    names = [
        *qj.__all__,
        *qj.models.__all__,
        *qj.molecule.__all__,
        *qj.nuclear.__all__,
        *qj.plot.__all__,
    ]
    assert [name for name in names if not re.search(f"`{name}[`(]", text)] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_show_their_plots(path):
    outputs = [x for cell in json.loads(path.read_text())["cells"] for x in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [x for x in outputs if x["output_type"] == "error" or x.get("name") == "stderr"]
