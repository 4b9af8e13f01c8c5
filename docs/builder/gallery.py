"""A page for each notebook, from its stored outputs, and a card for it in gallery.md."""

import re
import sys
from pathlib import Path

from nbconvert import MarkdownExporter


def write(notebooks: Path, docs: Path) -> list[str]:
    """Returns the new pages, in the order of the notebooks' numbers."""
    paths = sorted(notebooks.glob("*.ipynb"), key=lambda path: int(path.stem.partition("-")[0]))
    folder, exporter = docs / "notebooks", MarkdownExporter()
    folder.mkdir()
    pages, cards = [], []
    for path in paths:
        text, found = exporter.from_filename(str(path), {"unique_key": path.stem})
        if not found["outputs"]:
            sys.exit(f"{path.name} has no stored plot: run make notebooks SAVE=--inplace")
        for name, image in found["outputs"].items():
            (folder / name).write_bytes(image)
        text = text.replace("](../docs/", "](../")
        text = re.sub(r"\]\(([\w-]+)\.ipynb\)", r"](\1.md)", text)
        pages.append(page := f"notebooks/{path.stem}.md")
        (docs / page).write_text(text, "utf-8")
        title, picture = text.partition("\n")[0].lstrip("# "), next(iter(found["outputs"]))
        cards.append(f"- [![{title}](notebooks/{picture})]({page})\n\n    [**{title}**]({page})\n")
    grid = "\n".join(['<div class="grid cards" markdown>\n', *cards, "</div>"])
    index = docs / "gallery.md"
    index.write_text(index.read_text("utf-8").replace("<!-- gallery -->", grid), "utf-8")
    return pages
