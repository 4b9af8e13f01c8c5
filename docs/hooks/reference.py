"""A page of the reference for each public module, which mkdocstrings fills from the docstrings."""

import dataclasses
import inspect
import re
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


def on_page_content(content: str, **_: Any) -> str:
    """Markdown takes a bra-ket such as <psi|P|psi> for a tag."""
    return re.sub(r"<(?=\w[^<>\"=]*\|)", "&lt;", content)


def _page(title: str, module: ModuleType) -> str:
    entries = [f"# {title}\n\nThe examples take `qj`, `np`, `jax` and `jnp` as imported.\n"]
    for name in sorted(module.__all__, key=str.lower):
        if callable(member := getattr(module, name)):
            entries.append(f"::: {member.__module__}.{member.__name__}")
            # Users read results, and do not make them.
            is_made = not dataclasses.is_dataclass(member) or module is qj.ops
            entries.append(f"    options:\n      merge_init_into_class: {is_made}")
            entries.append(f"      inherited_members: {member is qj.Space}\n")
    return "\n".join(entries)
