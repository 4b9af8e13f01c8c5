"""A result as a pytree whose structure does not depend on how its run went."""

import dataclasses
from typing import Any, TypeVar

import jax

from .arrays import is_traced

T = TypeVar("T", bound=type)


class _Remarks(dict[str, Any]):
    """Equal to any other, so that results with different remarks can be one carry of a loop."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Remarks)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:  # type: ignore[override]
        return 0


def register_result(cls: T) -> T:
    """As `jax.tree_util.register_dataclass`, with two more kinds of field beside ``static``.

    A ``remark`` travels with the structure, but is no part of it. A ``transient`` field does not
    travel, and returns to its default. ``notes`` is a remark that a traced result loses, since the
    compiled program may be run on another result.
    """
    fields = dataclasses.fields(cls)
    static, remarks, transient = (
        [field.name for field in fields if field.metadata.get(kind)]
        for kind in ("static", "remark", "transient")
    )
    data = [field.name for field in fields if field.name not in static + remarks + transient]

    def flatten(result: Any) -> tuple[list[Any], Any]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(result, name)) for name in data]
        said = _Remarks({name: getattr(result, name) for name in remarks})
        return children, (tuple(getattr(result, name) for name in static), said)

    def unflatten(structure: Any, children: Any) -> Any:
        values = dict(zip(data + static, (*children, *structure[0]), strict=True)) | structure[1]
        if is_traced(children):
            values["notes"] = ()
        return cls(**values)

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls
