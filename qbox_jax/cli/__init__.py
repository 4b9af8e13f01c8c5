"""The ``qbox-jax`` command. A command imports the numerics when it runs, to keep --help quick."""

import click

from .. import __version__
from .chain import chain
from .command import Group
from .decay import decay
from .doctor import doctor
from .heff import heff
from .paper import paper
from .reduce import reduce
from .scan import scan
from .shell import shell
from .solve import solve
from .strength import strength


@click.group(
    cls=Group,
    commands=[chain, decay, doctor, heff, paper, reduce, scan, shell, solve, strength],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="qbox-jax")
def main() -> None:
    """Levels and effective Hamiltonians from the Q box and Z box.

    Exit status: 0 done, 1 not converged or a check failed, 2 bad input or a failed write, 130
    interrupted.

    \b
    Examples:
      qbox-jax paper
      qbox-jax solve H.mtx --lowest 6
      qbox-jax scan H.mtx --model-space 0,1 --plot scan.png
      qbox-jax shell sdi-sd 20Ne
    """
