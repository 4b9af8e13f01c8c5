"""The kinds of site, and the modes into which a list of sites is split."""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import NamedTuple

from ..base.arrays import whole_number
from ..base.errors import InputError


class Site:
    """What all kinds of site share."""

    @property
    def dimension(self) -> int:
        """The number of its states."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class Spin(Site):
    """A spin. Its level 0 has m = -s, so for a spin 1/2, 0 is down and 1 is up.

    Args:
        s: 1/2, 1, 3/2, ...

    Examples:
        >>> qj.Space([qj.ops.Spin(1)] * 4, sz=0).size
        19
    """

    s: float = 0.5

    def __post_init__(self) -> None:
        s = self.s.item() if hasattr(self.s, "item") and not getattr(self.s, "ndim", 0) else self.s
        if not isinstance(s, numbers.Real) or not float(s) > 0 or 2 * float(s) % 1 != 0:
            raise InputError(f"a spin is one of 1/2, 1, 3/2, ..., not {self.s!r}")
        object.__setattr__(self, "s", float(s))

    @property
    def dimension(self) -> int:
        return round(2 * self.s) + 1

    def __repr__(self) -> str:
        return f"Spin({self.s:g})"


@dataclasses.dataclass(frozen=True)
class Fermion(Site):
    """An orbital for fermions of spin 1/2. `local` sees it as empty, down, up, both.

    Examples:
        >>> qj.Space([qj.ops.Fermion()] * 4, particles=(2, 2)).size
        36
    """

    @property
    def dimension(self) -> int:
        return 4


@dataclasses.dataclass(frozen=True)
class SpinlessFermion(Site):
    """An orbital that is empty or holds one fermion.

    Examples:
        >>> qj.Space([qj.ops.SpinlessFermion()] * 4, particles=2).size
        6
    """

    @property
    def dimension(self) -> int:
        return 2


@dataclasses.dataclass(frozen=True)
class Boson(Site):
    """An oscillator, cut off.

    Args:
        levels: it holds 0 to ``levels - 1`` quanta.
        counted: whether they count in a total of ``particles``. Phonons do not.

    Examples:
        >>> qj.Space([qj.ops.Boson(3)] * 3, particles=2).size
        6
    """

    levels: int
    counted: bool = dataclasses.field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "levels", whole_number(self.levels, "the levels of a Boson", 1))

    @property
    def dimension(self) -> int:
        return self.levels

    def __repr__(self) -> str:
        return f"Boson({self.levels}{'' if self.counted else ', counted=False'})"


@dataclasses.dataclass(frozen=True)
class Level(Site):
    """Any system of a few levels, on which `local` acts. It has neither spin nor particles.

    Args:
        count: the number of levels.

    Examples:
        >>> qj.Space([qj.ops.Level(5), qj.ops.Boson(3)]).size
        15
    """

    count: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "count", whole_number(self.count, "the count of a Level", 1))

    @property
    def dimension(self) -> int:
        return self.count

    def __repr__(self) -> str:
        return f"Level({self.count})"


class Mode(NamedTuple):
    """One digit of a basis state: a site, or one spin of a `Fermion`."""

    site: int
    spin: str | None
    dimension: int
    fermionic: bool


def modes_of(sites: Sequence[Site]) -> tuple[Mode, ...]:
    """From the most significant digit: one for each site, then the down spins of the fermions."""
    first = [
        Mode(i, "up", 2, True)
        if isinstance(site, Fermion)
        else Mode(i, None, site.dimension, isinstance(site, SpinlessFermion))
        for i, site in enumerate(sites)
    ]
    return (*first, *(mode._replace(spin="down") for mode in first if mode.spin))
