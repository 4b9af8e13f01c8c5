"""What FILE holds, a matrix, a molecule, an interaction or a chain, and the options of each."""

import functools
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import click
from click.core import ParameterSource

import qbox_jax as qj

from ..base.errors import InputError
from . import nuclei
from .options import matrix_file, positive, read_model_space
from .output import note, suffix

_OVERLAP = "overlap", "overlap_key", "overlap_cutoff"

SAVED_CHAIN_HELP = (
    "A saved chain, or a checkpoint that holds one, is used as it stands, or cut at "
    "--depth. It has its model space and no H, so it takes no --model-space, --memory, "
    "--precision or --checkpoint, no option that says how to read H, and no solver but "
    "auto and lanczos."
)


class Source(NamedTuple):
    """FILE, and the options that say how it gives H."""

    file: str
    triangle: bool
    key: str | None
    electrons: int | None
    sz: float | None
    nucleus: str | None
    request: nuclei.Request
    overlap: str | None
    overlap_key: str | None
    overlap_cutoff: float | None

    @property
    def paths(self) -> list[str | None]:
        return [self.file, self.request.sp, self.overlap]


def _fraction(_: click.Context, __: click.Parameter, text: str | None) -> float | None:
    try:
        above, _slash, below = (text or "0").partition("/")
        return None if text is None else float(above) / float(below or 1)
    except (ValueError, ZeroDivisionError):
        raise click.BadParameter(f"{text!r} is not a number such as 1, 0.5 or 3/2") from None


def source(command: Callable[..., None]) -> Callable[..., None]:
    """FILE and its options, which the command gets as ``source``."""

    @matrix_file
    @click.option(
        "--electrons",
        type=click.IntRange(min=0),
        metavar="N",
        help="For a FCIDUMP, the number of electrons.  [default: its NELEC]",
    )
    @click.option(
        "--sz",
        metavar="SZ",
        callback=_fraction,
        help="For a FCIDUMP, the total S_z, as 1, 0.5 or 3/2.  [default: half its MS2; with "
        "--electrons, 0 or 1/2]",
    )
    @click.option(
        "--overlap", metavar="FILE", help="The overlap matrix S, if the basis is not orthonormal."
    )
    @click.option(
        "--overlap-key",
        metavar="NAME",
        help="The array S, if its file holds several. Without --overlap, it is in the file of H.",
    )
    @click.option(
        "--overlap-cutoff",
        type=float,
        metavar="X",
        callback=positive,
        help="Cut the directions in which S, scaled to a unit diagonal, has an eigenvalue under X.",
    )
    @nuclei.nucleus
    @nuclei.request
    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        given = Source(*(arguments.pop(name) for name in Source._fields))
        command(source=given, **arguments)

    return run


def read_hamiltonian(source: Source, resources: Mapping[str, Any]) -> Any:
    file, triangle, key, electrons, sz, nucleus, request = source[:7]
    if nucleus is None:
        if suffix(file) in (".snt", ".int") or nuclei.is_built_in(file):
            raise InputError(f"{file} is an interaction, so --nucleus is needed")
        refuse_options(request._fields, "without --nucleus")
        return qj.load(file, triangle=triangle, key=key, particles=electrons, sz=sz)
    refuse_options(("triangle", "key", "electrons", "sz", *_OVERLAP), "with --nucleus")
    interaction = nuclei.read_interaction(file, request)
    nuclei.announce(interaction, nucleus, request.basis, 1, resources)
    if interaction.zero_body:
        note(f"the zero-body term, {interaction.zero_body:.6f} MeV, is not included")
    return qj.nuclear.hamiltonian(interaction, nucleus, **request.basis)


def read_overlap(source: Source) -> dict[str, Any]:
    """The library's keywords for the overlap, if there is one."""
    from ..io.matrices import load

    if source.overlap is None and source.overlap_key is None:
        refuse_options(("overlap_cutoff",), "without --overlap")
        return {}
    try:
        S = load(source.overlap or source.file, triangle=source.triangle, key=source.overlap_key)
    except InputError as error:
        raise type(error)(f"--overlap: {error}".replace("--key", "--overlap-key")) from None
    return {"overlap": S, "overlap_cutoff": source.overlap_cutoff}


def read_problem(
    source: Source,
    model_space: str | None,
    depth: int | None,
    resources: Mapping[str, Any],
    *,
    optional: bool = False,
) -> tuple[Any, Any]:
    """H and its model space, which may be ``optional``; or a chain and None."""
    from ..io.numpy_files import is_chain_file

    file = source.file
    try:
        H = read_hamiltonian(source, resources)
    except InputError:
        # Asked only now, because asking first would unpack a gzipped matrix twice.
        if source.nucleus is not None or not is_chain_file(file):
            raise
    else:
        if model_space is None and not optional:
            held = "an interaction" if source.nucleus else "a matrix"
            held = "a molecule" if hasattr(H, "space") else held
            raise InputError(f"--model-space is needed: {file} holds {held}, not a saved chain")
        return H, read_model_space(model_space, H)
    refuse_options(
        ("model_space",), f"with {file}, a saved chain, which has its model space already"
    )
    unused = "triangle", "key", "memory", "precision", "checkpoint", *nuclei.Request._fields
    refuse_options((*unused, "electrons", "sz", *_OVERLAP), f"with {file}, a saved chain")
    chain = qj.load_chain(file)
    if depth is not None and depth > chain.depth and not chain.exhausted:
        note(f"{file} ends at depth {chain.depth}; `qbox-jax chain --extend` deepens it")
    return chain, None


def refuse_options(names: Iterable[str], beside: str) -> None:
    """Refuse options that the user gave, and that would have no effect."""
    context = click.get_current_context()
    for name in names:
        if context.get_parameter_source(name) is ParameterSource.COMMANDLINE:
            raise InputError(f"--{name.replace('_', '-')} cannot be used {beside}")


def check_checkpoint(
    resources: Mapping[str, Any], inputs: Iterable[str | None], outputs: Iterable[str | None] = ()
) -> None:
    """Refuse a checkpoint that is also an input or an output, before any work is done."""
    from ..io.atomic import check_output

    if (path := resources.get("checkpoint")) is None:
        return
    check_output(path, [name for name in inputs if name is not None])
    for output in outputs:
        if output is not None and os.path.realpath(output) == os.path.realpath(path):
            raise InputError(f"{output}: writing there would overwrite the checkpoint")
