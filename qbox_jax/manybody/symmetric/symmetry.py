"""A symmetry as the user gives it, and the checks that it fits a space."""

import dataclasses
import math
import numbers
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from ...base.arrays import is_traced
from ...base.errors import InputError
from ..sites import Fermion, Level, Site, Spin

_SITES_SHOWN = 16


@dataclasses.dataclass(frozen=True, init=False)
class Symmetry:
    """A permutation of the sites, a spin flip or their product, and one of its eigenvalues.

    Args:
        permutation: the content of site i moves to ``permutation[i]``, with the signs of fermions.
        sector: the eigenvalue is exp(-2 pi i sector / order). So a translation by one of L sites
            has the momentum 2 pi sector / L, and a reflection is even for 0 and odd for 1.
        flip: whether all spins are turned over too. That takes m to -m on a `Spin`, is sigma_x on
            a ``Level(2)``, and exchanges the up and down operators of a `Fermion`. Other sites
            stay as they are.

    Examples:
        >>> shift = qj.Symmetry([1, 2, 3, 4, 5, 0], sector=3)
        >>> qj.Space([qj.ops.Spin(1 / 2)] * 6, sz=0, symmetries=[shift]).size
        4
    """

    permutation: tuple[int, ...] | None
    sector: int
    flip: bool

    def __init__(
        self, permutation: Iterable[int] | None = None, *, sector: int = 0, flip: bool = False
    ) -> None:
        if is_traced(permutation, sector, flip):
            raise InputError("a Symmetry must be known while tracing: it sets the size of a space")
        if not isinstance(flip, bool | np.bool_ | numbers.Integral) or flip not in (0, 1):
            raise InputError(f"flip must be True or False, not {flip!r}")
        if permutation is None and not flip:
            raise InputError("a Symmetry needs a permutation of the sites, or flip=True")
        if not _is_whole(sector):
            raise InputError(
                f"sector must be an integer, not {sector!r}: the eigenvalue is "
                "exp(-2 pi i sector / order), so the momentum 2 pi m / L has sector=m"
            )
        checked = None if permutation is None else _checked_permutation(permutation)
        vars(self).update(permutation=checked, sector=int(sector), flip=bool(flip))

    @property
    def order(self) -> int:
        """The least power of it that is the identity."""
        lengths, rest = [1 + self.flip], dict(enumerate(self.permutation or ()))
        while rest:
            site, length = rest.popitem()[1], 1
            while site in rest:
                site, length = rest.pop(site), length + 1
            lengths.append(length)
        return math.lcm(*lengths)

    def __repr__(self) -> str:
        shown: list[Any] = list(self.permutation or ())
        if len(shown) > _SITES_SHOWN:
            shown[_SITES_SHOWN - 4 : -2] = ["..."]
        parts = [f"[{', '.join(map(str, shown))}]"] * bool(shown)
        return (
            f"Symmetry({', '.join([*parts, f'sector={self.sector}', *['flip=True'] * self.flip])})"
        )


def _is_whole(value: Any) -> bool:
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    return isinstance(value, numbers.Real) and float(value).is_integer()


def _checked_permutation(given: Any) -> tuple[int, ...]:
    listed = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(listed, dict):
        listed = [listed.get(i) for i in range(len(listed))]
    ordered = isinstance(listed, Iterable) and not isinstance(listed, set | frozenset)
    if not (images := list(listed) if ordered else []) or not all(map(_is_whole, images)):
        raise InputError(f"a permutation is a list of sites such as [1, 2, 0], not {given!r}")
    counts = Counter(images := [int(x) for x in images])
    for site, count in counts.items():
        if count > 1 or not 0 <= site < len(images):
            fault = f"{site} stands in it {count} times" if count > 1 else f"it holds {site}"
            raise InputError(
                f"this map is no permutation of the sites 0 to {len(images) - 1}: {fault}"
            )
    return tuple(images)


def is_reversed(site: Site) -> bool:
    """Whether a flip reverses the order of its levels."""
    return isinstance(site, Spin) or site == Level(2)


def checked_symmetries(
    given: Any, sites: tuple[Site, ...], sz: float | None, particles: Any
) -> tuple[Symmetry, ...]:
    listed = () if given is None else tuple(given) if isinstance(given, Iterable) else (given,)
    for symmetry in listed:
        if not isinstance(symmetry, Symmetry):
            raise InputError(
                "symmetries must be a list such as [qj.Symmetry([1, 2, 0], sector=1)], but has "
                f"{symmetry!r}"
            )
        if symmetry.permutation is not None:
            _require_like_sites(symmetry, symmetry.permutation, sites)
        if symmetry.flip:
            _require_balance(symmetry, sites, sz, particles)
    return listed


def _require_like_sites(
    symmetry: Symmetry, images: tuple[int, ...], sites: tuple[Site, ...]
) -> None:
    if len(images) != len(sites):
        raise InputError(
            f"{symmetry} is a permutation of {len(images)} sites, but the space has {len(sites)}"
        )
    for i, j in enumerate(images):
        if sites[i] != sites[j]:
            raise InputError(
                f"{symmetry} mixes kinds of site: it moves site {i}, a {sites[i]}, to site {j}, "
                f"a {sites[j]}"
            )


def _require_balance(
    symmetry: Symmetry, sites: tuple[Site, ...], sz: float | None, particles: Any
) -> None:
    if not any(is_reversed(site) or isinstance(site, Fermion) for site in sites):
        raise InputError("flip=True needs a site that is a Spin, a Fermion or a Level(2)")
    if sz:
        raise InputError(
            f"{symmetry} leaves the sector: the flip turns sz={sz:g} into {-sz:g}. It needs sz=0, "
            "or a Space that does not fix S_z"
        )
    if isinstance(particles, tuple) and particles[0] != particles[1]:
        raise InputError(
            f"{symmetry} leaves the S_z sector: the flip turns particles={particles} into "
            f"{particles[::-1]}. It needs as many up as down, or only their total"
        )
