"""A page of the reference for each public module, which mkdocstrings fills from the docstrings."""

import inspect
from types import ModuleType
from typing import Any

from mkdocs.structure.files import File, Files

import qbox_jax as qj

_MEMBERS = (getattr(qj, name) for name in qj.__all__)
MODULES = {
    module.__name__.replace("qbox_jax", "qj"): module
    for module in (qj, *filter(inspect.ismodule, _MEMBERS))
}


def on_config(config: Any) -> None:
    section = next(entry for entry in config.nav if "Reference" in entry)
    section["Reference"][1:1] = [f"reference/{name}.md" for name in MODULES]


def on_files(files: Files, config: Any) -> None:
    for name, module in MODULES.items():
        files.append(File.generated(config, f"reference/{name}.md", content=_page(name, module)))


def _page(title: str, module: ModuleType) -> str:
    entries = [f"# {title}\n\nThe examples take `qj`, `np`, `jax` and `jnp` as imported.\n"]
    for name in sorted(module.__all__, key=str.lower):
        if callable(member := getattr(module, name)):
            entries.append(f"::: {member.__module__}.{member.__name__}\n")
    return "\n".join(entries)
