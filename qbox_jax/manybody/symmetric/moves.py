"""How the group moves monomials.

A monomial is moved in its bare form: as a product of fermion operators in the order of the sites,
without the strings of parities that stand for their anticommutation.
"""

import itertools

import numpy as np

from ..monomials import Band, Monomial
from ..sector import Sector
from .group import Group

_ONES, _PARITY = (np.array([1, sign], complex).tobytes() for sign in (1, -1))


class Mover:
    """Each method returns a number and a monomial. Bands that differ by rounding become one."""

    def __init__(self, sector: Sector, group: Group) -> None:
        self._sector, self._group = sector, group
        self._fermions: list[int] = group.fermions.tolist()
        self._ranks = {mode: rank for rank, mode in enumerate(self._fermions)}
        self._known: dict[bytes, bytes] = {}
        self._changed: dict[tuple[bytes, bool, int], tuple[complex, bytes]] = {}

    def toggled(self, monomial: Monomial) -> tuple[complex, Monomial]:
        """The bare form of a monomial, or the other way round."""
        ends = sorted(self._odd_ranks(monomial))
        ends = [0] * (len(ends) % 2) + ends
        pairs = zip(ends[::2], ends[1::2], strict=True)
        string = {m for start, stop in pairs for m in self._fermions[start:stop]}
        number, bands = 1 + 0j, []
        for band in monomial:
            sign = (-1 if band.shift else 1) * (band.mode in string)
            scale, data = self._normalised(band.data, False, sign)
            number *= scale
            bands += [band._replace(data=data)] if band.shift or data != _ONES else []
        string -= {band.mode for band in monomial}
        return number, tuple(sorted(bands + [Band(m, 0, _PARITY) for m in string]))

    def moved(self, bare: Monomial, element: int) -> tuple[complex, Monomial]:
        """g m g^-1, in bare form."""
        images, reverses = self._group.images[element], self._group.reverses[element]
        number, bands = 1 + 0j, []
        for band in bare:
            shift, data = band.shift, band.data
            if reverses[band.mode]:
                scale, data = self._normalised(data, True, 0)
                cyclic = band.wraps or not any(self._sector.units[band.mode])
                number, shift = number * scale, -shift % len(band.weights) if cyclic else -shift
            bands.append(Band(int(images[band.mode]), shift, data))
        ranks = sorted(zip(self._odd_ranks(bare), self._odd_ranks(tuple(bands)), strict=True))
        swaps = sum(a[1] > b[1] for a, b in itertools.combinations(ranks, 2))
        return number * (-1) ** swaps, tuple(sorted(bands))

    def _odd_ranks(self, monomial: Monomial) -> list[int]:
        return [self._ranks[x.mode] for x in monomial if x.shift and x.mode in self._ranks]

    def _normalised(self, data: bytes, reverse: bool, sign: int) -> tuple[complex, bytes]:
        """Weights, perhaps reversed or times (sign, -sign), over the first of their largest."""
        if (key := (data, reverse, sign)) not in self._changed:
            weights = np.frombuffer(data, complex)[:: -1 if reverse else 1]
            weights = weights * [sign, -sign] if sign else weights
            scale = complex(weights[np.argmax(abs(weights) > (1 - 1e-9) * abs(weights).max())])
            weights = weights / scale + 0
            rounded = (weights.round(14) + 0).tobytes() + (weights != 0).tobytes()
            self._changed[key] = scale, self._known.setdefault(rounded, weights.tobytes())
        return self._changed[key]
