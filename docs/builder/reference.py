"""A page of the reference for each public module, which mkdocstrings fills from the docstrings."""

import dataclasses
import inspect
from pathlib import Path
from types import ModuleType

import qbox_jax as qj

_MEMBERS = (getattr(qj, name) for name in qj.__all__)
MODULES = {
    module.__name__.replace("qbox_jax", "qj"): module
    for module in (qj, *filter(inspect.ismodule, _MEMBERS))
}


def write(docs: Path) -> list[str]:
    """Returns the new pages."""
    (docs / "reference").mkdir(exist_ok=True)
    pages = {f"reference/{name}.md": _page(name, module) for name, module in MODULES.items()}
    for page, text in pages.items():
        (docs / page).write_text(text, "utf-8")
    return list(pages)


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
