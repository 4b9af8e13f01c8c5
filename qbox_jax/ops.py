"""The language of many-body operators: kinds of site, and the operators on them."""

from .manybody.expression import Expression
from .manybody.factors import Sm, Sp, Sx, Sy, Sz, a, adag, c, cdag, local, n
from .manybody.sites import Boson, Fermion, Level, Spin, SpinlessFermion
from .manybody.terms import dot, hop, kanamori, one_body

__all__ = [
    "Boson",
    "Expression",
    "Fermion",
    "Level",
    "Sm",
    "Sp",
    "Spin",
    "SpinlessFermion",
    "Sx",
    "Sy",
    "Sz",
    "a",
    "adag",
    "c",
    "cdag",
    "dot",
    "hop",
    "kanamori",
    "local",
    "n",
    "one_body",
]
