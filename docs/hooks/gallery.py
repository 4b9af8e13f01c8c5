"""A page for each notebook, from its stored outputs, and a card for it in gallery.md."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

NOTEBOOKS = sorted(
    (Path(__file__).parents[2] / "notebooks").glob("*.ipynb"),
    key=lambda path: int(path.stem.partition("-")[0]),
)
_cards: list[str] = []


def on_config(config: Any) -> None:
    section = next(entry for entry in config.nav if "Gallery" in entry)
    section["Gallery"] = ["gallery.md", *(f"notebooks/{path.stem}.md" for path in NOTEBOOKS)]


def on_files(files: Files, config: Any) -> None:
    _cards.clear()
    for path in NOTEBOOKS:
        text, found = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
        for name, image in found["outputs"].items():
            files.append(File.generated(config, f"notebooks/{name}", content=image))
        text = text.replace("](../docs/", "](../")
        text = re.sub(r"\]\(([\w-]+)\.ipynb\)", r"](\1.md)", text)
        files.append(File.generated(config, f"notebooks/{path.stem}.md", content=text))
        title, picture = text.partition("\n")[0].lstrip("# "), next(iter(found["outputs"]))
        page = f"notebooks/{path.stem}.md"
        _cards.append(f"- [![{title}](notebooks/{picture})]({page})\n\n    [**{title}**]({page})\n")


def on_page_markdown(markdown: str, **_: Any) -> str:
    grid = "\n".join(['<div class="grid cards" markdown>\n', *_cards, "</div>"])
    return markdown.replace("<!-- gallery -->", grid)
