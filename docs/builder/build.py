"""Build the manual in ``site/``: copy docs/, add the pages that are generated, and run Zensical."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import commands
import gallery
import reference
import yaml

BUILDER = Path(__file__).resolve().parent
ROOT = BUILDER.parents[1]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        project = Path(folder)
        write_project(project)
        # Zensical imports `markup` from here.
        path = os.pathsep.join(filter(None, [str(BUILDER), os.environ.get("PYTHONPATH")]))
        build = [sys.executable, "-m", "zensical", "build", "--strict"]
        status = subprocess.call(build, cwd=project, env=os.environ | {"PYTHONPATH": path})
        if status:
            sys.exit(status)
        shutil.rmtree(ROOT / "site", ignore_errors=True)
        shutil.move(project / "site", ROOT / "site")


def write_project(project: Path) -> None:
    docs = project / "docs"
    shutil.copytree(ROOT / "docs", docs, ignore=shutil.ignore_patterns(BUILDER.name))
    added = {
        "gallery.md": gallery.write(ROOT / "notebooks", docs),
        "api.md": reference.write(docs),
        "commands.md": commands.write(docs),
    }
    config = yaml.safe_load((ROOT / "mkdocs.yml").read_text("utf-8"))
    config["nav"] = list(_extended(config["nav"], added))
    pages = {path.relative_to(docs).as_posix() for path in docs.rglob("*.md")}
    if odd := pages ^ set(_pages(config["nav"])):  # Zensical checks links, but not this
        sys.exit(f"docs/ and the nav of mkdocs.yml differ in {', '.join(sorted(odd))}")
    (project / "mkdocs.yml").write_text(yaml.safe_dump(config, sort_keys=False), "utf-8")


def _extended(nav: list[Any], added: Mapping[str, list[str]]) -> Iterator[Any]:
    """The entries of the navigation, each page followed by those that are added to it."""
    for entry in nav:
        [(title, target)] = entry.items()
        if isinstance(target, list):
            yield {title: list(_extended(target, added))}
        else:
            yield from (entry, *added.get(target, ()))


def _pages(nav: Any) -> Iterator[str]:
    if isinstance(nav, str):
        yield nav
    else:
        for entry in nav.values() if isinstance(nav, dict) else nav:
            yield from _pages(entry)


if __name__ == "__main__":
    main()
