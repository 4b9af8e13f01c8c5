"""What FILE holds, a matrix or a saved chain, and which options go with each."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import click
from click.core import ParameterSource

import qbox_jax as qj

from ..errors import InputError
from .options import read_model_space
from .output import note


def read_problem(
    file: str,
    triangle: bool,
    key: str | None,
    model_space: str | None,
    depth: int | None,
    *,
    optional: bool = False,
) -> tuple[Any, Any]:
    """A matrix and its model space, which may be ``optional``; or a chain and None."""
    from ..io.numpy_files import is_chain_file

    try:
        H = qj.load(file, triangle=triangle, key=key)
    except InputError:
        # Asked only now, because asking first would unpack a gzipped matrix twice.
        if not is_chain_file(file):
            raise
    else:
        if model_space is None and not optional:
            raise InputError(f"--model-space is needed: {file} holds a matrix, not a saved chain")
        return H, read_model_space(model_space, H.shape[0])
    refuse_options(("model_space",), f"{file}, a saved chain, which has its model space already")
    refuse_options(
        ("triangle", "key", "memory", "precision", "checkpoint"), f"{file}, a saved chain"
    )
    chain = qj.load_chain(file)
    if depth is not None and depth > chain.depth and not chain.exhausted:
        note(f"{file} ends at depth {chain.depth}; `qbox-jax chain --extend` deepens it")
    return chain, None


def refuse_options(names: Iterable[str], beside: str) -> None:
    """Refuse options that the user gave, and that would have no effect."""
    context = click.get_current_context()
    for name in names:
        if context.get_parameter_source(name) is ParameterSource.COMMANDLINE:
            raise InputError(f"--{name.replace('_', '-')} cannot be used with {beside}")


def check_checkpoint(
    resources: Mapping[str, Any], inputs: Iterable[str | None], outputs: Iterable[str | None] = ()
) -> None:
    """Refuse a checkpoint that is also an input or an output, before any work is done."""
    from ..io.atomic import check_output

    if (path := resources.get("checkpoint")) is None:
        return
    check_output(path, [source for source in inputs if source is not None])
    for output in outputs:
        if output is not None and os.path.realpath(output) == os.path.realpath(path):
            raise InputError(f"{output}: writing there would overwrite the checkpoint")
